"""Pesaran and Yang's design (sections 8.1 and S.2.1): short panels with slopes tied to the regressor."""

import math
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxpanel import random
from jaxpanel.core.algebra.sums import combine, sum_periods
from jaxpanel.core.algebra.xla import in_full_precision, materialise
from jaxpanel.core.panel import Panel
from jaxpanel.designs.common import Reading, autoregress, limits
from jaxpanel.effects.filters import within
from jaxpanel.errors import InputError, check_choice, check_count

Heteroskedasticity = Literal["random", "a", "b"]
Errors = Literal["chisquare", "gaussian"]
XProcess = Literal["static", "ar1", "interactive", "ar1_interactive"]
XErrors = Literal["gaussian", "uniform"]
XVariances = Literal["redrawn", "fixed", "stand_in"]
FactorPath = Literal["drawn", "authors"]

BURN_IN = 50
_MOST_RHO = 0.95
_QUADRATURE_NODES = 40
# The paper drew the first regressor's variances once per n and does not print them. This stand-in,
# (A, P) for each n and one large value, was fitted to its tables.
_STAND_IN = {1000: (1.010, 0.958), 2000: (0.959, 0.994), 5000: (0.977, 0.984), 10000: (0.990, 0.989)}
_STAND_IN_LARGEST = 10.3
# The first periods of the paper's factor, recovered from its Table S.2.
_AUTHORS_FACTOR = (0.857, 0.327, 0.819, 0.217, 0.637, -0.001, -0.364, -0.780)


@limits(
    ("pr2 must lie strictly between 0 and 1", lambda pr2: 0 < pr2 < 1),
    ("sigma2_beta must be at least psi squared", lambda psi, sigma2_beta: sigma2_beta >= psi**2 - 1e-12),
)
@in_full_precision
def pesaran_yang(
    key: Array,
    *,
    fixed_key: Array,
    n: int = 1000,
    T: int = 2,
    regressors: int = 1,
    psi: float = 0.5,
    sigma2_beta: float = 0.75,
    pr2: float = 0.2,
    beta: float = 1.0,
    time_effects: bool = False,
    heteroskedasticity: Heteroskedasticity = "random",
    errors: Errors = "chisquare",
    serial: bool = False,
    x_process: XProcess = "static",
    x_errors: XErrors = "gaussian",
    variances: XVariances = "redrawn",
    factor: FactorPath = "drawn",
    reading: Reading = "tables",
) -> tuple[Panel, dict[str, Any]]:
    """Static panels whose first slope is correlated with the variance of its regressor.

    psi: the strength of that tie. sigma2_beta: the slope's dispersion. beta: its mean.
    pr2: the pooled R-squared, at beta = 1. heteroskedasticity: random, a or b.
    errors: chisquare or gaussian, with an AR(1) if `serial`. x_errors: gaussian or uniform.
    x_process: static, ar1, interactive or ar1_interactive.
    variances: of the first regressor; redrawn, fixed over replications, or stand_in for the paper's draw.
    factor: drawn once per study, or the authors' path as far as it is known.
    reading: tables, as the paper's figures were made, or text, as it describes them.
    """
    check_count("n", n)
    check_count("T", T)
    check_count("regressors", regressors)
    check_choice("heteroskedasticity", heteroskedasticity, get_args(Heteroskedasticity))
    check_choice("errors", errors, get_args(Errors))
    check_choice("x_errors", x_errors, get_args(XErrors))
    check_choice("reading", reading, get_args(Reading))
    k = regressors
    unit_key, x_key, error_key, spare_key = random.split(key, 4)
    unit_draws = random.normal(unit_key, (n, 2 + 3 * k)).T
    effect_draw = unit_draws[0]
    sigma_draw = unit_draws[1]
    level = unit_draws[2 : 2 + k]
    scale = unit_draws[2 + k : 2 + 2 * k]
    slope = unit_draws[2 + 2 * k :]
    variance = _variances(scale, variances, fixed_key)
    path = factor_path(fixed_key, k, T, x_process, factor)
    x, innovations = _regressors(x_key, 1 + level, variance, path, T, x_process, x_errors)

    tie = math.sqrt(2) * (variance[0] - 1)
    spread = _slope_spread(psi, sigma2_beta, reading)
    signal = (beta + psi * tie + spread * slope[0]) * x[0]
    if k > 1:
        other_spread = 0.5 if reading == "tables" else math.sqrt(0.5)
        signal += combine(1 + other_spread * slope[1:], x[1:])

    if heteroskedasticity == "random":
        sigma = materialise(jnp.sqrt((1 + sigma_draw**2) / 2))
    elif heteroskedasticity == "a":
        sigma = _tied_to_movement(innovations[0], x_errors)
    else:
        sigma = jnp.abs(random.normal(spare_key, (n, T)).T if reading == "tables" else innovations[0])
    kappa = jnp.sqrt(kappa_squared(psi, sigma2_beta, pr2, path, x_process, reading))
    effect = 1 + 0.5 * tie + 0.5 * effect_draw
    y = effect + signal + kappa * sigma * _errors(error_key, n, T, errors, serial)

    names = [f"x{j + 1}" for j in range(k)]
    truth: dict[str, Any] = dict.fromkeys(names, 1.0)
    truth["x1"] = beta
    if time_effects:
        phi = [*range(1, T), -T * (T - 1) / 2]
        y += jnp.asarray(phi, y.dtype)[:, None]
        truth |= {f"phi_{t + 1}": float(phi_t) for t, phi_t in enumerate(phi)}
    return Panel.from_arrays(y.T, x.T, names=names), truth


