"""The GMM kernel: one step, two steps, iterated, or continuously updated (Hansen, Heaton and Yaron 1996)."""

from collections.abc import Sequence
from typing import Any, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse
from jaxpanel.core.algebra.xla import in_full_precision
from jaxpanel.core.array_types import AnyArray, Matrix
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.precision import in_float64
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, check_choice, check_count
from jaxpanel.gmm import reliability
from jaxpanel.gmm.parameters import Bounds, Point, Starts, read_parameters
from jaxpanel.gmm.problem import InstrumentArrays, MomentFunction, Problem, RowProblem, read_problem
from jaxpanel.gmm.steps import Method, SearchResult, find
from jaxpanel.inference.exact_moments import ISOLATED, isolated_parameters, without_variances
from jaxpanel.inference.moments import MomentWeight, moment_covariance
from jaxpanel.inference.overidentification import after_efficient_step, j_test
from jaxpanel.inference.reliability import LEAST_F

NOT_FINITE = "The moments are not finite at any starting point. Check the data, or start from other values."
NO_DERIVATIVE = (
    "The moments are finite, but their derivative is NaN or infinite. jnp.where hides a NaN from the value, but not "
    "from the derivative. Make the argument safe before the function, as in jnp.log(jnp.where(x > 0, x, 1)), and keep "
    "the parameters off points such as the zero of a square root."
)
NOT_IDENTIFIED = (
    "The moments do not identify every parameter at the estimate. Add moments, drop a parameter, or start elsewhere. "
    "A step, as from `>`, has no slope: smooth it."
)
NOT_CONVERGED = (
    "The search did not end at a minimum. Try other starting values, starts=20, bounds, or rescaled moments."
)
ON_BOUND = "{at_bound} of the parameters ended on a bound, where standard errors and J are not valid."
REDUNDANT = (
    "Only {moments_used} of the moments count. The others are left out of the weight: redundant, or more than the "
    "clusters can support."
)
WEAK = (
    f"Identification looks weak: its least F is {{least_f:.1f}}, under {LEAST_F}. Standard errors and Wald tests may "
    "mislead, and the minimum may not be the lowest. Use confidence_set, and try starts=20."
)
ISOLATED_OR_NEGATIVE = f"{ISOLATED} A two-way variance is also a difference, and may be negative: cluster one way."
NO_SUBSET_TEST = "The suspect moments have no test: the others give no minimum alone, or the suspects are redundant."


@in_float64
@in_full_precision
def solve(
    moments: MomentFunction,
    data: Any,
    start: Point,
    *,
    instruments: InstrumentArrays | None = None,
    method: Method = "two_step",
    weight: MomentWeight | None = None,
    clusters: AnyArray | None = None,
    lags: int | None = None,
    periods: AnyArray | None = None,
    center: bool = False,
    initial_weight: Matrix | None = None,
    windmeijer: bool | None = None,
    suspect: int | Sequence[int] | AnyArray | None = None,
    bounds: Bounds | None = None,
    starts: Starts = 1,
    names: Sequence[str] | None = None,
    max_iterations: int = 200,
) -> Estimate:
    """Minimise g'Wg, where g sums the rows of `moments(theta, data)`, of shape (n, q).

    `ok` is true only at a strict local minimum of the last step's objective. J takes the weight that was minimised.
    `df` is the number of clusters or periods less one, or else the rows less the parameters. The result can be
    differentiated in anything that it was computed from.

    Args:
        moments: The moment function; or with `instruments`, one that gives residuals, (n,) or (n, m).
        data: Whatever it takes.
        start: An array; or a dict of numbers and arrays, and then theta can be read by name or position.
        instruments: (n, q), or a list with such an array for each equation. The moments are then the first residual
            times its instruments, the second times its own, and so on. No constant is added.
        method: one_step, two_step, iterated or cue.
        weight: robust, cluster, hac (Bartlett) or driscoll-kraay. For hac, rows are in time order, within `clusters`
            if given.
        clusters: A number per row, or two, (n, 2).
        lags: For hac and driscoll-kraay.
        periods: Each row's date: for driscoll-kraay, and for hac if there are gaps.
        center: Take the moments' mean out of their covariance. Redundant moments are left out of it.
        initial_weight: The first step's W. By default inv(Z'Z), as in 2SLS, or without instruments the identity.
        windmeijer: After two steps, let the covariance allow for the weight's being estimated. It does so by
            default; under exact identification there is nothing to allow for.
        suspect: Positions of moments, from 0, to test given the others. That adds the stat `c`.
        bounds: (low, high) for each parameter, None for no limit; or a dict of them by name.
        starts: How many to try, or further points.
        names: The parameters', if `start` is an array.
        max_iterations: For each search.
    """
    parameters = read_parameters(start, names, bounds, starts)
    problem = read_problem(
        moments,
        data,
        parameters,
        instruments,
        lambda n: moment_covariance(n, weight, clusters, lags, periods, center),
        initial_weight,
        labels=(clusters, periods),
    )
    return estimate(problem, parameters.names, method, windmeijer, suspect, max_iterations)


