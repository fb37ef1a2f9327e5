"""Each design's draws against its definition."""

import jax
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.designs import correlated_slopes
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("x64")


def draw(design, seed=0, **settings):
    fixed = {"fixed_key": jax.random.key(99)} if design.__name__.startswith("pesaran") else {}
    return jax.tree.map(np.asarray, jax.jit(lambda key: design(key, **fixed, **settings)[0])(jax.random.key(seed)))


@pytest.mark.parametrize(
    "settings",
    [
        {"reading": "text", "heteroskedasticity": "a", "x_errors": "uniform", "errors": "gaussian"},
        {"x_process": "ar1", "serial": True, "psi": 0.8},
        {"x_process": "interactive", "heteroskedasticity": "b", "factor": "authors"},
        {"x_process": "ar1_interactive", "variances": "fixed"},
    ],
)
def test_kappa_gives_the_pooled_r_squared_asked_for(settings):
    """Common random numbers isolate the parts: pr2 scales only the error, and beta adds only x."""
    options = {"n": 150_000, "T": 4, **settings}
    compiled = jax.jit(
        lambda pr2: jp.designs.pesaran_yang(jax.random.key(0), fixed_key=jax.random.key(1), pr2=pr2, **options)[0]
    )
    noisy, exact = compiled(0.2), compiled(1.0)
    x, y = np.asarray(exact.x[:, :, 0]), np.asarray(exact.y)
    slopes = ((x - x.mean(1, keepdims=True)) * y).sum(1) / (4 * x.var(1))
    signal, error = (slopes[:, None] * x).var(), np.var(noisy.y - y)
    assert signal / (signal + error) == pytest.approx(0.2, abs=0.008)
    assert slopes.mean() == pytest.approx(1, abs=0.01)


def test_kappa_matches_table_s2():
    exact = [
        float(correlated_slopes.kappa_squared(*cell, None, "static"))
        for cell in ((0, 0.75, 0.2), (0.5, 0.75, 0.2), (0, 0, 0.2))
    ]
    close(exact, [14.75, 18.83, 8], 1e-3)
    close(correlated_slopes.kappa_squared(0.5, 0.75, 0.2, None, "static", "text"), 21.83, 1e-3)


def test_held_draws_stay_fixed_across_replications():
    def spread(variances):
        panels = [draw(jp.designs.pesaran_yang, seed, T=200, variances=variances) for seed in (0, 1)]
        return np.corrcoef([panel.x[:, :, 0].var(1) for panel in panels])[0, 1]

    assert abs(spread("redrawn")) < 0.15 and spread("fixed") > 0.9 and spread("stand_in") > 0.9


def moments_agree(ours, theirs):
    """Means and covariances of the columns, within five standard errors or so."""
    scale = theirs.std(0)
    close(ours.mean(0) / scale, theirs.mean(0) / scale, 0, 7 / len(ours) ** 0.5)
    close(np.cov((ours / scale).T), np.cov((theirs / scale).T), 0, 14 / len(ours) ** 0.5)


@pytest.mark.parametrize("model", ["fixed_effects", "trend"])
def test_the_shortcut_through_the_burn_in_has_the_law_of_running_it(model):
    n, rng = 100_000, np.random.default_rng(0)
    eta, trend = 5**0.5 * rng.normal(size=n), rng.normal(size=n) * (model == "trend")
    x, y, path = eta, 2 * eta / 0.2, []
    for t in range(-49, 4):
        x = 0.5 * x + 0.5 * eta + 0.5 * trend * t + 0.2**0.5 * rng.normal(size=n)
        y = 0.8 * y + x + eta + trend * t + rng.normal(size=n)
        path.append((y, x))
    theirs = np.array(path[-4:]).transpose(1, 0, 2)
    ours = draw(jp.designs.hayakawa_qi_breitung, n=n, T=3, model=model, alpha=0.8).history.series
    moments_agree(
        *(np.vstack([v[:, 0], np.diff(v, 2, axis=1).reshape(4, n), v[0, :1] - 10 * v[1, :1]]).T for v in (ours, theirs))
    )


def test_serially_correlated_errors_have_the_law_of_the_burn_in():
    n, rng = 100_000, np.random.default_rng(0)
    rho, sigma, error, path = rng.uniform(0, 0.98, n), np.sqrt((1 + rng.exponential(size=n)) / 2), 0, []
    for _ in range(53):
        error = rho * error + np.sqrt(1 - rho**2) * sigma * rng.normal(size=n)
        path.append(error)
    panel = draw(jp.designs.pesaran_zhou, n=n, error_case=3)
    ours = panel.y - 1 - panel.x.sum(2) - panel.invariant.sum(1, keepdims=True)
    moments_agree(ours, np.array(path[-3:]).T + rng.exponential(size=(n, 1)) - 1)


def test_cells_drawn_directly_have_the_law_of_their_people():
    data = draw(jp.designs.juodis, n=1.5, cohorts=400, T=300, rho=0.3, sigma2_mu=0.0, sigma2_lambda=0.0)
    rng = np.random.default_rng(0)
    for size in (1, 2, 3):
        chosen = data.counts == size
        e, eps = np.moveaxis(rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.5]], (chosen.sum(), size)), -1, 0)
        y, z = e + eps - (e + eps).mean(1, keepdims=True), e - e.mean(1, keepdims=True)
        cov, (w, z_mean) = data.cov[chosen], data.x[chosen].T
        ours = [z_mean - 1, data.y[chosen] - w - z_mean, cov[:, 0, 0], cov[:, 0, 2], cov[:, 2, 2]]
        theirs = [e.mean(1), eps.mean(1), (y * y).mean(1), (y * z).mean(1), (z * z).mean(1)]
        kept = 2 if size == 1 else 5
        moments_agree(np.array(ours[:kept]).T, np.array(theirs[:kept]).T) if size == 1 else close(
            np.mean(ours, 1), np.mean(theirs, 1), 0, 0.05
        )
        close(np.std(ours, 1), np.std(theirs, 1), 0.06)
