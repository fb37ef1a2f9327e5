"""The options that every estimator takes without naming them, given what its result hands over."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import jax.numpy as jnp

from jaxpanel.core.algebra.sums import sum_periods
from jaxpanel.core.columns import by_unit
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.effects.filters import full_mask
from jaxpanel.errors import InputError, check_choice
from jaxpanel.inference.covariance import BY_ROW, Variance, read_variance
from jaxpanel.inference.reliability import TOO_LARGE

Distribution = Literal["normal", "t"]

ACROSS_UNITS = (
    "This estimator's variance rests on whole units, but a unit lies in several clusters. Cluster by something that "
    "is constant within units, or use pooled, fe or fd."
)


def with_inference(
    result: Any,
    panel: Any,
    label: str,
    cluster: Any = None,
    vcov: str | None = None,
    bandwidth: int | None = None,
    distribution: str | None = None,
) -> Any:
    """Return the result with the covariance that the options ask for, and with the distribution of its tests.

    Without `distribution`, an estimate that has degrees of freedom gets t, and any other result stays as it is.
    """
    if distribution is not None:
        check_choice("distribution", distribution, get_args(Distribution))
    if isinstance(result, Mapping) and result:
        options = (cluster, vcov, bandwidth, distribution)
        return {name: with_inference(entry, panel, label, *options) for name, entry in result.items()}

    keeps_covariance = cluster is None and bandwidth is None and _asks_for_its_covariance(vcov, result)
    if not isinstance(result, Estimate):
        if not keeps_covariance:
            raise _not_for_a_test(label, "vcov" if cluster is None else "cluster")
        if distribution == "t":
            raise _not_for_a_test(label, "distribution")
        return result

    if not keeps_covariance:
        _require_panel(panel, label)
        result = _from_influence(result, panel, label, read_variance(panel, vcov or "cluster", cluster, bandwidth))
    if distribution == "normal":
        return result
    if result.df is not None:
        return _with_t(result, result.df)
    if distribution is None:
        return result

    _require_panel(panel, label)
    if not result.clustered:
        raise InputError(
            f"{label} has no degrees of freedom for a t distribution. Return them as df=, or leave it out."
        )
    return _with_t(result, Variance().groups(_used(result, panel)) - 1)


def _asks_for_its_covariance(vcov: str | None, result: Any) -> bool:
    """Return whether `vcov` asks for the covariance that the result has: if left out, or "cluster" and it is that."""
    return vcov is None or (vcov == "cluster" and getattr(result, "clustered", False))


def _not_for_a_test(label: str, option: str) -> InputError:
    return InputError(f"{label} is a test, and takes no {option}. Leave it out.")


def _require_panel(data: Any, label: str) -> None:
    if not isinstance(data, Panel):
        raise InputError(f"{label} does not work on a Panel, so it takes no cluster, vcov or distribution.")


def _with_t(result: Estimate, df: Any) -> Estimate:
    return replace(result, stats={**result.stats, T_DF: Diagnostic("Degrees of freedom of t", df, count=True)})


def _used(result: Estimate, panel: Any) -> Any:
    """Return the (T, n) mask of the rows that the estimate rests on."""
    if result.used is not None:
        return jnp.asarray(result.used).T
    return full_mask(panel.observed, panel.outcome.shape)


def _check_influence(result: Estimate, panel: Panel, label: str, variance: Variance) -> None:
    """Refuse a result that lacks the influence that this covariance needs: by row, or at least by unit."""
    k = jnp.size(result.coef)
    shapes: list[tuple[int, ...]]
    if variance.kind in BY_ROW:
        option = "that vcov"
        shapes = [(panel.n, panel.T, k)]
    else:
        option = "cluster"
        shapes = [(panel.n, k), (panel.n, panel.T, k)]
    if getattr(result.influence, "shape", None) not in shapes:
        raise InputError(
            f"{label} cannot take {option}. Leave it out, or use pooled, fe, re or fd. A function of your own can, if "
            f"it returns influence= of shape {' or '.join(map(str, shapes))}."
        )


def _from_influence(result: Estimate, panel: Any, label: str, variance: Variance) -> Estimate:
    """Return the result with its covariance, and all that goes with it, recomputed from its influence."""
    _check_influence(result, panel, label, variance)
    influence = result.influence.T
    used = _used(result, panel)
    if influence.ndim == 2:
        variance, faults = over_whole_units(variance, used)
        unit_influence = influence
    else:
        faults = {}
        unit_influence = sum_periods(influence)
    cov = variance.meat(unit_influence, lambda: influence)
    effects = result.time_effects
    return replace(
        result,
        cov=cov,
        df=used.sum() - len(cov) if variance.kind == "robust" else variance.groups(used) - 1,
        variance=variance.label,
        missing_se=variance.missing_se,
        clustered=False,
        faults={**result.faults, **faults, **variance.faults(used)},
        cautions={**result.cautions, TOO_LARGE: False, **variance.cautions(used)},
        fit_stats={**result.fit_stats, **variance.stats(used)},
        time_effects=None if effects is None else replace(effects, cov=None),
    )


def over_whole_units(variance: Variance, used: Any) -> tuple[Variance, dict[str, Any]]:
    """Return the same clusters for an estimator that has one score per unit, and a fault if they cut across units."""
    if variance.kind == DRISCOLL_KRAAY:
        raise InputError("Driscoll-Kraay needs a score for each period, and this estimator has one for each unit.")
    if not variance.clusters:
        return variance, {}
    nested = jnp.array([by_unit(used.shape[1]).nested_in(way, used) for way in variance.clusters]).all()
    ways = (way.of_units(used) for way in variance.clusters)
    return variance._replace(clusters=tuple(ways)), {ACROSS_UNITS: ~nested}
