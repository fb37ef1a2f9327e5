"""Takes away the standard errors that the data cannot give, and says which of the others rest on few clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpanel.core.declaration import ABSORB, CLUSTER, named_columns, sums_by_period, sums_by_row
from jaxpanel.core.results import Estimate
from jaxpanel.data.model import Model
from jaxpanel.data.sweeps import between_sweep
from jaxpanel.data.thin_terms import LEAST_SHARE, Design, thin_terms
from jaxpanel.errors import listing, warn
from jaxpanel.estimators.static.wild_tests import wild_stats_of
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.result import FitResult, blanked
from jaxpanel.inference.reliability import too_uneven
from jaxpanel.montecarlo.bootstrapping import FAILED_RESAMPLES
from jaxpanel.runtime.specs import is_built_in

EFFECTIVE_CLUSTERS = "effective_clusters"
_THIN = (
    "Only one or two {pieces} identify such a term. The fit takes up their errors, so its standard error would be near "
    "zero whatever the noise. That does no harm in a control. A test of it needs more {pieces} in which it varies."
)
_UNEVEN = (
    "A few of the {clusters:,} clusters weigh most in {terms}: the effective number is {effective:.1f}. Tests may then "
    "reject too often. For fe, pooled and fd, vcov=jackknife is more reliable."
)


def with_honest_errors(result: FitResult, estimate: Estimate, origin: Origin) -> FitResult:
    """Return a result of `fit` without the standard errors that its data cannot give, and with effective clusters."""
    if estimate.cov is None:
        return result
    if FAILED_RESAMPLES in estimate.stats:
        return with_honest_bootstrap_errors(result, origin)
    result = _without_thin_errors(result, origin, _pieces_to_check(estimate, origin))
    result = without_invalid_errors(result, estimate)
    return _with_effective_clusters(result, estimate, origin)


def with_honest_bootstrap_errors(result: FitResult, origin: Origin) -> FitResult:
    """Return a bootstrapped result without the errors that clustering could not give: resampling misses them too."""
    if origin.units is not None or origin.layout.kind == "cells" or not origin.form.declared:
        return result
    return _without_thin_errors(result, origin, _chosen_clusters(origin) or {"units": origin.model.rows.unit})


def _without_thin_errors(result: FitResult, origin: Origin, clusters_by_name: dict[str, np.ndarray]) -> FitResult:
    for pieces, clusters in clusters_by_name.items():
        thin = _thin(origin, clusters, result.params.index)
        result = without_errors(result, thin, _THIN.format(pieces=pieces))
    return result


def without_invalid_errors(result: FitResult, estimate: Estimate) -> FitResult:
    """Return the result without the errors whose variance is NaN or negative, for the estimator's own reason."""
    if not estimate.missing_se:
        return result
    invalid = ~(np.diag(result.cov) >= 0)
    return without_errors(result, list(result.params.index[invalid]), estimate.missing_se)


def without_errors(result: FitResult, terms: list[str], reason: str) -> FitResult:
    """Return the result with no standard error for these terms, and warn with the reason."""
    terms = [term for term in terms if term not in result.missing_se]
    if not terms:
        return result
    note = f"No standard error for {listing(terms, 6)}. {reason}"
    warn(note)
    missing = result.missing_se | dict.fromkeys(terms, reason)
    # A wild bootstrap of such a term rests on the same few clusters.
    lost = {stat for term in terms for stat in wild_stats_of(term)}
    stats = {name: None if name in lost else value for name, value in result.stats.items()}
    return replace(result, cov=blanked(result.cov, terms), stats=stats, missing_se=missing, notes=(*result.notes, note))


def _chosen_clusters(origin: Origin) -> dict[str, np.ndarray]:
    estimator = origin.estimator
    ways = named_columns(estimator.function, estimator.options).get(CLUSTER) or ()
    return {f"clusters by {way}": origin.model.selected.codes[way] for way in ways}


