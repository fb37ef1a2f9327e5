import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.sandbox.regression.gmm import GMM

import jaxpanel as jp
from tests.helpers import close, run

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

MACRO = jp.example("us_macro").eval("c = consumption / population")
COLUMNS = {
    "growth": "lead(c) / c",
    "gross": "(1 + bill_rate / 400) * cpi / lead(cpi)",
    "past_growth": "100 * (c / lag(c) - 1)",
    "past_return": "100 * ((1 + lag(bill_rate) / 400) * lag(cpi) / cpi - 1)",
}


def euler(theta, data):
    error = theta["beta"] * data["growth"] ** -theta["gamma"] * data["gross"] - 1
    return jnp.stack([error, error * data["past_growth"], error * data["past_return"]], axis=1)


def euler_by_hand():
    growth = (MACRO["c"].shift(-1) / MACRO["c"]).to_numpy()
    gross = ((1 + MACRO["bill_rate"] / 400) * MACRO["cpi"] / MACRO["cpi"].shift(-1)).to_numpy()
    z = np.column_stack([np.ones(len(growth) - 2), 100 * (growth[:-2] - 1), 100 * (gross[:-2] - 1)])
    return lambda theta: (theta[0] * growth[1:-1] ** -theta[1] * gross[1:-1] - 1)[:, None] * z


class Statsmodels(GMM):
    def momcond(self, params):
        return euler_by_hand()(params)

    def fitgmm(self, start, weights=None, **ignored):
        """Its own objective; its default optimisers stop short of six digits."""
        root = np.linalg.cholesky(weights).T
        return optimize.least_squares(
            lambda p: root @ self.momcond_mean(p), start, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15, x_scale="jac"
        ).x


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"maxiter": 2, "wargs": {"centered": False}}),
        (
            {"method": "iterated", "lags": 4},
            {"maxiter": 60, "weights_method": "hac", "wargs": {"maxlag": 4, "centered": False}},
        ),
    ],
)
def test_euler_equation_matches_statsmodels(ours, theirs):
    result = jp.fit_gmm(
        euler, MACRO, {"beta": 0.99, "gamma": 2.0}, time="quarter", columns=COLUMNS, windmeijer=False, **ours
    )
    model = Statsmodels(np.zeros(201), np.zeros((201, 2)), np.zeros((201, 3)), k_moms=3, k_params=2)
    expected = model.fit(np.array([0.99, 2.0]), inv_weights=np.eye(3), **theirs)
    close(result.params, expected.params, 1e-6)
    close(result.stats["j"], expected.jtest()[0], 1e-6)
    close(result.std_errors, expected.bse, 1e-6)
    assert (result.n_obs, result.stats["rows_dropped"], result.stats["j_df"]) == (201, 2, 1)


def test_continuously_updated_matches_a_direct_search():
    rows = euler_by_hand()

    def whitened(theta):
        return np.linalg.solve(np.linalg.cholesky(rows(theta).T @ rows(theta)), rows(theta).sum(0))

    result = jp.fit_gmm(euler, MACRO, {"beta": 0.99, "gamma": 2.0}, time="quarter", columns=COLUMNS, method="cue")
    expected = optimize.least_squares(
        whitened, [1.0, 1.0], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15, x_scale="jac"
    )
    close(result.params, expected.x, 1e-5)
    close(result.stats["j"], 2 * expected.cost, 1e-8)


def solve(moments, data, start, **options):
    return run(lambda data: jp.gmm.solve(moments, data, start, **options), data)


def linear_moments(theta, data):
    y, x, z = data
    return z * (y - x @ theta)[:, None]


def linear_data(seed=0, n=300):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 4))
    x = z[:, :2] + z[:, 2:] + rng.normal(size=(n, 2))
    return x @ [1.0, -2.0] + rng.normal(size=n) * (1 + z[:, 0] ** 2), x, z


