"""Runs the record's cases, and collects each one's bias and size."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

from jaxpanel import random
from jaxpanel.core.results import Estimate, no_fault
from jaxpanel.errors import InputError, JaxpanelWarning, check_choice, check_count, listing, unknown
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.inference.reliability import too_uneven
from jaxpanel.montecarlo.bootstrapping import resampling
from jaxpanel.montecarlo.simulate import simulate
from jaxpanel.runtime.specs import Estimator, resolve_estimator
from jaxpanel.validity.cases import CASES, COVERAGE, TIME_EFFECTS, UNBALANCED, Case
from jaxpanel.validity.models import Cohorts, Conditions, PanelModel

REPS = 4000
SIZES = (10, 100, 1000)
RESAMPLES = 199
# Only the static family is run on fewer units than this.
_FEWEST_UNITS = 20
_STATIC = ("fe", "fd", "pooled", "re", "between", "hausman", "wooldridge")
PLAIN, ALL = "plain", "all"
CONDITIONS: dict[str, tuple[str, ...]] = {
    PLAIN: (),
    **{name: (name,) for name in Conditions._fields},
    ALL: Conditions._fields,
}
_CAUTIONED = "cautioned"


def record(
    names: Sequence[str] = (),
    sizes: Sequence[int] = SIZES,
    conditions: Sequence[str] = tuple(CONDITIONS),
    reps: int = REPS,
    seed: int = 0,
    **run_options: Any,
) -> pd.DataFrame:
    """One row per figure, n and condition, for the estimators with these registered names; by default all."""
    for condition in conditions:
        check_choice("condition", condition, CONDITIONS)
    for n in sizes:
        check_count("n", n, min(SIZES))
    rows = []
    for model, cases in chosen_cases(names).items():
        model_rows: list[dict[str, Any]] = []
        # Cases that meet the same cells are one study, and share its draws.
        alike = defaultdict(list)
        for case in cases:
            alike[case.without, case.measure == COVERAGE, sizes_of(model, case, sizes)].append(case)
        for (_, _, group_sizes), group in alike.items():
            model_rows += _run(model, group, group_sizes, conditions, {"reps": reps, "seed": seed, **run_options})
        place = {(case.spec, case.measure): j for j, case in enumerate(cases)}
        rows += sorted(model_rows, key=lambda row: place[row["estimator"], row["measure"]])
    if not rows:
        raise InputError(
            f"The assumptions of {listing(names)} rule out {listing(conditions)} at n = {listing(map(str, sizes))}. "
            f"Choose other conditions, or an n of at least {_FEWEST_UNITS}."
        )
    return pd.DataFrame(rows)


def chosen_cases(names: Sequence[str]) -> dict[PanelModel | Cohorts, list[Case]]:
    covered = {_name(case) for cases in CASES.values() for case in cases}
    lacking = REGISTRY.keys() - covered
    if lacking:
        raise NotImplementedError(f"{listing(sorted(lacking))} has no row in jaxpanel/validity/cases.py. Add one.")
    for name in names:
        if name not in covered:
            raise unknown("estimator", name, REGISTRY)
    return {model: [case for case in cases if not names or _name(case) in names] for model, cases in CASES.items()}


def sizes_of(model: PanelModel | Cohorts, case: Case, sizes: Sequence[int]) -> tuple[int, ...]:
    """Those at which a case is run. The bootstrap is slow, and takes only the least."""
    ordinary = tuple(n for n in sizes if n >= _FEWEST_UNITS)
    if case.measure == COVERAGE:
        return tuple(sorted(ordinary)[:1])
    if _name(case) in _STATIC and isinstance(model, PanelModel) and model.shocks == "none":
        return tuple(sizes)
    return ordinary


def _name(case: Case) -> str:
    return case.spec.partition(":")[0]


def _run(
    model: PanelModel | Cohorts,
    cases: list[Case],
    sizes: Sequence[int],
    conditions: Sequence[str],
    options: Mapping[str, Any],
) -> Iterator[dict[str, Any]]:
    without = cases[0].without
    if cases[0].measure == COVERAGE:
        conditions = [name for name in conditions if name in (PLAIN, ALL)]
    settings = {
        condition: {name: float(name in CONDITIONS[condition] and name not in without) for name in Conditions._fields}
        for condition in conditions
        if condition not in without
    }
    for time_effects in (0.0, 1.0):
        cells = [
            (n, condition) for n in sizes for condition in settings if settings[condition][TIME_EFFECTS] == time_effects
        ]
        if not cells:
            continue
        grid = [{"n": n, **settings[name], UNBALANCED: bool(settings[name][UNBALANCED])} for n, name in cells]
        estimators = {case.spec: _function(case, bool(time_effects)) for case in cases}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some replications failed", JaxpanelWarning)  # the record counts them
            summary = simulate(model, estimators, grid, **options).summary()
        for (n, condition), cell in zip(cells, grid, strict=True):
            here = summary[(summary[list(cell)] == pd.Series(cell)).all(axis=1)]
            for case in cases:
                about = {"design": model.title, "T": model.T, "estimator": case.spec, "measure": case.measure}
                of_case = here[here["estimator"] == case.spec].set_index(["parameter", "statistic"])
                for figure in case.figures:
                    yield {**about, "figure": figure, "n": n, "condition": condition, **_figures(of_case, case, figure)}


def _figures(summary: pd.DataFrame, case: Case, figure: str) -> dict[str, Any]:
    def with_error(parameter: str, statistic: str) -> Any:
        return summary.loc[(parameter, statistic), ["value", "mcse"]].to_numpy(float)

    if (figure, "bias") in summary.index:
        rate, rate_mcse = with_error(figure, "coverage" if case.measure == COVERAGE else "size")
        bias, bias_mcse = with_error(figure, "bias")
    else:
        # A test, or the test among an estimator's diagnostics that the figure names.
        rate, rate_mcse = with_error("", f"{figure}_rejection" if figure else "rejection")
        bias = bias_mcse = float("nan")
    cautioned, _ = with_error("", _CAUTIONED)
    return {
        "rate": rate,
        "rate_mcse": rate_mcse,
        "bias": bias,
        "bias_mcse": bias_mcse,
        _CAUTIONED: cautioned,
        "failed": int(summary.xs("failed", level="statistic")["value"].iloc[0]),
    }


def _function(case: Case, time_effects: bool) -> Callable[..., Any]:
    """The case's estimator, which also reports whether a fit would have cautioned."""
    spec = case.spec
    if time_effects and case.for_periods:
        spec += f":{case.for_periods}"
    estimator = resolve_estimator(spec)

    def watched(data: Any, key: Array) -> Any:
        result = estimator(data, key)
        if case.measure == COVERAGE:
            result = replace(result, cov=_bootstrap_cov(estimator, data, key))
        cautioned = ~no_fault(result.cautions)
        if isinstance(result, Estimate):
            if result.effective_clusters is not None:
                clusters = result.fit_stats["n_clusters"]
                cautioned |= too_uneven(result.effective_clusters, clusters, estimator.options).any()
            # The case's own options have chosen the distribution already.
            result = replace(result, df=None)
        return replace(result, stats={**result.stats, _CAUTIONED: cautioned})

    return watched


def _bootstrap_cov(estimator: Estimator, data: Any, key: Array) -> Array:
    """As `FitResult.bootstrap` has it: over the resamples that gave an estimate."""
    resampler, for_resamples = resampling(estimator, data)

    def resampled(key: Array) -> tuple[Array, Array]:
        result: Estimate = for_resamples(resampler.draw(key).data)
        return result.coef, result.ok & jnp.isfinite(result.coef).all()

    coef, ok = jax.lax.map(resampled, random.split(key, RESAMPLES))
    return jnp.atleast_2d(jnp.cov(jnp.where(ok[:, None], coef, 0).T, fweights=ok.astype(int)))
