"""Rules for steps that take each entry by itself. Where NumPy and XLA differ, as in 1 // 0, they give XLA's result."""

import functools
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxpanel.runtime.backends.numpy.values import (
    Function,
    NoRule,
    Rule,
    in_total_order,
    operand_of,
    result_of,
    type_of,
)

# These take `out`, and give their operands' type.
IN_PLACE: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("abs", "add", "cbrt", "ceil", "cos", "cosh", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("floor", "log", "log1p", "nextafter", "sign", "sin", "sinh", "sqrt")},
    **{name: getattr(np, name) for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh")},
    **{name: getattr(np, name) for name in ("square", "tan", "tanh")},
    "add_any": np.add,
    "quick_log": np.log,
    "quick_log1p": np.log1p,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
}
# By their names in scipy.special.
_SPECIAL = {
    "erf": "erf",
    "erfc": "erfc",
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}


def _plain(equation: JaxprEqn) -> Function:
    if operand_of(equation).dtype != result_of(equation).dtype:
        raise NoRule(f"{equation.primitive.name} into another type")
    return IN_PLACE[equation.primitive.name]


def _special(equation: JaxprEqn) -> Function:
    import scipy.special

    return getattr(scipy.special, _SPECIAL[equation.primitive.name])


def _log_ndtr(equation: JaxprEqn) -> Function:
    import scipy.special

    return lambda x: [scipy.special.log_ndtr(x)]


def _log_gamma(equation: JaxprEqn) -> Function:
    import scipy.special

    return lambda x: scipy.special.gammaln(np.where(x == -np.inf, np.inf, x))


def _digamma(equation: JaxprEqn) -> Function:
    import scipy.special

    return lambda x: np.where(x == 0, np.nan, scipy.special.digamma(x))


def _polygamma(equation: JaxprEqn) -> Function:
    import scipy.special

    return lambda order, x: scipy.special.polygamma(order, x).astype(x.dtype)


def _divide(equation: JaxprEqn) -> Function:
    if result_of(equation).dtype.kind == "f":
        return np.divide
    all_ones = np.invert(np.zeros((), result_of(equation).dtype))
    # Toward zero.
    return lambda a, b: np.where(b == 0, all_ones, (a - np.fmod(a, b)) // b)


def _remainder(equation: JaxprEqn) -> Function:
    if result_of(equation).dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _power(equation: JaxprEqn) -> Function:
    return functools.partial(np.power, dtype=result_of(equation).dtype, casting="unsafe")


def _whole_power(equation: JaxprEqn) -> Function:
    """By squaring, as XLA does. NumPy's general power takes many times as long."""
    exponent = equation.params["y"]

    def raised(x: np.ndarray, times: int) -> np.ndarray:
        if times < 2:
            return x if times else np.ones_like(x)
        half = np.square(raised(x, times // 2))
        return half * x if times % 2 else half

    if exponent < 0:
        return lambda x: 1 / raised(x, -exponent)
    return functools.partial(raised, times=exponent)


def _round(equation: JaxprEqn) -> Function:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))


def _shift_right(equation: JaxprEqn) -> Function:
    dtype = result_of(equation).dtype
    kind = "u" if equation.primitive.name == "shift_right_logical" else "i"
    seen_as = np.dtype(f"{kind}{dtype.itemsize}")
    return lambda x, bits: (x.view(seen_as) >> bits.view(seen_as)).view(dtype)


def _convert(equation: JaxprEqn) -> Function:
    target = type_of(result_of(equation))
    if operand_of(equation).dtype.kind != "f" or target.kind not in "iu":
        return lambda x: x.astype(target)
    limits = np.iinfo(target)

    def saturated(x: np.ndarray) -> np.ndarray:
        whole = x.astype(target)
        whole[x >= limits.max] = limits.max
        whole[x <= limits.min] = limits.min
        whole[np.isnan(x)] = 0
        return whole

    return saturated


def _reinterpret(equation: JaxprEqn) -> Function:
    target = result_of(equation).dtype
    if target.itemsize != operand_of(equation).dtype.itemsize:
        raise NoRule("a bit cast to another width")
    return lambda x: x.view(target)


def _select(choice: np.ndarray, *cases: np.ndarray) -> Any:
    if choice.dtype == bool:
        return np.where(choice, cases[-1], cases[0])
    return np.choose(choice, cases, mode="clip")


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """From the constant up."""
    value = coefficients[-1] + np.zeros_like(x)
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _always(function: Function) -> Rule:
    return lambda equation: function


RULES: dict[str, Rule] = {
    **dict.fromkeys(IN_PLACE, _plain),
    **dict.fromkeys(_SPECIAL, _special),
    **{name: _always(function) for name, function in _COMPARISONS.items()},
    "bitcast_convert_type": _reinterpret,
    "clamp": _always(lambda low, x, high: np.minimum(np.maximum(x, low), high)),
    "convert_element_type": _convert,
    "digamma": _digamma,
    "div": _divide,
    "integer_pow": _whole_power,
    "le_to": _always(lambda a, b: in_total_order(a) <= in_total_order(b)),
    "lt_to": _always(lambda a, b: in_total_order(a) < in_total_order(b)),
    "polygamma": _polygamma,
    "lgamma": _log_gamma,
    "log_ndtr": _log_ndtr,
    "logistic": _always(lambda x: 1 / (1 + np.exp(-x))),
    "one_minus_square": _always(lambda x: (1 + x) * (1 - x)),
    "polynomial": _always(_polynomial),
    "pow": _power,
    "rem": _remainder,
    "round": _round,
    "rsqrt": _always(lambda x: 1 / np.sqrt(x)),
    "select_n": _always(_select),
    "shift_left": _always(np.left_shift),
    "shift_right_arithmetic": _shift_right,
    "shift_right_logical": _shift_right,
}
