"""The steps that may give a meaningless value and no error: a read out of range, or a draw with a wrong parameter."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.algebra.units.step import units_step
from jaxpanel.core.traces.abridging import written_out
from jaxpanel.core.traces.marks import meaningless
from jaxpanel.core.traces.places import came_through, is_jax_read, is_users, jax_function, users_lines
from jaxpanel.core.traces.walking import equations, holds
from jaxpanel.random.families import POISSON_MEAN, PROBABILITY
from jaxpanel.random.parameters import Range
from jaxpanel.runtime.checks.bounds import Bounds
from jaxpanel.runtime.identity import Identity, combined, identities

READS = ("dynamic_slice", "gather")
# Those of JAX's samplers that give a number, and not NaN, when their parameter is out of range.
_JAX_SAMPLERS = {
    "_bernoulli": PROBABILITY,
    "_geometric": PROBABILITY,
    "_poisson": Range(POISSON_MEAN, lambda mean: mean >= 0),
    "_randint": Range("randint's minval must be below its maxval", lambda low, high: low < high),
}


class Suspect(NamedTuple):
    """One line's steps of one kind. gives_nan: they give NaN, which the user's code looks for, as `nanmean` does."""

    reason: str
    gives_nan: bool


class Suspects(NamedTuple):
    """numbers: each step's place among the `listed`, by `origin`. holders: the outermost steps that hold any."""

    listed: tuple[Suspect, ...] = ()
    numbers: dict[int, int] = {}  # noqa: RUF012
    holders: tuple[JaxprEqn, ...] = ()

    def number_of(self, equation: JaxprEqn) -> int | None:
        return self.numbers.get(origin(equation)) if _may_be_suspect(equation) else None

    def are_in(self, equation: JaxprEqn) -> bool:
        return holds(equation, lambda step: self.number_of(step) is not None)

    def identities_in(self, closed: ClosedJaxpr) -> tuple[list[Identity], Identity]:
        """Return those of the trace's outputs; and that of its checks, which says nothing of lines.

        The outputs' do not depend on the order of independent lines, but the suspects' numbers do.
        """
        outputs = closed.jaxpr.outvars
        held = [variable for equation in self.holders for variable in equation.outvars]
        found = identities(closed, [*outputs, *held])
        kinds = [suspect.gives_nan for suspect in self.listed]
        return found[: len(outputs)], combined(found[len(outputs) :], list(self.numbers.values()), kinds)


def origin(equation: JaxprEqn) -> int:
    """Return what a step keeps through every rewrite: the record of the calls that made it."""
    return id(equation.source_info.traceback)


def with_suspects(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, Suspects]:
    """Return the trace, in a form in which its suspects can be followed; and those."""
    suspects = _suspects_in(closed)

    def hides_one(step: JaxprEqn) -> bool:
        return step.primitive is units_step and suspects.are_in(step)

    if not any(holds(holder, hides_one) for holder in suspects.holders):
        return closed, suspects
    # The other steps stay, and so do the identities of the other results.
    opened = written_out(closed, hides_one)
    return opened, _suspects_in(opened)


def _suspects_in(closed: ClosedJaxpr) -> Suspects:
    holding = [equation for equation in closed.jaxpr.eqns if holds(equation, _may_be_suspect)]
    if not holding:
        return Suspects()
    bounds = Bounds(closed)
    listed: dict[Suspect, int] = {}
    numbers = {}
    holders = []
    for outermost in holding:
        found = list(_suspects_at(outermost, bounds))
        for equation, suspect in found:
            if suspect.gives_nan and not any(map(_looks_for_nan, equations(closed.jaxpr))):
                suspect = suspect._replace(gives_nan=False)
            numbers[origin(equation)] = listed.setdefault(suspect, len(listed))
        if found:
            holders.append(outermost)
    return Suspects(tuple(listed), numbers, tuple(holders))


def wrong_entries(equation: JaxprEqn, operands: list[Any]) -> Array:
    """Return flags, which broadcast to a suspect's result, for the entries that mean nothing."""
    if equation.primitive is meaningless:
        return operands[1]
    if equation.primitive.name == "jit":
        return ~_JAX_SAMPLERS[equation.params["name"]].holds(*operands[1:])
    last_starts = _last_starts(equation)
    if equation.primitive.name == "dynamic_slice":
        starts = jnp.array(operands[1:], int)
        return ((starts < 0) | (starts > last_starts)).any()
    starts = operands[1].astype(int)
    outside = ((starts < 0) | (starts > last_starts)).any(-1)
    return jnp.expand_dims(outside, tuple(map(int, equation.params["dimension_numbers"].offset_dims)))


