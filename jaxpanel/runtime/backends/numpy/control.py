"""Loops, choices and `over_units`. A member of a block runs only the passes and branches that a plain call would."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxpanel.core.traces.walking import scan_operands, while_operands
from jaxpanel.runtime.backends.numpy.values import (
    LEADING,
    Function,
    front_of,
    type_of,
    with_front,
    with_one_front,
)
from jaxpanel.runtime.watch import Watch

Body = Callable[..., list[np.ndarray]]
# That of the task in this thread.
current_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


class Stopped(Exception):
    """The watch was stopped during a loop."""


def scan(equation: JaxprEqn, body: Body) -> Function:
    way = slice(None, None, -1 if equation.params["reverse"] else 1)
    passes = range(equation.params["length"])[way]
    places = scan_operands(equation, list(range(len(equation.invars))))
    stacked: list[Any] = [result.aval for result in equation.outvars[len(places[1]) :]]
    without_rows = [] if passes else [np.zeros((1, 1, *aval.shape), type_of(aval)) for aval in stacked]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        constants, state, scanned = _grouped(operands, places)
        if not passes:
            return [*state, *without_rows]
        rows = []
        for row in passes:
            _raise_if_stopped()
            results = body(*constants, *state, *(values[:, :, row] for values in scanned))
            state = results[: len(state)]
            # A view would keep the whole of this pass's array in memory.
            rows.append([value if value.base is None else value.copy() for value in results[len(state) :]])
        return [*state, *(np.stack(with_one_front(column), LEADING) for column in zip(*rows[way], strict=True))]

    return run


def while_loop(equation: JaxprEqn, test: Body, body: Body) -> Function:
    places = while_operands(equation, list(range(len(equation.invars))))

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        """Go on until some member is done. Then set it aside, and run the others as a smaller block."""
        test_constants, body_constants, state = _grouped(operands, places)
        members = None
        while True:
            _raise_if_stopped()
            (going,) = test(*test_constants, *state)
            if not going.any():
                break
            unfinished: Any = going.reshape(*going.shape[:LEADING], -1).any(-1)
            if not unfinished.all():
                staying = _Members(unfinished, [*test_constants, *body_constants, *state])
                if members is None:
                    members = staying
                    whole = members.copies(state)
                else:
                    members.put(state, whole)
                    members.narrow(unfinished[0])
                test_constants, body_constants, state = map(staying.taken, (test_constants, body_constants, state))
                (going,) = staying.taken([going])
            moved = body(*body_constants, *state)
            state = moved if going.all() else [_moved_where(going, *pair) for pair in zip(moved, state, strict=True)]
        if members is None:
            return state
        members.put(state, whole)
        return whole

    return run


def choice(branches: Sequence[Body]) -> Function:
    def run(numbers: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
        taken = np.unique(numbers)
        if len(taken) == 1:
            return branches[taken[0]](*operands)
        results: list[np.ndarray] = []
        for number in taken:
            members = _Members(numbers == number, operands)
            found = branches[number](*members.taken(operands))
            results = results or members.copies([value[:1, :1] for value in found])
            members.put(found, results)
        return results

    return run


def over_units(equation: JaxprEqn, body: Body) -> Function:
    """One unit's trace is evaluated for a block too: its cells are this block's members, and the units its others."""
    shared = len(equation.invars) - equation.params["mapped"]
    n = equation.params["n"]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        front = front_of(*operands)
        members = front[0] * front[1]

        def by_member(value: np.ndarray) -> np.ndarray:
            if value.shape[:LEADING] == (1, 1):
                return value[0]
            return with_front(value, front).reshape(members, *value.shape[LEADING:])

        columns = (np.moveaxis(by_member(value), -1, 1) for value in operands[shared:])
        results = body(*(by_member(value)[:, None] for value in operands[:shared]), *columns)
        whole = (np.moveaxis(with_front(result, (members, n)), 1, -1) for result in results)
        return [result.reshape(front + result.shape[1:]) for result in whole]

    return run


def _grouped(operands: Sequence[np.ndarray], places: Sequence[list[int]]) -> list[list[np.ndarray]]:
    return [[operands[place] for place in group] for group in places]


class _Members:
    """Some members of a block, flagged by cell and replication. Apart, they are replications of one cell."""

    def __init__(self, flags: np.ndarray, values: Sequence[np.ndarray]) -> None:
        self._front = front_of(flags, *values)
        self._index = np.nonzero(with_front(flags, self._front))

    def taken(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [x if x.shape[:LEADING] == (1, 1) else with_front(x, self._front)[self._index][None] for x in values]

    def copies(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the values for the whole block, to be written into."""
        return [np.array(with_front(value, self._front), order="C") for value in values]

    def put(self, values: Sequence[np.ndarray], whole: Sequence[np.ndarray]) -> None:
        for array, own in zip(whole, values, strict=True):
            array[self._index] = own[0]

    def narrow(self, kept: np.ndarray) -> None:
        self._index = tuple(places[kept] for places in self._index)


def _moved_where(going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Under a user's own `vmap` a loop's condition has that map's axes, which lead the state's."""
    return np.where(going.reshape(going.shape + (1,) * (old.ndim - going.ndim)), new, old)


def _raise_if_stopped() -> None:
    watch = current_watch.get()
    if watch is not None and watch.is_stopped:
        raise Stopped
