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
from jaxpanel.fitting.labelling import make_result, with_cautions, with_notes
from jaxpanel.fitting.origin import Origin, effects_of
from jaxpanel.fitting.panels.conditioning import diagnose, mixing_for
from jaxpanel.fitting.panels.guards import check_trace
from jaxpanel.fitting.panels.linear_form import linear_form
from jaxpanel.fitting.panels.preparation import flagged_columns, prepare, without_flagged
from jaxpanel.fitting.panels.rebasing import run_in_basis, with_basis
from jaxpanel.fitting.panels.running import KernelOutput, Traced, trace_fit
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
    taken_by_estimator = parameters_of(estimator) if callable(estimator) else ()
    reading = take_reading_options(data, options, taken_by_estimator)
    common_options = {"weights": weights, "cluster": cluster, "absorb": absorb, "distribution": distribution}
    options |= {name: value for name, value in common_options.items() if value is not None}
    if time_effects:
        options["time_effects"] = True
    resolved = resolve_estimator(estimator, None, options)
    resolved, frequency = _offer_option(resolved, "frequency", frequency)
    resolved, where = _offer_option(resolved, "where", where)
    if "backend" in parameters_of(resolved.function):
        resolved, backend = _offer_option(resolved, "backend", backend)
    name = name_of(resolved.function)

    is_pseudo_panel = resolved.needs.layout == "cells"
    rows = read_series(as_frame(data, **reading), unit, time, frequency, where, repeats=is_pseudo_panel)
    with jax.enable_x64(True), using(backend or "auto"):
        # No name holds the first layout, so that it can be freed if the fit goes on to a smaller one.
        output, origin, basis = _run(name, resolved, prepare(formula, rows, instruments, where, resolved))
    estimate = output.result
    _refuse_a_lost_intercept(name, resolved, estimate)

    result = _labelled(name, formula, output, origin._replace(frequency=frequency))
    cautions = dict(estimate.cautions)
    if isinstance(estimate, Estimate):
        result = with_honest_errors(result, estimate, origin)
        if estimate.cov is not None and estimate.clustered:
            cautions |= _caution_on_few_units(result)
    assert result._origin is not None
    return replace(with_cautions(result, cautions), _origin=with_basis(result._origin, basis))


def _run(name: str, estimator: Estimator, origin: Origin) -> tuple[KernelOutput, Origin, Basis]:
    """Run the estimator, and again without any dummies that it finds redundant. Also return what it last ran on."""
    while True:
        traced = trace_fit(origin.estimator, origin.layout.data)
        check_trace(origin, traced)
        _refuse_an_ambiguous_history(name, origin, traced)
        mixing = mixing_for(origin, traced)
        diagnosis = diagnose(origin.model, origin.layout.data, mixing)
        if diagnosis.imprecise and not diagnosis.redundant:
            raise _too_imprecise(name, diagnosis.imprecise)
        output = run_in_basis(traced.kernel, origin, diagnosis.basis, mixing)
        cause = failure(output.result)
        if not cause:
            break
        smaller = without_flagged(origin, estimator, output.result)
        if smaller is None:
            raise _refusal(name, cause, origin, output.result, diagnosis.redundant)
        origin = smaller
    # A kernel that solves unit by unit cannot tell such a term from its own rounding, and gives it a slope.
    if diagnosis.redundant:
        raise InputError(f"{name} cannot be computed: {named_for_a_refusal(diagnosis.redundant)}")
    origin = origin._replace(identity=traced.kernel.identity, form=linear_form(origin.estimator, traced, mixing))
    return output, origin, diagnosis.basis


def _caution_on_few_units(result: FitResult) -> dict[str, bool]:
    """Return the caution for errors that are clustered by unit, with a flag for whether it applies."""
    fewest = _FEWEST_UNITS_UNDER_T if T_DF in result.stats else _FEWEST_UNITS
    clusters = counted(result.n_units, "cluster")
    sentence = f"With only {clusters} (units), standard errors that rest on their spread are unreliable."
    return {sentence: result.n_units < fewest}


def _refuse_a_lost_intercept(name: str, estimator: Estimator, result: Estimate | Test) -> None:
    """Refuse a result that lacks an intercept which the option asked for. A formula's may give way to effects."""
    is_asked_for = is_built_in(estimator.function) and has_intercept(estimator.options)
    if is_asked_for and isinstance(result, Estimate) and CONSTANT not in (result.names or ()):
        raise InputError(
            f"{name} has no intercept beside these effects, which take its place. Leave out intercept, or the effects."
        )


def _refuse_an_ambiguous_history(name: str, origin: Origin, traced: Traced) -> None:
    """Refuse instruments from a unit's earlier rows, if those that `where` left out may be of another series."""
    rows = origin.model.rows
    data = origin.layout.data
    if rows.narrowing is None or origin.layout.kind != "calendar":
        return
    if traced.kernel.reads(data.history.series, data):
        rows.refuse_ambiguous_sources(name, range(1, data.history.series.shape[1] + 1))


