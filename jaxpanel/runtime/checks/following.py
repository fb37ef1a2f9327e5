"""Follows each suspect's meaningless entries, one by one, as far as a `jnp.where` that masks them.

That settles the usual cases at almost no cost. An entry that gets any further has escaped, and may reach a result.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpanel.core.algebra.units.rules import ELEMENTWISE
from jaxpanel.core.traces.gating import Gate, IsOn
from jaxpanel.core.traces.places import is_jax_read, jax_function
from jaxpanel.core.traces.replaying import Outcome, read
from jaxpanel.core.traces.walking import bind
from jaxpanel.runtime.checks.suspects import READS, Suspects, wrong_entries

_ENTRYWISE = {*ELEMENTWISE, "cpu_barrier", "exp", "log", "log1p", "logistic", "sqrt", "square", "tanh"}
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
# The ways to move a wrong entry, in units of its array's entries. Far up and far down pass any likely threshold.
# But they may take a correlation out of its range, so the third is a short way, toward zero.
MOVES = np.array([8, -8, 2**-10])
_MOST_SAMPLED = 1024


class Move(NamedTuple):
    """The suspect with this number is to have its wrong entries moved, by this one of the `MOVES`."""

    number: Array
    size: Array


class _Wrong(NamedTuple):
    """One suspect's share of a value. entries: flags that broadcast to it. anywhere: whether any is true."""

    entries: Array
    anywhere: Array


class Follower(Gate):
    """Its notes say, for each suspect, whether an entry has escaped."""

    def __init__(self, suspects: Suspects, is_on: IsOn, move: Move | None = None) -> None:
        super().__init__(is_on)
        self._suspects = suspects
        self._move = move
        # By a value's id: the value, so that the id stays its own, and each suspect's share of it.
        self._followed: dict[int, tuple[Any, dict[int, _Wrong]]] = {}
        # The suspect's number, while inside a function of JAX's that reads for it.
        self._reading_for: int | None = None

    def run_rest(self, steps: list[JaxprEqn], known: dict[Any, Any], outputs: Any) -> tuple[list[Array], Array]:
        """Return the outputs, and for each suspect whether it has escaped."""
        escaped = self.run_steps(steps, known, [np.False_] * len(self._suspects.listed))
        results = read(known, outputs)
        return results, jnp.stack(self.leave(results, escaped))

    def leave(self, results: list[Any], notes: Any) -> Any:
        if self._reading_for is not None:
            return notes  # the read's value is followed on, outside JAX's function
        return self._escaping(results, notes)

    def step(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        name = equation.primitive.name
        number = self._suspects.number_of(equation)
        if self._reading_for is not None:
            number = self._reading_for if name == "gather" else None
        if number is not None:
            return self._suspect(equation, number, operands, self._escaping(operands, notes))
        if any(map(self._shares, operands)):
            if name == "select_n" and len(operands) == 3:
                _, if_false, if_true = operands
                return self._mask(equation, operands, [if_true, if_false], notes)
            if (jax_function(equation) or "").startswith("_where "):
                return self._mask(equation, operands, operands[1:], notes)
            if name in _ENTRYWISE or name in _REARRANGING:
                return self._pass_on(equation, operands), notes
            notes = self._escaping(operands, notes)
        if self._reading_for is None and self._suspects.are_in(equation):
            return self.enter(equation, operands, notes)
        return super().step(equation, operands, notes)

    def _suspect(self, equation: JaxprEqn, number: int, operands: list[Any], notes: Any) -> Outcome:
        if is_jax_read(equation):
            self._reading_for = number
            outcome = self.enter(equation, operands, notes)
            self._reading_for = None
            return outcome
        value, *others = bind(equation, *operands)
        wrong = wrong_entries(equation, operands)
        if self._move is not None:
            source = operands[0] if equation.primitive.name in READS else value
            moved = _moved(value, source, self._move.size)
            value = jnp.where(wrong & (self._move.number == number), moved, value)
        self._followed[id(value)] = value, {number: _Wrong(wrong, wrong.any())}
        return [value, *others], notes

    def _mask(self, equation: JaxprEqn, operands: list[Any], cases: list[Any], notes: Any) -> Outcome:
        """`cases` are what the step gives where its first operand is true, and where it is false."""
        condition = jnp.asarray(operands[0], bool)
        notes = self._escaping(operands[:1], notes)
        for chosen, case in zip((condition, ~condition), cases, strict=True):
            for number, wrong in self._shares(case).items():
                notes[number] |= (chosen & wrong.entries).any()
        return bind(equation, *operands), notes

    def _pass_on(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        (result,) = bind(equation, *operands)
        shares: dict[int, _Wrong] = {}
        for operand in operands:
            for number, (entries, anywhere) in self._shares(operand).items():
                if equation.primitive.name in _REARRANGING:
                    (entries,) = bind(equation, jnp.broadcast_to(entries, operand.shape))
                if number in shares:
                    entries |= shares[number].entries
                    anywhere |= shares[number].anywhere
                shares[number] = _Wrong(entries, anywhere)
        self._followed[id(result)] = result, shares
        return [result]

    def _escaping(self, values: list[Any], notes: Any) -> list[Any]:
        escaped = list(notes)
        for value in values:
            for number, wrong in self._shares(value).items():
                escaped[number] = escaped[number] | wrong.anywhere
        return escaped

    def _shares(self, value: Any) -> dict[int, _Wrong]:
        return self._followed[id(value)][1] if id(value) in self._followed else {}


def _moved(values: Array, source: Array, size: Array) -> Array:
    if jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(~jax.random.key_data(values), impl=jax.random.key_impl(values))
    if values.dtype == bool:
        return ~values
    # Some entries of a large source will do, since the read may be in a loop.
    sample = jnp.ravel(source)[:: 1 + jnp.size(source) // _MOST_SAMPLED]
    scale = abs(_finite(sample)).max(initial=0)
    values = _finite(values)
    step = size * (1.0 + abs(values) + scale)
    step = jnp.where((abs(size) < 1) & (values > 0), -step, step)
    if jnp.issubdtype(values.dtype, jnp.integer):
        step = (jnp.sign(step) * jnp.ceil(abs(step))).astype(int)
    return values + step.astype(values.dtype)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
