"""Looks for ill-conditioned columns before a fit: chooses a basis that cures them, and names those that none can."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpanel.core.algebra.combinations import Combination
from jaxpanel.core.panel import Panel
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.data.independence import ILL_CONDITIONED, ColumnSpan
from jaxpanel.data.model import Model
from jaxpanel.data.redundancy import Reason, RemovedEffects, absorbed_by, collinear_with, made_from_the_same
from jaxpanel.data.sweeps import Sweep, between_sweep, sweep_of, trend_sweep
from jaxpanel.data.unit_overlap import units_overlapping
from jaxpanel.errors import listing
from jaxpanel.estimators.mixing import Block, Mixing, Removed, mixing_of
from jaxpanel.estimators.shared.basis import Basis, columns_of
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.panels.running import Traced

# A kernel's relative error is about 1e-16 over the share of a column that the others leave.
_LEAST_SHARE = 1e-10
# Instruments lose more, as the inverse of their products enters another inverse.
_LEAST_SHARE_OF_INSTRUMENTS = 1e-8
_FAR_FROM_ZERO = Reason("all but constant, beside its distance from zero")
# A larger panel is screened on about this many cells, in at most this many periods unless units are few.
_SCREENED_CELLS = 8192
_SCREENED_PERIODS = 64


class Diagnosis(NamedTuple):
    """The basis to fit in; the terms that have no coefficient; and those whose coefficient would lose its digits."""

    basis: Basis
    redundant: dict[str, Reason]
    imprecise: dict[str, Reason]


class _Cells(NamedTuple):
    """Observed cells of a panel in long form: every column by name, and the positions of their units and periods."""

    columns: dict[str, np.ndarray]
    unit: np.ndarray
    period: np.ndarray


def mixing_for(origin: Origin, traced: Traced) -> Mixing:
    """Return which of the estimator's columns may be combined.

    A user's function gets its columns as they are. They are still checked if it returns a built-in's result for them.
    """
    estimator = origin.estimator
    data = origin.layout.data
    mixing = mixing_of(estimator.function, data, estimator.options)
    if mixing is not None:
        return mixing
    for call in traced.wrapped:
        mixing = mixing_of(call.function, data, call.options)
        if mixing is not None:
            return mixing.as_it_is()
    return Mixing(())


def diagnose(model: Model, data: Panel | PseudoPanel, mixing: Mixing) -> Diagnosis:
    """Return a well-conditioned basis, and the terms that no basis cures.

    Any weights give an exact change of basis, so a subsample can choose them. Only a refusal needs all rows.
    """
    if not mixing.terms:
        return Diagnosis(Basis(), {}, {})
    T, n = data.outcome.shape
    if T * n <= 2 * _SCREENED_CELLS:
        return _diagnosis(model, _cells(data, np.arange(T), np.arange(n)), mixing)
    has_periods = any(block.removed.periods for block in mixing.terms)
    most_periods = _SCREENED_PERIODS if has_periods else max(_SCREENED_PERIODS, _SCREENED_CELLS // n)
    periods = _spread(T, most_periods)
    subsample = _cells(data, periods, _spread(n, _SCREENED_CELLS // len(periods)))
    if len(subsample.unit):
        diagnosis = _diagnosis(model, subsample, mixing)
        # A rare dummy is zero in the subsample. Were it zero in all rows, the kernel would say so.
        if not any(subsample.columns[name].any() for name in diagnosis.redundant | diagnosis.imprecise):
            return Diagnosis(diagnosis.basis, {}, {})
    return _diagnosis(model, _cells(data, np.arange(T), np.arange(n)), mixing)


def basis_keeping(term: str, model: Model, data: Panel | PseudoPanel, mixing: Mixing) -> Basis:
    """Return a basis in which this term has the coefficient that it has among the original columns."""
    blocks = tuple(block.with_taker(term) for block in mixing.terms)
    return diagnose(model, data, replace(mixing, terms=blocks)).basis


def _spread(size: int, most: int) -> np.ndarray:
    """Return at most `most` positions below `size`, at uneven steps so that they fall in with no season."""
    if size <= most:
        return np.arange(size)
    golden_ratio = (5**0.5 - 1) / 2
    return np.unique((np.arange(most) * golden_ratio % 1 * size).astype(int))


def _cells(data: Panel | PseudoPanel, periods: np.ndarray, units: np.ndarray) -> _Cells:
    observed = data.observed if isinstance(data, Panel) else np.asarray(data.sizes) > 0
    present = np.ones((len(periods), len(units)), bool) if observed is None else observed[np.ix_(periods, units)]
    row, unit = np.nonzero(present)
    places = (periods[row], units[unit])
    columns = {}
    for name, values in columns_of(data).items():
        columns[name] = np.broadcast_to(values, data.outcome.shape)[places]
    return _Cells(columns, unit, places[0])


def _diagnosis(model: Model, cells: _Cells, mixing: Mixing) -> Diagnosis:
    replaced: dict[str, Combination] = {}
    redundant: dict[str, Reason] = {}
    imprecise: dict[str, Reason] = {}
    for block in mixing.terms:
        span = _span(model, cells, block, mixing.centres)
        replaced |= _allowed(span, block)
        redundant |= _redundant(span, block, cells)
        imprecise |= _overlapping(span, _LEAST_SHARE)
    # Dummies have had their own check, on all rows, and a fit leaves out those that its kernel flags.
    about = model.regressors.about
    redundant = {name: reason for name, reason in redundant.items() if name in about and not about[name].optional}

    if mixing.instruments is not None and model.instruments:
        # A kernel passes over an instrument that adds nothing.
        span = _span(model, cells, mixing.instruments, mixing.centres)
        replaced |= {name: parts for name, parts in _allowed(span, mixing.instruments).items() if name not in about}
        imprecise |= _overlapping(span, _LEAST_SHARE_OF_INSTRUMENTS)

    rebased = cells.columns | {name: combination.of(cells.columns) for name, combination in replaced.items()}
    imprecise |= {name: _FAR_FROM_ZERO for name in mixing.uncentred if _is_far_from_zero(rebased[name])}
    if mixing.level_instruments and not redundant:
        levels = Block(Removed(), (), fixed=tuple(about))
        imprecise |= _overlapping(_span(model, cells._replace(columns=rebased), levels, True), _LEAST_SHARE)
    if mixing.by_unit:
        imprecise = _overlapping_within_units(model, cells._replace(columns=rebased)) | imprecise
    imprecise = {name: reason for name, reason in imprecise.items() if name not in redundant}
    return Diagnosis(Basis(replaced, mixing.common_trend, mixing.in_history, mixing.suffixes), redundant, imprecise)


def _span(model: Model, cells: _Cells, block: Block, centres: bool) -> ColumnSpan:
    """Return the span of a block's columns, once the effects that the block removes are swept out."""
    columns = {name: cells.columns[name] for name in (*block.free, *block.takers, *block.fixed)}
    span = ColumnSpan(columns, _sweep(block.removed, cells), partial(made_from_the_same, model))

    def needs_centring(name: str) -> bool:
        if centres or not block.shifts or name in span.absorbed:
            return False
        return span.variation_share(name) < ILL_CONDITIONED

    for name in block.free:
        span.add(name, centred=needs_centring(name))
    free = span.rank
    for name in block.takers:
        span.add(name, free, centred=needs_centring(name))
    for name in block.fixed:
        span.add(name, 0)
    return span


