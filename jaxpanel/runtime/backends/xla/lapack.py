"""Has a CPU factorise a stack of matrices one at a time.

LAPACK's routines for a stack hand its parts to XLA's threads, and wait for them. A few such calls at once take all the
threads, and then wait for ever.
"""

import math
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.extend.core.primitives import closed_call_p

from jaxpanel.core.traces.walking import bind, holds, with_inner_traces

ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur"),
    *("svd", "triangular_solve", "tridiagonal"),
}


def is_stacked_call(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ROUTINES and math.prod(_stack_shape(equation)) > 1


def one_matrix_at_a_time(closed: ClosedJaxpr) -> ClosedJaxpr:
    return closed.replace(jaxpr=_rewritten(closed.jaxpr))


def _rewritten(jaxpr: Jaxpr) -> Jaxpr:
    return jaxpr.replace(eqns=[_rewritten_step(equation) for equation in jaxpr.eqns])


def _rewritten_step(equation: JaxprEqn) -> JaxprEqn:
    if not holds(equation, is_stacked_call):
        return equation
    if not is_stacked_call(equation):
        return with_inner_traces(equation, _rewritten)
    stack = _stack_shape(equation)

    def in_turn(*operands: Array) -> list[Array]:
        flat = [operand.reshape(math.prod(stack), *operand.shape[len(stack) :]) for operand in operands]
        results = lax.map(lambda one: bind(equation, *one), flat)
        return [result.reshape(*stack, *result.shape[1:]) for result in results]

    loop = jax.make_jaxpr(in_turn)(*(atom.aval for atom in equation.invars))
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": loop})


def _stack_shape(equation: JaxprEqn) -> tuple[int, ...]:
    matrices: Any = equation.invars[0].aval
    return matrices.shape[:-2]