def test_one_step_and_clustered_two_step_have_their_closed_forms(x64):
    y, x, z = data = linear_data()
    clusters = 1000 - np.arange(300) % 40 * 7

    def step(weight):
        gain = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)
        scores = pd.DataFrame(linear_moments(gain @ z.T @ y, data)).groupby(clusters).sum().to_numpy()
        return gain @ z.T @ y, gain, scores.T @ scores

    coef, gain, meat = step(weight := np.linalg.inv(z.T @ z))
    one = solve(linear_moments, data, [0, 0], method="one_step", initial_weight=weight, clusters=clusters)
    close(one.coef, coef)
    close(one.cov, gain @ meat @ gain.T)
    two = solve(linear_moments, data, [0, 0], initial_weight=weight, clusters=clusters)
    close(two.coef, step(np.linalg.inv(meat))[0])
    close(two.stats["j"], one.stats["j"])
    centred = solve(linear_moments, data, [0, 0], initial_weight=weight, center=True)
    close(centred.coef, step(np.linalg.inv(np.cov(linear_moments(coef, data).T)))[0])


def test_redundant_moments_change_nothing_under_jit_and_vmap(x64):
    samples = jax.tree.map(lambda *arrays: np.stack(arrays), *(linear_data(seed) for seed in range(3)))

    def repeating(data, repeat):
        y, x, z = data
        return jp.gmm.solve(linear_moments, (y, x, z[:, np.r_[0:4, 0:repeat]]), jnp.zeros(2), method="iterated")

    batch, single = (
        jax.jit(jax.vmap(lambda data: repeating(data, 2)))(samples),
        jax.jit(repeating, static_argnums=1)(linear_data(1), 0),
    )
    assert batch.ok.all() and (batch.stats["j_df"] == 2).all()
    close(batch.coef[1], single.coef, 1e-7)
    close(batch.cov[1], single.cov, 1e-7)


def test_hac_pairs_rows_by_unit_and_calendar():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": np.repeat([0, 1, 2], 20), "t": np.tile(np.arange(20), 3), "v": rng.normal(size=60)}
    ).sample(45, random_state=0)
    result = jp.fit_gmm(lambda theta, data: data["v"] - theta.mean, frame, {"mean": 0.0}, unit="id", time="t", lags=3)
    e, t, unit = (frame["v"] - frame["v"].mean()).to_numpy(), frame["t"].to_numpy(), frame["id"].to_numpy()
    weights = np.maximum(1 - np.abs(t[:, None] - t) / 4, 0) * (unit[:, None] == unit)
    close(result.std_errors, [np.sqrt(e @ weights @ e) / 45])


NOISE = np.linspace(-1, 1, 21)


@pytest.mark.parametrize(
    ("moments", "start", "options"),
    [
        (lambda theta, e: theta**2 - 1 + e, 0.0, {}),  # a maximum, where the gradient is zero
        (lambda theta, e: jnp.exp(-theta) + e, 0.0, {}),  # the infimum is at infinity
        (lambda theta, e: jnp.stack([theta.sum() + e, theta.sum() + e**3], 1), [1.0, 1.0], {}),  # a flat valley
        (lambda theta, e: jnp.log(theta) + e, -1.0, {}),
        (lambda theta, e: jnp.exp(theta) - 2 + e, 30.0, {"max_iterations": 2}),
    ],
)
def test_the_flag_is_false_away_from_a_minimum(x64, moments, start, options):
    result = solve(moments, NOISE, start, **options)
    assert not result.ok and not result.stats["converged"]


def test_multistart_and_bounds(x64):
    def two_wells(theta, e):
        return jnp.stack([theta[0] ** 2 - 4 + e, 0.3 * (theta[0] - 2) + e**3], 1)

    options = {"method": "one_step"}
    assert solve(two_wells, NOISE, [-2.0], **options).coef[0] < 0
    close(solve(two_wells, NOISE, [-2.0], starts=10, **options).coef, [2.0])
    bounded = solve(two_wells, NOISE, {"a": 0.5}, bounds={"a": (0, 1.5)}, **options)
    assert (bounded.coef[0], bounded.stats["at_bound"], bounded.ok) == (1.5, 1, True)


