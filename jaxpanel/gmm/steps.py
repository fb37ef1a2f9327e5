"""The steps of GMM, each a search under the last one's weight; and the derivative of where they end."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.algebra.linalg import invert, invert_general, quadratic
from jaxpanel.gmm.descent import search, unsearched, until_converged
from jaxpanel.gmm.minimise import ROUNDING_MARGIN, Minimum, best_of, select
from jaxpanel.gmm.objectives import FixedWeight, Objective, UpdatedWeight
from jaxpanel.gmm.problem import Problem, RowProblem
from jaxpanel.inference.exact_moments import ExactMoments, no_exact_moments

Method = Literal["one_step", "two_step", "iterated", "cue"]
# The most searches that each method makes under a fixed weight.
STEPS: dict[Method, int] = {"one_step": 1, "two_step": 2, "iterated": 500, "cue": 2}
# A failed continuously updated search resumes at most this many times max(1, |estimate|) from the two-step estimate.
_FAR_SIDE = 30


class GmmSolution(NamedTuple):
    """Where the steps ended.

    Attributes:
        first: After two steps, the first one's estimate; else `point`.
        point: The estimate.
        value: The minimum.
        meat: The moments' covariance at `point`, with the padding.
        padding: What makes that covariance invertible if some moments have no variance; else zero.
    """

    first: Array
    point: Array
    value: Array
    meat: Array
    padding: Array


class SearchResult(NamedTuple):
    """The solution, and how the search for it went.

    Attributes:
        solution: The part that can be differentiated.
        converged: Whether the last search ended at a minimum, and iterated steps have stopped moving.
        steps: How many searches were made under a fixed weight.
        excess: What the solution's padding adds to an efficient covariance of the estimate, (k, k).
        no_derivative: The search failed where the moments are finite and their derivatives are not.
    """

    solution: GmmSolution
    converged: Array
    steps: Array
    excess: Array
    no_derivative: Array


class _Progress(NamedTuple):
    """The state after a step: its `minimum`, the estimate `before` it, and the padded `meat` for the next weight."""

    minimum: Minimum
    before: Array
    meat: Array
    exact: ExactMoments
    steps: Array
    moving: Array


def find(problem: Problem, method: Method, most_iterations: int) -> SearchResult:
    """Solve the problem. The solution can be differentiated in any of its arrays, though the search never is."""
    result = _run(lax.stop_gradient(problem), method, most_iterations)
    return result._replace(solution=_implicitly(method, result.solution, problem))


def lowest(objective: Objective, previous: Array, most_iterations: int, confirm: Array | bool = True) -> Minimum:
    """Return the lowest minimum from the last step's estimate, and from all the starts if there are several."""
    starts = objective.problem.starts
    points = previous[None] if len(starts) == 1 else jnp.concatenate([previous[None], starts])
    best, _ = best_of(lambda point: search(objective, point, most_iterations, confirm), points)
    return best


def _run(problem: Problem, method: Method, most_iterations: int) -> SearchResult:
    last = _fixed_weight_steps(problem, method, most_iterations)
    minimum = last.minimum
    meat = last.meat
    padding = last.exact.padding
    if method == "cue":
        assert isinstance(problem, RowProblem)
        minimum = _continuously_updated(UpdatedWeight(problem, padding), minimum, most_iterations)
        meat = problem.meat(minimum.point) + padding

    first = last.before if method == "two_step" else minimum.point
    converged = minimum.converged & ~(last.moving & (method == "iterated"))
    return SearchResult(
        solution=GmmSolution(first, minimum.point, minimum.value, meat, padding),
        converged=converged,
        steps=last.steps,
        excess=last.exact.excess,
        no_derivative=~converged & minimum.no_derivative,
    )


def _fixed_weight_steps(problem: Problem, method: Method, most_iterations: int) -> _Progress:
    """Take the method's steps under a fixed weight, and stop early if the estimate no longer moves."""
    start = problem.starts[0]
    begin = _Progress(
        minimum=unsearched(start, jnp.zeros(())),
        before=start,
        meat=problem.first_weight,  # only its shape matters
        exact=no_exact_moments(len(start), len(problem.first_weight)),
        steps=jnp.int32(0),
        moving=jnp.asarray(True),
    )
    step = functools.partial(_one_step, problem, method, most_iterations)
    if STEPS[method] == 1:
        return step(begin)
    return lax.while_loop(lambda state: state.moving & (state.steps < STEPS[method]), step, begin)


