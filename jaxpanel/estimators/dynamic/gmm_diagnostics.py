"""What follows difference or system GMM: tests of serial correlation and of the instruments, and their strength."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.banded import banded_product
from jaxpanel.core.algebra.linalg import Solver, invert, quadratic
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.sums import add_up, sum_periods, total
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.effects.filters import masked, shift
from jaxpanel.estimators.dynamic.gmm_steps import Clusters, GmmStep
from jaxpanel.estimators.dynamic.stacked_equations import Equations, deviations, transformation
from jaxpanel.inference.overidentification import after_efficient_step, j_test
from jaxpanel.inference.reliability import weak_gmm


def robust_ar_test(system: Equations, fit: GmmStep, cov: Array, order: int, clusters: Clusters) -> Array:
    """Arellano and Bond's (8) and (9), with e the differenced residuals and w their lag.

    The variance of w'e is sum(w_i'e_i)^2 - 2 w'X gain sum(Z_i'e_i e_i'w_i) + w'X cov X'w.
    """
    errors = _differenced_residuals(system, fit)
    earlier = shift(errors, order)
    products = clusters.sums(sum_periods(errors * earlier))
    through_coef = total(system.differences.scores(earlier))
    through_scores = fit.scores @ products
    variance = total(products**2) - 2 * through_coef @ fit.gain @ through_scores + quadratic(through_coef, cov)
    return _standardised(system, order, total(products), variance)


def classical_ar_test(system: Equations, fit: GmmStep, cov: Array, order: int, sigma2: Array, h: int) -> Array:
    """The same test with s2 H in place of each e_i e_i', as in xtabond2 after one step without `robust`.

    The variance of w'e is s2 w'Hw - 2 s2 w'X gain Z'Hw + w'X cov X'w. Only the transformed equations enter Z'Hw.
    """
    errors = _differenced_residuals(system, fit)
    earlier = masked(shift(errors, order), system.differences.present)
    if h == 1 and not system.orthogonal:
        # This weight takes the differences themselves for uncorrelated.
        own_variance = jnp.sum(earlier**2)
        covariances = earlier
    else:
        # With M the differencing, w'e is (M'w)'u for the errors u in levels.
        differencing = transformation(system.T, orthogonal=False)
        loadings = banded_product(differencing.T, earlier)
        own_variance = jnp.sum(loadings**2)
        if system.orthogonal:
            covariances = deviations(loadings, system.observed)[0]
        else:
            covariances = banded_product(differencing, loadings)
    by_part = [masked(covariances, system.parts[0].present)]
    by_part += [jnp.zeros_like(residuals) for residuals in fit.residuals[1:]]
    through_scores = total(system.z.scores(by_part)[0])
    through_coef = total(system.differences.scores(earlier))
    variance = sigma2 * (own_variance - 2 * through_coef @ fit.gain @ through_scores) + quadratic(through_coef, cov)
    return _standardised(system, order, jnp.sum(errors * earlier), variance)


def _differenced_residuals(system: Equations, fit: GmmStep) -> Array:
    if system.orthogonal:
        return system.differences.residuals(fit.coef)
    return fit.residuals[0]


def _standardised(system: Equations, order: int, product: Array, variance: Array) -> Array:
    """NaN where no unit has two differences so far apart, or the variance is not positive."""
    present = system.differences.present
    available = (present & shift(present, order)).any() & (variance > 0)
    return jnp.where(available, product / jnp.sqrt(jnp.where(available, variance, 1)), jnp.nan)


def sargan_test(first: GmmStep, first_weight: Solver, sigma2: Array) -> Diagnostic:
    """e'Z inv(Z'HZ) Z'e / s2, at the first step."""
    moment = total(first.scores)
    df = first_weight.rank - first.bread.rank
    statistic = moment @ first_weight.solve(moment) / sigma2
    return j_test(jnp.where(df < 1, jnp.nan, statistic), df, "Sargan's test")


def subset_tests(system: Equations, zx: Array, moment: Array, meat: Array, crowded: Array) -> dict[str, Diagnostic]:
    """The efficient J less that without a subset of the instruments, both under the first step's covariance."""

    def efficient_j(kept: np.ndarray) -> tuple[Array, Array, Array]:
        weight = invert(meat[np.ix_(kept, kept)])
        bread = invert(sandwich(zx[kept].T, weight.matrix))
        return after_efficient_step(moment[kept], zx[kept], weight.matrix, bread.matrix), weight.rank, bread.rank

    whole, instruments, parameters = efficient_j(np.arange(len(meat)))
    tests = {}
    for name, (label, subset) in system.subsets.items():
        rest, kept, identified = efficient_j(np.flatnonzero(~subset)) if not subset.all() else (0.0, 0, -1)
        statistic = jnp.where(~crowded & (identified == parameters) & (kept < instruments), whole - rest, jnp.nan)
        tests[f"difference_j[{name}]"] = j_test(statistic, instruments - kept, f"Difference-in-Hansen, {label}")
    return tests


def has_weak_instruments(
    system: Equations, first: GmmStep, weight: Solver, cov: Array, clusters: Clusters, k: int
) -> Array:
    """For the last k coefficients, the slopes."""
    bread = first.bread.matrix
    columns = [jax.vmap(part.fitted)(bread[-k:]) for part in system.parts]
    jacobians = clusters.sums(add_up(jax.vmap(system.z.scores)(columns)))
    return weak_gmm(jacobians, first.scores, weight.solve, jnp.diagonal(bread)[-k:], cov[-k:, -k:])