def test_wald_of_text_and_of_a_function(x64):
    estimate = jp.Estimate(np.array([2.0, 3.0]), np.array([[0.5, 0.1], [0.1, 0.2]]), names=["a", "lag(y, 2)"])
    close(jp.gmm.wald(estimate, "a - lag(y, 2)/2 = 0.1").statistic, 0.4**2 / (0.5 - 0.1 + 0.05))
    close(jp.gmm.wald(estimate, lambda b: b["a"] * b[1] - 5).statistic, 1 / (9 * 0.5 + 12 * 0.1 + 4 * 0.2))
    with pytest.raises(jp.InputError, match="linear equation"):
        jp.gmm.wald(estimate, "a * a = 1")


def test_a_direct_call_computes_in_float64_and_leaves_the_setting_alone():
    values = 1e9 + np.random.default_rng(0).normal(size=50)
    result = jp.gmm.solve(lambda theta, rows: rows - theta.mean, values, {"mean": 1e9})
    close(result.coef - 1e9, [np.mean(values - 1e9)], 0, 1e-6)
    close(result.se, [values.std() / 50**0.5], 1e-5)
    close(jp.gmm.wald(result, "mean = 1e9").statistic, np.mean(values - 1e9) ** 2 / result.cov[0, 0], 1e-4)
    assert not jax.config.values["jax_enable_x64"]


def test_under_a_trace_the_callers_type_is_kept_even_if_no_argument_is_traced():
    def mean(values):
        return jp.gmm.solve(lambda theta, _: values - theta, None, [0.0]).coef

    assert jax.eval_shape(mean, np.ones(50, np.float32)).dtype == np.float32


