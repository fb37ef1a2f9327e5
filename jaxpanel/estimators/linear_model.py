"""What the static estimators share once each has transformed its data: 2SLS, variances and diagnostics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.absorbing import Effects
from jaxpanel.core.columns import Grouping, as_mask, by_unit
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.linalg import Inverse, invert, quadratic
from jaxpanel.core.panel import positions
from jaxpanel.core.regression import COLLINEAR, ONE_UNIT, Regression, cross, project, regress, sandwich
from jaxpanel.core.results import Estimate, TimeEffects, no_fault
from jaxpanel.core.sums import apply, combine, count, divide, sum_periods, total
from jaxpanel.errors import InputError, counted
from jaxpanel.estimators.period_dummies import PeriodDummies
from jaxpanel.inference.covariance import CLUSTERED, FEW_CLUSTERS, Counts, Variance, bartlett, unnested_parameters
from jaxpanel.inference.overidentification import after_efficient_step, j_test
from jaxpanel.inference.wild import wild_bootstrap

NO_DEGREES = "There are no more rows than parameters, so no variance can be estimated. Drop terms or add data."
MANY_EFFECTS = (
    "Many absorbed effects cut across the clusters. They shrink the residuals, so these standard errors are too "
    "small. Use vcov=fixest, which allows for that, or cluster by something that holds them."
)
SLOW_REGRESSOR = (
    "A regressor drifts in common across units. With this many periods, Driscoll-Kraay standard errors are then too "
    "small. Add time_effects, which take the drift out."
)
_MOST_EFFECTS, _MOST_LONG_RUN = 0.04, 0.02


class Sample(NamedTuple):
    """Transformed data, with zeros outside `used`, (T, n).

    outside: (q, T, n) instruments or None. floor: (k,), see `regress`. dummies: how many leading columns are period
    dummies, which may be collinear without harm; periods: their structure, if it is known.
    absorbed: how many parameters the transformation removed; per_unit and further say which, as in `Effects`.
    root: (T, n), the roots of any weights, which the rows already carry. total_squares: the outcome's before
    effects were removed.
    """

    y: Array
    x: Array
    outside: Array | None
    names: tuple[str, ...]
    used: Array
    floor: Any = 0.0
    dummies: int = 0
    absorbed: Any = 0
    per_unit: int = 0
    further: tuple[Grouping, ...] = ()
    root: Array | None = None
    total_squares: Array | None = None
    faults: Mapping[str, Array] = MappingProxyType({})
    periods: PeriodDummies | None = None

    @property
    def own(self) -> Array:
        """The columns of x after any `periods`."""
        return self.x if self.periods is None else self.x[self.dummies :]

    def with_columns(self, own: Array, periods: PeriodDummies | None) -> "Sample":
        return self._replace(x=own if periods is None else jnp.concatenate([periods.columns(), own]), periods=periods)

    def with_dummies(self, pattern: np.ndarray) -> "Sample":
        """Put these (T, d) period dummies before the columns of an unweighted sample."""
        d, periods = pattern.shape[1], PeriodDummies(pattern, as_mask(self.used).astype(self.y.dtype))
        sample = self._replace(names=(*[""] * d, *self.names), floor=jnp.pad(self.floor, (d, 0)), dummies=d)
        return sample.with_columns(self.x, periods) if d else self


def endogenous_positions(names: Sequence[str], endogenous: str | Sequence[str], outside: Array | None) -> list[int]:
    chosen = positions(endogenous, names)
    supplied = 0 if outside is None else outside.shape[0]
    if len(chosen) > supplied:
        raise InputError(
            f"The model has {counted(len(chosen), 'endogenous regressor')} but "
            f"{counted(supplied, 'outside instrument')}. Supply at least one instrument for each."
        )
    return chosen


def solve(sample: Sample, endogenous: str | Sequence[str]) -> Regression:
    """Least squares, or two-stage least squares if any regressor is endogenous."""
    if sample.periods is not None and not endogenous:
        return sample.periods.regress(sample.y, sample.own, sample.floor)
    return regress(sample.y, sample.x, _fitted(sample, endogenous), sample.floor)


def _fitted(sample: Sample, endogenous: str | Sequence[str]) -> Array:
    chosen = endogenous_positions(sample.names, endogenous, sample.outside)
    return project(sample.x, _instruments(sample, chosen)) if chosen else sample.x


def residuals(sample: Sample, fit: Regression) -> Array:
    if sample.periods is not None:
        return sample.periods.residuals(sample.y, sample.own, fit.coef)
    return sample.y - combine(fit.coef, sample.x)


def estimate(
    sample: Sample, endogenous: str | Sequence[str], variance: Variance, fit: Regression | None = None
) -> Estimate:
    """Fit the sample, unless `fit` already has, and report it."""
    fit = solve(sample, endogenous) if fit is None else fit
    errors, counts, used = residuals(sample, fit), _counts(sample, fit), sample.used
    degrees, rss = counts.rows - counts.k - sample.absorbed, jnp.sum(errors**2)
    faults = {
        **sample.faults,
        ONE_UNIT: Variance().groups(used) < 2,
        COLLINEAR: collinear(fit.bread, sample.dummies),
        NO_DEGREES: degrees < 1,
        **variance.faults(used),
    }
    chosen = positions(endogenous, sample.names)
    cov, repairs = variance.repaired(_covariance(fit, errors, lambda: _fitted(sample, endogenous), counts, variance))
    squares = sample.total_squares
    r2 = 1 - rss / (
        centred_squares(sample.y, used if sample.root is None else sample.root) if squares is None else squares
    )
    constant = "const" in sample.names or bool(sample.per_unit or sample.further or sample.dummies)
    return Estimate(
        fit.coef,
        cov,
        names=sample.names,
        stats=_instrument_tests(sample, chosen, errors, variance) if chosen else {},
        faults=faults,
        cautions={
            **variance.cautions(used),
            **repairs,
            MANY_EFFECTS: _many_effects(sample, counts, variance),
            SLOW_REGRESSOR: _slow_regressor(sample, variance),
        },
        # Instruments that explain too little do not make a regressor redundant.
        collinear=no_fault(sample.faults)
        & ((invert(cross(sample.x, sample.x), sample.floor) if chosen else fit.bread).pivots <= 0),
        fit_stats={
            **goodness_of_fit(rss, degrees),
            "r2": Diagnostic("R-squared", r2),
            "r2_adjusted": Diagnostic("Adjusted R-squared", 1 - (1 - r2) * (counts.rows - constant) / degrees),
            **(
                {"r2_within": Diagnostic("Within R-squared", 1 - rss / jnp.sum(sample.y**2))}
                if squares is not None
                else {}
            ),
            **variance.stats(used),
        },
        residuals=(errors if sample.root is None else divide(errors, sample.root)).T,
        used=used.T,
        clustered=variance.by_unit,
        variance=variance.label,
        df=variance.df(counts),
    )


def _many_effects(sample: Sample, counts: Counts, variance: Variance) -> Any:
    """Whether absorbed effects that cut across the clusters shrink the residuals by more than the variance allows."""
    if sample.root is None or not sample.further or variance.kind not in ("cluster", "plm"):
        return False
    most = counts.rows * _MOST_EFFECTS
    further = sample.absorbed - sample.per_unit * count(sample.used.any(0))
    # Finding out what is nested takes a pass over the rows.
    return lax.cond(further > most, lambda: counts.unnested(variance.clusters) > most, lambda: jnp.asarray(False))


def _slow_regressor(sample: Sample, variance: Variance) -> Any:
    """Whether fitting a regressor that drifts in common takes a notable share of Driscoll-Kraay's long-run variance."""
    if variance.kind != DRISCOLL_KRAAY:
        return False
    x = sample.x[np.array([name not in ("", "const") for name in sample.names])]
    paths = divide(total(x), jnp.sqrt(count(as_mask(sample.used))))
    share = divide(jnp.diagonal(bartlett(paths, variance.bandwidth)), total(x**2).sum(-1))
    return (share > _MOST_LONG_RUN * variance.groups(sample.used)).any()


