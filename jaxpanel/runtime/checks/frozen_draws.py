"""Finds draws from NumPy in a traced function. They are made once, and would be the same in every replication."""

import functools
import inspect
import pickle
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from types import CodeType
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.core.traces.places import line_name, users_lines
from jaxpanel.core.traces.walking import equations, with_constants
from jaxpanel.runtime.calls.host import innermost
from jaxpanel.runtime.identity import of_array

_UNLIKELY_SEED = 3_141_592_653


class GeneratorLog:
    """Notes where each function leaves the generators that it draws from.

    A function that seeds one itself leaves it in the same state, whatever state it found. With `shaken`, each function
    finds NumPy's global generator in a state of no seed that it would choose, even if an earlier one has seeded it.
    """

    def __init__(self, shaken: bool = False) -> None:
        self._shaken = shaken
        self._left: dict[Hashable, list[bytes]] = {}
        # By function, the places of the generators that it moved.
        self.moved: dict[Hashable, list[int]] = {}

    @contextmanager
    def noting(self, name: Hashable, function: Callable[..., Any], options: Mapping[str, Any]) -> Iterator[None]:
        generators = [np.random, *generators_of(function, options)]
        if self._shaken:
            np.random.seed(_UNLIKELY_SEED)
        found = [_state(generator) for generator in generators]
        yield
        left = [_state(generator) for generator in generators]
        self._left[name] = left
        self.moved[name] = [place for place, state in enumerate(left) if state != found[place]]

    def has_drawn_unseeded(self, name: Hashable, earlier: "GeneratorLog") -> bool:
        """Whether it left a generator that it moved in another state than it did in an earlier call."""
        return any(self._left[name][place] not in earlier._left[name] for place in self.moved.get(name, ()))


@contextmanager
def global_generator_kept() -> Iterator[None]:
    """Afterwards, `np.random` gives what it would have given without this block."""
    state = np.random.get_state(legacy=False)
    try:
        yield
    finally:
        np.random.set_state(state)


def generators_of(function: Callable[..., Any], options: Mapping[str, Any]) -> list[Any]:
    """Return the NumPy generators that the function is given, or names in its own code."""
    values = list(options.values())
    while isinstance(function, functools.partial):
        values += [*function.args, *function.keywords.values()]
        function = function.func
    function = inspect.unwrap(innermost(function))
    if inspect.isfunction(function):
        values += [function.__globals__.get(name) for name in _names_in(function.__code__)]
        values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        values += [_content(cell) for cell in function.__closure__ or ()]
    return [value for value in values if isinstance(value, np.random.Generator | np.random.RandomState)]


def _names_in(code: CodeType) -> list[str]:
    """Return the globals, attributes and modules that the code names, in its inner functions too."""
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *inner]


def line_of_change(first: ClosedJaxpr, second: ClosedJaxpr) -> str | None:
    """Return the first of the user's lines that reads another constant in the second trace than in the first."""
    for (equation, before), (_, after) in zip(_constants_read(first), _constants_read(second), strict=False):
        if before != after:
            return users_lines(equation)[0]
    return None


def line_of_definition(function: Callable[..., Any]) -> str:
    code = getattr(inspect.unwrap(innermost(function)), "__code__", None)
    return "its call" if code is None else line_name(code.co_filename, code.co_firstlineno)


def _constants_read(closed: ClosedJaxpr) -> Iterator[tuple[JaxprEqn, Any]]:
    constants: dict[Any, Any] = {}
    for trace in with_constants(closed):
        constants.update(zip(trace.jaxpr.constvars, trace.consts, strict=True))
    for equation in filter(users_lines, equations(closed.jaxpr)):
        for atom in equation.invars:
            if isinstance(atom, Literal):
                yield equation, of_array(atom.val)
            elif atom in constants:
                yield equation, of_array(constants[atom])


def _state(generator: Any) -> bytes:
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    return pickle.dumps(generator.get_state(legacy=False))


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the name is not yet assigned
        return None