def test_a_gmm_estimator_drops_into_a_study():
    def design(key, *, n: int = 400):
        z = jp.random.normal(key, (n,))
        return (jnp.exp(0.5 * z) * jp.random.exponential(key, (n,)), z), {"b": 0.5}

    def moments(theta, data):
        y, z = data
        return (y * jnp.exp(-theta["b"] * z) - 1)[:, None] * jnp.stack([z, jnp.ones_like(z)], 1)

    summary = jp.simulate(design, {"gmm": lambda data: jp.gmm.solve(moments, data, {"b": 0.0})}, reps=600).summary()
    figures = summary.set_index("statistic")["value"]
    assert figures["failed"] == 0 and abs(figures["bias"]) < 0.01
    assert 0.02 < figures["size"] < 0.09 and 0.02 < figures["j_rejection"] < 0.09


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda theta, data: (data["c"] - theta[0]).mean(), {}, r"must be \(n, q\)"),
        (lambda theta, data: data["consumptoin"] - theta[0], {}, "Did you mean 'consumption'"),
        (lambda theta, data: data["c"] - theta["b"], {}, "Unknown parameter 'b'"),
        (lambda theta, data: data["c"] - theta[0], {"method": "twostep"}, "Did you mean 'two_step'"),
        (lambda theta, data: data["c"] - 0 * theta[0], {}, "do not identify"),
    ],
)
def test_refusals(moments, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit_gmm(moments, MACRO, {"a": 1.0}, **options)


Y, X, Z = linear_data(n=120)
ROWS = {"y": Y, "x": X[:, 0], "z": Z, "firm": np.arange(120) // 20}
WIDE = {"y": Y.reshape(6, 20), "x": X[:, 0].reshape(6, 20), "trend": np.arange(20.0)}
DUMMIES = np.eye(6)[ROWS["firm"]]


def errors(theta, data):
    return data["y"] - theta[0] * data["x"]


def by_row(theta, data):
    return data["z"] * errors(theta, data)[:, None]


AVERAGED = {
    "a mean": (lambda t, d: by_row(t, d).mean(0), ROWS),
    "one row": (lambda t, d: by_row(t, d).mean(0, keepdims=True), ROWS),
    "a number": (lambda t, d: errors(t, d).mean(), ROWS),
    "a column": (lambda t, d: d["z"].T @ errors(t, d)[:, None], ROWS),
    "jitted, less targets": (jax.jit(lambda t, d: by_row(t, d).sum(0) - np.arange(4.0)), ROWS),
    "with a lag": (lambda t, d: jnp.array([errors(t, d).var(), errors(t, d)[1:] @ errors(t, d)[:-1]]), ROWS),
    "by NumPy": (lambda t, d: d["z"].T @ d["y"] - d["z"].T @ d["x"] * t[0], ROWS),
    "of held data": (lambda t, _: Z.T @ errors(t, ROWS), None),
    "of a panel": (lambda t, p: (p.y - t[0] * p.x[..., 0]).mean(0), jp.Panel.from_arrays(Z, Z**2)),
}
BY_OBSERVATION = {
    "centred and lagged": (lambda t, d: (errors(t, d) - errors(t, d).mean())[1:], ROWS),
    "a few rows": (lambda t, d: errors(t, d)[:9] - d["y"].mean(), ROWS),
    "reshaped": (lambda t, d: errors(t, d).reshape(6, 20).sum(1), ROWS),
    "segments": (lambda t, d: jax.ops.segment_sum(errors(t, d), d["firm"], 6), ROWS),
    "one hot": (lambda t, d: errors(t, d) @ jax.nn.one_hot(d["firm"], 6), ROWS),
    "dummies": (lambda t, d: DUMMIES.T @ errors(t, d), ROWS),
    "long units": (lambda t, d: (errors(t, d) * d["trend"]).mean(1), WIDE),
    "held units": (lambda t, _: errors(t, WIDE) @ WIDE["trend"], None),
    "simulated": (lambda t, d: d["y"] - jnp.exp(t[0] * d["draws"]).mean(0), {"y": Y, "draws": np.ones((500, 120))}),
    "a long panel": (lambda t, p: (p.y - t[0]).sum(1), jp.Panel.from_arrays(WIDE["y"], WIDE["x"])),
}


@pytest.mark.parametrize("form", AVERAGED)
def test_averaged_moments_are_refused(form):
    moments, data = AVERAGED[form]
    for function in (jp.gmm.solve, jp.gmm.anderson_rubin):
        with pytest.raises(jp.InputError, match=r"'<lambda>' at test_gmm.py, line \d+, .* Do not take their mean"):
            jax.eval_shape(lambda function=function: function(moments, data, [0.0]))


def test_a_fit_names_the_function_that_averages():
    def averaged(theta, data):
        return by_row(theta, data).mean(0)

    line = averaged.__code__.co_firstlineno
    with pytest.raises(jp.InputError, match=f"'averaged' at test_gmm.py, line {line}, .* Do not take their mean"):
        jp.fit_gmm(averaged, ROWS, {"b": 0.0})


@pytest.mark.parametrize("form", BY_OBSERVATION)
def test_one_moment_by_observation_is_not_taken_for_averages(form):
    jax.eval_shape(lambda: jp.gmm.anderson_rubin(*BY_OBSERVATION[form], [0.0]))


def test_clusters_declare_that_sums_are_observations():
    jax.eval_shape(lambda: jp.gmm.anderson_rubin(*AVERAGED["a mean"], [0.0], clusters=np.arange(4)))


def hidden_power(theta, data):
    harmless = jnp.where(data["x"] > 0, jnp.log(data["x"]), 0)
    power = jnp.where(data["x"] > 0, data["x"] ** theta[0], 0)
    return power + harmless - 1


def test_a_fit_names_the_line_of_a_derivative_that_is_nan_behind_where():
    line = hidden_power.__code__.co_firstlineno + 2
    with pytest.raises(jp.InputError, match=f"derivative is NaN.*Make the argument safe.*test_gmm.py, line {line}"):
        jp.fit_gmm(hidden_power, {"x": X[:, 0]}, {"b": 0.5}, method="one_step")


def test_a_study_counts_a_derivative_that_is_not_finite_as_that():
    def root(theta, x):
        return jnp.sqrt(theta[0] * jnp.where(x > 0, x, 0)) - 1

    estimators = {
        "gmm": lambda x: jp.gmm.solve(root, x, {"b": 1.0}, method="one_step"),
        "K": lambda x: jp.gmm.kleibergen(root, x, {"b": 1.0}),
    }
    with pytest.warns(jp.JaxpanelWarning):
        study = jp.simulate(lambda key: (jp.random.normal(key, (30,)), None), estimators, reps=2, workers=1)
    assert study.failures().to_csv().count("derivative is NaN") == 2
