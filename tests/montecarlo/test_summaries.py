"""What a summary says of the draws, the bootstrap in a replication, and the search over a setting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpanel as jp
from jaxpanel.inference.p_values import f_p_value
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")


def design(key, *, n: int = 5, shift: float = 0.0):
    return shift + jp.random.normal(key, (n,)), {"mean": shift}


def average(values):
    return jp.Estimate(values.mean(), values.var(ddof=1) / len(values))


def several(values, *, settings):
    return {
        "mean": average(values),
        "range": jp.Estimate(values[0], interval=(values.min(), values.max())),
        "known": jp.Estimate(values.mean() - settings["shift"], 1 / settings["n"], ok=values[1] < 2),
        "one-sided": jp.Estimate(values[0], interval=(-jnp.inf, values[0])),
    }


@pytest.fixture(scope="module")
def study():
    return jp.simulate(design, {"e": several}, {"shift": [0, 0.1 * 3]}, reps=8000)


def figures(study, **options):
    return study.summary(**options).set_index(["estimator", "statistic"]).sort_index()[["value", "mcse"]]


def agrees(figure, expected):
    return abs(figure["value"] - expected) < 4 * figure["mcse"]


def test_an_estimators_own_interval_sets_coverage_length_and_power(study):
    found = figures(study, where={"shift": 0.3}, null={"shift": 0})
    assert agrees(found.loc["e: range", "coverage"], 1 - 2 / 2**5) and agrees(found.loc["e: range", "length"], 2.32593)
    assert agrees(found.loc["e: range", "power"], stats.norm.cdf(0.3) ** 5 + stats.norm.sf(0.3) ** 5)
    assert agrees(found.loc["e: one-sided", "coverage"], 0.5)
    assert found.loc["e: one-sided"].loc[["length", "median_length"], "value"].tolist() == [np.inf] * 2
    close(found.loc["e: known", "length"]["value"], 2 * 1.959964 / 5**0.5, 1e-6)
    assert agrees(found.loc["e: known", "mean"], -stats.norm.pdf(1.7) / stats.norm.cdf(1.7) / 5)
    own = study.draws(shift=0.3).query("estimator == 'e: range'")
    assert own["estimate"].between(own["conf_low"], own["conf_high"]).all()


def test_an_own_interval_is_judged_at_no_other_level(study):
    with pytest.warns(jp.JaxpanelWarning, match="is its own, at the level 0.05.*level=0.05"):
        found = figures(study, level=0.1, where={"shift": 0.3}, null={"shift": 0}, versus="e: range")["value"]
        curve = study.power_curve([0.5], 0.1, estimators="e: range")
    assert found["e: range"][["size", "coverage", "length", "median_length", "power"]].isna().all()
    assert found["e: mean"][["size_diff", "length_diff"]].isna().all() and curve["value"].isna().all()
    assert found["e: mean"][["size", "power", "bias_diff"]].notna().all()


def test_a_bootstraps_level_is_stored_and_a_search_keeps_to_it(tmp_path):
    resampled = jp.bootstrap(average, 19, level=0.1)
    jp.simulate(design, [resampled], [{"shift": 0.0}], 20, out=tmp_path)
    assert figures(jp.load(tmp_path), level=0.1).xs("coverage", level=1)["value"].item() > 0.5
    with pytest.raises(jp.InputError, match="Ask for level=0.1"):
        jp.search(design, resampled, "shift", (0, 2), reps=20)


def test_further_statistics_and_their_errors(study):
    custom = {"own": lambda draws: ((draws.estimate - draws.truth) ** 2).mean()}
    found = figures(study, where={"shift": 0.3}, quantiles=[0.1], custom=custom, estimators="e: mean").loc["e: mean"]
    law = stats.norm(0.3, 5**-0.5)
    assert agrees(found.loc["mse"], 0.2) and agrees(found.loc["median"], 0.3) and agrees(found.loc["q10"], law.ppf(0.1))
    close(found.loc["q10", "mcse"], (0.09 / 8000) ** 0.5 / law.pdf(law.ppf(0.1)), 0.25)
    close(found.loc["own", "value"], found.loc["mse", "value"])
    close(found.loc["own", "mcse"], found.loc["mse", "mcse"], 0.2)


def test_paired_differences_use_the_replications_that_both_have(study):
    custom = {"own": lambda draws: (draws.estimate**2).mean() ** 0.5}
    found = figures(study, where={"shift": 0}, versus="e: known", custom=custom, estimators=["e: range"]).loc[
        "e: range"
    ]
    wide = study.draws(shift=0).pivot(index="rep", columns="estimator", values="estimate").dropna()
    gaps = wide["e: range"] - wide["e: known"]
    close(found.loc["bias_diff"], [gaps.mean(), gaps.sem()])
    close(found.loc["rmse_diff", "value"], found.loc["own_diff", "value"])
    close(found.loc["rmse_diff", "mcse"], found.loc["own_diff", "mcse"], 0.2)


def test_edge_cases_of_tests_flags_and_names():
    def sometimes_true(key, *, shift: float = 0.0):
        values = jp.random.normal(key, (20,))
        return values.at[0].add(shift), {"b": jnp.where(values[1] > 0, 0, jnp.nan)}

    def odd(z):
        return {
            "exact": jp.Test(z[0], (1 + (z[1:] >= z[0]).sum()) / 20),
            "underflow": jp.Test(400 * z[0] ** 2, jnp.exp(-4000 * z[0] ** 2)),
            "improper": jp.Test(z[0], z[2]),
            "unsure": jp.Estimate(0.0, ok=jnp.sqrt(z[2]), faults={"Never.": False}),
            "reversed": jp.Estimate(0.0, interval=(z[2], 0.0)),
            "far": jp.Estimate(9.0, 1.0, stats={"bias": 5.0, "mse": 7.0}),
        }

    study = jp.simulate(sometimes_true, {"e": odd}, {"shift": [0, 2.8]}, 8000)
    null, far = (figures(study, where={"shift": shift}, null={"shift": 0}) for shift in (0, 2.8))
    assert agrees(null.loc["e: exact", "rejection"], 0.05) and agrees(
        far.loc["e: underflow", "size_adjusted_power"], 0.8
    )
    shares = null.xs("failed", level=1)["value"] / 8000
    close(shares[["e: improper", "e: unsure", "e: reversed"]], [1 - 0.3413, 0.5, 0.5], 0.05)
    assert "not between 0 and 1" in study.failures()["reason"][0]
    own = null.loc["e: far", "value"]
    assert own[["coverage", "bias", "stat_bias", "stat_mse", "mse"]].tolist() == [0, 9, 5, 7, 81]
    close(own["truth_undefined"], 4000, 0.05)
    table = study.table(statistics=["bias", "truth_undefined"], scale=100, where={"shift": 0}, estimators="e: far")
    assert table.body[0][-2:] == ["900.000", f"{own['truth_undefined']:,.0f}"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"versus": "fe"}, "Unknown estimator in versus"),
        ({"estimators": ["e: rang"]}, "Did you mean 'e: range'"),
        ({"where": {"shift": [0, 5]}}, "no cell with shift=5"),
        ({"quantiles": [5]}, "between 0 and 1"),
        ({"custom": {"bias": len}}, "another name"),
        ({"custom": {"mine": lambda draws: draws["t"]}}, "'mine' failed on 'e: mean': KeyError.*columns estimate, se"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(jp.InputError, match=message):
        study.summary(**options)


@pytest.mark.long
def test_bootstrap_intervals_cover():
    def skewed(key):
        return jp.random.exponential(key, (20,)), {"mean": 1.0}

    kinds = {kind: jp.bootstrap(average, interval=kind) for kind in ("percentile", "basic", "t")}
    study = jp.simulate(skewed, {"plain": average, **kinds}, reps=4000)
    coverage = figures(study).xs("coverage", level=1)["value"]
    # As Hall (1992) shows, only the studentised interval allows for the skew.
    assert 0.86 < coverage["basic"] < coverage["percentile"] < 0.92 and 0.93 < coverage["t"] < 0.96
    variance = (study.draws().set_index("estimator")["se"] ** 2).groupby(level=0).mean()
    close(variance["t"], variance["plain"] * 19 / 20, 0.01)


@pytest.mark.long
def test_the_bootstrap_keeps_a_panels_units_whole_and_counts_failed_resamples():
    def panels(key):
        x, effect, noise = (jp.random.normal(own, (100, 4)) for own in jp.random.split(key, 3))
        y = x * (1 + effect[:, :1]) + noise
        return jp.Panel.from_arrays(y, x, names=["x"], extras=y.sum(1)), {"x": 1.0}

    def aligned(panel):
        return jp.Estimate(jnp.abs(panel.extras - panel.y.sum(1)).max(), ok=panel.y[0, 0] < panel.y[:, 0].max())

    found = figures(jp.simulate(panels, {"fe": "fe", "b": jp.bootstrap("fe"), "a": jp.bootstrap(aligned)}, reps=300))[
        "value"
    ]
    close(found["b", "mean_se"], found["fe", "mean_se"], 0.03)
    assert found["b", "bias"] == pytest.approx(found["fe", "bias"]) and found["a", "mean_se"] < 1e-12
    assert 1 < found["a", "failed_resamples"] < 6 and found["b", "failed_resamples"] == 0


def t_test(values):
    statistic = values.mean() ** 2 / average(values).cov
    return jp.Test(statistic, f_p_value(statistic, 1, len(values) - 1))


def exact_power(n, shift):
    return stats.ncf.sf(stats.f.ppf(0.95, 1, n - 1), 1, n - 1, n * shift**2)


@pytest.mark.long
def test_a_search_finds_the_n_of_a_t_tests_power():
    found = jp.search(design, t_test, "n", (10, 1000), settings={"shift": 0.25})
    exact = optimize.brentq(lambda n: exact_power(n, 0.25) - 0.8, 10, 1000)
    assert isinstance(found.value, int) and abs(found.value - np.ceil(exact)) < 2 * found.mcse < 6
    assert f"n = {found.value}" in str(found) and len(found.trials) < 12


@pytest.mark.long
def test_a_searchs_stated_error_is_its_spread_over_seeds():
    exact = optimize.brentq(lambda shift: exact_power(20, shift) - 0.8, 0.1, 2)
    runs = [jp.search(design, t_test, "shift", (0, 2), settings={"n": 20}, reps=2000, seed=2 * s) for s in range(40)]
    errors = np.array([(found.value - exact) / found.mcse for found in runs])
    assert abs(errors.mean()) < 0.5 and 0.7 < errors.std() < 1.35


@pytest.mark.long
def test_a_search_for_a_precision_and_one_that_cannot_succeed():
    found = jp.search(design, average, "n", (5, 500), statistic="rmse", target=0.1)
    assert abs(found.value - 100) < 3 * found.mcse < 10
    with pytest.raises(jp.InputError, match=r"not between the limits: power is 0\.\d+ at shift=0, and .* Widen"):
        jp.search(design, average, "shift", (0, 0.1))


def test_blocks_for_designs(x64):
    key, rho = jax.random.key(0), np.linspace(0, 0.8, 20000)
    shocks = np.asarray(jp.random.normal(key, (20000, 6)))
    path = np.asarray(jp.designs.autoregression(rho, shocks, 2.0))
    close(path - rho[:, None] * np.c_[np.full(20000, 2), path[:, :-1]], shocks)
    close(np.var(np.asarray(jp.designs.autoregression(0.6, shocks, "stationary")), 0), [1 / 0.64] * 6, 0.04)

    common, factors, loadings = jp.designs.factor_structure(key, 500, 4000, 2, rho=[0, 0.7], loading_mean=1)
    close(common, loadings @ factors.T)
    close([factors.var(0), (factors[1:] * factors[:-1]).mean(0), loadings.mean(0)], [[1, 1], [0, 0.7], [1, 1]], 0, 0.15)

    mask = np.asarray(jp.designs.observed(key, 20000, 4, late=0.4, early=rho > 0.4, gaps=0.1))
    close(
        [mask[:10000].mean(0), mask[10000:].mean(0)],
        0.9 * np.array([[0.7, 0.9, 1, 1], [0.7, 0.9, 0.75, 0.25]]),
        0,
        0.02,
    )
    with pytest.raises(jp.InputError, match="one entry for each unit"):
        jp.designs.autoregression(np.zeros(6), shocks)