def _covariance(fit: Regression, errors: Array, columns: Any, counts: Counts, variance: Variance) -> Array:
    """`columns()` gives what multiplies the (T, n) errors in the scores. A variance by unit pays for neither."""
    if variance.kind == "classical":
        return fit.bread.matrix * jnp.sum(errors**2) / variance.df(counts)
    return variance.scaled(sandwich(fit.bread.matrix, variance.meat(fit.scores, lambda: columns() * errors)), counts)


def with_wild_bootstrap(
    result: Estimate, sample: Sample, endogenous: Any, variance: Variance, reps: int, seed: int
) -> Estimate:
    """Add each slope's p-value and interval from `reps` resamples, if any. `result` holds the reported coefficients."""
    if not reps:
        if seed:
            raise InputError("wild_seed has no use without wild. Add wild=9999, or leave it out.")
        return result
    if endogenous or variance.kind not in CLUSTERED or len(variance.clusters) > 1:
        raise InputError(
            "wild is for least squares that is clustered one way. Leave out instruments, vcov or a cluster."
        )
    fit, root = solve(sample, ()), as_mask(sample.used).astype(float) if sample.root is None else sample.root
    effects, flat = Effects(root**2, sample.per_unit, sample.further), sample.x.reshape(len(sample.x), -1)
    maps = (fit.bread.matrix @ flat).reshape(sample.x.shape)

    def residualise(values: Array) -> Array:
        values = root * effects.remove(divide(values, root)).values
        return values - (cross(values, maps) @ flat).reshape(values.shape)

    slopes = np.array([j for j, name in enumerate(sample.names) if name not in ("", "const")])
    clusters = variance.clusters[0] if variance.clusters else by_unit(sample.y.shape[1])
    wild = wild_bootstrap(fit.coef[slopes], maps[slopes], residuals(sample, fit), residualise, clusters, reps, seed)
    stats, limits, t = {}, {}, dict(zip(result.names or (), result.coef / result.se, strict=True))
    for j, name in enumerate(sample.names[j] for j in slopes):
        stats[f"wild[{name}]"] = Diagnostic(f"Wild bootstrap t of {name}", t[name], p_value=wild.p_value[j])
        limits[f"wild_low[{name}]"] = Diagnostic(f"Wild bootstrap 2.5% of {name}", wild.low[j])
        limits[f"wild_high[{name}]"] = Diagnostic(f"Wild bootstrap 97.5% of {name}", wild.high[j])
    cautions = {sentence: flag for sentence, flag in result.cautions.items() if sentence != FEW_CLUSTERS}
    return replace(result, stats={**result.stats, **stats}, fit_stats={**limits, **result.fit_stats}, cautions=cautions)


