"""Logarithms that a CPU takes several at a time, by a polynomial. XLA's own takes them one by one.

Their last bit may differ from `jnp.log`'s, which would break a tie. So they never stand in for a user's own.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpanel.core.algebra.xla import materialise

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
# log 2 in two parts. The first has so few bits that its whole multiples are exact.
_LOG_2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LOG_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")


def _log(x: Array) -> Array:
    """k log 2 + 2 atanh(s), where x = 2^k (1 + f), 1 + f is within a factor of sqrt 2 from 1, and s = f / (2 + f)."""
    offset = _bits(x) - _ROOT_HALF_BITS
    k = (offset >> _MANTISSA_BITS).astype(np.int32).astype(x.dtype)
    f = _float((offset & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS) - 1
    s = materialise(f / (2 + f))
    # 2 atanh(s) = 2 s + s * rest, and 2 s = f - s f. So f, which is exact, is added last.
    rest = s * s * polynomial([2 / (2 * power + 3) for power in range(11)], s * s)
    logarithm = k * _LOG_2_HIGH + (f + (k * _LOG_2_LOW - s * (f - rest)))
    at_the_edges = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    # A choice of `logarithm` itself would be compiled as a branch.
    return logarithm + jnp.where((x > 0) & (x < np.inf), 0, at_the_edges)


def _log1p(x: Array) -> Array:
    correction = materialise(lost_in_rounding(x) / (1 + x))
    return _log(materialise(1 + x)) + jnp.where(jnp.isfinite(correction), correction, 0)


def lost_in_rounding(x: Array) -> Array:
    """Return the part of x that is lost when 1 is added to it. The barriers keep XLA from simplifying this to 0."""
    return x - materialise(materialise(1 + x) - 1)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Return the polynomial at x, by Horner's rule. The coefficients run from the constant up."""
    value = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = lax.add(lax.mul(value, x), coefficient)
    return value


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _step(name: str, plain: Callable[[Array], Array], quick: Callable[[Array], Array], shift: int) -> Primitive:
    """Return one step for log(shift + x). Its result is stored, or XLA would compute it again for each reader."""

    def on_cpu(x: Array) -> Array:
        return materialise(quick(x)) if x.dtype == np.float64 else plain(x)

    step = Primitive(name)
    step.def_impl(plain)
    step.def_abstract_eval(lambda x: x)
    ad.defjvp(step, lambda change, x: change / (shift + x))
    batching.defvectorized(step)
    mlir.register_lowering(step, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(step, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return step


quick_log = _step("quick_log", lax.log, _log, shift=0)
quick_log1p = _step("quick_log1p", lax.log1p, _log1p, shift=1)
