"""g'Wg, with a fixed weight or a continuously updated one. Gradients and Hessians are halved."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import diagonal, invert
from jaxpanel.core.algebra.sums import apply
from jaxpanel.gmm.minimise import Local
from jaxpanel.gmm.problem import Problem, RowProblem


class FixedWeight(NamedTuple):
    """g'Wg for a constant W. With G the Jacobian of g, half its gradient is G'Wg and its Gauss-Newton matrix G'WG."""

    problem: Problem
    weight: Array

    def first_order(self, theta: Array) -> tuple[Array, Array]:
        """Return the value and half the gradient, for about the cost of the moments alone."""
        moment, pull_back = self.problem.derivatives.value_and_pull_back(self.problem.sums, theta)
        weighted_moment = apply(self.weight, moment)
        return moment @ weighted_moment, pull_back(weighted_moment)

    def local(self, theta: Array, exact: bool) -> Local:
        """Return the value and its derivatives. Unless `exact`, the Gauss-Newton matrix stands for the Hessian."""
        problem = self.problem
        moment = problem.sums(theta)
        slopes = problem.slopes(theta)
        weighted_moment = apply(self.weight, moment)
        gauss_newton = slopes @ self.weight @ slopes.T
        local = Local(
            value=moment @ weighted_moment,
            gradient=apply(slopes, weighted_moment),
            hessian=gauss_newton,
            gauss_newton=gauss_newton,
            scale=problem.scale(theta, self.weight),
        )
        if not exact:
            return local
        return _with_curvature(problem, local, lambda at: problem.projected(at, weighted_moment), theta)


class UpdatedWeight(NamedTuple):
    """g' inv(V) g, where the moments' covariance V moves with the parameters.

    Half of it is the maximum over w of the dual w'g - w'Vw / 2, so no derivative need pass through an inverse.

    padding: a constant that is added to V, for any moments without variance.
    """

    problem: RowProblem
    padding: Array | float = 0.0

    def first_order(self, theta: Array) -> tuple[Array, Array]:
        value, _, weighted_moment = self._evaluate(theta)
        return value, self.problem.derivatives.gradient(self._dual(weighted_moment), theta)

    def local(self, theta: Array, exact: bool) -> Local:
        problem = self.problem
        value, weight, weighted_moment = self._evaluate(theta)
        slopes = independent_slopes(problem, theta, weighted_moment)
        gauss_newton = slopes @ weight @ slopes.T
        local = Local(value, apply(slopes, weighted_moment), gauss_newton, gauss_newton, scale=jnp.ones(()))
        if not exact:
            return local

        # The dual's second derivative in the parameters and w.
        mixed = problem.derivatives.jacobian(
            lambda at: problem.sums(at) - problem.meat_times(at, weighted_moment), theta
        )
        local = local._replace(hessian=mixed @ weight @ mixed.T)
        return _with_curvature(problem, local, self._dual(weighted_moment), theta)

    def _evaluate(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the value, inv(V), and inv(V) g."""
        moment = self.problem.sums(theta)
        meat = self.problem.meat(theta) + self.padding
        weight = invert(meat).matrix
        weighted_moment = apply(weight, moment)
        # A variance whose square overflows would drop out of the weight, and look like a perfect fit.
        return jnp.where(jnp.isfinite(jnp.sum(meat**2)), moment @ weighted_moment, jnp.nan), weight, weighted_moment

    def _dual(self, weighted_moment: Array) -> Callable[[Array], Array]:
        """Return w'g - w'Vw / 2 as a function of the parameters, with w held at `weighted_moment`."""

        def dual(theta: Array) -> Array:
            series = self.problem.combined(theta, weighted_moment)
            return series.sum() - self.problem.covariance(series[None])[0, 0] / 2

        return dual


Objective = FixedWeight | UpdatedWeight


def independent_slopes(problem: RowProblem, theta: Array, weighted_moment: Array) -> Array:
    """Return Kleibergen's (2005) D', (k, q): the Jacobian less its regression on g. `weighted_moment` is inv(V) g."""
    return problem.slopes(theta, 1 - problem.covariance.smoothed(problem.combined(theta, weighted_moment)))


def _with_curvature(problem: Problem, local: Local, function: Callable[[Array], Array], theta: Array) -> Local:
    """Return `local` with the Hessian of `function` added to its own: the term that Gauss-Newton leaves out."""
    errors = jnp.sqrt((local.value + local.scale) / diagonal(local.gauss_newton))
    curvature = problem.derivatives.hessian(function, theta, errors, problem.bounds)
    # Far out, the two terms cancel. What rounding leaves of them must not pass for a minimum's curvature.
    rounding = jnp.finfo(theta.dtype).eps ** 0.8 * diagonal(local.hessian)
    return local._replace(hessian=local.hessian + curvature - jnp.diag(rounding))
