"""A standard error that the data cannot give is NaN, with its reason, and the others stay."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data import thin_terms
from tests.helpers import close, fit, long_frame, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def frame(n=60, T=8, seed=0):
    rows = long_frame(*static_arrays(n, T, 1, seed))
    return rows.assign(state=rows["id"] % 12, late=rows["year"] > 2003)


@pytest.mark.parametrize(
    ("term", "estimator", "options", "pieces"),
    [
        ("late & (id == 4)", "fe", {"time_effects": True}, "units"),
        ("late & (id < 2)", "fe", {"trend": True, "absorb": "state:year"}, "units"),
        ("late & (id < 2)", "fd", {}, "units"),
        ("late & (state == 3)", "fe", {"cluster": "state", "vcov": "jackknife"}, "clusters by state"),
        ("state < 2", "re", {"cluster": "state"}, "clusters by state"),
        ("(year == 2005) & (id < 30)", "fe", {"time_effects": True, "cluster": ["id", "year"]}, "clusters by year"),
        ("(year == 2005) & (id < 30)", "fe", {"vcov": "driscoll-kraay"}, "periods"),
        ("(year == 2005) & (id == 1)", "pooled", {"vcov": "robust"}, "rows"),
        ("id == 1", "fef", {}, "units"),
    ],
)
def test_a_term_that_one_or_two_clusters_identify(term, estimator, options, pieces):
    rows = frame().eval(f"policy = ({term}) * 1.0")
    with pytest.warns(jp.JaxpanelWarning, match=f"No standard error for policy. Only one or two {pieces}"):
        result = fit("y ~ x1 + policy", rows, estimator, **options)
    assert list(result.missing_se) == ["policy"]
    assert np.isfinite(result.params).all() and result.std_errors["x1"] > 0
    assert result.tidy().set_index("term").loc["policy"].drop("estimate").isna().all()


def test_three_treated_units_and_a_classical_variance_keep_their_errors():
    rows = frame().eval("one = (late & (id == 0)) * 1.0").eval("three = (late & (id < 3)) * 1.0")
    with pytest.warns(jp.JaxpanelWarning, match="weigh most in three: the effective number is 3.3"):
        assert fit("y ~ x1 + three", rows, time_effects=True).std_errors["three"] > 0
    assert fit("y ~ x1 + one", rows, vcov="classical").std_errors["one"] > 0


def test_an_instrument_that_lives_in_one_cluster():
    rows = frame().eval("reform = (late & (state == 0)) * 1.0").eval("x1 = x1 + 3 * reform")
    assert list(fit("y ~ [x1 ~ reform]", rows, cluster="state").missing_se) == ["x1"]


@pytest.mark.parametrize("seed", range(8))
def test_thin_terms_are_those_that_lose_their_rank_without_some_two_clusters(seed, monkeypatch):
    monkeypatch.setattr(thin_terms, "_SCREENED_ROWS", 100 if seed % 2 else 1000)
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(160), 8)
    x = [rng.normal(size=160) * np.isin(unit, rng.choice(20, count, replace=False)) for count in (1, 2, 3, 20)]
    x = x[seed // 2 :]
    found = thin_terms.thin_terms(thin_terms.Design(x, [], [unit, period], None), unit, np.arange(160))
    assert found.tolist() == [True, True, False, False][seed // 2 :]


def test_what_follows_a_fit_knows_which_errors_are_missing():
    result = fit("y ~ x1 + policy", frame().eval("policy = (late & (id == 4)) * 1.0"))
    derived = result.derive(["2 * x1", "x1 + policy"])["std_error"]
    close(derived[0], 2 * result.std_errors["x1"])
    assert np.isnan(derived[1])
    close(result.wald("x1 = 0").p_value, result.p_values["x1"])
    with pytest.raises(jp.InputError, match="no standard error"):
        result.wald("x1 = policy")
    assert result.bootstrap(20).std_errors.isna().tolist() == [False, True]


def two_way_variance(rows):
    x, y = (rows[name] - rows.groupby("id")[name].transform("mean") for name in ("x1", "y"))
    scores = x * (y - x * (x @ y) / (x @ x))
    meats = [(scores.groupby([rows[way] for way in ways]).sum() ** 2).sum() for ways in (["a"], ["b"], ["a", "b"])]
    return (meats[0] + meats[1] - meats[2]) / (x @ x) ** 2


def test_a_two_way_variance_is_the_formulas_or_none():
    signs = set()
    for seed in range(25):
        rows = frame(20, 4, seed).assign(a=lambda rows: rows["id"] % 4, b=lambda rows: rows["year"])
        result = fit("y ~ x1", rows, cluster=["a", "b"], vcov="cluster")
        expected = two_way_variance(rows)
        signs.add(expected > 0)
        if expected > 0:
            close(result.cov.iloc[0, 0], expected)
        else:
            assert "negative" in result.missing_se["x1"] and np.isnan(result.p_values["x1"])
    assert signs == {True, False}


@pytest.mark.parametrize(("estimator", "effects"), [("fe", ["id", "year"]), ("pooled", ["year"])])
def test_the_effective_number_of_clusters_follows_each_clusters_partial_leverage(estimator, effects):
    rows = frame().assign(state=lambda rows: np.sqrt(rows["id"]).astype(int))
    controls = pd.get_dummies(rows[effects].astype(str)).to_numpy(float)
    partialled = rows["x1"] - controls @ np.linalg.lstsq(controls, rows["x1"])[0]
    leverage = (partialled**2).groupby(rows["state"]).sum()
    result = fit("y ~ x1", rows, estimator, time_effects=True, cluster="state")
    close(result.stats["effective_clusters"], len(leverage) / (1 + leverage.var(ddof=0) / leverage.mean() ** 2))


def test_period_effects_have_no_errors_from_clusters_of_periods():
    result = fit("y ~ x1", frame(), "pooled", time_effects=True, cluster="year")
    assert result.time_effects["std_error"].isna().all()


def test_a_thin_term_is_found_beside_a_quartic_in_the_year():
    rows = frame().eval("policy = (late & (id == 4)) * 1.0")
    assert list(fit("y ~ x1 + policy + year + year**2 + year**3 + year**4", rows).missing_se) == ["policy"]


def test_a_term_that_moves_in_one_unit_is_thin_wherever_slopes_come_from_within_units():
    rows = frame().eval("policy = ((id % 2 == 1) | (late & (id == 4))) * 1.0").eval("z = id % 7")
    assert list(fit("y ~ x1 + policy + z", rows, "fef").missing_se) == ["policy"]


def test_neither_bootstrap_brings_back_the_error_of_a_thin_term():
    rows = frame().eval("policy = (late & (id == 4)) * 1.0")
    assert list(fit("y ~ x1 + policy", rows, vcov="classical").bootstrap(20).missing_se) == ["policy"]
    stats = fit("y ~ x1 + policy", rows, wild=99).stats
    assert stats["wild[policy]_p_value"] is None and stats["wild[x1]_p_value"] is not None


def test_a_resample_does_not_fail_for_a_standard_error_of_its_own():
    rows = frame().eval("policy = (late & (id < 3)) * 1.0")
    plain, jackknifed = (fit("y ~ x1 + policy", rows, vcov=vcov).bootstrap(30) for vcov in ("stata", "jackknife"))
    close(jackknifed.cov, plain.cov)


def test_a_joint_test_warns_if_its_terms_rest_on_few_clusters(recwarn):
    rows = frame().eval("x2 = x1 % 1").eval("a = (late & (id < 5)) * 1.0").eval("b = ((year == 2001) & (id < 5)) * 1.0")
    result = fit("y ~ x1 + x2 + a + b", rows, vcov="jackknife")
    result.wald("x1 = x2 = 0")
    assert not recwarn.list
    with pytest.warns(jp.JaxpanelWarning, match="2 restrictions on terms that have as few as"):
        result.wald("a = b = 0")


@pytest.mark.parametrize("vcov", ["stata", "robust"])
def test_between_has_no_error_for_a_term_whose_mean_stands_out_in_one_unit(vcov):
    # Every unit is late in half of its rows, but for the one that lacks a row.
    rows = frame().eval("late = late * 1.0").drop(index=0)
    assert list(fit("y ~ x1 + late", rows, "between", vcov=vcov).missing_se) == ["const", "late"]
    rows = frame().eval("policy = (late & (id == 4)) * 1.0")
    assert list(fit("y ~ x1 + policy", rows, "between", vcov=vcov).missing_se) == ["policy"]


@pytest.mark.parametrize(
    "estimator", [jp.bootstrap("fe:time_effects=true", 39), lambda panel: jp.estimators.fe(panel, time_effects=True)]
)
def test_a_wrapped_estimator_is_checked_with_its_own_effects(estimator):
    rows = frame().eval("policy = (late & (id != 4)) * 1.0")
    assert list(fit("y ~ x1 + policy", rows, estimator).missing_se) == ["policy"]


def test_a_users_own_variance_is_left_alone():
    def own(panel):
        return jp.Estimate(jp.estimators.fe(panel).coef, np.eye(2))

    rows = frame().eval("policy = (late & (id == 4)) * 1.0")
    close(fit("y ~ x1 + policy", rows, own).std_errors, 1)


@pytest.mark.parametrize("by_row", [False, True])
def test_a_screen_on_whole_units_passes_over_no_thin_term(by_row, monkeypatch):
    monkeypatch.setattr(thin_terms, "_SCREENED_ROWS", 60)
    unit, rows = np.arange(4000) // 4, np.arange(4000)
    clusters = rows if by_row else unit
    common, rare = np.random.default_rng(0).normal(size=4000), (rows == 1) * 1.0
    assert thin_terms._passes_a_screen(thin_terms.Design([common], [], [unit], None), clusters, rows)
    found = thin_terms.thin_terms(thin_terms.Design([common, rare], [], [unit], None), clusters, rows)
    assert found.tolist() == [False, True]
