"""Fitted values, unit effects and predictions for other rows, from a fit's coefficients."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from jaxpanel.core.declaration import ABSORB, has_time_effects, named_columns
from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.model import columns_on
from jaxpanel.data.rows import Rows, as_frame, column, column_name, read_rows
from jaxpanel.data.selection import group_codes
from jaxpanel.errors import InputError, counted, warn
from jaxpanel.fitting.origin import Origin, effects_of

if TYPE_CHECKING:
    from jaxpanel.fitting.result import FitResult


def origin_of(result: "FitResult") -> Origin:
    origin = result._origin
    if origin is None or result.params.empty or origin.layout.kind == "cells":
        raise InputError(f"{result.estimator} has no fitted values. They need coefficients from jp.fit on a panel.")
    if others := [name for name in result.params.index if name != "const" and name not in origin.model.regressors]:
        raise InputError(f"{others[0]} is no term of the formula, so it cannot be predicted from. Fit without it.")
    if lacking := [name for name in origin.model.regressors if name not in result.params]:
        raise InputError(f"{result.estimator} gave no coefficient for {lacking[0]}, so there is no fitted value.")
    return origin


def fitted_values(result: "FitResult") -> pd.Series:
    origin = origin_of(result)
    if origin.in_levels and result.residuals is not None:
        return (origin.model.y - result.residuals).rename("fitted")
    return pd.Series(
        _predicted(result, origin.model.rows, origin.model.regressors, None), result.used.index, name="fitted"
    ).where(result.used)


def unit_effects(result: "FitResult") -> pd.Series:
    origin = origin_of(result)
    if not effects_of(origin.estimator).unit:
        raise InputError(
            f"{result.estimator} estimates no unit effects. Use fe, or another estimator that removes them."
        )
    rows = origin.model.rows
    effects = _effects(result, _groups(origin, rows))[0]
    return pd.Series(effects, rows.units[: len(effects)], name="unit_effect").dropna()


def predict(result: "FitResult", data: Any, effects: bool) -> pd.Series:
    origin = origin_of(result)
    model, joint = origin.model, None
    if data is None:
        rows, columns = model.rows, model.regressors
    else:
        rows, joint = _beside(model.rows, as_frame(data), origin.frequency, effects and bool(_group_names(origin)))
        columns = columns_on(model, rows)
    values = _predicted(result, rows, columns, joint) if effects else _index(result, rows, columns, False)
    if data is not None and (lacking := int(np.isnan(values).sum())):
        warn(
            f"There is no prediction for {counted(lacking, 'row')}: a value or a lag is missing, or the fit did not "
            "see that level, unit or period. effects=False leaves the effects out."
        )
    return pd.Series(values, rows.frame.index, name="prediction")


def _beside(old: Rows, frame: pd.DataFrame, frequency: Any, needs_ids: bool) -> tuple[Rows, Rows]:
    """The new rows, numbered and dated as the old ones are; and the ids of both, the old first."""
    if frame.index.nlevels == 2 and not any(frame.index.names):
        frame = frame.rename_axis([old.units.name, old.periods.name])
    names = [old.units.name, old.periods.name]
    if not needs_ids and any(name is not None and column_name(frame, name) is None for name in names):
        rows = read_rows(frame, None, None, needs_unit=False)
        return replace(rows, unit=np.full(len(frame), len(old.units))), old
    ids = {name: pd.concat([column(old.frame, name), column(frame, name)], ignore_index=True) for name in names if name}
    joint = read_rows(ids, names[0], names[1], frequency=frequency)
    rows = replace(joint, frame=frame, unit=joint.unit[len(old.unit) :], period=joint.period[len(old.unit) :])
    return rows, joint


def _index(result: "FitResult", rows: Rows, columns: Mapping[str, np.ndarray], by_unit: bool) -> np.ndarray:
    """x'b, with the unit's own b if asked for and if there is one."""
    origin = origin_of(result)
    own = result.unit_estimates() if by_unit and origin.units is not None else None
    place = (
        None
        if own is None
        else np.append(own.index.get_indexer(rows.units), -1)[np.minimum(rows.unit, len(rows.units))]
    )
    index = np.zeros(len(rows.unit))
    for name, slope in result.params.items():
        if name == "const" and effects_of(origin.estimator).unit and by_unit and origin.in_levels:
            continue  # it is the mean of the unit effects
        # Beside unit effects that were differenced away, a constant is a common trend.
        trend = effects_of(origin.estimator).unit and not origin.in_levels
        values = columns[str(name)] if name != "const" else rows.step if trend else 1.0
        index += values * (slope if own is None else np.append(own[name].to_numpy(), np.nan)[place])
    return index


def _group_names(origin: Origin) -> list[str]:
    chosen, rows = origin.estimator, origin.model.rows
    removed = effects_of(chosen)
    ids = [f"`{rows.units.name}`"] * removed.unit + [f"`{rows.periods.name}`"] * removed.time
    return [*ids, *named_columns(chosen.function, chosen.options).get(ABSORB, ())]


def _groups(origin: Origin, rows: Rows) -> list[np.ndarray]:
    return [group_codes(name, Evaluator(rows)) for name in _group_names(origin)]


def _predicted(result: "FitResult", rows: Rows, columns: Mapping[str, np.ndarray], joint: Rows | None) -> np.ndarray:
    origin, index = origin_of(result), _index(result, rows, columns, True)
    old, names = origin.model.rows, _group_names(origin)
    if not names:
        return index
    if joint is None:
        groups, new = _groups(origin, old), slice(None)
    else:
        shared = [name for name in old.frame.columns if column_name(rows.frame, name) is not None]
        both = {
            name: pd.concat([column(old.frame, name), column(rows.frame, name)], ignore_index=True) for name in shared
        }
        groups, new = (
            _groups(origin, replace(joint, frame=pd.DataFrame(both | dict(joint.frame)))),
            slice(len(old.unit), None),
        )
        if effects_of(origin.estimator).unit and not origin.in_levels and "const" in result.params:
            index -= result.params["const"] * (joint.step[: len(old.unit)] - old.step)[old.placed][0]
    for codes, effects in zip(groups, _effects(result, [codes[: len(old.unit)] for codes in groups]), strict=True):
        index += np.append(effects, np.nan)[np.minimum(codes[new], len(effects))]
    return index


def _effects(result: "FitResult", groups: list[np.ndarray]) -> list[np.ndarray]:
    """The effects of each grouping that fit what the slopes leave. Those after the first average zero."""
    origin = origin_of(result)
    model, used = origin.model, result.used.to_numpy()
    left = (model.y - _index(result, model.rows, model.regressors, True))[used]
    sizes = [int(codes.max()) + 1 for codes in groups]
    exact = origin.in_levels and result.residuals is not None
    if exact and result.residuals is not None:
        left -= result.residuals.to_numpy()[used]
    if (
        has_time_effects(origin.estimator.options)
        and len(groups) == 1
        and result.time_effects is not None
        and not exact
    ):
        return [_reported_time_effects(result, groups[0], sizes[0])]
    columns = np.concatenate(
        [codes[used] + start for codes, start in zip(groups, np.cumsum([0, *sizes]), strict=False)]
    )
    counts = np.bincount(columns, minlength=sum(sizes))
    scale = 1 / np.sqrt(np.maximum(counts, 1))
    dummies = sparse.csr_array(
        (scale[columns], (np.tile(np.arange(len(left)), len(groups)), columns)), (len(left), sum(sizes))
    )
    solution = linalg.lsmr(dummies, left, atol=1e-14, btol=1e-14, conlim=0, maxiter=20_000)[0]
    if exact and np.abs(dummies @ solution - left).max() > 1e-5 * np.abs(model.y[used]).max():
        raise InputError(
            f"These effects of {result.estimator} are more than a constant for each group, such as trends or loadings. "
            "Use result.fitted for the fit's own rows, or effects=False."
        )
    effects = np.split(np.where(counts > 0, solution * scale, np.nan), np.cumsum(sizes)[:-1])
    means = [np.nanmean(own) for own in effects[1:]]
    return [effects[0] + sum(means), *(own - mean for own, mean in zip(effects[1:], means, strict=True))]


def _reported_time_effects(result: "FitResult", codes: np.ndarray, size: int) -> np.ndarray:
    """Those of an estimator without unit effects, whose first period is the base."""
    rows, used = origin_of(result).model.rows, result.used.to_numpy()
    assert result.time_effects is not None
    reported = result.time_effects["estimate"].to_dict()
    effects = np.full(size, np.nan)
    effects[codes[used]] = np.array([reported.get(label_text(label), 0.0) for label in rows.periods])[rows.period[used]]
    return effects
