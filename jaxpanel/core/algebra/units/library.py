"""JAX's own functions of a matrix, recognised whole in a trace and replaced by ones that run along the units."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.algebra.linalg import diagonal, identity
from jaxpanel.core.algebra.sums import sum_axis
from jaxpanel.core.algebra.units import solvers
from jaxpanel.core.algebra.units.rules import units_in
from jaxpanel.core.algebra.units.values import Value
from jaxpanel.core.algebra.xla import materialise

Rule = Callable[..., list[Value]]


def library_rule(call: JaxprEqn, operands: Sequence[Value]) -> Rule | None:
    """Return the rule for a jitted call, if it has the very trace of one of these functions. A name proves nothing."""
    name = call.params["name"]
    if name not in _FUNCTIONS or not solvers.is_small(operands[0].shape, square=name != "_lstsq"):
        return None
    types = [operand.one_unit for operand in operands]
    if not _are_supported(types):
        return None
    for function, rule in _FUNCTIONS[name]:
        if _traces_to(function, types, call.params["jaxpr"]):
            return rule
    return None


def _are_supported(types: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Return whether the operands are a matrix and perhaps a right-hand side, of one floating type, and not empty."""
    if {operand.dtype.name for operand in types[:2]} not in ({"float32"}, {"float64"}):
        return False
    if any(0 in operand.shape for operand in types):
        return False
    matrix = types[0]
    if matrix.weak_type:  # JAX's own functions differ in which results stay weak
        return False
    if len(types) == 1:
        return True
    known = types[1]
    return known.ndim in (1, 2) and known.shape[0] == matrix.shape[0]


def _traces_to(function: Callable[..., Any], types: Sequence[jax.ShapeDtypeStruct], wanted: ClosedJaxpr) -> bool:
    try:
        traced = jax.make_jaxpr(function)(*types).eqns[-1].params["jaxpr"]
    except (TypeError, ValueError, KeyError):  # it does not take such arguments
        return False
    return traced is wanted or (not wanted.consts and str(traced) == str(wanted))


def _columns(known: Value, n: int) -> Array:
    """Return a right-hand side, (k,) or (k, m) for each unit, as (k, m, n)."""
    columns = known.shape[1] if len(known.shape) > 1 else 1
    return known.by_unit(n).reshape(known.shape[0], columns, n)


def _solve(matrix: Value, known: Value) -> list[Value]:
    n = units_in([matrix, known])
    solved, pivots = solvers.eliminate(matrix.by_unit(n), _columns(known, n))
    matrix.pivots = pivots
    return [Value(solved.reshape(*known.shape, n), True)]


def _solve_definite(matrix: Value, known: Value) -> list[Value]:
    """Solve by Cholesky's factor. Like SciPy's function, this reads the upper triangle."""
    n = units_in([matrix, known])
    factor = materialise(solvers.cholesky(matrix.by_unit(n).swapaxes(0, 1)))
    upper = factor.swapaxes(0, 1)
    halfway = solvers.substitute(factor, _columns(known, n), lower=True)
    solved = solvers.substitute(upper, halfway, lower=False)
    return [Value(solved.reshape(*known.shape, n), True)]


def _inverse(matrix: Value) -> list[Value]:
    return _solve(matrix, Value(identity(matrix.array), True))


def _pivots(matrix: Value) -> list[Array]:
    if matrix.pivots is None:
        _, matrix.pivots = solvers.eliminate(matrix.array, None)
    return matrix.pivots


def _determinant(matrix: Value) -> list[Value]:
    return [Value(solvers.determinant(matrix.array, _pivots(matrix)), True)]


def _log_determinant(matrix: Value) -> list[Value]:
    sign = functools.reduce(operator.mul, map(jnp.sign, _pivots(matrix)))
    return [Value(sign, True), Value(sum(jnp.log(jnp.abs(pivot)) for pivot in _pivots(matrix)), True)]


def _least_squares(matrix: Value, known: Value, cutoff: Value | None = None) -> list[Value]:
    n = units_in([matrix, known] if cutoff is None else [matrix, known, cutoff])
    a = matrix.stored().by_unit(n)
    b = _columns(known.stored(), n)
    eps = jnp.finfo(a.dtype).eps
    share = eps * max(matrix.shape) if cutoff is None else jnp.where(cutoff.by_unit() < 0, eps, cutoff.by_unit())
    solved, rank, singular_values = solvers.least_squares(a, b, jnp.asarray(share, a.dtype))
    squares = sum_axis((b - sum_axis(a[:, :, None] * solved, 1)) ** 2, 0)
    solved = solved.reshape(len(solved), *known.shape[1:], n)
    return [Value(array, True) for array in (solved, squares, rank, singular_values)]


def _diagonal(matrix: Value) -> list[Value]:
    return [matrix.view(diagonal)]


def _trace(matrix: Value) -> list[Value]:
    return [Value(sum_axis(diagonal(matrix.array), 0), True)]


# By the name under which JAX jits them.
_FUNCTIONS: dict[str, list[tuple[Callable[..., Any], Rule]]] = {
    "solve": [(jnp.linalg.solve, _solve)],
    "_solve": [
        (jax.scipy.linalg.solve, _solve),
        (functools.partial(jax.scipy.linalg.solve, assume_a="pos"), _solve_definite),
    ],
    "inv": [(jnp.linalg.inv, _inverse)],
    "det": [(jnp.linalg.det, _determinant)],
    "slogdet": [(jnp.linalg.slogdet, _log_determinant)],
    "_lstsq": [(jnp.linalg.lstsq, _least_squares)],
    "diagonal": [(jnp.diagonal, _diagonal)],
    "trace": [(jnp.trace, _trace)],
}
