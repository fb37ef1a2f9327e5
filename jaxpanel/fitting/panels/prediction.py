"""Fitted values, unit effects and predictions for other rows, from a fit's coefficients."""

import contextlib
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from jaxpanel.core.declaration import ABSORB, has_time_effects, named_columns
from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.formula.lineage import is_shifted
from jaxpanel.data.model import columns_on
from jaxpanel.data.reading.frames import as_frame
from jaxpanel.data.rows import Rows, column, column_name, labelled_rows, on_calendar, read_rows
from jaxpanel.data.selection import GIVEN_ARRAY, group_codes
from jaxpanel.data.stacked import read_series
from jaxpanel.data.sweeps import dummies
from jaxpanel.errors import InputError, counted, warn
from jaxpanel.fitting.origin import Origin, effects_of
from jaxpanel.fitting.panels import estimability

if TYPE_CHECKING:
    from jaxpanel.fitting.result import FitResult


class _GroupCodes(NamedTuple):
    """One kind of effects: the group of each of the fit's rows, and of each row to predict, numbered alike."""

    old: np.ndarray
    new: np.ndarray


def origin_of(result: "FitResult") -> Origin:
    """Return the fit's origin, or refuse a result whose coefficients are not those of its formula's terms."""
    origin = result._origin
    if origin is None or result.params.empty or origin.layout.kind == "cells":
        raise InputError(f"{result.estimator} has no fitted values. They need coefficients from jp.fit on a panel.")
    others = [name for name in result.params.index if name != "const" and name not in origin.model.regressors]
    if others:
        raise InputError(f"{others[0]} is no term of the formula, so it cannot be predicted from. Fit without it.")
    lacking = [name for name in origin.model.regressors if name not in result.params]
    if lacking:
        raise InputError(f"{result.estimator} gave no coefficient for {lacking[0]}, so there is no fitted value.")
    return origin


def _require_linear(result: "FitResult", origin: Origin) -> None:
    """Refuse an estimator unless it declares the identity link, or passes on the result of one that does."""
    if "identity" not in (origin.estimator.needs.link, origin.form.link):
        raise InputError(
            f"Nothing says that {result.estimator} is linear, so nothing can be predicted from its coefficients. If "
            "the outcome is the terms times them, plus effects, declare that by @jp.estimator(link='identity')."
        )


def fitted_values(result: "FitResult") -> pd.Series:
    origin = origin_of(result)
    if origin.in_levels and result.residuals is not None:
        return (origin.model.y - result.residuals).rename("fitted")
    _require_linear(result, origin)
    rows = origin.model.rows
    values = _predicted(result, rows, origin.model.regressors, _groups_of_both(origin, rows, None))
    return pd.Series(values, result.used.index, name="fitted").where(result.used)


def unit_effects(result: "FitResult") -> pd.Series:
    origin = origin_of(result)
    _require_linear(result, origin)
    if not effects_of(origin.estimator).unit:
        raise InputError(
            f"{result.estimator} estimates no unit effects. Use fe, or another estimator that removes them."
        )
    rows = origin.model.rows
    effects = _fitted_effects(result, _groups(origin, Evaluator(rows)))[0]
    return pd.Series(effects, rows.units[: len(effects)], name="unit_effect").dropna()


