"""Has a CPU factorise a stack of matrices one at a time.

LAPACK's routines for a stack hand its parts to XLA's threads, and wait for them. A few such calls at once take all the
threads, and then wait for ever.
"""

import math
from functools import partial
from typing import Any

from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.traces.rewriting import replaced
from jaxpanel.core.traces.walking import bind

ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur"),
    *("svd", "triangular_solve", "tridiagonal"),
}


def is_stacked_call(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ROUTINES and math.prod(_stack_shape(equation)) > 1


def one_matrix_at_a_time(closed: ClosedJaxpr) -> ClosedJaxpr:
    return replaced(closed, is_stacked_call, lambda equation: partial(_in_turn, equation))


def _in_turn(equation: JaxprEqn, *operands: Array) -> list[Array]:
    stack = _stack_shape(equation)
    flat = [operand.reshape(math.prod(stack), *operand.shape[len(stack) :]) for operand in operands]
    results = lax.map(lambda one: bind(equation, *one), flat)
    return [result.reshape(*stack, *result.shape[1:]) for result in results]


def _stack_shape(equation: JaxprEqn) -> tuple[int, ...]:
    matrices: Any = equation.invars[0].aval
    return matrices.shape[:-2]
