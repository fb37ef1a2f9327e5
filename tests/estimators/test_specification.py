"""The tests that choose among estimators: equal slopes, and serial correlation."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxpanel as jp
from tests.helpers import close, fit, long_frame, outside_file, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FRAME = long_frame(*static_arrays(50, 8, 2), random_mask(50, 8, 0.3))


def test_equal_slopes_matches_numpy():
    groups = [own[["y", "x1", "x2"]].to_numpy() for _, own in FRAME.groupby("id") if len(own) > 3]
    units = [(own - own.mean(0))[:, [0]].ravel() for own in groups], [(own - own.mean(0))[:, 1:] for own in groups]
    pooled = np.linalg.lstsq(np.vstack(units[1]), np.concatenate(units[0]))[0]
    scales = [np.sqrt(((y - x @ pooled) ** 2).sum() / (len(y) - 1)) for y, x in zip(*units, strict=True)]
    ys, xs = ([values / scale for values, scale in zip(side, scales, strict=True)] for side in units)
    weighted = np.linalg.lstsq(np.vstack(xs), np.concatenate(ys))[0]
    d = np.array([((x @ (np.linalg.lstsq(x, y)[0] - weighted)) ** 2).sum() for y, x in zip(ys, xs, strict=True)])
    T = np.array([len(y) for y in ys])
    expected = ((d - 2) / np.sqrt(4 * (T - 3) / (T + 1))).sum() / np.sqrt(len(T))
    close(fit("y ~ x1 + x2", FRAME, "pesaran-yamagata").stats["statistic"], expected)


def test_serial_correlation_matches_its_two_regressions():
    changes = FRAME.set_index(["id", "year"]).unstack().stack(future_stack=True).groupby("id").diff()
    changes["e"] = smf.ols("y ~ 0 + x1 + x2", changes).fit().resid
    pairs = changes.assign(before=changes.groupby("id")["e"].shift()).dropna().reset_index()
    second = smf.ols("e ~ 0 + before", pairs).fit(cov_type="cluster", cov_kwds={"groups": pairs["id"]}, use_t=True)
    expected, result = second.f_test("before = -0.5"), fit("y ~ x1 + x2", FRAME, "wooldridge")
    close([result.stats["statistic"], result.stats["p_value"]], [expected.fvalue, expected.pvalue])


def test_drukkers_figure():
    formula = "ln_wage ~ age + age^2 + ttl_exp + tenure + tenure^2 + south"
    result = jp.fit(
        formula, outside_file("data/as_saved/nlswork.dta"), unit="idcode", time="year", estimator="wooldridge"
    )
    assert (round(result.stats["statistic"], 3), result.stats["df_denominator"]) == (88.485, 1472)


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.slow
def test_size_and_power(time_effects):
    mask = random_mask(200, 10, 0.1)

    def design(key, *, spread: float, memory: float):
        draws, own = jp.random.normal(key, (2, 200, 11)), jp.random.normal(jp.random.fold_in(key, 1), (3, 200, 1))
        x, errors = own[0] + draws[0, :, 1:], jnp.exp(own[1] / 2) * (draws[1, :, 1:] + memory * draws[1, :, :-1])
        y = own[0] + (1 + spread * own[2]) * x + errors + time_effects * np.sin(np.arange(10))
        return jp.Panel.from_arrays(y, x, mask=mask), None

    cells = [{"spread": 0, "memory": 0}, {"spread": 0.3, "memory": 0}, {"spread": 0, "memory": 0.3}]
    tests = [f"{name}:time_effects={time_effects}" for name in ("pesaran-yamagata", "wooldridge")]
    rates = jp.simulate(design, tests, cells, 1500).summary().query("statistic == 'rejection'")["value"].to_numpy()
    # With variances this unequal, Wooldridge's test rejects 7% of the time at this n.
    assert 0.03 < rates[0] < 0.075 and 0.03 < rates[1] < 0.09 and rates[2] > 0.9 and rates[5] > 0.9
