"""Adds the wild bootstrap's tests and intervals to a least-squares estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from jaxpanel.core.algebra.regression import cross
from jaxpanel.core.algebra.sums import divide
from jaxpanel.core.columns import by_unit
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.results import Estimate
from jaxpanel.effects.absorbing import FixedEffects
from jaxpanel.errors import InputError
from jaxpanel.estimators.shared.linear_sample import LinearSample, residuals, solve
from jaxpanel.inference.covariance import CLUSTERED, FEW_CLUSTERS, JACKKNIFE, Variance
from jaxpanel.inference.wild import wild_bootstrap


def with_wild_bootstrap(
    result: Estimate, sample: LinearSample, endogenous: str | Sequence[str], variance: Variance, reps: int, seed: int
) -> Estimate:
    """Add each slope's p-value and interval from `reps` resamples, if any. `result` holds the reported coefficients."""
    if not reps:
        if seed:
            raise InputError("wild_seed has no use without wild. Add wild=9999, or leave it out.")
        return result
    if variance.kind == JACKKNIFE:
        raise InputError("wild and vcov='jackknife' are two ways to the same end. Fit once with each.")
    if endogenous or variance.kind not in CLUSTERED or len(variance.clusters) > 1:
        raise InputError(
            "wild is for least squares that is clustered one way. Leave out instruments, vcov or a cluster."
        )
    fit = solve(sample, ())
    root = sample.row_scale
    effects = FixedEffects(root**2, sample.per_unit, sample.further)
    flat = sample.x.reshape(len(sample.x), -1)
    # inv(X'X) X', which maps the outcomes to the coefficients.
    maps = (fit.bread.matrix @ flat).reshape(sample.x.shape)

    def residualise(values: Array) -> Array:
        values = root * effects.remove(divide(values, root)).values
        return values - (cross(values, maps) @ flat).reshape(values.shape)

    slopes = np.array([j for j, name in enumerate(sample.names) if name not in ("", "const")])
    clusters = variance.clusters[0] if variance.clusters else by_unit(sample.y.shape[1])
    errors = residuals(sample, fit)
    has_rows = clusters.has_rows(sample.used)
    wild = wild_bootstrap(fit.coef[slopes], maps[slopes], errors, residualise, clusters, has_rows, reps, seed)
    t = dict(zip(result.names or (), result.coef / result.se, strict=True))
    stats = {}
    limits = {}
    for j, column in enumerate(slopes):
        name = sample.names[column]
        test, _, low, high = wild_stats_of(name)
        stats[test] = Diagnostic(f"Wild bootstrap t of {name}", t[name], p_value=wild.p_value[j])
        limits[low] = Diagnostic(f"Wild bootstrap 2.5% of {name}", wild.low[j])
        limits[high] = Diagnostic(f"Wild bootstrap 97.5% of {name}", wild.high[j])
    cautions = {sentence: flag for sentence, flag in result.cautions.items() if sentence != FEW_CLUSTERS}
    return replace(result, stats={**result.stats, **stats}, fit_stats={**limits, **result.fit_stats}, cautions=cautions)


def wild_stats_of(term: str) -> tuple[str, ...]:
    """The names of its t, of that one's p-value, and of its interval's two ends."""
    return f"wild[{term}]", f"wild[{term}]_p_value", f"wild_low[{term}]", f"wild_high[{term}]"
