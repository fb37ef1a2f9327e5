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
    problem: Problem
    weight: Array

    def first_order(self, theta: Array) -> tuple[Array, Array]:
        """The value and the gradient, for about the cost of the moments alone."""
        moment, pull_back = self.problem.derivatives.pulled(self.problem.sums, theta)
        pull = apply(self.weight, moment)
        return moment @ pull, pull_back(pull)

    def local(self, theta: Array, exact: bool) -> Local:
        """Unless `exact`, the Gauss-Newton matrix stands for the Hessian."""
        problem = self.problem
        moment, slopes = problem.sums(theta), problem.slopes(theta)
        pull, gauss_newton = apply(self.weight, moment), slopes @ self.weight @ slopes.T
        found = Local(moment @ pull, apply(slopes, pull), gauss_newton, gauss_newton, problem.scale(theta, self.weight))
        return _with_curvature(problem, found, lambda at: problem.projected(at, pull), theta) if exact else found


class UpdatedWeight(NamedTuple):
    """Half of g' inv(V) g is the maximum over w of w'g - w'Vw / 2, so no derivative need pass through an inverse.

    padding: a constant that is added to V, for any moments without variance.
    """

    problem: RowProblem
    padding: Array | float = 0.0

    def first_order(self, theta: Array) -> tuple[Array, Array]:
        value, _, pull = self._at(theta)
        return value, self.problem.derivatives.gradient(self._dual(pull), theta)

    def local(self, theta: Array, exact: bool) -> Local:
        problem, (value, weight, pull) = self.problem, self._at(theta)
        slopes = independent_slopes(problem, theta, pull)
        gauss_newton = slopes @ weight @ slopes.T
        if not exact:
            return Local(value, apply(slopes, pull), gauss_newton, gauss_newton, jnp.ones(()))
        mixed = problem.derivatives.jacobian(lambda at: problem.sums(at) - problem.meat_times(at, pull), theta)
        found = Local(value, apply(slopes, pull), mixed @ weight @ mixed.T, gauss_newton, jnp.ones(()))
        return _with_curvature(problem, found, self._dual(pull), theta)

    def _at(self, theta: Array) -> tuple[Array, Array, Array]:
        """The value, inv(V), and inv(V) g."""
        moment = self.problem.sums(theta)
        meat = self.problem.meat(theta) + self.padding
        weight = invert(meat).matrix
        pull = apply(weight, moment)
        # A variance whose square overflows would drop out of the weight, and look like a perfect fit.
        return jnp.where(jnp.isfinite(jnp.sum(meat**2)), moment @ pull, jnp.nan), weight, pull

    def _dual(self, pull: Array) -> Callable[[Array], Array]:
        def dual(theta: Array) -> Array:
            series = self.problem.combined(theta, pull)
            return series.sum() - self.problem.covariance(series[None])[0, 0] / 2

        return dual


Objective = FixedWeight | UpdatedWeight


def independent_slopes(problem: RowProblem, theta: Array, pull: Array) -> Array:
    """Kleibergen's (2005) D', (k, q): the Jacobian less its regression on g. `pull` is inv(V) g."""
    return problem.slopes(theta, 1 - problem.covariance.smoothed(problem.combined(theta, pull)))


def _with_curvature(problem: Problem, local: Local, function: Callable[[Array], Array], theta: Array) -> Local:
    errors = jnp.sqrt((local.value + local.scale) / diagonal(local.gauss_newton))
    curvature = problem.derivatives.hessian(function, theta, errors, problem.bounds)
    # Far out, the two terms cancel. What rounding leaves of them must not pass for a minimum's curvature.
    rounding = jnp.finfo(theta.dtype).eps ** 0.8 * diagonal(local.hessian)
    return local._replace(hessian=local.hessian + curvature - jnp.diag(rounding))
