"""`fit`: a formula and a frame or file, through any estimator, to a labelled result."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpanel.core.algebra.regression import COLLINEAR
from jaxpanel.core.declaration import ABSORB, WEIGHTS, has_intercept, named_columns, parameters_of, takes_any_keyword
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.results import Estimate, Test, TimeEffects
from jaxpanel.data.model import NO_EQUATION
from jaxpanel.data.reading.frames import DataSource, as_frame, take_reading_options
from jaxpanel.data.redundancy import Reason, named_for_a_refusal, redundant_columns
from jaxpanel.data.selection import GroupNames, RowValues
from jaxpanel.data.stacked import read_series
from jaxpanel.errors import InputError, counted, listing
from jaxpanel.estimators.shared.basis import CONSTANT, Basis
from jaxpanel.fitting.labelling import make_result, with_cautions
from jaxpanel.fitting.origin import Origin, effects_of
from jaxpanel.fitting.panels.conditioning import diagnose, mixing_for
from jaxpanel.fitting.panels.guards import check_trace
from jaxpanel.fitting.panels.linear_form import linear_form
from jaxpanel.fitting.panels.preparation import flagged_columns, prepare, without_flagged
from jaxpanel.fitting.panels.rebasing import run_in_basis, with_basis
from jaxpanel.fitting.panels.running import Computed, Traced, trace_fit
from jaxpanel.fitting.panels.standard_errors import with_honest_errors
from jaxpanel.fitting.result import FitResult
from jaxpanel.inference.influence import Distribution
from jaxpanel.runtime.backends.choice import Backend, using
from jaxpanel.runtime.calls.results import failure
from jaxpanel.runtime.specs import Estimator, EstimatorSpec, is_built_in, name_of, resolve_estimator

_FEWEST_UNITS = 10
_FEWEST_UNITS_UNDER_T = 5


def fit(
    formula: str,
    data: DataSource,
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    estimator: EstimatorSpec = "fe",
    time_effects: bool = False,
    instruments: str | Sequence[str] = (),
    frequency: str | float | None = None,
    where: RowValues | None = None,
    weights: RowValues | None = None,
    cluster: GroupNames | None = None,
    absorb: GroupNames | None = None,
    distribution: Distribution | None = None,
    backend: Backend | None = None,
    **options: Any,
) -> FitResult:
    """Estimate a model on real data.

    Args:
        formula: Such as `"y ~ lag(y) + log(x) + C(sector) + [price ~ cost]"`.
        data: A pandas or polars frame, or the path of a CSV, Parquet, Stata or Excel file.
        unit: The column that identifies units, or cohorts in a pseudo panel. Leave it and `time` out for a frame
            that is indexed by (unit, time).
        time: The column that identifies periods.
        estimator: A name from `jaxpanel list`, or any function of a `Panel`.
        time_effects: Allow for period effects.
        instruments: Outside instruments, as terms.
        frequency: What one period is, if the time column leaves doubt: "year", "quarter", "5 years", a step such
            as 2, or "consecutive".
        where: The subsample, such as `"year >= 1980"`. It is chosen after lags are taken. It may also pick one
            series of data that stack several, and lags then come from that series alone.
        weights: Analytic weights: a column, an expression or an array.
        cluster: One or two columns to cluster by, in place of the unit.
        absorb: Further effects to remove, such as `["state", "sector:year"]`.
        distribution: Of tests and intervals, "t" or "normal". It is t if the estimator has degrees of freedom.
        backend: "numpy" or "xla". By default, or with "auto", only a large fit is compiled.
        **options: The estimator's own, such as `vcov`. If it has one called `frequency`, `where` or `backend`, that
            goes to it alone. For a file, also those of `read`, such as `sheet` or `decimal`.
    """
    reading = take_reading_options(data, options, parameters_of(estimator) if callable(estimator) else ())
    given = {"weights": weights, "cluster": cluster, "absorb": absorb, "distribution": distribution}
    options |= {name: value for name, value in given.items() if value is not None}
    chosen = resolve_estimator(estimator, None, options | ({"time_effects": True} if time_effects else {}))
    chosen, frequency = _unless_claimed(chosen, "frequency", frequency)
    chosen, where = _unless_claimed(chosen, "where", where)
    if "backend" in parameters_of(chosen.function):
        chosen, backend = _unless_claimed(chosen, "backend", backend)
    name = name_of(chosen.function)
    rows = read_series(as_frame(data, **reading), unit, time, frequency, where, repeats=chosen.needs.layout == "cells")
    with jax.enable_x64(True), using(backend or "auto"):
        computed, origin, basis = _computed(name, chosen, prepare(formula, rows, instruments, where, chosen))
    _refuse_a_lost_intercept(name, chosen, computed.result)
    result = _result(name, formula, computed, origin._replace(frequency=frequency))
    estimate = computed.result
    cautions = dict(estimate.cautions)
    if isinstance(estimate, Estimate):
        result = with_honest_errors(result, estimate, origin)
        if estimate.cov is not None and estimate.clustered:
            few = f"With only {counted(result.n_units, 'cluster')} (units), standard errors that rest on their spread"
            fewest = _FEWEST_UNITS_UNDER_T if T_DF in result.stats else _FEWEST_UNITS
            cautions[f"{few} are unreliable."] = result.n_units < fewest
    assert result._origin is not None
    return replace(with_cautions(result, cautions), _origin=with_basis(result._origin, basis))


def _computed(name: str, chosen: Estimator, origin: Origin) -> tuple[Computed, Origin, Basis]:
    """Run the estimator, and again without any dummies that it finds redundant. Also return what it last ran on."""
    while True:
        traced = trace_fit(origin.estimator, origin.layout.data)
        check_trace(origin, traced)
        _refuse_an_ambiguous_history(name, origin, traced)
        mixing = mixing_for(origin, traced)
        diagnosis = diagnose(origin.model, origin.layout.data, mixing)
        if diagnosis.imprecise and not diagnosis.redundant:
            raise _too_imprecise(name, diagnosis.imprecise)
        computed = run_in_basis(traced.kernel, origin, diagnosis.basis, mixing)
        cause = failure(computed.result)
        if not cause:
            break
        smaller = without_flagged(origin, chosen, computed.result)
        if smaller is None:
            raise _refusal(name, cause, origin, computed.result, diagnosis.redundant)
        origin = smaller
    # A kernel that solves unit by unit cannot tell such a term from its own rounding, and gives it a slope.
    if diagnosis.redundant:
        raise InputError(f"{name} cannot be computed: {named_for_a_refusal(diagnosis.redundant)}")
    origin = origin._replace(identity=traced.kernel.identity, form=linear_form(origin.estimator, traced, mixing))
    return computed, origin, diagnosis.basis


def _refuse_a_lost_intercept(name: str, chosen: Estimator, result: Estimate | Test) -> None:
    """A formula's own intercept may give way to effects. One that was asked for by the option must be there."""
    is_asked_for = is_built_in(chosen.function) and has_intercept(chosen.options)
    if is_asked_for and isinstance(result, Estimate) and CONSTANT not in (result.names or ()):
        raise InputError(
            f"{name} has no intercept beside these effects, which take its place. Leave out intercept, or the effects."
        )


