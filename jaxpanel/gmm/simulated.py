"""Simulated moments (McFadden 1989) and indirect inference (Gouriéroux, Monfort and Renault 1993)."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.linalg import invert
from jaxpanel.core.algebra.sums import gram
from jaxpanel.core.algebra.xla import in_full_precision, map_rows
from jaxpanel.core.array_types import Numbers
from jaxpanel.core.declaration import option_names, parameters_of, takes_any_keyword
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, check_count, counted, listing, unknown
from jaxpanel.gmm import solver
from jaxpanel.gmm.closure import Closure, close_over
from jaxpanel.gmm.parameters import Bounds, Starts, read_parameters
from jaxpanel.gmm.problem import Problem
from jaxpanel.gmm.reliability import efficient_weight_and_covariance
from jaxpanel.gmm.steps import Method, find

NO_STATISTIC = "The statistic failed on the data, or is not finite there. Check it on the data alone."
NOT_FINITE = (
    "The statistic failed or is not finite on the data simulated at the start, or its derivative is not. Start from "
    "values at which the design is well defined, and keep it there by bounds."
)
NOT_IDENTIFIED = (
    "The statistic does not move with every setting that is estimated, or has no variance. Add statistics, or estimate "
    "fewer settings. A simulated choice, as from `>`, has no derivative: smooth it, as by a sigmoid."
)
# What the solver's faults mean for a simulated statistic.
_REWORDED = {solver.NOT_FINITE: NOT_FINITE, solver.NOT_IDENTIFIED: NOT_IDENTIFIED}
_MOST_AT_ONCE = 32
_USUAL_VARIANCE_DRAWS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _KnownVariance(Problem):
    variance: Array

    def meat(self, theta: Array) -> Array:
        return self.variance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SimulatedVariance(Problem):
    variance: Closure

    def meat(self, theta: Array) -> Array:
        return self.variance(theta)


class _Statistic(NamedTuple):
    """A statistic's value, (q,), which is NaN if it failed; and its covariance and df, if it came with them."""

    value: Array
    cov: Array | None
    df: Any = None


@in_full_precision
def indirect(
    design: Callable[..., Any],
    statistic: Callable[[Any], Any],
    data: Any,
    start: Mapping[str, Numbers],
    *,
    key: Array,
    settings: Mapping[str, Any] | None = None,
    simulations: int = 10,
    variance_draws: int | None = None,
    bounds: Bounds | None = None,
    starts: Starts = 1,
    max_iterations: int = 200,
) -> Estimate:
    """The settings at which a design's simulated data give, on average, the same statistic as the real data.

    The draws are held fixed, and the search follows gradients through the design and the statistic. The covariance is
    (1 + 1/simulations) inv(D' inv(V) D), where V is the statistic's covariance and D the slope of its simulated mean.

    Args:
        design: A function `(key, **settings) -> (data, truth)`, as for `simulate`. Its data must have the sizes of the
            real ones, and be smooth in the settings that are estimated.
        statistic: A function of the data. It returns an `Estimate`, as an estimator does, whose covariance is then V;
            or (n, q) independent rows, whose means are matched; or a vector, whose V is simulated.
        data: The real data.
        start: The settings to estimate, each with its starting value: a number or an array.
        key: For the simulations. In a study or a fit, give your estimator the keyword `key`, and pass that on.
        settings: The design's other settings, such as n and T.
        simulations: How many data sets the mean is taken over.
        variance_draws: Simulate V, from this many further data sets. For a vector the default is 200.
        bounds: As in `solve`.
        starts: As in `solve`.
        max_iterations: As in `solve`.
    """
    settings = dict(settings or {})
    _check_arguments(design, statistic, start, settings)
    check_count("simulations", simulations)
    check_count("max_iterations", max_iterations)
    parameters = read_parameters(start, None, bounds, starts)
    observed = _read_statistic(statistic(data))
    first = parameters.starts[0]
    q = len(observed.value)
    if q < len(first):
        raise InputError(
            f"{counted(q, 'statistic')} cannot identify {len(first)} parameters. Match more, or move a parameter from "
            "start to settings."
        )
    # Folded, so that no simulation repeats the data even if they were drawn from the same key.
    mean_key, variance_key, fixed_key = random.split(random.fold_in(key, 0x1D1EC7), 3)
    if "fixed_key" in parameters_of(design):
        settings.setdefault("fixed_key", fixed_key)

    def simulated(theta: Array, key: Array) -> Array:
        estimated = dict(zip(start, parameters.present(theta), strict=True))
        sample = _checked_sample(design(key, **settings, **estimated), data)
        return _read_statistic(statistic(sample)).value

    def gap(theta: Array) -> Array:
        values = jax.vmap(simulated, (None, 0))(theta, random.split(mean_key, simulations))
        return observed.value - values.mean(0)

    moments = close_over(gap, first)
    inflation = 1 + 1 / simulations
    problem: Problem
    method: Method
    if observed.cov is not None and variance_draws is None:
        variance = inflation * observed.cov
        problem = _KnownVariance(moments, parameters.starts, parameters.bounds, invert(variance).matrix, variance)
        method = "one_step"
        df = observed.df
    else:
        draws = _USUAL_VARIANCE_DRAWS if variance_draws is None else variance_draws
        check_count("variance_draws", draws, q + 3)

        def simulated_variance(theta: Array) -> Array:
            values = map_rows(lambda key: simulated(theta, key), random.split(variance_key, draws), _MOST_AT_ONCE)
            # With this divisor the inverse, which is the weight, is unbiased.
            return inflation * gram((values - values.mean(0)).T) / (draws - q - 2)

        variance_at = close_over(simulated_variance, first)
        first_weight = invert(variance_at(first)).matrix
        problem = _SimulatedVariance(moments, parameters.starts, parameters.bounds, first_weight, variance_at)
        method = "two_step" if q > len(first) else "one_step"
        df = draws - q

    result = find(problem, method, max_iterations)
    point = result.solution.point
    efficient, information = efficient_weight_and_covariance(problem.slopes(point), result.solution.meat)
    stats, search_faults, cautions = solver.outcome(problem, result, result.solution.value, efficient, information)
    faults = {NO_STATISTIC: ~jnp.isfinite(observed.value).all()}
    for message, has_occurred in search_faults.items():
        faults[_REWORDED.get(message, message)] = has_occurred
    return Estimate(
        point,
        information.matrix,
        names=parameters.names,
        stats=stats,
        faults=faults,
        cautions=cautions,
        clustered=False,
        df=df,
        variance=f"allowing for {counted(simulations, 'simulation')}",
    )


