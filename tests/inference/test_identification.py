"""Tests of underidentification and of weak instruments: against ivreg2, the papers' formulas, and their size."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import mroz

import jaxpanel as jp
from tests.helpers import close, fit, run
from tests.reference.identification import Instrumented, bartlett, same

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

ONE_TERM = "y ~ w + [a ~ z1 + z2 + z3]"
TWO_TERMS = "y ~ w + [a + b ~ z1 + z2 + z3]"
INSTRUMENTS = ["z1", "z2", "z3"]


def markets(n=48, T=9, strength=1.0, seed=0):
    """Two endogenous terms, whose errors are heteroskedastic and shared within a region and year."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), T), "year": np.tile(np.arange(T), n)})
    frame["region"] = frame["id"] % 16
    frame["size"] = rng.uniform(0.5, 3, len(frame))
    for name in ("w", "z1", "z2", "z3", "u", "v", "e"):
        frame[name] = rng.normal(size=len(frame)) + 0.7 * rng.normal(size=n)[frame["id"]]
    frame["z2"] += 0.5 * frame["z1"] + frame["w"]
    frame["u"] = frame["u"] * (0.5 + frame["z1"].abs()) + rng.normal(size=(16, T))[frame["region"], frame["year"]]
    frame["a"] = strength * (frame["z1"] + frame["z2"]) + frame["w"] + frame["u"]
    frame["b"] = strength * (frame["z3"] - frame["z1"]) + frame["v"] + 0.5 * frame["u"]
    frame["y"] = frame["a"] + frame["b"] + frame["u"] + frame["e"]
    return frame


def dummies(*columns):
    return np.hstack([pd.get_dummies(column).to_numpy(float) for column in columns])


def by_hand(frame, terms, effects, kernel, weights=None):
    exogenous = np.column_stack([frame["w"], effects])
    return Instrumented(frame[terms].to_numpy(), frame[INSTRUMENTS].to_numpy(), exogenous, kernel, weights)


def check_against(stats, reference, f_factor=1.0, lm_factor=1.0):
    """The factors are those by which the fit's variance exceeds the reference's."""
    q, m = reference.slopes.shape
    close(stats["underidentification"], reference.rank_lm() / lm_factor, 1e-6)
    assert stats["underidentification_df"] == q - m + 1
    if m == 1:
        close(stats["effective_f"], reference.effective_f() / f_factor, 1e-6)
        close(stats["first_stage_f"], reference.wald(reference.x[:, 0]) / q / f_factor, 1e-6)
        return
    expected = [reference.conditional_f(j) / f_factor for j in range(m)]
    close([stats["conditional_f[a]"], stats["conditional_f[b]"]], expected, 1e-6)
    close(stats["conditional_f"], min(expected), 1e-6)


def cautions_of(formula, frame, estimator="fe", **options):
    """What a fit says of its instruments."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(formula, frame, estimator, **options)
    return [str(warning.message) for warning in caught if "instruments" in str(warning.message)]


@pytest.fixture(scope="module")
def working_women():
    frame = mroz.load().dropna(subset="lwage")
    return frame.assign(id=np.arange(len(frame)), year=1975)


def test_classical_statistics_match_stata(working_women):
    """As Stata 16 prints them for `ivreg2 lwage (educ exper = age kidslt6 kidsge6), first` on Mroz's data."""
    stats = fit("lwage ~ [educ + exper ~ age + kidslt6 + kidsge6]", working_women, "pooled", vcov="classical").stats
    close([stats["conditional_f[educ]"], stats["conditional_f[exper]"]], [6.6942505, 81.812373], 1e-7)
    close([stats["first_stage_f[educ]"], stats["first_stage_f[exper]"]], [4.4661716, 55.044363], 1e-7)
    close([stats["underidentification"], stats["j"]], [13.101, 1.168], 0, 5e-4)
    close(stats["underidentification_p_value"], 0.0014, 0, 5e-5)


def test_robust_statistics_match_the_r_port_of_ivreg2(working_women):
    """As the examples in its manual print them."""
    formula = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"
    stats = fit(formula, working_women, "pooled", vcov="robust").stats
    close([stats["underidentification"], stats["first_stage_f"], stats["j"]], [11.23, 5.02, 0.51], 0, 5e-3)
    close(stats["underidentification_p_value"], 0.0105, 0, 5e-5)


