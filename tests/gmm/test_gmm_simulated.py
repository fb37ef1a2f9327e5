"""Simulated moments and indirect inference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from tests.helpers import close, run, same_estimate

SAMPLE = np.random.default_rng(0).normal(2, 3, 400)


def normal(key, *, n: int, mean: float = 0.0, sd: float = 1.0):
    return mean + sd * jp.random.normal(key, (n,)), {"mean": mean, "sd": sd}


def indirect(data, statistic=lambda v: jnp.stack([v, v**2], 1), design=normal, **options):
    given = {"start": {"mean": 0.0, "sd": 1.0}, "key": jax.random.key(0), "settings": {"n": 400}} | options
    return jp.gmm.indirect(design, statistic, data, **given)


def test_matching_two_moments_has_a_closed_form(x64):
    shocks = np.random.default_rng(1).normal(size=400)
    result = run(indirect, SAMPLE, design=lambda key, *, n, mean, sd: (mean + sd * shocks, None), simulations=4)
    sd = SAMPLE.std() / shocks.std()
    mean = SAMPLE.mean() - sd * shocks.mean()
    inverse = np.linalg.inv([[1, shocks.mean()], [2 * SAMPLE.mean(), 2 * np.mean((mean + sd * shocks) * shocks)]])
    same_estimate(result, [mean, sd], 1.25 * inverse @ np.cov(SAMPLE, SAMPLE**2) / 400 @ inverse.T)
    assert result.df == 400 - 2


@pytest.mark.slow
def test_the_estimate_moves_with_the_data(x64):
    gradient = jax.jit(jax.jacrev(lambda shift: indirect(SAMPLE + shift).coef))(0.0)
    close(gradient, [1, 0], atol=1e-8)


def figures_of(study):
    return study.summary().set_index(["estimator", "statistic"])["value"]


@pytest.mark.long
def test_with_one_simulation_and_a_simulated_variance_the_tests_hold_their_size():
    def estimator(data, *, key):
        def statistic(v):
            return jnp.stack([v.mean(), jnp.abs(v - v.mean()).mean(), v.std()])

        return indirect(data, statistic, key=key, simulations=1, bounds={"sd": (0.01, None)})

    figures = figures_of(jp.simulate(normal, [estimator], {"n": 400, "mean": 2.0, "sd": 3.0}, 2000))["estimator"]
    assert figures[["size", "j_rejection"]].between(0.03, 0.07).all() and not figures["failed"].any()


def autoregression(key, *, n: int = 500, T: int = 5, rho: float = 0.5):
    effect_key, shock_key = jp.random.split(key)
    shocks = jp.random.normal(shock_key, (T + 1, n))
    path = [shocks[0] / jnp.sqrt(1 - rho**2)]
    for shock in shocks[1:]:
        path.append(rho * path[-1] + shock)
    y = jnp.stack(path, 1) + jp.random.normal(effect_key, (n, 1))
    return jp.Panel.from_arrays(y[:, 1:], y[:, :-1], names=["rho"]), {"rho": rho}


@pytest.mark.long
def test_indirect_inference_removes_the_bias_of_fixed_effects():
    def corrected(panel, *, key):
        bounds = {"rho": (-0.99, 0.99)}
        return jp.gmm.indirect(autoregression, jp.estimators.fe, panel, {"rho": 0.0}, key=key, bounds=bounds)

    figures = figures_of(jp.simulate(autoregression, ["fe", corrected], reps=2000))
    assert figures["fe", "bias"] < -0.3 and abs(figures["corrected", "bias"]) < 0.01
    assert 0.92 < figures["corrected", "coverage"] < 0.97 and figures["corrected", "failed"] == 0


def test_a_panel_with_gaps_is_not_matched_to_complete_ones():
    panel = jp.Panel.from_arrays(*jnp.ones((2, 500, 5)), mask=np.arange(2500).reshape(500, 5) > 0)
    with pytest.raises(jp.InputError, match="set it to panel.mask"):
        indirect(panel, lambda panel: panel.y.mean(), autoregression, start={"rho": 0.0}, settings={})


@pytest.mark.slow
def test_a_choice_has_no_slope_and_says_so(x64):
    result = run(indirect, SAMPLE, statistic=lambda v: jnp.stack([v > 0, v > 2], 1))
    assert not result.ok and any("smooth it" in sentence for sentence, flag in result.faults.items() if flag)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": jnp.mean}, "1 statistic cannot identify 2"),
        ({"statistic": lambda v: jnp.stack([v, v**2])}, r"returned shape \(2, 400\)"),
        ({"statistic": "fe"}, "functions here"),
        ({"settings": {"n": 300}}, "make them equal"),
        ({"settings": {}}, "needs the setting n"),
        ({"start": {"meen": 0.0}}, "Did you mean 'mean'"),
        ({"settings": {"n": 400, "sd": 1.0}}, "both start and settings"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        indirect(SAMPLE, **options)
