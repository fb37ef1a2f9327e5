"""Keeps `fit_gmm` as accurate as QR where instruments or parameters are nearly collinear, or says which they are.

Neither change below moves an estimate or a test, so neither is made unless digits would be lost.
"""

from typing import NamedTuple

import numpy as np

from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, listing
from jaxpanel.fitting.moments.data import NamedInstruments
from jaxpanel.fitting.moments.model import MomentModel, Options
from jaxpanel.fitting.moments.near_collinearity import (
    LEAST_SHARE,
    LEAST_SHARE_IN_PRODUCTS,
    REDUNDANT,
    factorised,
    is_well_conditioned,
)
from jaxpanel.gmm.reliability import read_suspects
from jaxpanel.runtime.calls.results import failure

_CENTRE = "If they come from powers of a variable far from zero, such as the year, subtract its mean first."
_MOST_SEARCHES = 4
# In standard errors. More would show in the printed digits.
_MOST_ROUNDING = 1e-4
# A search has settled if it moved the terms of the moments by less than this share of their size.
_SETTLED = 1e-3


def accurate_instruments(listed: list[NamedInstruments], equations: int, options: Options, k: int) -> list[np.ndarray]:
    """Return the instruments' values; or if they are nearly collinear, orthonormal columns with the same span."""
    matrices = [each.values for each in listed]
    if len(listed) not in (1, equations) or all(is_well_conditioned(z.T @ z) for z in matrices):
        return matrices
    if options.initial_weight is not None:
        # That weight is for the columns as they are.
        for each in listed:
            names = factorised(each.values).first_within(REDUNDANT, LEAST_SHARE_IN_PRODUCTS, each.names)
            if names:
                raise InputError(f"The instruments {names} are too nearly collinear for initial_weight. {_CENTRE}")
        return matrices
    if options.suspect is None:
        return [_orthonormal(each, np.zeros(len(each.names), bool)) for each in listed]
    by_equation = listed * (equations // len(listed))
    ends = np.cumsum([len(each.names) for each in by_equation])
    suspects = np.split(read_suspects(options.suspect, ends[-1], k), ends[:-1])
    return [_orthonormal(each, flags) for each, flags in zip(by_equation, suspects, strict=True)]


def _orthonormal(instruments: NamedInstruments, suspect: np.ndarray) -> np.ndarray:
    """Return orthonormal columns with the same span. Suspect ones are taken last, so the others keep theirs too."""
    order = np.argsort(suspect, kind="stable")
    factors = factorised(instruments.values[:, order])
    names = factors.first_within(REDUNDANT, LEAST_SHARE, [instruments.names[j] for j in order])
    if names:
        raise InputError(f"The instruments {names} are too nearly collinear to compute with. {_CENTRE}")
    return factors.orthonormal[:, np.argsort(order)]


class Search(NamedTuple):
    """One search for the estimate.

    Attributes:
        model: With the basis that was searched in.
        values: What the moment function returns at the estimate.
        obstacle: Why the estimate's digits cannot be trusted; empty if they can.
    """

    model: MomentModel
    estimate: Estimate
    values: np.ndarray
    obstacle: str = ""


def accurate_search(model: MomentModel) -> Search:
    """Search in the user's parameters. If they prove nearly collinear, search again in coordinates that are not."""
    first = _search(model, np.asarray(model.parameters.starts[0]))
    obstacle = _collinear_moments(first)
    if obstacle:
        return first._replace(obstacle=obstacle)
    if not failure(first.estimate) and is_well_conditioned(first.estimate.cov):
        return first

    names = model.parameters.names or ()
    last = first
    for _ in range(_MOST_SEARCHES):
        point = last.estimate.coef
        slopes = model.standardised_slopes(point)
        if not np.isfinite(slopes).all():
            return first
        if last is first and is_well_conditioned(slopes.T @ slopes):
            return first
        obstacle = _collinear_parameters(model, slopes)
        if obstacle:
            return first._replace(obstacle=obstacle)
        last = _search(model.rebased(point, slopes, model.bounded), point)
        # Along a valley without an end, each search would claim a minimum, and each a new one.
        lengths = np.linalg.norm(slopes, axis=0)
        settled = np.abs(last.estimate.coef - point) @ lengths <= _SETTLED * (np.abs(point) @ lengths + 1)
        if settled and not failure(last.estimate):
            if last.model.sample.basis.rounding < _MOST_ROUNDING:
                return last
            break
    factors = factorised(slopes)
    worst = factors.first_within(0, 2 * factors.shares.min(), names)
    return first._replace(obstacle=f"The parameters {worst} are too nearly collinear to estimate. {_CENTRE}")


def _search(model: MomentModel, start: np.ndarray) -> Search:
    kernel = model.kernel("estimate", model.estimate, start, model.sample)
    return Search(model, *kernel(start, model.sample))


def _collinear_moments(search: Search) -> str:
    """Return a sentence on moments that are too nearly collinear to weight, or "".

    Moments that come without instruments cannot be mixed, since the first step weights them as they are.
    """
    moments = search.values
    if search.model.sample.instruments:
        return ""
    with np.errstate(over="ignore", invalid="ignore"):
        products = moments.T @ moments
    if not np.isfinite(products).all() or is_well_conditioned(products):
        return ""
    if np.isnan(search.estimate.cov).any() and not failure(search.estimate):
        return ""  # a moment without variance, for which the solver has allowed
    positions = [str(j) for j in range(moments.shape[1])]
    names = factorised(moments).first_within(LEAST_SHARE, LEAST_SHARE_IN_PRODUCTS, positions)
    if not names:
        return ""
    return (
        f"The moments at positions {names}, from 0, are too nearly collinear to weight. {_CENTRE} Or return "
        "residuals, and list the instruments."
    )


def _collinear_parameters(model: MomentModel, slopes: np.ndarray) -> str:
    """Return a sentence on parameters that no change of coordinates can tell apart; empty if there are none."""
    names = np.array(model.parameters.names)
    still = ~slopes.any(0)
    if still.any():
        return f"The moments do not move with {listing(names[still].tolist())} there."
    order = np.argsort(model.bounded, kind="stable")
    factors = factorised(slopes[:, order])
    collinear = factors.first_within(0, LEAST_SHARE, names[order].tolist())
    if collinear:
        return f"The parameters {collinear} are collinear there, or too nearly so. {_CENTRE}"
    free = np.count_nonzero(~model.bounded)
    bounded = factorised(factors.triangle[free:, free:])
    collinear = bounded.first_within(0, LEAST_SHARE_IN_PRODUCTS, names[model.bounded].tolist())
    if collinear:
        return f"The parameters {collinear} are too nearly collinear to have bounds. Leave those out. {_CENTRE}"
    return ""