def predict(result: "FitResult", data: Any, effects: bool) -> pd.Series:
    origin = origin_of(result)
    _require_linear(result, origin)
    model = origin.model
    rows = model.rows
    joint = None
    if data is not None:
        needs_ids = _has_trend(result) or (effects and bool(_group_names(origin)))
        rows, joint = _new_rows(origin, as_frame(data), needs_ids)
        if joint is not None:
            _refuse_another_calendar(result, joint, effects)
    columns = model.regressors if data is None and not model.omitted else columns_on(model, rows)
    unlinked = np.zeros(len(rows.unit), bool)
    if effects:
        groups = _groups_of_both(origin, rows, joint)
        values = _predicted(result, rows, columns, groups)
        unlinked = ~np.isnan(values) & ~_is_determined(result, rows, columns, groups)
    else:
        values = _linear_index(result, rows, columns, by_unit=False)
    lacking = int(np.isnan(values).sum())
    if data is not None and lacking:
        warn(
            f"There is no prediction for {counted(lacking, 'row')}: a value or a lag is missing, or the fit did not "
            "see that level, unit or period. effects=False gives the terms' part alone, without the level "
            "that the effects hold."
        )
    if unlinked.any():
        warn(
            f"There is no prediction for {counted(int(unlinked.sum()), 'row')}: no rows of the fit link those effects "
            "or levels, or it takes a term that was left out as redundant, so the data do not determine it."
        )
    return pd.Series(np.where(unlinked, np.nan, values), rows.frame.index, name="prediction")


def _new_rows(origin: Origin, frame: pd.DataFrame, needs_ids: bool) -> tuple[Rows, Rows | None]:
    """Return a frame's rows, numbered and dated as the fit's are; and the ids of both sets, the fit's first.

    The second is None if the frame has no unit or period, and needs none.
    """
    old = origin.model.rows
    if frame.index.nlevels == 2 and not any(frame.index.names):
        frame = frame.rename_axis([old.units.name, old.periods.name])
    names = [old.units.name, old.periods.name]
    if not needs_ids and any(name is not None and column_name(frame, name) is None for name in names):
        rows = read_rows(frame, None, None, needs_unit=False)
        return replace(rows, unit=np.full(len(frame), len(old.units))), None
    ids = {name: pd.concat([column(old.frame, name), column(frame, name)], ignore_index=True) for name in names if name}
    labelled = labelled_rows(ids, names[0], names[1])
    if old.narrowing is not None:
        labelled = labelled.without(np.concatenate([old.period < 0, _set_aside(origin, frame)]))
    joint = on_calendar(labelled, origin.frequency)
    # An earlier period among the new rows must not move the calendar's origin.
    shift = (joint.step[: len(old.unit)] - old.step)[old.placed][0]
    joint = replace(joint, calendar=joint.calendar._replace(steps=joint.calendar.steps - shift))
    n_old = len(old.unit)
    rows = replace(joint, frame=frame, unit=joint.unit[n_old:], period=joint.period[n_old:])
    return rows, joint


def _set_aside(origin: Origin, frame: pd.DataFrame) -> np.ndarray:
    """Flag the new rows that are of another series than the one that the fit's `where` picked."""
    old = origin.model.rows
    where = origin.model.selected.where_name
    narrowing = None
    if where != GIVEN_ARRAY:
        # New rows need not have the columns that `where` reads, nor any row that it keeps.
        with contextlib.suppress(InputError):
            narrowing = read_series(frame, old.units.name, old.periods.name, origin.frequency, where).narrowing
    return np.zeros(len(frame), bool) if narrowing is None else narrowing.set_aside


def _refuse_another_calendar(result: "FitResult", joint: Rows, effects: bool) -> None:
    """Refuse new rows between two of the fit's periods, where it matters that they change what a period is."""
    origin = origin_of(result)
    old = origin.model.rows
    before = old.step[old.placed]
    after = joint.step[: len(old.unit)][old.placed]
    if np.array_equal(before, after):
        return
    lagged = any(is_shifted(tree) for about in origin.model.regressors.about.values() for tree in about.factors)
    pairs = np.unique([before, after], axis=1).shape[1]
    regrouped = pairs > min(len(np.unique(before)), len(np.unique(after)))
    if lagged or _has_trend(result) or (regrouped and effects and effects_of(origin.estimator).time):
        raise InputError(
            f"Some new values of {old.periods.name} fall between the fit's periods, which would change what one period "
            "is. Leave those rows out, or state the frequency in the fit with frequency=."
        )


def _has_trend(result: "FitResult") -> bool:
    """Return whether `const` is a common trend, as it is beside unit effects that were differenced away."""
    origin = origin_of(result)
    return "const" in result.params and effects_of(origin.estimator).unit and not origin.in_levels


