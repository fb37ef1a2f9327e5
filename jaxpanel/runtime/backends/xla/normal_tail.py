"""`log_ndtr` in float64, by one polynomial. JAX's own takes ten times as long, and has fewer digits in the far tail."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from jaxpanel.core.algebra.logarithms import lost_in_rounding, polynomial, quick_log
from jaxpanel.core.algebra.xla import materialise
from jaxpanel.core.traces.places import step_name
from jaxpanel.core.traces.rewriting import replaced

_ERFCX_CENTRE = 3.75
_ERFCX_DEGREE = 23


def with_quick_log_ndtr(closed: ClosedJaxpr) -> ClosedJaxpr:
    return replaced(closed, _is_slow, lambda equation: _step.bind)


def _is_slow(equation: JaxprEqn) -> bool:
    operands: list[Any] = equation.invars
    return step_name(equation) == "log_ndtr" and operands[0].aval.dtype == np.float64


def _log_ndtr(x: Array) -> Array:
    """By the normal's tail, Phi(-|x|) = erfcx(a) exp(-a^2) / 2, where a = |x| / sqrt 2."""
    a = jnp.minimum(abs(x) * math.sqrt(0.5), 1e300)
    t = materialise((a - _ERFCX_CENTRE) / (a + _ERFCX_CENTRE))
    scaled = materialise(polynomial(_erfcx_coefficients(), t) / (2 + 4 * a))
    half_square = 0.5 * x * x
    tail = materialise(scaled * jnp.exp(-half_square))
    logarithm = quick_log.bind(materialise(jnp.where(x > 0, 1 - tail, scaled)))
    return logarithm + jnp.where(x > 0, lost_in_rounding(-tail), -half_square)


@functools.cache
def _erfcx_coefficients() -> list[float]:
    """Of (1 + 2a) erfcx(a), as a function of t = (a - 3.75) / (a + 3.75) (Shepherd and Laframboise 1981)."""
    from scipy.special import erfcx

    def of_t(t: Any) -> Any:
        a = _ERFCX_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * a) * erfcx(a)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(of_t, _ERFCX_DEGREE)).tolist()


_step = Primitive("quick_log_ndtr")
_step.def_abstract_eval(lambda x: x)
batching.defvectorized(_step)
mlir.register_lowering(_step, mlir.lower_fun(lambda x: materialise(_log_ndtr(x)), multiple_results=False))
