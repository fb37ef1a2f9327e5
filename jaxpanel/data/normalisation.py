"""Refuses a model whose coefficients would mean nothing, because they depend on which redundant column is left out.

Leaving a dummy out is harmless where it only makes its level a base: the other levels are then measured against it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formula.columns import Column
from jaxpanel.errors import InputError, listing

_POOLING = "as in C(event.clip(lower=-3))"


class Reason(NamedTuple):
    """What a column is, as in "absorbed by the unit effects"; and the columns that it is collinear with.

    weights: if known, each partner's in the sum with this column that the effects reproduce.
    """

    text: str
    partners: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()


def refuse_arbitrary_coefficients(left_out: Mapping[str, Reason], about: Mapping[str, Column]) -> None:
    """Refuse to leave out redundant columns if other coefficients would depend on that choice.

    `left_out` has the redundant columns that are about to go, and `about` every column.
    """
    # Nothing is arbitrary about leaving out the base that the user chose.
    unasked = {name: reason for name, reason in left_out.items() if not about[name].factors_at_base}
    for name, reason in unasked.items():
        _refuse_tied_numbers(name, reason, about)
        _refuse_second_base(name, reason, about)


def _refuse_tied_numbers(name: str, reason: Reason, about: Mapping[str, Column]) -> None:
    """Refuse a column that is collinear with a numeric term, as C(year) is with age beside unit effects."""
    numbers = [partner for partner in reason.partners if not about[partner].optional]
    if not numbers:
        return
    number = about[numbers[-1]]
    cure = f"Drop {number.term.name} from the formula"
    # Dropping a polynomial or a spline would also lose its curvature, which is identified.
    if about[name].dummy and not number.whole:
        cure += f", or pool two levels of {about[name].term.name}, {_POOLING}"
    raise InputError(f"The coefficient of {listing(numbers, 6)} is not identified: {name} is {reason.text}. {cure}.")


def _refuse_second_base(name: str, reason: Reason, about: Mapping[str, Column]) -> None:
    """Refuse to leave out a second level of a category, if that loses a trend or the stated base.

    An example is the last period of an event study in which every unit is treated, and which has time effects.
    """
    column = about[name]
    for partner, weight in zip(reason.partners, reason.weights, strict=True):
        if about[partner].term != column.term:
            continue
        differing_factors = {tree for tree, _ in set(column.levels) ^ set(about[partner].levels)}
        if len(differing_factors) != 1:
            continue
        # Under a base, whole dummies add up to an effect. Other weights mean that a trend in the levels is lost.
        loses_trend = len(column.levels) == 1 and not np.isclose(abs(weight), 1, atol=1e-4)
        if loses_trend:
            terms = listing(dict.fromkeys(about[other].term.name for other in (*reason.partners, name)))
            raise InputError(
                f"The coefficients of {terms} are identified only up to a trend: {name} is {reason.text}. Pool two "
                f"levels, {_POOLING}, or add units that are never treated. Controls can go in absorb= instead. "
                "Neither pooling nor absorbing changes any other coefficient."
            )
        if differing_factors <= set(column.with_stated_base):
            raise InputError(
                f"Not every coefficient of {column.term.name} can be measured against the base that you chose: {name} "
                f"is {reason.text}. Choose a base that every group of units has, or pool two levels, {_POOLING}. If "
                "it is only a control, choose no base."
            )
