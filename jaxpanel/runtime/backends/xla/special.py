"""log, log1p and log_ndtr in float64, as polynomials. On a CPU, XLA's own take one number at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from jaxpanel.core.traces.places import step_name
from jaxpanel.core.traces.rewriting import replaced
from jaxpanel.core.xla import materialise

# For fewer entries, a longer log would cost more to compile than it saves.
_LEAST_ENTRIES = 64
_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
# log 2 in two parts. The first has so few bits that its whole multiples are exact.
_LOG_2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LOG_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_ERFCX_CENTRE = 3.75
_ERFCX_DEGREE = 23


def with_vector_functions(closed: ClosedJaxpr) -> ClosedJaxpr:
    return replaced(closed, _is_slow, lambda equation: _STEPS[step_name(equation)].bind)


def _is_slow(equation: JaxprEqn) -> bool:
    if step_name(equation) not in _STEPS:
        return False
    operand: Any = equation.invars[0].aval
    # JAX's own log_ndtr has eight digits in the far tail, and so would not agree with NumPy's.
    return operand.dtype == np.float64 and (operand.size >= _LEAST_ENTRIES or step_name(equation) == "log_ndtr")


def log(x: Array) -> Array:
    """k log 2 + 2 atanh(s), where x = 2^k (1 + f), 1 + f is within a factor of sqrt 2 from 1, and s = f / (2 + f)."""
    offset = _bits(x) - _ROOT_HALF_BITS
    k = (offset >> _MANTISSA_BITS).astype(np.int32).astype(x.dtype)
    f = _float((offset & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS) - 1
    s = materialise(f / (2 + f))
    # 2 atanh(s) = 2 s + s * rest, and 2 s = f - s f. So f, which is exact, is added last.
    rest = s * s * _polynomial([2 / (2 * power + 3) for power in range(11)], s * s)
    found = k * _LOG_2_HIGH + (f + (k * _LOG_2_LOW - s * (f - rest)))
    at_the_edges = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    # A choice of `found` itself would be compiled as a branch.
    return found + jnp.where((x > 0) & (x < np.inf), 0, at_the_edges)


def log1p(x: Array) -> Array:
    correction = materialise(_lost_in_rounding(x) / (1 + x))
    return log(materialise(1 + x)) + jnp.where(jnp.isfinite(correction), correction, 0)


def log_ndtr(x: Array) -> Array:
    """By the normal's tail, Phi(-|x|) = erfcx(a) exp(-a^2) / 2, where a = |x| / sqrt 2."""
    a = jnp.minimum(abs(x) * math.sqrt(0.5), 1e300)
    t = materialise((a - _ERFCX_CENTRE) / (a + _ERFCX_CENTRE))
    scaled = materialise(_polynomial(_erfcx_coefficients(), t) / (2 + 4 * a))
    half_square = 0.5 * x * x
    tail = materialise(scaled * jnp.exp(-half_square))
    logarithm = materialise(log(materialise(jnp.where(x > 0, 1 - tail, scaled))))
    return logarithm + jnp.where(x > 0, _lost_in_rounding(-tail), -half_square)


def _lost_in_rounding(x: Array) -> Array:
    """Of x, when 1 is added to it. The barriers keep XLA from simplifying this to 0."""
    return x - materialise(materialise(1 + x) - 1)


@functools.cache
def _erfcx_coefficients() -> list[float]:
    """Of (1 + 2a) erfcx(a), as a function of t = (a - 3.75) / (a + 3.75) (Shepherd and Laframboise 1981)."""
    from scipy.special import erfcx

    def of_t(t: Any) -> Any:
        a = _ERFCX_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * a) * erfcx(a)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(of_t, _ERFCX_DEGREE)).tolist()


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """From the constant up."""
    value = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = lax.add(lax.mul(value, x), coefficient)
    return value


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _as_step(function: Callable[[Array], Array]) -> Primitive:
    """Its result is stored, since XLA would otherwise compute it again for each reader."""
    step = Primitive(f"vector_{function.__name__}")
    step.def_abstract_eval(lambda x: x)
    batching.defvectorized(step)
    mlir.register_lowering(step, mlir.lower_fun(lambda x: materialise(function(x)), multiple_results=False))
    return step


_STEPS = {function.__name__: _as_step(function) for function in (log, log1p, log_ndtr)}