def _linear_index(result: "FitResult", rows: Rows, columns: Mapping[str, np.ndarray], by_unit: bool) -> np.ndarray:
    """Return x'b for each row. With `by_unit`, b is the unit's own if the fit has one for each unit."""
    origin = origin_of(result)
    unit_slopes = None
    if by_unit and origin.units is not None:
        unit_slopes = result.unit_estimates()
        # A unit without slopes gets position -1, where a NaN is appended below.
        position_of_unit = np.append(unit_slopes.index.get_indexer(rows.units), -1)
        positions = position_of_unit[np.minimum(rows.unit, len(rows.units))]
    index = np.zeros(len(rows.unit))
    for name, slope in result.params.items():
        if name == "const" and effects_of(origin.estimator).unit and by_unit and origin.in_levels:
            continue  # it is the mean of the unit effects
        values = _constant(result, rows) if name == "const" else columns[str(name)]
        if unit_slopes is None:
            index += values * slope
        else:
            index += values * np.append(unit_slopes[name].to_numpy(), np.nan)[positions]
    return index


def _constant(result: "FitResult", rows: Rows) -> np.ndarray:
    """Return what the coefficient `const` multiplies."""
    return rows.step if _has_trend(result) else np.ones(len(rows.unit))


def _group_names(origin: Origin) -> list[str]:
    """Return an expression for the groups of each kind of effects: units, periods, and those absorbed."""
    estimator = origin.estimator
    rows = origin.model.rows
    removed = effects_of(estimator)
    names = []
    if removed.unit:
        names.append(f"`{rows.units.name}`")
    if removed.time:
        names.append(f"`{rows.periods.name}`")
    names += named_columns(estimator.function, estimator.options).get(ABSORB, ())
    return names


def _groups(origin: Origin, evaluator: Evaluator) -> list[np.ndarray]:
    return [group_codes(name, evaluator) for name in _group_names(origin)]


def _groups_of_both(origin: Origin, rows: Rows, joint: Rows | None) -> list[_GroupCodes]:
    """Return the groups of the fit's rows and of `rows`. `joint` has the ids of both, or is None if they are one."""
    old = origin.model.rows
    on_old = Evaluator(old)
    groups = _groups(origin, on_old)
    if joint is None or not groups:
        return [_GroupCodes(codes, codes) for codes in groups]
    both = {
        name: pd.concat([column(old.frame, name), column(rows.frame, name)], ignore_index=True)
        for name in {column_name(old.frame, typed) for typed in origin.model.selected.group_columns}
    }
    frame = pd.DataFrame(both | dict(joint.frame))
    # A group such as x > x.median() keeps the fit's median.
    on_both = Evaluator(replace(joint, frame=frame), on_old.memory, predicting=True)
    return [_GroupCodes(*np.split(codes, [len(old.unit)])) for codes in _groups(origin, on_both)]


def _predicted(
    result: "FitResult", rows: Rows, columns: Mapping[str, np.ndarray], groups: list[_GroupCodes]
) -> np.ndarray:
    index = _linear_index(result, rows, columns, by_unit=True)
    if not groups:
        return index
    for grouping, effects in zip(groups, _fitted_effects(result, [grouping.old for grouping in groups]), strict=True):
        index += np.append(effects, np.nan)[np.minimum(grouping.new, len(effects))]
    return index


def _is_determined(
    result: "FitResult", rows: Rows, columns: Mapping[str, np.ndarray], groups: list[_GroupCodes]
) -> np.ndarray:
    """Flag the predictions that depend neither on how effects are normalised, nor on which dummies are left out."""
    origin = origin_of(result)
    model = origin.model
    determined = np.ones(len(rows.unit), bool)
    if len(groups) < 2 and not model.omitted:
        return determined
    used = result.used.to_numpy()
    sizes = [int(grouping.old.max()) + 1 for grouping in groups]
    old = [dummies(grouping.old, size) for grouping, size in zip(groups, sizes, strict=True)]
    new = [dummies(grouping.new, size) for grouping, size in zip(groups, sizes, strict=True)]
    if len(groups) > 1:
        determined &= estimability.is_estimable([block[used] for block in old], new)
    if model.omitted:
        old.append(_terms_matrix(result, model.rows, columns_on(model, model.rows)))
        new.append(_terms_matrix(result, rows, columns))
        # A row that differences only subtract has no equation of its own, and still identifies its dummies.
        informative = used if origin.in_levels else model.complete
        determined &= estimability.is_estimable([block[informative] for block in old], new)
    return determined