@pytest.mark.parametrize(("formula", "terms"), [(ONE_TERM, ["a"]), (TWO_TERMS, ["a", "b"])], ids=["one", "two"])
@pytest.mark.parametrize("kind", ["classical", "robust", "driscoll-kraay", "unit", "two-way"])
def test_fe_matches_the_papers_under_each_variance(formula, terms, kind):
    frame = markets(T=14).sample(frac=0.9, random_state=0)
    region = same(frame["region"])
    year = same(frame["year"])
    options, kernel = {
        "classical": ({"vcov": "classical"}, None),
        "robust": ({"vcov": "robust"}, np.eye(len(frame))),
        "driscoll-kraay": ({"vcov": "driscoll-kraay", "bandwidth": 2}, bartlett(frame["year"], 2)),
        "unit": ({"vcov": "cluster"}, same(frame["id"])),
        "two-way": ({"vcov": "cluster", "cluster": ["region", "year"]}, region + year - region * year),
    }[kind]
    stats = fit(formula, frame, **options).stats
    reference = by_hand(frame, terms, dummies(frame["id"]), kernel)
    if options["vcov"] == "cluster":
        check_against(stats, reference)
    else:
        rows = len(frame)
        check_against(stats, reference, f_factor=rows / (rows - 48 - 4), lm_factor=rows / (rows - 48))


def test_weights_and_absorbed_effects():
    frame = markets()
    stats = fit(TWO_TERMS, frame, vcov="cluster", cluster="region", weights="size", absorb="year").stats
    effects = dummies(frame["id"], frame["year"])
    check_against(stats, by_hand(frame, ["a", "b"], effects, same(frame["region"]), frame["size"]))


def test_statas_factor_enters_the_f_statistics_but_not_the_lm_test():
    frame = markets()
    stats = fit(TWO_TERMS, frame, "pooled", vcov="stata", time_effects=True).stats
    reference = by_hand(frame, ["a", "b"], dummies(frame["year"]), same(frame["id"]))
    check_against(stats, reference, f_factor=48 / 47 * (len(frame) - 1) / (len(frame) - 9 - 4))


def test_the_lm_test_allows_for_absorbed_effects_that_cut_across_the_clusters():
    """Effects by pair and year leave the two units of a pair with the same score, so the pairs are the evidence."""
    frame = markets().eval("pair = id // 2")
    by_unit = fit(ONE_TERM, frame, vcov="stata", absorb="pair:year").stats
    by_pair = fit(ONE_TERM, frame, vcov="cluster", absorb="pair:year", cluster="pair").stats
    close(by_unit["underidentification"], by_pair["underidentification"], 0.01)


def test_j_allows_for_the_effects_that_shrink_its_residuals():
    """With two periods, or with effects by pair and year, two pieces have the same score. J counted both."""
    frame = markets().eval("pair = id // 2")
    by_unit = fit(ONE_TERM, frame, vcov="stata", absorb="pair:year").stats
    by_pair = fit(ONE_TERM, frame, vcov="cluster", absorb="pair:year", cluster="pair").stats
    close(by_unit["j"], by_pair["j"], 0.01)

    two_periods = markets(T=2)
    close(fit(ONE_TERM, two_periods, vcov="robust").stats["j"], fit(ONE_TERM, two_periods, vcov="cluster").stats["j"])


@pytest.mark.parametrize("estimator", ["fd", "between", "re"])
def test_the_other_estimators_test_their_own_transformed_data(estimator):
    frame = markets()
    stats = fit(TWO_TERMS, frame, estimator, vcov="cluster").stats
    units = frame.groupby("id")
    if estimator == "fd":
        rows = units.diff().assign(id=frame["id"]).dropna()
    elif estimator == "between":
        rows = units.mean().reset_index()
    else:
        rows = (frame - stats["theta_max"] * units.transform("mean")).assign(id=frame["id"])
    check_against(stats, by_hand(rows, ["a", "b"], np.ones(len(rows)), same(rows["id"])))


def test_redundant_instruments_count_for_nothing():
    frame = markets().eval("twice = z1 - 2 * z2").eval("exogenous = 3 * w")
    plain = fit(TWO_TERMS, frame, vcov="stata").stats
    padded = fit("y ~ w + [a + b ~ exogenous + z1 + z2 + twice + z3]", frame, vcov="stata").stats
    for name in ("conditional_f", "first_stage_f", "underidentification", "underidentification_df", "j", "j_df"):
        close(padded[name], plain[name])


@pytest.mark.parametrize(("estimator", "vcov"), [("pooled", "cluster"), ("fe", "cluster"), ("pooled", "robust")])
def test_a_dummy_whose_moment_has_no_variance_changes_only_the_sample(estimator, vcov):
    frame = markets()
    frame["outlier"] = (frame.index == 100) * 1.0
    with_dummy = fit("y ~ outlier + w + [a ~ z1 + z2 + z3]", frame, estimator, vcov=vcov).stats
    without_row = fit(ONE_TERM, frame.drop(100), estimator, vcov=vcov).stats
    # The robust variance has the factor rows / (rows - k), which the dummy and its row move a little.
    f_tolerance = 3e-3 if vcov == "robust" else 1e-7
    for name in ("first_stage_f", "effective_f"):
        close(with_dummy[name], without_row[name], f_tolerance)
    for name in ("j", "j_df", "underidentification"):
        close(with_dummy[name], without_row[name], 1e-7)


