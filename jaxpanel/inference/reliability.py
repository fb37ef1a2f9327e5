"""Gauges of when a normal test cannot be trusted, for cautions. A study never computes them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxpanel.core.algebra.linalg import diagonal
from jaxpanel.core.algebra.sums import count, divide, total
from jaxpanel.core.declaration import CLUSTER, Options
from jaxpanel.inference.covariance import JACKKNIFE

# Of a 5% test. A bias of 0.35 standard errors gives this.
_MOST_SIZE = 0.064
# A variance that is too large by this factor makes it reject 3.2% of the time.
_MOST_INFLATION = 1.2
# The gap between the reciprocals of two degrees of freedom at which a 5% test with the wrong ones rejects about 8%.
_MOST_UNEVEN_UNITS = 0.08
# In a group of units whose errors go together, a large group weighs even more than its leverage shows.
_MOST_UNEVEN_GROUPS = 0.05
# Staiger and Stock's (1997) rule of thumb.
LEAST_F = 10
# With exact identification a t test rejects too seldom, unless endogeneity is strong: 3.3% of the time at this F.
_LEAST_EXACT_F = 25

# It lapses where another covariance takes the place of the estimator's own.
TOO_LARGE = (
    "The paper's variance is too large here, so tests reject too seldom. That happens if trimmed slopes are far from "
    "zero, or with time effects, no spare period and a trending regressor. Use variance=influence."
)


def too_uneven(effective_clusters: Any, clusters: Any, options: Options) -> Any:
    """Whether a few clusters weigh so much that a fit with these options would have 5% tests that reject over 8%.

    A t statistic then has about the effective number less one as its degrees of freedom.
    """
    is_cured = options.get("vcov") == JACKKNIFE or bool(options.get("wild"))
    most = _MOST_UNEVEN_UNITS if options.get(CLUSTER) is None else _MOST_UNEVEN_GROUPS
    # That is 1 / (effective_clusters - 1) - 1 / (clusters - 1) > most.
    is_uneven = (effective_clusters - 1) * (most + 1 / (clusters - 1)) < 1
    return is_uneven & (not is_cured)


def bias_matters(bias: Array, cov: Array, spread: Array | float = 1.0) -> Array:
    """Whether any of these rough biases, (k,), would distort a test. `spread`: the true error over the reported one."""
    shift = bias / jnp.sqrt(diagonal(cov))
    rejection_rate = special.ndtr((shift - 1.96) / spread) + special.ndtr((-shift - 1.96) / spread)
    return (rejection_rate > _MOST_SIZE).any()


def overstated(cov: Array, influence: Array) -> Array:
    """Whether a variance is well above that of the (k, n) influence."""
    return (diagonal(cov) > _MOST_INFLATION * total(influence**2)).any()


def dominate(units: Array, influence: Array) -> Array:
    """Whether these units make most of the variance of any coefficient."""
    squares = influence**2
    return (divide(total(jnp.where(units, squares, 0)), total(squares)) > 1 / 2).any()


def weak_exact(shares: Array, units: Array) -> Array:
    """Whether the instruments are weak, under exact identification.

    Args:
        shares: (k, n), the diagonal of inv(Z'X) Z_i'X_i for each unit i. Its sum over units has the variance 1 / F.
        units: (n,), true for those in the sample.
    """
    inverse_f = total(shares**2) - 1 / count(units)
    return (inverse_f > 1 / _LEAST_EXACT_F).any()


def weak_gmm(jacobians: Array, scores: Array, weigh: Callable[[Array], Array], bread: Array, cov: Array) -> Array:
    """Whether GMM's instruments are weak, or so many that each unit's pull on its own first stage biases it.

    Args:
        jacobians: (k, L, n), each unit's Z_i'X_i times the bread's columns for k of the coefficients.
        scores: (L, n), each unit's moments.
        weigh: Multiplies (L, m) columns by the weight.
        bread: (k,), the bread's diagonal for those coefficients.
        cov: Their covariance, (k, k).
    """
    centred = jacobians - jacobians.mean(-1, keepdims=True)
    by_instrument = centred.swapaxes(0, 1)
    weighted = weigh(by_instrument.reshape(len(scores), -1)).reshape(by_instrument.shape).swapaxes(0, 1)
    noise = (weighted * centred).sum((1, 2))
    bias = (weighted * scores).sum((1, 2))
    return (noise * LEAST_F > bread).any() | bias_matters(bias, cov)