def _offer_option(estimator: Estimator, name: str, value: Any) -> tuple[Estimator, Any]:
    """Hand an argument of `fit` to the estimator, if it takes one of that name.

    Return the estimator, and the value that is left for `fit`: None if the estimator took it.
    """
    if value is None or not (name in estimator.needs.keywords or takes_any_keyword(estimator.function)):
        return estimator, value
    return replace(estimator, options={**estimator.options, name: value}), None


def _too_imprecise(name: str, reasons: dict[str, Reason]) -> InputError:
    problems = "; ".join(f"{term} is {reason.text}" for term, reason in list(reasons.items())[:5])
    return InputError(
        f"{name} cannot be computed accurately: {problems}. Measure such variables from an origin near their values, "
        "as in I(year - 2000), or drop a term."
    )


def _refusal(
    name: str, cause: str, origin: Origin, result: Estimate | Test, diagnosed: dict[str, Reason]
) -> InputError:
    """Return the error for a failed estimate. It names the collinear terms, if any can be found."""
    model = origin.model
    reasons: dict[str, Reason] = {}
    if origin.estimator.needs.declared:
        reasons = redundant_columns(model, list(model.regressors), effects_of(origin.estimator))
    reasons = reasons or flagged_columns(origin, result) or diagnosed
    if not reasons:
        return InputError(f"{name} cannot be computed. {cause}")
    message = f"{name} cannot be computed: {named_for_a_refusal(reasons)}"
    if cause != COLLINEAR:
        message += f" It reports: {cause}"
    return InputError(message)


def _labelled(name: str, formula: str, output: KernelOutput, origin: Origin) -> FitResult:
    """Return the kernel's output as a result, in the terms of the formula and the order of the data."""
    model = origin.model
    estimate = output.result
    used = _used_rows(output, origin)
    tests = _as_diagnostics(output.companions)
    dropped = {**model.dropped, NO_EQUATION: int(model.complete.sum() - used.sum())}
    result = make_result(name, formula, estimate, model.rows, used, dropped, tests)
    result = with_notes(result, *_notes_on_options(origin.estimator))
    if model.omitted:
        result = replace(result, omitted=model.omitted)
        result = with_notes(result, _note_on_omitted(model.omitted))
    if not isinstance(estimate, Estimate):
        return replace(result, _origin=origin)

    result = replace(result, _origin=origin._replace(units=estimate.units, in_levels=estimate.in_levels))
    if output.residuals is not None:
        residuals = origin.layout.by_row(output.residuals, len(used), np.nan)
        residuals[~used] = np.nan
        result = replace(result, residuals=pd.Series(residuals, model.rows.frame.index, name="residual", copy=False))
    if estimate.time_effects is not None:
        result = _with_time_effects(result, estimate.time_effects, origin)
    return result


def _used_rows(output: KernelOutput, origin: Origin) -> np.ndarray:
    """Return a flag for each row of the data: whether the estimator used it."""
    complete = origin.model.complete
    if output.used is None or output.used.all():
        return complete.copy()
    return origin.layout.by_row(output.used.astype(bool), len(complete), False)


def _as_diagnostics(tests: dict[str, Test]) -> dict[str, Diagnostic]:
    diagnostics = {}
    for name, test in tests.items():
        label = test.label or name
        if failure(test):
            diagnostics[name] = Diagnostic(label, np.nan, p_value=np.nan)
        else:
            diagnostics[name] = Diagnostic(label, test.statistic, p_value=test.p_value)
    return diagnostics


def _notes_on_options(estimator: Estimator) -> list[str]:
    columns = named_columns(estimator.function, estimator.options)
    notes = []
    if WEIGHTS in columns:
        notes.append(f"Weighted by {columns[WEIGHTS]}.")
    if columns.get(ABSORB):
        notes.append(f"Absorbed: {listing(columns[ABSORB])}.")
    return notes


def _note_on_omitted(omitted: dict[str, str]) -> str:
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in omitted.items():
        # Many columns share one entry, without the partners that each is collinear with.
        shown_reason = reason if len(omitted) < 4 else reason.partition(" with ")[0]
        names_by_reason.setdefault(shown_reason, []).append(name)
    entries = [f"{listing(names, 6)} ({reason})" for reason, names in names_by_reason.items()]
    return f"Left out: {'; '.join(entries)}."


def _with_time_effects(result: FitResult, effects: TimeEffects, origin: Origin) -> FitResult:
    periods = origin.layout.periods
    if not effects.ok:
        note = "The time effects are allowed for, but not all are identified, so they are not shown."
        return with_notes(result, note)
    if not periods:
        raise InputError(
            f"{result.estimator} returned time effects, but under layout='rows' a column of the panel is not one "
            "period. Fit it with time_effects=True, or declare layout='periods'."
        )
    index = pd.Index([periods[period] for period in effects.periods], name=origin.model.rows.periods.name)
    errors = np.nan if effects.cov is None else np.sqrt(np.diag(effects.cov))
    if effects.cov is None:
        result = with_notes(result, "With these options the time effects have no standard errors.")
    return replace(result, time_effects=pd.DataFrame({"estimate": effects.coef, "std_error": errors}, index))