def kappa_squared(
    psi: Any, sigma2_beta: Any, pr2: Any, path: Array | None, x_process: str, reading: str = "tables"
) -> Array:
    """Return the error variance that gives a pooled R-squared of pr2: (1/pr2 - 1) Var(beta_i x_it), S.2.1.3.

    The paper simulates that variance; here it is exact. `path` is from `factor_path`. Under both
    dynamics and a factor, the mean over rho is taken by Gauss-Legendre quadrature.
    """
    factor_mean, factor_square = _factor_moments(path, x_process)
    slope_square = 1 + psi**2 + _slope_spread(psi, sigma2_beta, reading) ** 2
    x_square = 3 + 2 * factor_mean + 4 * factor_square / 3
    product_square = slope_square * x_square + math.sqrt(2) * psi + 2 * psi**2
    return materialise((1 / pr2 - 1) * (product_square - (1 + factor_mean) ** 2))


def _factor_moments(path: Array | None, x_process: str) -> tuple[Array, Array]:
    """Return the mean and the mean square, over periods and rho, of what the factor adds to x at a loading of 1."""
    if path is None:
        return jnp.zeros(()), jnp.zeros(())
    if "ar1" in x_process:
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        weights = weights / 2
        rho = jnp.asarray(_MOST_RHO * (nodes + 1) / 2)
        by_node = jnp.broadcast_to(path[0, :, None], (path.shape[1], _QUADRATURE_NODES))
        carried = autoregress(rho, by_node)[BURN_IN:]
    else:
        weights = np.ones(1)
        carried = path[0, BURN_IN:, None]
    return (carried @ weights).mean(), (carried**2 @ weights).mean()


def factor_path(fixed_key: Array, k: int, T: int, x_process: str, factor: str) -> Array | None:
    """Return each regressor's common factor over the burn-in and the sample, (k, BURN_IN + T); None without one."""
    check_choice("x_process", x_process, get_args(XProcess))
    check_choice("factor", factor, get_args(FactorPath))
    if "interactive" not in x_process:
        return None
    # One key per regressor and time fastest, so that a longer T extends the same path.
    keys = random.split(random.fold_in(fixed_key, 1), k)
    shocks = math.sqrt(0.19) * jnp.stack([random.normal(key, (BURN_IN + T,)) for key in keys], axis=1)
    path = autoregress(0.9, shocks)
    if factor == "authors":
        known = jnp.asarray(_AUTHORS_FACTOR[:T])
        later = autoregress(0.9, shocks[BURN_IN + len(known) :, 0], known[-1])
        path = path.at[BURN_IN:, 0].set(jnp.concatenate([known, later]))
    return path.T