def _check_arguments(design: Any, statistic: Any, start: Any, settings: Mapping[str, Any]) -> None:
    if not callable(design) or not callable(statistic):
        raise InputError("The design and the statistic are functions here, such as jp.estimators.fe, and not names.")
    if not isinstance(start, Mapping):
        raise InputError("start must name the design's settings to estimate, as in {'rho': 0.5}.")
    twice = start.keys() & settings.keys()
    if twice:
        raise InputError(f"{listing(twice)} is in both start and settings. Estimate it, or hold it fixed.")
    known = option_names(design)
    for name in (*start, *settings):
        if name not in parameters_of(design) and not takes_any_keyword(design):
            raise unknown("setting of the design", name, known)
    for name in known:
        if parameters_of(design)[name].default is inspect.Parameter.empty and name not in (*start, *settings):
            raise InputError(f"The design needs the setting {name}, which has no default. Add it to settings or start.")


def _read_statistic(result: Any) -> _Statistic:
    """Read what the user's statistic returned: an `Estimate`, a vector, or (n, q) rows whose means are matched."""
    if isinstance(result, Estimate):
        value = jnp.where(result.ok, jnp.atleast_1d(jnp.asarray(result.coef, float)), jnp.nan)
        cov = None if result.cov is None else jnp.atleast_2d(jnp.asarray(result.cov, float))
        return _Statistic(value, cov, result.df)
    try:
        values = jnp.atleast_1d(jnp.asarray(result, float))
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim > 2 or (values.ndim == 2 and len(values) <= values.shape[1]):
        returned = type(result).__name__ if values is None else f"shape {values.shape}"
        raise InputError(
            f"The statistic returned {returned}. Return a "
            "jp.Estimate; a vector; or (n, q) rows, with more rows than columns, as from jnp.stack(columns, axis=1)."
        )
    if values.ndim == 1:
        return _Statistic(values, None)
    mean = values.mean(0)
    n, q = values.shape
    return _Statistic(mean, gram((values - mean).T) / (n * (n - 1)), n - q)


def _checked_sample(returned: Any, data: Any) -> Any:
    """Return the data that a design returned, if they have the sizes of the real `data`."""
    if type(returned) not in (tuple, list) or len(returned) != 2:
        raise InputError("A design must return two things, the data and the truth. End it with: return data, None")

    def sizes(sample: Any) -> Any:
        if isinstance(sample, Panel):
            return {"n": sample.n, "T": sample.T, "regressors": sample.k}
        return [jnp.shape(leaf) for leaf in jax.tree.leaves(sample)]

    sample, _ = returned
    if sizes(sample) != sizes(data):
        raise InputError(
            f"The simulated data have the sizes {sizes(sample)}, and the real ones {sizes(data)}. The statistic's "
            "bias and variance depend on them, so make them equal, through settings."
        )
    if isinstance(data, Panel) and data.mask is not None and sample.mask is None:
        raise InputError(
            "The real panel lacks some rows, and the simulated ones lack none, so the statistic's bias would differ. "
            "Give the design a setting that it passes on as Panel.from_arrays(..., mask=), and set it to panel.mask."
        )
    return sample