def estimate(
    problem: RowProblem,
    names: Sequence[str] | None,
    method: Method = "two_step",
    windmeijer: bool | None = None,
    suspect: Any = None,
    max_iterations: int = 200,
) -> Estimate:
    """Return the estimate of a problem that has been read. The options are those of `solve`."""
    check_choice("method", method, get_args(Method))
    check_count("max_iterations", max_iterations)
    if windmeijer and method != "two_step":
        raise InputError(f"Windmeijer's correction is for method='two_step', not {method!r}. Leave one of them out.")
    k = problem.starts.shape[1]
    q = len(problem.first_weight)
    is_suspect = None if suspect is None else reliability.read_suspects(suspect, q, k)

    result = find(problem, method, max_iterations)
    solution = result.solution
    point = solution.point
    slopes = problem.slopes(point)
    efficient, information = reliability.efficient_weight_and_covariance(slopes, solution.meat)
    j = solution.value
    if corrects_for_the_weight(method, windmeijer, overidentified=q > k):
        cov = reliability.windmeijer_covariance(problem, result, slopes)
    elif method == "one_step":
        cov = reliability.one_step_covariance(slopes, problem.first_weight, solution.meat - solution.padding)
        j = after_efficient_step(problem.sums(point), slopes.T, efficient.matrix, information.matrix)
    else:
        cov = information.matrix - result.excess

    stats, faults, cautions = outcome(problem, result, j, efficient, information)
    if method == "iterated":
        stats["steps"] = Diagnostic("Steps", result.steps)
    if is_suspect is not None:
        stats["c"] = reliability.subset_test(problem, solution, is_suspect, max_iterations)
        cautions[NO_SUBSET_TEST] = jnp.isnan(stats["c"].p_value)
    least_f = reliability.least_f(problem, point, slopes, efficient.matrix, information)
    cautions[WEAK] = least_f < LEAST_F
    # Moments whose Jacobian has no noise, as a mean's has not, would have an F of infinity.
    gauge = Diagnostic("Least F of identification", jnp.minimum(least_f, 1e6))

    excess = result.excess
    if problem.basis is not None:
        point = problem.basis.parameters(point)
        cov = problem.basis.covariance(cov)
        excess = problem.basis.covariance(excess)
    isolated = isolated_parameters(excess, cov)
    return Estimate(
        point,
        without_variances(cov, isolated),
        names=names,
        stats=stats,
        faults=faults,
        cautions=cautions,
        fit_stats={"least_f": gauge},
        clustered=False,
        missing_se=ISOLATED_OR_NEGATIVE if problem.covariance.is_two_way else ISOLATED,
        df=_degrees_of_freedom(problem),
    )


def _degrees_of_freedom(problem: RowProblem) -> Array | int:
    """Return the clusters or periods less one, or without them the rows less the parameters."""
    groups = problem.covariance.groups_used()
    if groups is not None:
        return groups - 1
    _, rows = problem.function.shape
    return rows - problem.starts.shape[1]


def is_overidentified(estimate: Estimate) -> bool:
    return "j" in estimate.stats


def corrects_for_the_weight(method: str, windmeijer: bool | None, overidentified: bool) -> bool:
    """Whether the covariance has Windmeijer's correction. Under exact identification the weight has no effect."""
    return method == "two_step" and overidentified and (windmeijer is None or bool(windmeijer))


def outcome(
    problem: Problem, result: SearchResult, j: Array, efficient: Inverse, information: Inverse
) -> tuple[dict[str, Diagnostic], dict[str, Array], dict[str, Array]]:
    """Return the stats, faults and cautions of any search.

    `efficient` is inv(V), and `information` is inv(G' inv(V) G).
    """
    solution = result.solution
    k = len(information.matrix)
    q = len(efficient.matrix)
    stats = {
        "converged": Diagnostic("Converged", result.converged),
        "moments_used": Diagnostic("Moments used", efficient.rank),
    }
    cautions = {}
    if q > k:
        stats["j"] = j_test(j, efficient.rank - k, most_df=q - k)
    if problem.bounds is not None:
        low, high = problem.bounds
        at_bound = ((solution.point <= low) | (solution.point >= high)).sum()
        stats["at_bound"] = Diagnostic("Parameters on a bound", at_bound)
        cautions[ON_BOUND] = at_bound > 0
    cautions[REDUNDANT] = efficient.rank < q
    faults = {
        NO_DERIVATIVE: result.no_derivative,
        NOT_FINITE: ~jnp.isfinite(solution.value + solution.meat.sum()),
        NOT_IDENTIFIED: information.singular,
        NOT_CONVERGED: ~result.converged,
    }
    return stats, faults, cautions
