"""With no option set, a 5% test rejects about 5% of the time, also where the older form, still an option, does not."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from tests.helpers import close, fit, long_frame, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def design(key, *, n: int, T: int, slope: float = 1.0, cycle: float = 0.0, wander: bool = False):
    x, errors = jp.random.normal(key, (2, n, T))
    if wander:
        x, errors = x.cumsum(1), errors.cumsum(1) * jnp.abs(x[:, :1])
    x += cycle * jnp.sin(jnp.arange(T))
    return jp.Panel.from_arrays(slope * x + errors, x, names=["x"], columns={"trio": np.arange(n) // 3}), {"x": slope}


@pytest.mark.parametrize(
    ("settings", "default", "older"),
    [
        ({"n": 8, "T": 10}, "fe", "vcov=cluster:distribution=normal"),
        ({"n": 8, "T": 10}, "fd", "vcov=cluster:distribution=normal"),
        ({"n": 150, "T": 4}, "fe:absorb=trio:time", "vcov=cluster"),
        ({"n": 6, "T": 15}, "mg", "distribution=normal"),
        ({"n": 500, "T": 2, "slope": 8.0}, "tmg", "variance=joint"),
        ({"n": 3000, "T": 2, "cycle": 2.0}, "hausman-tmg:time_effects=true", "variance=joint"),
        ({"n": 200, "T": 8, "wander": True}, "hausman", "vcov=classical"),
    ],
)
def test_the_default_holds_its_size_where_the_older_form_does_not(settings, default, older):
    summary = jp.simulate(design, [default, f"{default}:{older}"], settings, reps=4000).summary()
    by_default, by_older = summary.query("statistic in ('size', 'rejection')")["value"]
    assert 0.03 < by_default < 0.08
    assert not 0.03 < by_older < 0.08


@pytest.mark.parametrize("name", ["pooled", "between", "re", "mg", "gp", "cce-pooled", "hpj", "iv-b"])
def test_intervals_use_t_on_the_units_less_one(name):
    result = fit("y ~ x1", long_frame(*static_arrays(12, 9, 1)), name)
    reach = result.conf_int()["upper"] - result.params
    units = len(result.unit_estimates().query("weight > 0")) if name == "gp" else 12
    close(reach / result.std_errors, stats.t.ppf(0.975, units - 1))


def test_a_users_estimator_gets_t_if_it_has_degrees_of_freedom():
    def mean(panel, df=None):
        return jp.Estimate(panel.y.mean(), 1.0, names=["mean"], df=df)

    def both(panel):
        return {"with": mean(panel, 3), "without": mean(panel)}

    estimators = {"both": both, "normal": partial(mean, df=3, distribution="normal")}
    summary = jp.simulate(design, estimators, {"n": 5, "T": 2}, reps=3).summary()
    lengths = summary.query("statistic == 'length'").set_index("estimator")["value"]
    close(lengths[["both: with", "both: without", "normal"]] / 2, [stats.t.ppf(0.975, 3), 1.959964, 1.959964], 1e-6)


def test_the_clustered_hausman_test_is_hotellings():
    rows = long_frame(*static_arrays(15, 6, 2))
    result = fit("y ~ x1 + x2", rows, "hausman")
    close(result.stats["p_value"], stats.f.sf(result.stats["statistic"] * 13 / (2 * 14), 2, 13))


def test_tmgs_variance_is_the_spread_of_the_weighted_gaps():
    y, x = static_arrays(200, 2, 1)
    slopes, moves = np.diff(y)[:, 0] / np.diff(x[..., 0])[:, 0], np.diff(x[..., 0])[:, 0] ** 2
    weights = np.minimum(1, moves / (moves.mean() * 200 ** (-1 / 3)))
    gaps = weights * (slopes - np.average(slopes, weights=weights)) / weights.sum()
    close(fit("y ~ x1", long_frame(y, x), "tmg").cov.iloc[0, 0], gaps @ gaps * 200 / 199)


@pytest.mark.parametrize("term", ["year", "C(year)", "policy"])
def test_the_hausman_test_is_not_swayed_by_means_that_differ_in_a_few_units(term):
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(100):
        x, errors = rng.normal(size=(2, 60, 5)) + rng.normal(size=(2, 60, 1))
        rows = long_frame(x + errors, x[..., None]).drop([4, 11, 23]).eval("policy = ((id == 9) & (year > 2002)) * 1.0")
        stats = fit(f"y ~ x1 + {term}", rows, "hausman").stats
        assert stats["df"] == 1
        p_values.append(stats["p_value"])
    assert np.mean(np.array(p_values) < 0.05) < 0.12