def centred_squares(values: Array, constant: Any) -> Array:
    """What a regression on `constant`, which is 1 or the root of the weight in each used row, leaves of the values."""
    constant = as_mask(constant).astype(values.dtype)
    return jnp.sum((values - constant * (jnp.sum(constant * values) / jnp.sum(constant**2))) ** 2)


def goodness_of_fit(rss: Array, degrees: Array) -> dict[str, Diagnostic]:
    return {
        "rss": Diagnostic("Residual sum of squares", rss),
        "df_residual": Diagnostic("Residual degrees of freedom", degrees, count=True),
    }


def variance_components(error: Array, unit: Array) -> dict[str, Diagnostic]:
    return {
        "sigma2_idiosyncratic": Diagnostic("Variance of the errors", error),
        "sigma2_unit": Diagnostic("Variance of the unit effects", unit),
    }


def collinear(bread: Inverse, dummies: int) -> Array:
    return ~(bread.pivots[dummies:] > 0).all()


def split_dummies(result: Estimate, dummies: int, T: int) -> Estimate:
    """Move the leading coefficients, the effects of the last `dummies` of T periods, into `time_effects`."""
    if not dummies:
        return result
    cov = result.cov[:dummies, :dummies]
    effects = TimeEffects(result.coef[:dummies], cov, periods=range(T - dummies, T), ok=(jnp.diagonal(cov) > 0).all())
    names = (result.names or ())[dummies:]
    coef, cov, flags = result.coef[dummies:], result.cov[dummies:, dummies:], result.collinear[dummies:]
    return replace(result, coef=coef, cov=cov, names=names, collinear=flags, time_effects=effects)


