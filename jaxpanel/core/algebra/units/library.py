"""JAX's own functions of a matrix, recognised whole in a trace and replaced by ones that run along the units."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpanel.core.algebra.linalg import diagonal, identity
from jaxpanel.core.algebra.sums import sum_axis
from jaxpanel.core.algebra.units import solvers
from jaxpanel.core.algebra.units.rules import units_in
from jaxpanel.core.algebra.units.values import Value
from jaxpanel.core.algebra.xla import materialise

Rule = Callable[..., list[Value]]


def library_rule(call: JaxprEqn, operands: Sequence[Value]) -> Rule | None:
    """The rule for a jitted call, if it has the very trace of one of these functions. A name proves nothing."""
    candidates, shape = _FUNCTIONS.get(call.params["name"], ()), operands[0].shape
    if not candidates or not solvers.is_small(shape, square=call.params["name"] != "_lstsq"):
        return None
    shapes = [operand.one_unit for operand in operands]
    if {given.dtype.name for given in shapes[:2]} not in ({"float32"}, {"float64"}) or any(
        0 in s.shape for s in shapes
    ):
        return None
    if shapes[0].weak_type:  # JAX's own functions differ in which results stay weak
        return None
    if len(shapes) > 1 and (shapes[1].ndim not in (1, 2) or shapes[1].shape[0] != shape[0]):
        return None
    return next((rule for function, rule in candidates if _traces_to(function, shapes, call.params["jaxpr"])), None)


def _traces_to(function: Callable[..., Any], shapes: Sequence[Any], wanted: Any) -> bool:
    try:
        found = jax.make_jaxpr(function)(*shapes).eqns[-1].params["jaxpr"]
    except (TypeError, ValueError, KeyError):  # it does not take such arguments
        return False
    return found is wanted or (not wanted.consts and str(found) == str(wanted))


def _columns(known: Value, n: int) -> Array:
    return known.wide(n).reshape(known.shape[0], known.shape[1] if len(known.shape) > 1 else 1, n)


def _solve(matrix: Value, known: Value) -> list[Value]:
    n = units_in([matrix, known])
    solved, pivots = solvers.eliminate(matrix.wide(n), _columns(known, n))
    matrix.pivots = pivots
    return [Value(solved.reshape(*known.shape, n), True)]


def _solve_definite(matrix: Value, known: Value) -> list[Value]:
    """SciPy's reads the upper triangle."""
    n = units_in([matrix, known])
    factor = materialise(solvers.cholesky(matrix.wide(n).swapaxes(0, 1)))
    solved = solvers.substitute(factor.swapaxes(0, 1), solvers.substitute(factor, _columns(known, n), True), False)
    return [Value(solved.reshape(*known.shape, n), True)]


def _inverse(matrix: Value) -> list[Value]:
    return _solve(matrix, Value(identity(matrix.array), True))


def _pivots(matrix: Value) -> list[Array]:
    if matrix.pivots is None:
        matrix.pivots = solvers.eliminate(matrix.array, None)[1]
    return matrix.pivots


def _determinant(matrix: Value) -> list[Value]:
    return [Value(solvers.determinant(matrix.array, _pivots(matrix)), True)]


def _log_determinant(matrix: Value) -> list[Value]:
    sign = functools.reduce(operator.mul, map(jnp.sign, _pivots(matrix)))
    return [Value(sign, True), Value(sum(jnp.log(jnp.abs(pivot)) for pivot in _pivots(matrix)), True)]


def _least_squares(matrix: Value, known: Value, cutoff: Value | None = None) -> list[Value]:
    n = units_in([matrix, known, *([cutoff] if cutoff else [])])
    a, b = matrix.stored().wide(n), _columns(known.stored(), n)
    eps = jnp.finfo(a.dtype).eps
    share = eps * max(matrix.shape) if cutoff is None else jnp.where(cutoff.wide() < 0, eps, cutoff.wide())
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
