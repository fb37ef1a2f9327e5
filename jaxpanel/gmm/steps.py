"""The steps of GMM, each a search under the last one's weight; and the derivative of where they end."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.algebra.linalg import invert, invert_general, quadratic
from jaxpanel.gmm.descent import search
from jaxpanel.gmm.minimise import ROUNDING_MARGIN, Minimum, best_of
from jaxpanel.gmm.objectives import FixedWeight, Objective, UpdatedWeight
from jaxpanel.gmm.problem import Problem, RowProblem
from jaxpanel.inference.exact_moments import ExactMoments, no_exact_moments

Method = Literal["one_step", "two_step", "iterated", "cue"]
# The searches under a fixed weight.
STEPS: dict[Method, int] = {"one_step": 1, "two_step": 2, "iterated": 500, "cue": 2}
_FAR_SIDE = 30


class Solution(NamedTuple):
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


class Found(NamedTuple):
    """excess: what the solution's padding adds to an efficient covariance of the estimate, (k, k).

    no_derivative: the search failed where the moments are finite and their derivatives are not.
    """

    solution: Solution
    converged: Array
    steps: Array
    excess: Array
    no_derivative: Array


class _Progress(NamedTuple):
    minimum: Minimum
    before: Array
    meat: Array
    exact: ExactMoments
    steps: Array
    moving: Array


def find(problem: Problem, method: Method, most_iterations: int) -> Found:
    """The solution can be differentiated in any of the problem's arrays. The search itself never is."""
    found = _run(lax.stop_gradient(problem), method, most_iterations)
    return found._replace(solution=_implicitly(method, found.solution, problem))


def lowest(objective: Objective, previous: Array, most_iterations: int, confirm: Array | bool = True) -> Minimum:
    """From the last step's estimate, and from all the starts if there are several."""
    starts = objective.problem.starts
    points = previous[None] if len(starts) == 1 else jnp.concatenate([previous[None], starts])
    return best_of(lambda point: search(objective, point, most_iterations, confirm), points)[0]


def _run(problem: Problem, method: Method, most_iterations: int) -> Found:
    def step(state: _Progress) -> _Progress:
        before, is_first = state.minimum.point, state.steps == 0
        weight = problem.first_weight
        if STEPS[method] > 1:
            weight = lax.cond(is_first, lambda: problem.first_weight, lambda: invert(state.meat).matrix)
        confirm = ~is_first if method == "two_step" else method != "cue"
        found = lowest(FixedWeight(problem, weight), before, most_iterations, confirm)
        change = jnp.abs(found.point - before)
        least_change = jnp.finfo(change.dtype).eps ** 0.6 * jnp.abs(found.point).max()
        moving = is_first | (change > jnp.maximum(least_change, ROUNDING_MARGIN * problem.rounding)).any()
        meat = problem.meat(found.point) + state.exact.padding
        exact = problem.exact_moments(found.point, weight, meat)
        return _Progress(found, before, meat + exact.padding, state.exact.joined(exact), state.steps + 1, moving)

    start = problem.starts[0]
    nothing = Minimum(start, jnp.zeros(()), jnp.asarray(False), jnp.int32(0))
    none_exact = no_exact_moments(len(start), len(problem.first_weight))
    begin = _Progress(nothing, start, problem.first_weight, none_exact, jnp.int32(0), jnp.asarray(True))
    if STEPS[method] == 1:
        last = step(begin)
    else:
        last = lax.while_loop(lambda state: state.moving & (state.steps < STEPS[method]), step, begin)
    found = last.minimum
    meat = last.meat
    padding = last.exact.padding
    if method == "cue":
        assert isinstance(problem, RowProblem)
        found = _continuously_updated(UpdatedWeight(problem, padding), found, most_iterations)
        meat = problem.meat(found.point) + padding
    first = last.before if method == "two_step" else found.point
    converged = found.converged & ~(last.moving & (method == "iterated"))
    solution = Solution(first, found.point, found.value, meat, padding)
    return Found(solution, converged, last.steps, last.exact.excess, ~converged & found.no_derivative)


def _continuously_updated(objective: UpdatedWeight, two_step: Minimum, most_iterations: int) -> Minimum:
    """In a linear model this objective is equal at opposite infinities, so a failed search resumes from each side."""
    centre, eps = two_step.point, jnp.finfo(two_step.value.dtype).eps

    def attempt(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        attempts, last = state
        # Far out, steps are so long that the sign of where they end says nothing.
        away = jnp.where(attempts == 1, -1, 1) * (last.point - centre)
        distance = (jnp.abs(away) / jnp.maximum(jnp.abs(centre), 1)).max()
        found = lowest(objective, centre + away / jnp.maximum(distance / _FAR_SIDE, 1), most_iterations)
        better = (attempts == 0) | (found.converged & (found.value <= last.value * (1 + eps**0.5)))
        return attempts + 1, jax.tree.map(lambda new, old: jnp.where(better, new, old), found, last)

    begin = jnp.int32(0), two_step._replace(converged=jnp.asarray(False))
    return lax.while_loop(lambda state: (state[0] < 3) & ~state[1].converged, attempt, begin)[1]


def _last_objective(problem: Problem, method: Method, first: Array, padding: Array) -> Objective:
    if method == "cue":
        assert isinstance(problem, RowProblem)
        return UpdatedWeight(problem, padding)
    if method == "one_step":
        return FixedWeight(problem, problem.first_weight)
    return FixedWeight(problem, invert(problem.meat(first) + padding).matrix)


def _conditions(method: Method, padding: Array, points: Array, problem: Problem) -> Array:
    """What is zero at the solution, given its `first` and its `point`, end to end."""

    def stationary(objective: Objective, point: Array) -> Array:
        gradient = objective.first_order(point)[1]
        if problem.bounds is None:
            return gradient
        low, high = problem.bounds
        return jnp.where(point <= low, point - low, jnp.where(point >= high, point - high, gradient))

    first, point = jnp.split(points, 2)
    early = stationary(FixedWeight(problem, problem.first_weight), first) if method == "two_step" else first - point
    return jnp.concatenate([early, stationary(_last_objective(problem, method, first, padding), point)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicitly(method: Method, solution: Solution, problem: Problem) -> Solution:
    return solution


@_implicitly.defjvp
def _implicit_derivative(method: Method, given: tuple[Solution, Problem], changes: Any) -> tuple[Solution, Solution]:
    """By the implicit function theorem: dx = -inv(dF/dx) dF, where F is the conditions."""
    solution, problem = _implicitly(method, *given), given[1]
    points = jnp.concatenate([solution.first, solution.point])
    padding = lax.stop_gradient(solution.padding)  # the estimate does not depend on its size
    conditions = functools.partial(_conditions, method, padding)
    slopes = problem.derivatives.jacobian(lambda at: conditions(at, problem), points).T
    shift = jax.jvp(functools.partial(conditions, points), (problem,), (changes[1],))[1]

    def completed(points: Array, problem: Problem) -> Solution:
        first, point = jnp.split(points, 2)
        objective = _last_objective(problem, method, first, padding)
        meat = problem.meat(point) + padding
        weight = objective.weight if isinstance(objective, FixedWeight) else invert(meat).matrix
        return Solution(first, point, quadratic(problem.sums(point), weight), meat, padding)

    return solution, jax.jvp(completed, (points, problem), (-invert_general(slopes).matrix @ shift, changes[1]))[1]