def test_more_exogenous_terms_than_clusters_leave_j_whole():
    frame = markets(T=20)
    with_dummies = fit(f"{ONE_TERM} + C(year)", frame, vcov="cluster", cluster="region").stats
    with_effects = fit(ONE_TERM, frame, vcov="cluster", cluster="region", time_effects=True).stats
    for name in ("j", "j_df", "first_stage_f"):
        close(with_dummies[name], with_effects[name])


def test_more_instruments_than_clusters_give_no_wald_or_j_statistic():
    frame = markets().eval("half = id % 2")
    stats = fit("y ~ [a ~ z1 + z2 + z3 + w]", frame, vcov="cluster", cluster="half").stats
    assert [stats[name] for name in ("first_stage_f", "j", "underidentification")] == [None] * 3


def test_a_negative_two_way_variance_gives_no_statistic(x64):
    """The scores cancel within each unit and each period, so that only the part that is subtracted is left."""
    rng = np.random.default_rng(0)
    z = rng.choice([-1.0, 1.0], (6, 6))
    chequered = (-1.0) ** np.add.outer(np.arange(6), np.arange(6))
    x = z * (1 + 10 * chequered)
    panel = jp.Panel.from_arrays(x + rng.normal(size=(6, 6)), x, names=["x"], instruments=z)
    options = {"intercept": False, "endogenous": "x", "vcov": "cluster", "cluster": ["unit", "time"]}
    result = run(jp.estimators.pooled, panel, **options)
    assert np.isnan(result.stats["first_stage_f"])
    assert np.isnan(result.fit_stats["effective_f"])
    assert np.isnan(result.fit_stats["underidentification"])


@pytest.mark.parametrize("formula", [ONE_TERM, TWO_TERMS])
def test_strong_instruments_pass_in_silence(formula):
    assert not cautions_of(formula, markets(), vcov="stata")


def test_weak_instruments_are_cautioned():
    [caution] = cautions_of(ONE_TERM, markets(strength=0.05), vcov="stata")
    assert "weak: the effective F is" in caution


def test_terms_that_the_instruments_move_in_step_are_cautioned():
    frame = markets().eval("b = 2 * (z1 + z2) + v")
    assert fit(TWO_TERMS, frame, vcov="stata").stats["first_stage_f"] > 30
    [caution] = cautions_of(TWO_TERMS, frame, vcov="stata")
    assert "least conditional F" in caution


def test_an_instrument_that_varies_in_three_units_is_cautioned_despite_its_f():
    frame = markets(strength=3.0)
    frame["rare"] = frame["z1"] * (frame["id"] < 3)
    assert fit("y ~ [a ~ rare]", frame, vcov="stata").stats["effective_f"] > 10
    [caution] = cautions_of("y ~ [a ~ rare]", frame, vcov="stata")
    assert "may not be identified" in caution


def one_strong_direction(key, n=200, T=4):
    """The first stage has rank 1. Instruments and errors persist within units, and errors are heteroskedastic."""
    draws = jnp.cumsum(jp.random.normal(key, (6, n, T)), axis=-1)
    z = draws[:3]
    errors = draws[3:] * (0.5 + jnp.abs(z[0]))
    x = jnp.stack([z[0] + z[1] + errors[0], 2 * (z[0] + z[1]) + errors[0] + errors[1]], axis=-1)
    panel = jp.Panel.from_arrays(x.sum(-1) + errors[2], x, names=["a", "b"], instruments=jnp.moveaxis(z, 0, -1))
    return panel, {"a": 1.0, "b": 1.0}


def test_kleibergen_and_paap_holds_its_size_where_anderson_does_not():
    def rank_test(panel, vcov):
        stats = jp.estimators.fe(panel, endogenous=["a", "b"], vcov=vcov).fit_stats
        return stats["underidentification_p_value"]

    def p_values(key):
        panel, _ = one_strong_direction(key)
        return rank_test(panel, "stata"), rank_test(panel, "classical")

    with jax.enable_x64(True):
        clustered, classical = run(jax.vmap(p_values), jax.random.split(jax.random.key(0), 2000))
    assert 0.035 < np.mean(clustered < 0.05) < 0.065
    assert np.mean(classical < 0.05) > 0.15


def test_an_estimate_with_several_endogenous_terms_has_a_gradient(x64):
    panel, _ = one_strong_direction(jax.random.key(0), n=30)

    def slope(scale):
        scaled = replace(panel, regressors=scale * panel.regressors)
        return jp.estimators.fe(scaled, endogenous=["a", "b"]).coef[0]

    value, derivative = run(jax.value_and_grad(slope), 1.0)
    close(derivative, -value, 1e-6)


def test_a_study_keeps_its_columns():
    study = jp.simulate(one_strong_direction, ["fe:endogenous=a,b:vcov=cluster"], reps=4)
    summary = study.summary().to_csv()
    assert "first_stage_f" in summary
    assert "conditional_f" not in summary
    assert "underidentification" not in summary