def _one_step(problem: Problem, method: Method, most_iterations: int, state: _Progress) -> _Progress:
    """Minimise g'Wg, where W is the first weight, or else the inverse of the last step's covariance."""
    before = state.minimum.point
    is_first = state.steps == 0
    weight = problem.first_weight
    if STEPS[method] > 1:
        weight = lax.cond(is_first, lambda: problem.first_weight, lambda: invert(state.meat).matrix)
    # A step that only supplies the next one's weight or start need not be confirmed as a minimum.
    confirm: Array | bool = method != "cue"
    if method == "two_step":
        confirm = ~is_first
    minimum = lowest(FixedWeight(problem, weight), before, most_iterations, confirm)

    change = jnp.abs(minimum.point - before)
    least_change = jnp.finfo(change.dtype).eps ** 0.6 * jnp.abs(minimum.point).max()
    has_moved = (change > jnp.maximum(least_change, ROUNDING_MARGIN * problem.rounding)).any()

    meat = problem.meat(minimum.point) + state.exact.padding
    newly_exact = problem.exact_moments(minimum.point, weight, meat)
    return _Progress(
        minimum=minimum,
        before=before,
        meat=meat + newly_exact.padding,
        exact=state.exact.joined(newly_exact),
        steps=state.steps + 1,
        moving=is_first | has_moved,
    )


def _continuously_updated(objective: UpdatedWeight, two_step: Minimum, most_iterations: int) -> Minimum:
    """Minimise g' inv(V) g from the two-step estimate.

    In a linear model this objective is equal at opposite infinities, so a failed search resumes from each side.
    """
    centre = two_step.point
    eps = jnp.finfo(two_step.value.dtype).eps

    def attempt(attempts: Array, last: Minimum) -> Minimum:
        # Far out, steps are so long that the sign of where they end says nothing.
        away = jnp.where(attempts == 1, -1, 1) * (last.point - centre)
        distance = (jnp.abs(away) / jnp.maximum(jnp.abs(centre), 1)).max()
        minimum = lowest(objective, centre + away / jnp.maximum(distance / _FAR_SIDE, 1), most_iterations)
        is_as_low = minimum.value <= last.value * (1 + eps**0.5)
        return select((attempts == 0) | (minimum.converged & is_as_low), minimum, last)

    return until_converged(attempt, two_step._replace(converged=jnp.asarray(False)), most_attempts=3)


def _last_objective(problem: Problem, method: Method, first: Array, padding: Array) -> Objective:
    if method == "cue":
        assert isinstance(problem, RowProblem)
        return UpdatedWeight(problem, padding)
    if method == "one_step":
        return FixedWeight(problem, problem.first_weight)
    return FixedWeight(problem, invert(problem.meat(first) + padding).matrix)


def _conditions(method: Method, padding: Array, points: Array, problem: Problem) -> Array:
    """Return the first-order conditions, (2k,), at `points`: a solution's `first` and its `point`, end to end."""

    def stationary(objective: Objective, point: Array) -> Array:
        _, gradient = objective.first_order(point)
        if problem.bounds is None:
            return gradient
        low, high = problem.bounds
        return jnp.where(point <= low, point - low, jnp.where(point >= high, point - high, gradient))

    first, point = jnp.split(points, 2)
    conditions = []
    if method == "two_step":
        conditions.append(stationary(FixedWeight(problem, problem.first_weight), first))
    else:
        # The other methods keep no first estimate of their own.
        conditions.append(first - point)
    conditions.append(stationary(_last_objective(problem, method, first, padding), point))
    return jnp.concatenate(conditions)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicitly(method: Method, solution: GmmSolution, problem: Problem) -> GmmSolution:
    """Return the solution as it is, with a derivative in the problem's arrays."""
    return solution


@_implicitly.defjvp
def _implicit_derivative(
    method: Method, primals: tuple[GmmSolution, Problem], tangents: tuple[GmmSolution, Problem]
) -> tuple[GmmSolution, GmmSolution]:
    """Differentiate by the implicit function theorem: dx = -inv(dF/dx) dF, where F is the first-order conditions."""
    solution, problem = primals
    _, problem_change = tangents
    solution = _implicitly(method, solution, problem)
    points = jnp.concatenate([solution.first, solution.point])
    padding = lax.stop_gradient(solution.padding)  # the estimate does not depend on its size
    conditions = functools.partial(_conditions, method, padding)
    slopes = problem.derivatives.jacobian(lambda at: conditions(at, problem), points).T
    _, conditions_change = jax.jvp(functools.partial(conditions, points), (problem,), (problem_change,))
    points_change = -invert_general(slopes).matrix @ conditions_change

    def completed(points: Array, problem: Problem) -> GmmSolution:
        first, point = jnp.split(points, 2)
        objective = _last_objective(problem, method, first, padding)
        meat = problem.meat(point) + padding
        weight = objective.weight if isinstance(objective, FixedWeight) else invert(meat).matrix
        return GmmSolution(first, point, quadratic(problem.sums(point), weight), meat, padding)

    _, solution_change = jax.jvp(completed, (points, problem), (points_change, problem_change))
    return solution, solution_change