def _sweep(removed: Removed, cells: _Cells) -> Sweep:
    if removed.within:
        return between_sweep(cells.unit, removed.mean)
    if removed.trends:
        return trend_sweep(cells.unit, cells.period)
    return sweep_of(cells.unit if removed.units else None, cells.period if removed.periods else None, removed.mean)


def _allowed(span: ColumnSpan, block: Block) -> dict[str, Combination]:
    """Return the span's replacements for columns, without their constants if the block may not be shifted."""
    if block.shifts:
        return span.replaced
    return {name: combination._replace(constant=0.0) for name, combination in span.replaced.items()}


def _redundant(span: ColumnSpan, block: Block, cells: _Cells) -> dict[str, Reason]:
    reasons = {name: collinear_with(partners) for name, partners in span.dependent.items()}
    for name in span.absorbed:
        reasons[name] = _absorbed(block.removed) if cells.columns[name].any() else Reason("always zero")
    return reasons


def _absorbed(removed: Removed) -> Reason:
    if removed.within:
        return Reason("the same on average in every unit")
    if removed.trends:
        return Reason("absorbed by the unit trends")
    return absorbed_by(RemovedEffects(removed.units, removed.periods))


def _overlapping(span: ColumnSpan, least_share: float) -> dict[str, Reason]:
    reasons = {}
    for name, (share, partners) in span.overlaps.items():
        if share < least_share:
            reasons[name] = Reason(f"all but collinear with {listing(partners, 6)}", partners)
    return reasons


def _overlapping_within_units(model: Model, cells: _Cells) -> dict[str, Reason]:
    """Return the powers of a variable whose level differs widely between units, which no common basis cures.

    A kernel would take those units for stayers. Unrelated terms, or a few units, may overlap by chance, and pass.
    """
    about = model.regressors.about
    numeric = [name for name in about if not about[name].dummy]
    relatives = {}
    for place, name in enumerate(numeric):
        earlier = tuple(other for other in numeric[:place] if made_from_the_same(model, name, [other]))
        if earlier:
            relatives[name] = earlier
    if not relatives:
        return {}
    counts = units_overlapping({name: cells.columns[name] for name in numeric}, cells.unit, _LEAST_SHARE)
    by_chance = max(2, (cells.unit.max() + 1) // 100)
    return {
        name: Reason(f"all but collinear with {listing(earlier, 6)} within many units", earlier)
        for name, earlier in relatives.items()
        if counts[name] > by_chance
    }


def _is_far_from_zero(values: np.ndarray) -> bool:
    return bool(0 < values.var() < _LEAST_SHARE_OF_INSTRUMENTS * values.mean() ** 2)