def _refuse_an_ambiguous_history(name: str, origin: Origin, traced: Traced) -> None:
    """Instruments are taken from all of a unit's earlier rows, also from those that `where` leaves out."""
    rows = origin.model.rows
    data = origin.layout.data
    if rows.narrowing is None or origin.layout.kind != "calendar":
        return
    if traced.kernel.reads(data.history.series, data):
        rows.refuse_ambiguous_sources(name, range(1, data.history.series.shape[1] + 1))


def _unless_claimed(chosen: Estimator, name: str, value: Any) -> tuple[Estimator, Any]:
    if value is None or not (name in chosen.needs.keywords or takes_any_keyword(chosen.function)):
        return chosen, value
    return replace(chosen, options={**chosen.options, name: value}), None


def _too_imprecise(name: str, reasons: dict[str, Reason]) -> InputError:
    problems = "; ".join(f"{term} is {reason.text}" for term, reason in list(reasons.items())[:5])
    return InputError(
        f"{name} cannot be computed accurately: {problems}. Measure such variables from an origin near their values, "
        "as in I(year - 2000), or drop a term."
    )


def _refusal(name: str, cause: str, origin: Origin, result: Estimate | Test, known: dict[str, Reason]) -> InputError:
    """The fault, after any collinear terms, which a declaration or the result lets us find."""
    model, declared = origin.model, origin.estimator.needs.declared
    reasons = redundant_columns(model, list(model.regressors), effects_of(origin.estimator)) if declared else {}
    reasons = reasons or flagged_columns(origin, result) or known
    if not reasons:
        return InputError(f"{name} cannot be computed. {cause}")
    terms = named_for_a_refusal(reasons)
    return InputError(f"{name} cannot be computed: {terms}" + ("" if cause == COLLINEAR else f" It reports: {cause}"))