def _terms_matrix(result: "FitResult", rows: Rows, columns: Mapping[str, np.ndarray]) -> sparse.csr_array:
    """Return the constant, if there is one, and every column, with zeros for missing values."""
    constant = [_constant(result, rows)] if "const" in result.params else []
    every_column = itertools.chain(constant, columns.values())
    return sparse.vstack([sparse.csr_array(np.nan_to_num(values)[None]) for values in every_column]).T.tocsr()


def _fitted_effects(result: "FitResult", groups: list[np.ndarray]) -> list[np.ndarray]:
    """Return the effects of each grouping that fit what the slopes leave. Those after the first average zero."""
    origin = origin_of(result)
    model = origin.model
    used = result.used.to_numpy()
    remainder = (model.y - _linear_index(result, model.rows, model.regressors, by_unit=True))[used]
    sizes = [int(codes.max()) + 1 for codes in groups]

    # Once the residuals are taken out too, the effects should fit the remainder exactly.
    residuals = result.residuals if origin.in_levels else None
    has_only_time_effects = has_time_effects(origin.estimator.options) and len(groups) == 1
    if residuals is not None:
        remainder -= residuals.to_numpy()[used]
    elif has_only_time_effects and result.time_effects is not None:
        return [_reported_time_effects(result, groups[0], sizes[0])]

    design, scale, counts = _scaled_dummies(groups, sizes, used)
    solution = linalg.lsmr(design, remainder, atol=1e-14, btol=1e-14, conlim=0, maxiter=20_000)[0]
    if residuals is not None and np.abs(design @ solution - remainder).max() > 1e-5 * np.abs(model.y[used]).max():
        raise InputError(
            f"These effects of {result.estimator} are more than a constant for each group, such as trends or loadings. "
            "Use result.fitted for the fit's own rows, or effects=False."
        )
    all_effects = np.where(counts > 0, solution * scale, np.nan)
    first, *others = np.split(all_effects, np.cumsum(sizes)[:-1])
    means = [np.nanmean(effects) for effects in others]
    centred = [effects - mean for effects, mean in zip(others, means, strict=True)]
    return [first + sum(means), *centred]


def _scaled_dummies(
    groups: list[np.ndarray], sizes: list[int], used: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return all groupings' dummies on the used rows, scaled to length one; and each one's scale and count of rows."""
    offsets = np.cumsum([0, *sizes[:-1]])
    columns = np.concatenate([codes[used] + offset for codes, offset in zip(groups, offsets, strict=True)])
    n_rows = len(columns) // len(groups)
    rows = np.tile(np.arange(n_rows), len(groups))
    counts = np.bincount(columns, minlength=sum(sizes))
    scale = 1 / np.sqrt(np.maximum(counts, 1))
    return sparse.csr_array((scale[columns], (rows, columns)), (n_rows, sum(sizes))), scale, counts


def _reported_time_effects(result: "FitResult", codes: np.ndarray, size: int) -> np.ndarray:
    """Return the time effects that an estimator without unit effects reported, with zero for its base period."""
    rows = origin_of(result).model.rows
    used = result.used.to_numpy()
    assert result.time_effects is not None
    reported = result.time_effects["estimate"].to_dict()
    effects = np.full(size, np.nan)
    by_period = np.array([reported.get(label_text(label), 0.0) for label in rows.periods])
    effects[codes[used]] = by_period[rows.period[used]]
    return effects