def _slope_spread(psi: Any, sigma2_beta: Any, reading: str) -> Array:
    # The tables were made with the remaining variance in the place of a standard deviation.
    remaining = jnp.maximum(sigma2_beta - psi**2, 0)
    return remaining if reading == "tables" else jnp.sqrt(remaining)


def _variances(draws: Array, variances: str, fixed_key: Array) -> Array:
    """Return the regressors' variances, (k, n), from as many normal draws. The first regressor's may be held fixed."""
    check_choice("variances", variances, get_args(XVariances))
    n = draws.shape[1]
    variance = (1 + draws**2) / 2
    if variances == "redrawn":
        return variance
    if variances == "fixed":
        held = (1 + random.normal(random.fold_in(fixed_key, 0), (n,)) ** 2) / 2
    elif n in _STAND_IN:
        scale, power = _STAND_IN[n]
        z = special.ndtri(0.5 + (np.arange(1, n) - 0.5) / (2 * n))
        held = jnp.asarray(np.append((1 + scale * z ** (2 * power)) / 2, _STAND_IN_LARGEST))
    else:
        raise InputError(f"The stand-in exists only for n in {list(_STAND_IN)}, not {n}. Use variances=fixed.")
    return jnp.where(jnp.arange(len(draws))[:, None] == 0, held, variance)


def _regressors(
    key: Array, mean: Array, variance: Array, path: Array | None, T: int, x_process: str, x_errors: str
) -> tuple[Array, Array]:
    """Return x and its standardised innovations e, each (k, T, n).

    x_it = mean_i (1 - rho_i) + rho_i x_i,t-1 + loading_i f_t + sqrt((1 - rho_i^2) variance_i) e_it.
    """
    k, n = mean.shape
    dynamic = "ar1" in x_process
    periods = BURN_IN + T if dynamic else T
    if x_errors == "gaussian":
        e = random.normal(key, (n, periods, k)).T
    else:
        e = random.uniform(key, (n, periods, k), minval=-math.sqrt(3), maxval=math.sqrt(3)).T

    rho = jnp.zeros(())
    common = jnp.zeros(())
    if x_process != "static":
        rho_draw, loading_draw = random.uniform(random.fold_in(key, 1), (n, k, 2)).T
        if dynamic:
            rho = _MOST_RHO * rho_draw
        if path is not None:
            common = 2 * loading_draw[:, None] * path[:, -periods:, None]

    innovation_sd = materialise(jnp.sqrt((1 - rho**2) * variance))
    x = (mean * (1 - rho))[:, None] + common + innovation_sd[:, None] * e
    if dynamic:
        x = autoregress(rho, x.swapaxes(0, 1))[BURN_IN:].swapaxes(0, 1)
    return materialise(x), e[:, -T:]


def _tied_to_movement(innovations: Array, x_errors: str) -> Array:
    """Case a: sigma_i is the standardised within sum of squares of the first regressor's innovations."""
    T = innovations.shape[0]
    if T < 2:
        raise InputError("heteroskedasticity=a needs T of at least 2.")
    variance: float = 2 * (T - 1)
    if x_errors == "uniform":
        variance -= 1.2 * (T - 1) ** 2 / T  # a uniform's excess kurtosis is -1.2
    return jnp.abs(sum_periods(within(innovations, None) ** 2) - (T - 1)) / math.sqrt(variance)


def _errors(key: Array, n: int, T: int, errors: str, serial: bool) -> Array:
    """Return (T, n) errors with mean 0 and variance 1. A chi-squared on 2 degrees of freedom is an exponential."""
    draws = random.exponential(key, (n, T)) - 1 if errors == "chisquare" else random.normal(key, (n, T))
    shocks = draws.T
    if not serial:
        return shocks
    rho_key, start_key = random.split(key)
    rho = random.uniform(rho_key, (n,), maxval=_MOST_RHO)
    return autoregress(rho, jnp.sqrt(1 - rho**2) * shocks, random.normal(start_key, (n,)))
