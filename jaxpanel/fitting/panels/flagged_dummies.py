"""What to fit next when a kernel finds columns collinear after its own transformation, such as absorbing effects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxpanel.core.declaration import ABSORB, has_unit_trends, named_columns
from jaxpanel.core.results import Estimate, Test
from jaxpanel.data.formula.columns import Columns
from jaxpanel.data.model import Model
from jaxpanel.data.normalisation import Reason, refuse_arbitrary_coefficients
from jaxpanel.data.redundancy import in_order_of_keeping, period_terms, redundant_under, without_redundant
from jaxpanel.data.sweeps import Sweep
from jaxpanel.data.thin_terms import Design, effects_remover
from jaxpanel.estimators.shared.basis import CONSTANT
from jaxpanel.fitting.origin import Origin, effects_of

# The share of a trend's length that rounding may leave, where columns reproduce it.
_ROUNDING = 1e-7


def next_model(origin: Origin, result: Estimate | Test, flagged: Mapping[str, Reason]) -> Model:
    """Return the model to fit next, given the flagged columns; the origin's own if there is nothing more to try."""
    model = origin.model
    about = model.regressors.about
    if not flagged or not any(column.optional for column in about.values()):
        return model

    # A kernel flags the last of the columns that are collinear, so it must see a chosen base last.
    names = in_order_of_keeping(model, list(about))
    if names != list(about):
        return replace(model, regressors=Columns({name: about[name] for name in names}))

    if _has_common_trend(origin, result) and _dummies_with_a_base_reproduce_trend(origin):
        reason = "a trend, which the dummies reproduce"
        return replace(
            model, regressors=_in_formula_order(model), intercept=False, omitted=model.omitted | {CONSTANT: reason}
        )

    smaller = without_redundant(model, flagged)
    if smaller is not model:
        _refuse_arbitrary_omissions(origin, [name for name in about if name not in smaller.regressors])
    return smaller


def _in_formula_order(model: Model) -> Columns:
    return Columns(dict(sorted(model.regressors.about.items(), key=lambda named: named[1].place)))


def _has_common_trend(origin: Origin, result: Estimate | Test) -> bool:
    """Return whether the formula's constant is a common trend, as beside unit effects that were differenced away."""
    if not isinstance(result, Estimate) or not origin.model.intercept:
        return False
    return CONSTANT in (result.names or ()) and effects_of(origin.estimator).unit and not result.in_levels


def _dummies_with_a_base_reproduce_trend(origin: Origin) -> bool:
    """Return whether the dummies that have a stated base reproduce a trend.

    If so, the trend would cost them a second level, and they would no longer be measured against their base.
    """
    model = origin.model
    names = [name for name, column in model.regressors.about.items() if column.with_stated_base]
    if not names:
        return False
    sweep = _sweep(origin)
    dummies = np.column_stack([sweep(model.regressors[name][model.complete]) for name in names])
    trend = sweep(model.rows.step[model.complete].astype(float))
    remainder = trend - dummies @ np.linalg.lstsq(dummies, trend)[0]
    return bool(np.linalg.norm(remainder) < _ROUNDING * np.linalg.norm(trend))


def _refuse_arbitrary_omissions(origin: Origin, left_out: list[str]) -> None:
    """Refuse to leave out columns if the coefficients of the others would then be arbitrary.

    A kernel does not say what a column is collinear with, so that is found here, under the same effects.
    """
    model = origin.model
    estimator = origin.estimator
    about = model.regressors.about
    has_trends = has_unit_trends(estimator.options)
    if not has_trends and not named_columns(estimator.function, estimator.options).get(ABSORB):
        return
    reasons = redundant_under(model, list(about), _sweep(origin), Reason("absorbed"))
    # Beside unit trends, period dummies stand for time effects, which have no trend of their own either.
    time_effects = [name for name in period_terms(model) if has_trends and not about[name].with_stated_base]
    suspects = {name: reasons[name] for name in left_out if name in reasons and name not in time_effects}
    refuse_arbitrary_coefficients(suspects, about)


def _sweep(origin: Origin) -> Sweep:
    """Return the sweep of the estimator's unit effects and trends, its time effects, and whatever it absorbs."""
    model = origin.model
    estimator = origin.estimator
    removed = effects_of(estimator)
    groups = []
    if removed.unit:
        groups.append(model.rows.unit)
    if removed.time:
        groups.append(model.rows.period)
    for name in named_columns(estimator.function, estimator.options).get(ABSORB, ()):
        groups.append(model.selected.codes[name])
    trend = model.rows.step if removed.unit and has_unit_trends(estimator.options) else None
    remove = effects_remover(Design((), (), groups, trend), np.flatnonzero(model.complete))
    return Sweep(lambda values: remove(values[:, None])[:, 0])