def _may_be_suspect(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        is_sampler = equation.params["name"] in _JAX_SAMPLERS and jax_function(equation) is not None
        return is_sampler or is_jax_read(equation)
    return equation.primitive is meaningless or equation.primitive.name in READS


def _looks_for_nan(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    is_test = name == "is_finite" or (name == "ne" and equation.invars[0] is equation.invars[1])
    return (is_test or (jax_function(equation) or "").startswith("nan")) and is_users(equation)


def _suspects_at(equation: JaxprEqn, bounds: Bounds) -> Iterator[tuple[JaxprEqn, Suspect]]:
    if _may_be_suspect(equation):
        suspect = _as_suspect(equation, bounds)
        if suspect is not None:
            yield equation, suspect
    elif jax_function(equation) is None and holds(equation, _may_be_suspect):
        for inner in bounds.inside(equation):
            for step in inner.closed.jaxpr.eqns:
                yield from _suspects_at(step, inner)


def _as_suspect(equation: JaxprEqn, bounds: Bounds) -> Suspect | None:
    """None if the step is jaxpanel's own, or is known to be right."""
    if equation.primitive.name in READS or is_jax_read(equation):
        return _suspect_read(equation, bounds) if is_users(equation) else None
    lines = users_lines(equation)
    if not lines:
        return None
    if equation.primitive is meaningless:
        rule = equation.params["rule"]
    else:
        allowed = _JAX_SAMPLERS[equation.params["name"]]
        corners = itertools.product(*(np.array(bounds.of(parameter)) for parameter in equation.invars[1:]))
        if all(allowed.holds(*corner) for corner in corners):
            return None
        rule = allowed.rule
    return Suspect(f"{rule}. At {lines[0]}, that does not hold: correct the parameter, or clip it.", False)


def _suspect_read(equation: JaxprEqn, bounds: Bounds) -> Suspect | None:
    read = equation
    if is_jax_read(equation):
        (bounds,) = bounds.inside(equation)
        gathers = [step for step in bounds.closed.jaxpr.eqns if step.primitive.name == "gather"]
        if not gathers:
            return None
        read = gathers[0]
    if _is_meant(read) or _is_in_range(read, bounds):
        return None
    fill = read.params.get("fill_value")
    return Suspect(
        f"An index is out of range at {users_lines(equation)[0]}, and what JAX read in its place reaches the result. "
        "Correct the index, or mask what it reads with jnp.where.",
        gives_nan=fill is not None and fill != fill,
    )


def _is_meant(read: JaxprEqn) -> bool:
    """Whether the user said what an index out of range is to give, by `mode="clip"` or a `fill_value`."""
    mode = read.params.get("mode")
    if mode == lax.GatherScatterMode.CLIP:
        # Under vmap, a plain x[i] becomes such a gather too.
        return not came_through(read, "dynamic_slice")
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return False
    result: Any = read.outvars[0].aval
    fill = read.params["fill_value"]
    if jnp.issubdtype(result.dtype, jnp.integer):
        limits = np.iinfo(result.dtype)
        return fill != (limits.min or limits.max)
    return fill is not True and isinstance(fill, int | float | np.number) and fill == fill


def _is_in_range(read: JaxprEqn, bounds: Bounds) -> bool:
    if read.primitive.name == "gather":
        spans = bounds.of_columns(read.invars[1])
    else:
        spans = [bounds.of(start) for start in read.invars[1:]]
    return all(span.low >= 0 and span.high <= last for span, last in zip(spans, _last_starts(read), strict=True))


def _last_starts(read: JaxprEqn) -> np.ndarray:
    """Return the largest start that is in range, for each axis that the read is given one for."""
    source: Any = read.invars[0].aval
    last = np.subtract(source.shape, read.params["slice_sizes"], dtype=int)
    return last[list(read.params["dimension_numbers"].start_index_map)] if read.primitive.name == "gather" else last
