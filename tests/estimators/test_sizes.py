"""The corrections that make tests hold their size, and the cautions where a method cannot."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxpanel as jp
from jaxpanel import estimators as est
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask, run, static_arrays

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]

slow = pytest.mark.slow


def said(result, words):
    return any(words in note for note in result.notes)


def test_tmg_adds_the_error_of_the_time_effects_at_every_length():
    y, x = static_arrays(80, 3, 1)
    x += 2 * np.arange(3)[:, None]
    joint, published = (
        fit("y ~ x1", long_frame(y, x), "tmg", time_effects=True, variance=v) for v in ("joint", "published")
    )
    y, x = y - y.mean(1, keepdims=True), x[..., 0] - x[..., 0].mean(1, keepdims=True)
    size = (x**2).sum(1)
    weight = np.minimum(1, size / (size.mean() * 80 ** (-1 / 3)))
    q, makers = x * (weight / size)[:, None], np.eye(3) - 1 / 3 - x[:, :, None] * x[:, None] / size[:, None, None]
    maps = np.linalg.pinv(makers.sum(0), 1e-10) @ makers
    net = y - np.einsum("nst,nt->s", maps, y)
    terms, through = (q * net).sum(1), np.einsum("s,nst,nt->n", q.sum(0) / weight.sum(), maps, net)
    gaps = terms - terms.sum() / weight.sum()
    close(published.cov, gaps @ gaps * 80 / (79 * weight.sum() ** 2))
    close(joint.cov - published.cov, through @ through - 2 * through @ gaps / weight.sum())
    assert said(published, "leaves out the error") and not said(joint, "leaves out the error")
    assert joint.stats["hausman"] == published.stats["hausman"]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_stayer_is_a_unit_in_which_the_others_reproduce_a_regressor(order):
    rng = np.random.default_rng(0)
    x = 0.9 * rng.normal(size=(12, 60, 1)) + 0.3 * rng.normal(size=(12, 60, 20))
    x[0, :, 0] = x[0, :, 1] + 1e-4 * x[0, :, 2] + 1e-8 * rng.normal(size=60)
    result = run(est.mg, jp.Panel.from_arrays(x.sum(2), x[..., order]))
    assert result.stats["stayers"] == 1 and not result.units.used[0]
    close(result.coef, np.ones(20), 1e-7)


@slow
@pytest.mark.parametrize("name", ["cce-mg", "cce-pooled"])
def test_cce_does_not_depend_on_the_levels_of_who_is_present(name):
    y, x = static_arrays(30, 16, 1)
    mask, level = random_mask(30, 16), 20 * np.random.default_rng(2).normal(size=(30, 1))
    plain, shifted = long_frame(y, x, mask), long_frame(y + 2 * level, x + level[..., None], mask)
    close(*(fit("y ~ 0 + x1", frame, name).tidy()[["estimate", "std_error"]] for frame in (plain, shifted)))
    raw = fit("y ~ 0 + x1", shifted, name, means="raw")
    assert said(raw, "means=adjusted") and abs(raw.params["x1"] - fit("y ~ 0 + x1", plain, name).params["x1"]) > 1e-3


@slow
def test_j_after_one_step_is_xtabond2s_on_arellano_and_bonds_table():
    terms = ["lag(log_emp, 1:2)", "lag(log_wage, 0:1)", "lag(log_capital, 0:2)", "lag(log_output, 0:2)"]
    given = {"unit": "firm", "time": "year", "estimator": "arellano-bond", "time_effects": True}
    efficient, first = (
        jp.fit(f"log_emp ~ {' + '.join(terms)}", jp.example("empluk"), **given, j=j)
        for j in ("efficient", "first_step")
    )
    close([efficient.stats["j"], efficient.stats["j_p_value"], first.stats["j"]], [31.381, 0.177, 48.750], 0, 1e-3)
    assert said(first, "j=efficient") and not said(efficient, "j=efficient")


@pytest.mark.parametrize("gaps", [False, pytest.param(True, marks=slow)])
def test_weighted_cd_signs_the_correlations_of_two_way_residuals(gaps):
    frame = long_frame(*static_arrays(25, 14, 1), random_mask(25, 14, 0.15 * gaps))
    signs = np.where(jp.random.uniform(jax.random.key(0), (25,)) < 0.5, -1, 1)
    errors = frame.assign(e=fit("y ~ x1", frame, time_effects=True).residuals).pivot(
        index="year", columns="id", values="e"
    )
    signs = signs[(errors**2).sum().rank(ascending=False).astype(int) - 1]
    shared = errors.notna().astype(int).T @ errors.notna().astype(int)
    terms = (errors.corr() * np.sqrt(shared - 1) * np.outer(signs, signs)).to_numpy()[np.triu_indices(25, 1)]
    shuffled = fit("y ~ x1", frame.sample(frac=1, random_state=1), "cd", time_effects=True)
    close(shuffled.stats["statistic"], terms.sum() / np.sqrt(len(terms)))


@slow
def test_cd_warns_of_period_dummies_however_they_are_spelt():
    frame = long_frame(*static_arrays(40, 12, 1)).assign(sector=lambda rows: rows["id"] % 2)
    for terms, warns in (("x1", False), ("x1 + C(year)", True), ("x1 + C(sector):C(year)", True)):
        assert said(fit(f"y ~ {terms}", frame, "cd"), "period dummies") == warns


@pytest.mark.parametrize("time_effects", [False, pytest.param(True, marks=slow)])
def test_the_clustered_hausman_test_is_mundlaks_regression(time_effects):
    frame = long_frame(*static_arrays(50, 6, 2), random_mask(50, 6)).assign(state=lambda rows: rows["id"] // 2)
    stats = fit("y ~ x1 + x2", frame, "re", time_effects=time_effects).stats
    rows = frame.groupby("id")["y"].transform("size")
    theta = 1 - np.sqrt(stats["sigma2_idiosyncratic"] / (stats["sigma2_idiosyncratic"] + rows * stats["sigma2_unit"]))
    constants = pd.get_dummies(frame["year"] * time_effects, dtype=float)
    columns = pd.concat([frame["y"], constants, frame[["x1", "x2"]]], axis=1)
    means = columns.groupby(frame["id"]).transform("mean")
    design = np.hstack([columns - means.mul(theta, axis=0), (columns - means)[["x1", "x2"]]])
    for groups, options in (("id", {}), ("state", {"cluster": "state"})):
        peer = sm.OLS(design[:, 0], design[:, 1:]).fit(
            "pinv", "cluster", {"groups": frame[groups], "use_correction": False}
        )
        result = fit("y ~ x1 + x2", frame, "hausman", time_effects=time_effects, vcov="cluster", **options)
        close(
            result.stats["statistic"], peer.params[-2:] @ np.linalg.solve(peer.cov_params()[-2:, -2:], peer.params[-2:])
        )
        assert result.stats["df"] == 2


@slow
def test_the_clustered_hausman_test_leaves_out_a_common_trend_and_the_classical_one_warns_of_large_effects():
    y, x = static_arrays(50, 6, 1)
    frame = long_frame(y + 20 * np.random.default_rng(2).normal(size=(50, 1)), x)
    assert fit("y ~ x1 + I(year)", frame, "hausman", vcov="cluster").stats["df"] == 1
    assert said(fit("y ~ x1", frame, "hausman", vcov="classical"), "for the clustered test")
    with pytest.raises(jp.InputError, match="too few clusters"):
        fit("y ~ x1 + I(x1**2)", frame.assign(half=frame["id"] % 2), "hausman", cluster="half")


@pytest.mark.parametrize(
    "name", ["mg", *(pytest.param(name, marks=slow) for name in ("tmg", "gp", "hausman-tmg", "lsmg", "ivmg"))]
)
def test_min_rows_is_leaving_those_units_out(name):
    frame = long_frame(*dynamic_arrays(60, 14, 1)).query("id >= 10 or year < 2007")
    formula = "y ~ lag(y) + x1" if name in ("lsmg", "ivmg") else "y ~ x1"
    limited, without = fit(formula, frame, name, min_rows=8), fit(formula, frame.query("id >= 10"), name)
    if name == "hausman-tmg":
        close(limited.stats["statistic"], without.stats["statistic"])
    else:
        close(limited.tidy()[["estimate", "std_error"]], without.tidy()[["estimate", "std_error"]])
        assert limited.n_units == 50 and limited.n_obs + sum(limited.dropped.values()) == len(frame)
    with pytest.raises(jp.InputError, match="min_rows is 15"):
        fit(formula, frame, name, min_rows=15)


def test_mg_warns_only_when_short_units_dominate_it():
    x = np.random.default_rng(0).normal(size=(300, 10, 1))
    frame = long_frame(x[..., 0] + np.random.default_rng(1).normal(size=(300, 10)), x).query("id >= 30 or year < 2002")
    assert said(fit("y ~ x1", frame, "mg"), "min_rows=5, or in a static model shrink them with tmg")
    assert not said(fit("y ~ x1", frame, "mg", min_rows=5), "min_rows")


@slow
def test_the_caution_on_tmgs_own_variance_goes_with_that_variance():
    y, x = static_arrays(300, 2, 1)
    frame = long_frame(y + 30 * x[..., 0], x)
    own = fit("y ~ x1", frame, "tmg", variance="joint")
    clustered = fit("y ~ x1", frame, "tmg", variance="joint", cluster="id")
    assert said(own, "too large") and not said(clustered, "too large")
    assert clustered.std_errors["x1"] < own.std_errors["x1"] / 2


@slow
def test_clustering_does_not_silence_the_caution_on_barely_identified_slopes():
    y, x = np.random.default_rng(0).normal(size=(2, 300, 2, 1))
    for trend, warns in ((0, False), (4, True)):
        frame = long_frame(y[..., 0], x + trend * np.arange(2)[:, None])
        assert said(fit("y ~ x1", frame, "tmg", time_effects=True, cluster="id"), "hard to tell") == warns
