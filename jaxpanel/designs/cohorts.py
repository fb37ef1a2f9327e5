"""Juodis's design for pseudo panels. The paper's supplement omits the regressors' process: this one is ours."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.xla import in_full_precision
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.designs.common import autoregress, limits
from jaxpanel.errors import check_choice, check_count
from jaxpanel.random.distributions import apart


@limits(
    ("n must be positive", lambda n: n > 0),
    ("sigma2_eps must be above rho squared", lambda rho, sigma2_eps: sigma2_eps > rho**2),
    ("A variance cannot be negative", lambda sigma2_mu, sigma2_lambda: min(sigma2_mu, sigma2_lambda) >= 0),
)
@in_full_precision
def juodis(
    key: Array,
    *,
    n: float = 150,
    T: int = 5,
    cohorts: int = 10,
    factors: int = 1,
    dgp: int = 1,
    rho: float = 0.0,
    sigma2_mu: float = 0.3,
    sigma2_eps: float = 0.5,
    sigma_f: float = 1.0,
    sigma2_lambda: float = 1.0,
    delta_f2: float = 0.2,
    zeta: float = 1.0,
) -> tuple[PseudoPanel, dict[str, Any]]:
    """Repeated cross-sections with y = w + zeta z + lambda_s'f_t + eps, in cells of mean size n.

    f_t is a level plus sigma_f times an AR(1). With one factor the level is constant (dgp 1) or t/3
    (dgp 2). With two, dgp 1 adds a cohort effect, uniform up to delta_f2, and dgp 2 a second factor.
    z has a cell mean of variance sigma2_mu, and a personal part whose covariance with eps is rho.
    Cell means and covariances are drawn directly, with the law that drawing the people would give.
    """
    check_count("T", T)
    check_count("cohorts", cohorts)
    check_choice("factors", factors, (1, 2))
    check_choice("dgp", dgp, (1, 2))
    cell_key, factor_key, loading_key = random.split(key, 3)
    shape = (cohorts, T)
    shares = random.uniform(cell_key, shape)
    counts = jnp.ceil(n * cohorts * T * shares / shares.sum())
    normals = random.normal(apart(cell_key, 1), (*shape, 5))
    w, mu, first_noise, second_noise, off_diagonal = jnp.moveaxis(normals, -1, 0)

    shocks = random.normal(factor_key, (2, T + 1)).T
    moves = sigma_f * autoregress(0.5, math.sqrt(0.75) * shocks[1:], shocks[0])
    loadings = jnp.sqrt(sigma2_lambda) * random.normal(loading_key, (cohorts, 2))
    if factors == 2 and dgp == 2:
        common = loadings @ (1 + moves).T
    else:
        level = math.sqrt(11 / 9) if dgp == 1 else jnp.arange(1, T + 1) / 3
        common = loadings[:, :1] * (level + moves[:, 0])
        if factors == 2:
            common += delta_f2 * random.uniform(apart(loading_key, 1), (cohorts, 1))

    # (y, w, z) about their cell's expectation, in terms of two independent standard normals per person.
    eps_sd_given_z = jnp.sqrt(sigma2_eps - rho**2)
    mixing = jnp.array([[zeta + rho, eps_sd_given_z], [0, 0], [1, 0]])
    noise = jnp.stack([first_noise, second_noise], axis=-1) @ mixing.T / jnp.sqrt(counts)[..., None]
    z = 1 + jnp.sqrt(sigma2_mu) * mu
    means = jnp.stack([w + zeta * z + common, w, z], axis=-1) + noise
    cov = _cell_covariances(apart(cell_key, 2), counts, mixing, off_diagonal)

    cells = PseudoPanel.from_cells(counts, means[..., 0], means[..., 1:], cov, names=["w", "z"])
    return cells, {"w": 1.0, "z": zeta}


def _cell_covariances(key: Array, counts: Array, mixing: Array, off_diagonal: Array) -> Array:
    """Return each cell's sample covariance of (y, w, z): M L L' M' / count, for the (3, 2) `mixing` M.

    L is Bartlett's factor of a Wishart on count - 1 degrees of freedom. It has roots of chi-squared draws on its
    diagonal, and the standard normal `off_diagonal` below.
    """
    df = counts[..., None] - jnp.array([1, 2])
    roots = jnp.where(df > 0, jnp.sqrt(random.chisquare(key, jnp.maximum(df, 1))), 0)
    columns = (
        roots[..., :1] * mixing[:, 0] + jnp.where(counts > 1, off_diagonal, 0)[..., None] * mixing[:, 1],
        roots[..., 1:] * mixing[:, 1],
    )
    return sum(column[..., None] * column[..., None, :] for column in columns) / counts[..., None, None]
