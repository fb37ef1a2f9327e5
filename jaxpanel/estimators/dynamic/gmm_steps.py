"""One step of difference or system GMM, and the covariances of its estimate."""

from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, Solver, invert
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.sums import add_up, count, gram
from jaxpanel.core.columns import Grouping
from jaxpanel.errors import check_choice
from jaxpanel.estimators.dynamic.stacked_equations import EquationPart, Equations, transformation

FirstWeight = Literal[1, 2, 3]


class Clusters(NamedTuple):
    """Groups of whole units; by default each unit is its own."""

    way: Grouping | None = None

    def sums(self, by_unit: Array) -> Array:
        return by_unit if self.way is None else self.way.sums(by_unit[..., None, :])

    def spread(self, by_cluster: Array) -> Array:
        return by_cluster if self.way is None else self.way.spread(by_cluster)


class GmmStep(NamedTuple):
    """The estimate under one weight W.

    Attributes:
        coef: The estimate, (K,).
        weighted: W Z'X, (L, K).
        bread: inv(X'Z W Z'X).
        gain: The matrix that maps Z'y to coef, (K, L).
        residuals: For each part of the equations, (R, n).
        by_part: Each part's scores Z'e by cluster, (L, G).
    """

    coef: Array
    weighted: Array
    bread: Inverse
    gain: Array
    residuals: list[Array]
    by_part: list[Array]

    @property
    def scores(self) -> Array:
        return add_up(self.by_part)


def take_step(system: Equations, moments: Array, weight: Solver, clusters: Clusters) -> GmmStep:
    """b = inv(X'Z W Z'X) X'Z W Z'y. `moments` holds Z'y, and then Z'X."""
    weighted = weight.solve(moments[:, 1:])
    bread = invert(weighted.T @ moments[:, 1:])
    gain = bread.matrix @ weighted.T
    coef = gain @ moments[:, 0]
    residuals = [part.residuals(coef) for part in system.parts]
    scores = [clusters.sums(by_unit) for by_unit in system.z.scores(residuals)]
    return GmmStep(coef, weighted, bread, gain, residuals, scores)


def error_covariance(system: Equations, h: int) -> list[list[np.ndarray]]:
    """With M the transformation, H = [[MM', M], [M', I]]; h=2 drops the Ms, and h=1 makes it I."""
    check_choice("h", h, get_args(FirstWeight))
    T = system.T
    matrix = transformation(T, system.orthogonal)
    transformed = np.eye(T - 1) if system.orthogonal or h == 1 else matrix @ matrix.T
    mixed = matrix if h == 3 else np.zeros_like(matrix)
    return [[transformed, mixed], [mixed.T, np.eye(T)]]


def count_equations(part: EquationPart) -> Array:
    return count(part.present).sum()


def error_variance(system: Equations, first: GmmStep, h: int) -> Array:
    """The s2 for which the errors' covariance is s2 H, as xtabond2 has it: with no small-sample factor."""
    if h == 1:
        return jnp.sum(first.residuals[-1] ** 2) / count_equations(system.parts[-1])
    mean_square = jnp.sum(first.residuals[0] ** 2) / count_equations(system.parts[0])
    if system.orthogonal:
        return mean_square
    return mean_square / 2  # a difference holds two errors


def windmeijer_covariance(
    system: Equations,
    first: GmmStep,
    second: GmmStep,
    direction: Array,
    naive: Array,
    robust: Array,
    clusters: Clusters,
) -> Array:
    """Windmeijer's (2005) V2 + D V2 + V2 D' + D V1 D', where D is the second step's derivative in the first's estimate.

    direction: the weight times the second step's moments. naive: V2. robust: V1.
    """
    fitted = zip(system.parts, system.z.combine(direction), strict=True)
    pull = clusters.spread(direction @ first.scores)
    x_scores = clusters.sums(add_up(part.scores(values) for part, values in fitted))
    derivative = system.moments(pull)[:, 1:] + gram(first.scores, x_scores)
    response = second.gain @ derivative
    return naive + response @ naive + naive @ response.T + sandwich(response, robust)
