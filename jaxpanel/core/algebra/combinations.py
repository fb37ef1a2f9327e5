"""Weighted sums of columns that keep their digits though the terms cancel: Ogita, Rump and Oishi's (2005) Dot2."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

# Multiplying by this splits a float64 into two halves, whose products are exact.
_SPLITTER = 2.0**27 + 1


class Combination(NamedTuple):
    """A constant, plus original columns times their weights. The column that it replaces has weight 1."""

    weights: dict[str, float]
    constant: float = 0.0

    def of(self, columns: Mapping[str, Any]) -> Any:
        return weighted_sum(((weight, columns[name]) for name, weight in self.weights.items()), self.constant)


def weighted_sum(terms: Iterable[tuple[float, Any]], constant: float = 0.0) -> Any:
    """Return the constant plus each weight times its array, as if summed in twice the precision and rounded once."""
    total: Any = constant
    lost: Any = 0.0
    for weight, values in terms:
        product, lost_in_product = _product(weight, values)
        total, lost_in_sum = _sum(total, product)
        lost = lost + (lost_in_product + lost_in_sum)
    return total + lost


def _sum(first: Any, second: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what the rounding lost."""
    total = first + second
    share_of_second = total - first
    return total, (first - (total - share_of_second)) + (second - share_of_second)


def _product(weight: float, values: Any) -> tuple[Any, Any]:
    """The rounded product, and exactly what the rounding lost."""
    if weight == 1:
        return values, 0.0
    product = weight * values
    weight_high, weight_low = _halves(weight)
    high, low = _halves(values)
    return product, (weight_high * high - product) + weight_high * low + weight_low * high + weight_low * low


def _halves(values: Any) -> tuple[Any, Any]:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high