def restore_intercept(result: Estimate, means: Array) -> Estimate:
    """Undo the centring at `means` of the regressors that follow `const`."""
    first = jnp.arange(len(result.coef))[:, None] == 0
    back = jnp.eye(len(result.coef)) - jnp.where(first, jnp.pad(means, (1, 0)), 0)
    return replace(result, coef=apply(back, result.coef), cov=sandwich(back, result.cov))


def _counts(sample: Sample, fit: Regression) -> Counts:
    rows = float(sample.used.size) if isinstance(sample.used, np.ndarray) else count(sample.used).sum()
    unnested = partial(unnested_parameters, sample.used, sample.per_unit, sample.further)
    return Counts(sample.used, rows, fit.bread.rank, sample.absorbed, unnested)


def all_rows(y: Array, observed: Array | None) -> Any:
    """`Sample.used` for this mask. A balanced panel gets a constant, so that it pays for no counting."""
    return np.broadcast_to(True, y.shape) if observed is None else observed


def _instruments(sample: Sample, chosen: list[int]) -> Array:
    assert sample.outside is not None
    return jnp.concatenate([jnp.delete(sample.x, np.array(chosen), axis=0), sample.outside])


def _instrument_tests(sample: Sample, chosen: list[int], errors: Array, variance: Variance) -> dict[str, Diagnostic]:
    """The first-stage F of the outside instruments, under this variance; Hansen's J, or Sargan's if classical."""
    z = _instruments(sample, chosen)
    inside = len(sample.names) - len(chosen)
    strengths = {}
    for j in chosen:
        first = sample._replace(y=sample.x[j], x=z, periods=None)
        fit = regress(first.y, z)
        counts = _counts(first, fit)
        inverse = invert(_covariance(fit, residuals(first, fit), lambda: z, counts, variance)[inside:, inside:])
        strengths[sample.names[j]] = quadratic(fit.coef[inside:], inverse.matrix) / inverse.rank
    weakest = jnp.min(jnp.stack(list(strengths.values())))
    stats = {"first_stage_f": Diagnostic("First-stage F" if len(chosen) == 1 else "Least first-stage F", weakest)}
    if len(chosen) > 1:
        stats |= {f"first_stage_f[{name}]": Diagnostic(f"First-stage F of {name}", f) for name, f in strengths.items()}
    if z.shape[0] == len(sample.names):
        return stats

    scores = sum_periods(z * errors)
    classical = variance.kind == "classical"
    if classical:
        meat = cross(z, z) * jnp.sum(errors**2) / (counts.rows - sample.absorbed)
    else:
        meat = variance.meat(scores, lambda: z * errors)
    weight, zx, moment = invert(meat), cross(z, sample.x), scores.sum(-1)
    bread = invert(sandwich(zx.T, weight.matrix))
    statistic, df = after_efficient_step(moment, zx, weight.matrix, bread.matrix), weight.rank - bread.rank
    return stats | {"j": j_test(statistic, df, "Sargan's J") if classical else j_test(statistic, df)}