def _result(name: str, formula: str, computed: Computed, origin: Origin) -> FitResult:
    model, layout, estimate = origin.model, origin.layout, computed.result
    used = model.complete.copy()
    if computed.used is not None and not computed.used.all():
        used = layout.by_row(computed.used.astype(bool), len(used), False)
    tests = {}
    for stat, test in computed.companions.items():
        statistic, p_value = (np.nan, np.nan) if failure(test) else (test.statistic, test.p_value)
        tests[stat] = Diagnostic(test.label or stat, statistic, p_value=p_value)
    dropped = {**model.dropped, NO_EQUATION: int(model.complete.sum() - used.sum())}
    result = make_result(name, formula, estimate, model.rows, used, dropped, tests)
    named = named_columns(origin.estimator.function, origin.estimator.options)
    notes = [f"Weighted by {named[WEIGHTS]}."] if WEIGHTS in named else []
    notes += [f"Absorbed: {listing(named[ABSORB])}."] if named.get(ABSORB) else []
    result = replace(result, notes=(*result.notes, *notes))
    if model.omitted:
        result = replace(result, omitted=model.omitted, notes=(*result.notes, _omissions(model.omitted)))
    if not isinstance(estimate, Estimate):
        return replace(result, _origin=origin)

    result = replace(result, _origin=origin._replace(units=estimate.units, in_levels=estimate.in_levels))
    if computed.residuals is not None:
        residuals = layout.by_row(computed.residuals, len(used), np.nan)
        residuals[~used] = np.nan
        result = replace(result, residuals=pd.Series(residuals, model.rows.frame.index, name="residual", copy=False))
    return result if estimate.time_effects is None else _with_effects(result, estimate.time_effects, origin)


def _omissions(omitted: dict[str, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in omitted.items():
        by_reason.setdefault(reason if len(omitted) < 4 else reason.partition(" with ")[0], []).append(name)
    return f"Left out: {'; '.join(f'{listing(names, 6)} ({reason})' for reason, names in by_reason.items())}."


def _with_effects(result: FitResult, effects: TimeEffects, origin: Origin) -> FitResult:
    periods = origin.layout.periods
    if not effects.ok:
        note = "The time effects are allowed for, but not all are identified, so they are not shown."
        return replace(result, notes=(*result.notes, note))
    if not periods:
        raise InputError(
            f"{result.estimator} returned time effects, but under layout='rows' a column of the panel is not one "
            "period. Fit it with time_effects=True, or declare layout='periods'."
        )
    index = pd.Index([periods[period] for period in effects.periods], name=origin.model.rows.periods.name)
    errors = np.nan if effects.cov is None else np.sqrt(np.diag(effects.cov))
    if effects.cov is None:
        result = replace(result, notes=(*result.notes, "With these options the time effects have no standard errors."))
    return replace(result, time_effects=pd.DataFrame({"estimate": effects.coef, "std_error": errors}, index))
