"""Juodis's two-step GMM on quasi-differences: g_st = r_st + Phi_t' r_s,base, with the last L periods as base."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy import special

from jaxpanel.core.algebra.linalg import invert, quadratic
from jaxpanel.core.algebra.sums import combine, divide, sum_axis
from jaxpanel.estimators.pseudo import cells as pseudo
from jaxpanel.estimators.pseudo.cells import Cells
from jaxpanel.estimators.pseudo.linear import by_counts
from jaxpanel.estimators.pseudo.profile import FactorFit
from jaxpanel.gmm.minimise import Local, Minimum, best_of, minimise
from jaxpanel.gmm.parameters import spread_points

NO_BASE = "two_step needs as many periods as factors in which every cohort has a cell. Use method=profile."


class Ordered(NamedTuple):
    """The cells with the base periods moved last: values (K + 1, T, S), x then y; used (T - L, S) for the others."""

    values: Array
    used: Array
    order: Array
    L: int


def fit_two_step(cells: Cells, L: int, starts: int) -> FactorFit:
    """Step 1 has the identity weight; step 2 the inverse of M V M' at step 1's estimate, (4.2)."""
    K, T, _ = cells.x.shape
    common = (cells.used | ~cells.used.any(0)).all(1)
    base = common & (jnp.cumsum(common[::-1])[::-1] <= L)
    order = jnp.argsort(base, stable=True)
    data = Ordered(jnp.concatenate([cells.x, cells.y[None]])[:, order], cells.used[order][: T - L], order, L)
    thetas = starting_thetas(cells, starts)

    def search(weight: Array, thetas: Array) -> tuple[Minimum, Minimum]:
        return best_of(
            lambda theta: minimise(lambda point: _local(data, weight, point), _with_phi(data, theta)), thetas
        )

    first, _ = search(data.used.astype(float), thetas)
    covariance = pseudo.error_covariance(cells, first.point[:K])
    if covariance.ndim == 2:
        covariance = covariance[:, None] * jnp.eye(T)[..., None]
    covariance = covariance[order][:, order]
    phi = _phi(data, first.point)
    differenced = _quasi_difference(_quasi_difference(covariance, phi).swapaxes(0, 1), phi)
    weight = invert(differenced * (data.used[:, None] & data.used))
    further_starts = thetas if starts > 1 else thetas[:0]
    best, minima = search(weight.matrix, jnp.concatenate([first.point[None, :K], further_starts]))

    # Phi comes first, so that a lack of rank falls on theta.
    information = _local(data, weight.matrix, best.point).gauss_newton[::-1, ::-1]
    inverse = invert(information)
    cov = inverse.matrix[::-1, ::-1]
    faults = {
        NO_BASE: base.sum() < L,
        pseudo.NO_VARIANCE: (data.used & (weight.pivots == 0)).any(),
        pseudo.NOT_IDENTIFIED: (inverse.pivots[-K:] == 0).any(),
    }
    wald = quadratic(best.point[K:] + 1, invert(cov[K:, K:]).matrix) if L == 1 else None
    moments = _quasi_difference(_gaps(data, best.point[:K]), _phi(data, best.point))
    residuals = jnp.pad(moments, ((0, L), (0, 0)))[jnp.argsort(order)]
    return FactorFit(
        best.point[:K], cov[:K, :K], best.value, residuals, minima, best.converged, weight.matrix, faults, wald
    )


def starting_thetas(cells: Cells, count: int) -> Array:
    """GMMl1's estimate, GMMl0's, then points around the first, on the scale of its residuals."""
    linear = jnp.stack([by_counts(cells, effects).coef for effects in (1, 0)[:count]])
    gaps = cells.y - combine(linear[0], cells.x)
    scale = jnp.sqrt(divide(jnp.sum(gaps**2), jnp.sum(cells.x**2, (1, 2))))
    return jnp.concatenate([linear, linear[0] + scale * special.ndtri(spread_points(max(count - 2, 0), len(scale)))])


def _gaps(data: Ordered, theta: Array) -> Array:
    return data.values[-1] - combine(theta, data.values[:-1])


def _phi(data: Ordered, point: Array) -> Array:
    return point[len(data.values) - 1 :].reshape(data.L, -1)


def _quasi_difference(values: Array, phi: Array) -> Array:
    """M(Phi) applied to (..., T, S) values, with Phi as (L, T - L)."""
    L = len(phi)
    return values[..., :-L, :] + sum_axis(phi[:, :, None] * values[..., -L:, None, :], -3)


def _with_phi(data: Ordered, theta: Array) -> Array:
    """theta, and Phi by least squares given it."""
    gaps = _gaps(data, theta)
    base = gaps[-data.L :, None] * data.used
    inverse = invert((base[:, None] * base[None]).sum(-1)).matrix
    return jnp.concatenate([theta, -sum_axis(inverse * (base * gaps[: -data.L]).sum(-1), 1).ravel()])


def _local(data: Ordered, weight: Array, point: Array) -> Local:
    """The objective g'Wg at (theta, Phi), with half its gradient and half its exact Hessian."""
    x = data.values[:-1]
    K = len(x)
    L = data.L
    others, S = data.used.shape
    phi = _phi(data, point)
    gaps = _gaps(data, point[:K])
    in_phi = (gaps[-L:, None, None] * jnp.eye(others)[None, :, :, None]).reshape(-1, others, S)
    columns = jnp.concatenate([-_quasi_difference(x, phi), in_phi, _quasi_difference(gaps, phi)[None]])
    weighted = pseudo.weigh(weight, columns)
    products = pseudo.inner(weighted, columns)
    # The moments are bilinear, so the only second derivatives are those between theta and Phi.
    mixed = -(x[:, -L:].reshape(K * L, S) @ weighted[-1].T).reshape(K, -1)
    mixed = jnp.pad(mixed, ((0, L * others), (K, 0)))
    # A period without cells has a Phi that nothing determines: hold it.
    idle = jnp.diag(jnp.pad(jnp.tile(~data.used.any(1), L), (K, 0)))
    gauss_newton = products[:-1, :-1] + idle
    scale = 1e-6 * jnp.sum(gaps[:-L] * pseudo.weigh(weight, gaps[:-L]))
    return Local(products[-1, -1], products[-1, :-1], gauss_newton + mixed + mixed.T, gauss_newton, scale)