def _pieces_to_check(estimate: Estimate, origin: Origin) -> dict[str, np.ndarray]:
    """Return the groupings whose scores make the variance: each row's group, under the name that a message uses.

    It is empty if no term can rest on one or two groups, or if the groups are not known.
    """
    estimator = origin.estimator
    rows = origin.model.rows
    effective = estimate.effective_clusters
    ways = _chosen_clusters(origin)
    if effective is not None:
        # Of two ways, the result counts only the one with fewer clusters.
        clusters = estimate.fit_stats.get("n_clusters", np.inf) if len(ways) < 2 else np.inf
        if not (_most_share_of_two(np.asarray(effective), float(clusters)) > LEAST_SHARE).any():
            return {}
    # An average of units' own slopes has no such fault. What a user's variance rests on is not known.
    is_known = is_built_in(estimator.function) or effective is not None
    if not is_known or estimate.units is not None or origin.layout.kind == "cells":
        return {}

    if ways:
        return ways
    if sums_by_period(estimator.options):
        return {"periods": rows.period}
    if sums_by_row(estimator.options):
        return {"units": rows.unit} if origin.form.averages else {"rows": np.arange(len(rows.unit))}
    return {"units": rows.unit} if estimate.clustered else {}


def _most_share_of_two(effective: np.ndarray, clusters: float) -> np.ndarray:
    """Return a bound on two clusters' share of each term's leverage. The shares' squares sum to 1 / effective."""
    unevenness = np.maximum(1 / effective - 1 / clusters, 0)
    return 2 / clusters + np.sqrt(2 * unevenness)


def _thin(origin: Origin, clusters: np.ndarray, terms: pd.Index) -> list[str]:
    """Return the terms that only one or two of these clusters identify."""
    thin = _thin_among(list(origin.model.regressors), origin.form.unit_effects, origin, clusters, "const" in terms)
    if origin.form.separates:
        thin += _thin_among(list(origin.layout.data.names), True, origin, clusters, False)
    return [term for term in terms if term in thin]


def _thin_among(
    names: list[str], unit_effects: bool, origin: Origin, clusters: np.ndarray, has_constant: bool
) -> list[str]:
    model = origin.model
    form = origin.form
    effects = [model.rows.unit] if unit_effects else []
    absorbed = named_columns(origin.estimator.function, origin.estimator.options).get(ABSORB) or ()
    effects += [model.selected.codes[name] for name in absorbed]
    if form.time_effects:
        effects.append(model.rows.period)

    columns = {name: model.regressors[name] for name in names}
    if has_constant and not effects:
        columns = {"const": np.ones(len(clusters)), **columns}
    if not columns:
        return []

    instruments = []
    if form.endogenous and model.instruments:
        instruments = [column for name, column in columns.items() if name not in form.endogenous]
        instruments += [model.instruments[name] for name in model.instruments]

    regressors = list(columns.values())
    if form.averages:
        regressors = _unit_means(regressors, model)
        instruments = _unit_means(instruments, model)
    trend = model.rows.step if form.unit_trends and unit_effects else None
    flags = thin_terms(Design(regressors, instruments, effects, trend), clusters, np.flatnonzero(model.complete))
    return [name for name, flag in zip(columns, flags, strict=True) if flag]


def _unit_means(columns: list[np.ndarray], model: Model) -> list[np.ndarray]:
    """Return the columns with each complete row at its unit's mean. Nothing reads the other rows."""
    average = between_sweep(model.rows.unit[model.complete], constant=False)
    means = [column.astype(float) for column in columns]
    for column in means:
        column[model.complete] = average(column[model.complete])
    return means


def _with_effective_clusters(result: FitResult, estimate: Estimate, origin: Origin) -> FitResult:
    """Return the result with the fewest effective clusters of any term with an error, and a caution if few."""
    if estimate.effective_clusters is None:
        return result
    effective = {
        term: float(number)
        for term, number in zip(result.params.index, estimate.effective_clusters, strict=True)
        if np.isfinite(number) and term not in result.missing_se
    }
    fewest = min(effective.values(), default=None)

    stats = {}
    for name, value in result.stats.items():
        stats[name] = value
        if name == "n_clusters":
            stats[EFFECTIVE_CLUSTERS] = fewest
    stats.setdefault(EFFECTIVE_CLUSTERS, fewest)
    label = "Effective clusters" if len(effective) <= 1 else "Effective clusters, the fewest of any term"
    result = replace(
        result, stats=stats, labels=result.labels | {EFFECTIVE_CLUSTERS: label}, _effective_clusters=effective
    )

    clusters = result.stats.get("n_clusters", result.n_units)
    uneven = [term for term, number in effective.items() if too_uneven(number, clusters, origin.estimator.options)]
    if not uneven:
        return result
    caution = _UNEVEN.format(clusters=clusters, terms=listing(uneven, 6), effective=fewest)
    warn(caution)
    return replace(result, notes=(*result.notes, caution))
