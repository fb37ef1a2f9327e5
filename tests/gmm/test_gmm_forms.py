"""Residuals with instruments, arrays of parameters, functions with their own rules, and derivatives of the result."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxpanel as jp
from jaxpanel.inference.p_values import chi2_p_value
from tests import gmm_by_hand as by_hand
from tests.helpers import close, run, same_estimate

DATA = by_hand.exponential_data()
ROWS, START = by_hand.exponential_rows(DATA), np.zeros(3)
TWO_STAGE = np.linalg.inv(DATA[2].T @ DATA[2])


def errors(theta, data, exp=jnp.exp):
    return data[0] * exp(-data[1] @ theta) - 1


def solve(data, residuals=errors, **options):
    return jp.gmm.solve(residuals, data, START, instruments=data[2], **options)


def test_residuals_and_instruments_start_from_the_two_stage_weight(x64):
    coef, cov, j = by_hand.two_step(ROWS, TWO_STAGE, START)
    same_estimate(result := run(solve, DATA, windmeijer=False), coef, cov)
    close([result.stats["j"], result.stats["j_p_value"]], [j, stats.chi2.sf(j, 2)])
    assert not any(result.cautions.values())


@pytest.mark.slow
def test_equations_with_instruments_of_their_own_and_a_matrix_of_parameters(x64):
    y, x, z = DATA
    both = np.column_stack([y, by_hand.exponential_data(1)[0]])

    def rows(theta):
        e = both * np.exp(-x @ theta.reshape(3, 2)) - 1
        return np.column_stack([z * e[:, :1], z[:, :4] * e[:, 1:]])

    def system(z):
        start = {"b": np.zeros((3, 2))}
        options = {"instruments": [z, z[:, :4]], "windmeijer": False}
        return jp.gmm.solve(lambda t, _: both * jnp.exp(-x @ t.b) - 1, None, start, **options)

    first = linalg.block_diag(TWO_STAGE, np.linalg.inv(z[:, :4].T @ z[:, :4]))
    same_estimate(result := run(system, z), *by_hand.two_step(rows, first, np.zeros(6))[:2], 1e-7)
    assert result.names[:3] == ("b[0,0]", "b[0,1]", "b[1,0]")
    close(jp.gmm.wald(result, lambda theta: theta.b[1, 0]).statistic, result.coef[2] ** 2 / result.cov[2, 2])


@jax.custom_vjp
def exp_with_a_rule(x):
    return jnp.exp(jax.lax.stop_gradient(x))


exp_with_a_rule.defvjp(lambda x: (exp_with_a_rule(x),) * 2, lambda value, cotangent: (value * cotangent,))


def exp_by_a_loop(x):
    def add_a_term(state):
        total, term, j = state
        return total + term, term * x / j, j + 1

    return jax.lax.while_loop(lambda state: state[2] < 40, add_a_term, (0 * x, 1 + 0 * x, 1.0))[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two_step", "cue"])
@pytest.mark.parametrize("exp", [exp_with_a_rule, exp_by_a_loop], ids=["reverse only", "forward only"])
def test_a_function_with_one_mode_of_derivative(x64, exp, method):
    expected = run(solve, DATA, method=method)
    found = run(solve, DATA, residuals=lambda theta, data: errors(theta, data, exp), method=method)
    same_estimate(found, expected.coef, expected.cov, 1e-7)
    close(found.fit_stats["least_f"], expected.fit_stats["least_f"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "one_step"},
        {"windmeijer": True},
        {"method": "iterated"},
        {"method": "cue", "lags": 2},
        {"bounds": [(None, None), (None, 0.3), (None, None)]},
    ],
    ids=lambda options: "-".join(map(str, options)),
)
def test_derivatives_in_the_data_and_in_a_setting_match_finite_differences(x64, options):
    noise = [np.random.default_rng(j).normal(size=array.shape) for j, array in enumerate(DATA)]

    def figures(sizes):
        data = [array + size * own for array, size, own in zip(DATA, sizes, noise, strict=False)]
        found = solve(data, lambda theta, data: errors(theta, data) + sizes[3] * data[1][:, 1], **options)
        return jnp.r_[found.coef, jnp.sqrt(jnp.diag(found.cov)), found.stats["j"]]

    value = jax.jit(figures)
    expected = np.stack([(value(1e-5 * unit) - value(-1e-5 * unit)) / 2e-5 for unit in np.eye(4)], 1)
    close(jax.jit(jax.jacrev(figures))(np.zeros(4)), expected, 1e-4, 1e-6)


@pytest.mark.slow
def test_windmeijers_correction_is_the_second_steps_response_to_the_first(x64):
    first = by_hand.minimum(ROWS, TWO_STAGE, START)

    def second(theta):
        return by_hand.minimum(ROWS, by_hand.efficient_weight(ROWS, theta), START)

    weight, slopes = by_hand.efficient_weight(ROWS, first), by_hand.derivative(ROWS, second(first)).sum(0)
    naive, early = np.linalg.inv(slopes.T @ weight @ slopes), by_hand.derivative(ROWS, first).sum(0)
    changes = by_hand.derivative(lambda theta: by_hand.efficient_weight(ROWS, theta), first)
    d = -naive @ slopes.T @ np.einsum("abj,b->aj", changes, ROWS(second(first)).sum(0))
    # The formula leaves out the moments' curvature, which is of smaller order.
    differenced = np.stack([(second(first + 1e-5 * e) - second(first - 1e-5 * e)) / 2e-5 for e in np.eye(3)], 1)
    assert np.abs(d - differenced).max() < 0.1 * np.abs(d).max()
    gain = np.linalg.solve(early.T @ TWO_STAGE @ early, early.T @ TWO_STAGE)
    expected = naive + d @ naive + naive @ d.T + d @ gain @ np.linalg.inv(weight) @ gain.T @ d.T
    same_estimate(run(solve, DATA), second(first), expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({}, 400 - 3),
        ({"clusters": np.arange(400) // 10 * 7}, 40 - 1),
        ({"clusters": np.column_stack([np.arange(400) // 10, np.arange(400) % 25])}, 25 - 1),
        ({"weight": "driscoll-kraay", "periods": np.arange(400) % 50, "lags": 1}, 50 - 1),
    ],
    ids=["rows", "clusters", "two ways", "periods"],
)
def test_the_degrees_of_freedom_count_what_the_covariance_sums_over(x64, options, df):
    assert jax.jit(lambda data: solve(data, **options).df)(DATA) == df


def test_the_chi_squared_tail_with_traced_degrees_of_freedom(x64):
    statistic, df = np.meshgrid([0, 1e-3, 0.7, 5, 40, 300], np.arange(1, 31))
    found = jax.jit(jax.vmap(lambda value, df: chi2_p_value(value, df, 30)))(statistic.ravel(), df.ravel())
    close(found, stats.chi2.sf(statistic, df).ravel(), 1e-11, 0)


FRAME = pd.DataFrame(DATA[2][:, 1:], columns=["z1", "z2", "z3", "z4"]).assign(
    y=DATA[0], x1=DATA[1][:, 1], x2=DATA[1][:, 2], firm=np.arange(400) // 5, year=np.arange(400) % 5
)
INSTRUMENTS = ["1", "z1", "z2", "z3", "z4"]


def named_errors(theta, data):
    return data["y"] * jnp.exp(-theta.const - data[["x1", "x2"]] @ theta.b) - 1


def fit(data=FRAME, residuals=named_errors, **options):
    return jp.fit_gmm(residuals, data, {"const": 0.0, "b": [0.0, 0.0]}, **{"instruments": INSTRUMENTS, **options})


def test_a_fit_with_named_instruments_and_a_test_of_some():
    result, (coef, cov, j) = fit(suspect="z4", windmeijer=False), by_hand.two_step(ROWS, TWO_STAGE, START)
    assert list(result.params.index) == ["const", "b[0]", "b[1]"]
    close(result.params, coef)
    close(result.cov, cov)
    first = by_hand.minimum(ROWS, TWO_STAGE, START)
    others = by_hand.exponential_rows((*DATA[:2], DATA[2][:, :4]))
    weight = by_hand.efficient_weight(others, first)
    moment = others(by_hand.minimum(others, weight, START)).sum(0)
    close(result.stats["c"], j - moment @ weight @ moment, 1e-7)
    close(result.stats["c_p_value"], stats.chi2.sf(result.stats["c"], 1))
    close(result.wald("b[0] = 0").statistic, coef[1] ** 2 / cov[1, 1])
    close(result.residuals, ROWS(coef)[:, 0], 1e-6)
    copy = pickle.loads(pickle.dumps(result))
    close(copy.params, coef)
    with pytest.raises(jp.InputError, match="fitted again"):
        copy.bootstrap()


def test_a_fit_has_t_tests_and_windmeijers_correction_by_default():
    result = fit(unit="firm", time="year")
    close(result.p_values, 2 * stats.t.sf(np.abs(result.params / result.std_errors), 80 - 1))
    assert "Windmeijer" in result.variance
    normal = fit(unit="firm", time="year", distribution="normal")
    close(normal.p_values, 2 * stats.norm.sf(np.abs(result.params / result.std_errors)))


@pytest.mark.slow
def test_matrices_in_a_dict_lose_their_incomplete_rows():
    y, x, z = (array.copy() for array in DATA)
    x[3, 1], z[7, 2] = np.nan, np.nan
    with pytest.warns(jp.JaxpanelWarning, match=r"Dropped 2 rows.*x\[1\].*z\[2\]"):
        result = jp.fit_gmm(
            lambda theta, data: errors(theta.b, (data["y"], data["x"])),
            {"y": y, "x": x, "z": z},
            {"b": START},
            instruments="z",
        )
    kept = [np.delete(array, [3, 7], 0) for array in DATA]
    first = np.linalg.inv(kept[2].T @ kept[2])
    close(result.params, by_hand.two_step(by_hand.exponential_rows(kept), first, START)[0])


@pytest.mark.slow
@pytest.mark.parametrize("center", [False, True])
def test_a_resample_by_counts_is_a_fit_on_the_repeated_units(x64, center):
    options = {"unit": "firm", "time": "year", "center": center}
    result, drawn = fit(**options), np.random.default_rng(0).integers(80, size=80)
    repeated = pd.concat([FRAME[FRAME["firm"] == firm].assign(firm=j) for j, firm in enumerate(drawn)])
    model, counts = result._moments, np.bincount(drawn, minlength=80).repeat(5).astype(float)
    found = run(lambda own: jp.gmm.solver.estimate(model.problem(START, model.sample, own), None), counts)
    expected = fit(repeated.reset_index(drop=True), **options)
    same_estimate(found, expected.params, expected.cov, 1e-7)


@pytest.mark.slow
def test_the_bootstrap_keeps_units_and_runs_of_periods_together():
    rng = np.random.default_rng(0)
    panel = FRAME.assign(v=rng.normal(size=80).repeat(5) + 0.3 * rng.normal(size=400))
    by_unit = jp.fit_gmm(lambda theta, data: data["v"] - theta.mean, panel, {"mean": 0.0}, unit="firm", time="year")
    close(by_unit.bootstrap(4000).std_errors, by_unit.std_errors, 0.05)

    v = np.convolve(rng.normal(size=603), np.ones(4), "valid")
    series = jp.fit_gmm(lambda theta, data: data["v"] - theta.mean, pd.DataFrame({"v": v}), {"mean": 0.0}, lags=3)
    blocks = series.bootstrap(4000, block=20)
    # The exact variance of a mean of 30 circular blocks.
    means = np.mean([np.roll(v, shift) for shift in range(20)], 0)
    close(blocks.std_errors, [means.std() / 30**0.5], 0.05)
    assert "circular blocks of 20" in blocks.notes[-1] and "blocks of 9" in series.bootstrap(20).notes[-1]


@pytest.mark.slow
def test_a_study_matches_an_array_of_true_values_by_name():
    def design(key):
        x = jp.random.normal(key, (200, 2))
        return (x @ jnp.array([1.0, -1.0]) + jp.random.exponential(key, (200,)) - 1, x), {"b": jnp.array([1.0, -1.0])}

    def estimator(data):
        return jp.gmm.solve(lambda t, d: d[0] - d[1] @ t.b, data, {"b": jnp.zeros(2)}, instruments=data[1])

    bias = jp.simulate(design, [estimator], reps=400).summary().query("statistic == 'bias'")
    assert list(bias["parameter"]) == ["b[0]", "b[1]"] and (bias["value"].abs() < 0.02).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": ["1", "z1"]}, "2 moments cannot identify 3 parameters. Add instruments"),
        ({"instruments": [INSTRUMENTS, INSTRUMENTS]}, "one .* array for each equation, and there are 1"),
        ({"instruments": np.ones((7, 4))}, "a row for each of the data's 400"),
        ({"instruments": ["1", "z1", "zz2"]}, "Did you mean 'z2'"),
        ({"residuals": lambda t, d: d["y"] - d[["x1"]] * t.const}, r"broadcasts to \(n, n\)"),
        ({"residuals": lambda t, d: {"e": d["y"]}}, "returned dict"),
        ({"residuals": lambda t, d: jax.pure_callback(np.exp, d["y"], d["y"] * t.const)}, "no derivative"),
        ({"suspect": ["z2", "z3", "z4"]}, "too few for 3 parameters"),
        ({"suspect": 5}, "from 0 to 4"),
        ({"windmeijer": True, "method": "cue"}, "for method='two_step'"),
        ({"bounds": {"b": (np.zeros(3), None)}}, "arrays of its shape"),
        ({"starts": [{"const": 0.0, "b": 1.0}]}, r"needs the parameters const.* b \(2,\)"),
        ({"instruments": "1 + z1 + z2"}, r"List the instruments, as \['1', 'z1', 'z2'\]"),
        ({"instruments": FRAME[INSTRUMENTS[1:]][::-1]}, "another index"),
        ({"residuals": lambda t, d: d["y"] - t.cons}, "Did you mean 'const'"),
        ({"residuals": lambda t, d: d.y}, r'read as data\["name"\]'),
        ({"residuals": lambda t, d: DATA[0] - t.const, "unit": "year", "time": "firm"}, "Pass that array in columns"),
        ({"weight": "y"}, "write weights='y'"),
        ({"clusters": "firm"}, "Did you mean 'cluster'"),
        ({"windmeier": True}, "Did you mean 'windmeijer'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        fit(**options)


@pytest.mark.slow
def test_moments_that_are_not_finite_are_refused():
    with pytest.raises(jp.InputError, match=r"not finite at any starting point.*const=0.*not finite in \d+ rows"):
        fit(residuals=lambda theta, data: jnp.log(data["x1"]) + named_errors(theta, data))


@pytest.mark.slow
def test_few_clusters_get_a_caution():
    with pytest.warns(jp.JaxpanelWarning, match="With only 8 clusters"):
        fit(FRAME.assign(state=FRAME["firm"] // 10), cluster="state")


@pytest.mark.slow
def test_driscoll_kraay_on_few_periods_gets_the_caution_and_the_label_that_fit_gives_it():
    frame = FRAME.assign(firm=np.arange(len(FRAME)) // 10, year=np.arange(len(FRAME)) % 10)
    with pytest.warns(jp.JaxpanelWarning) as said:
        by_gmm = fit(frame, unit="firm", time="year", weight="driscoll-kraay", windmeijer=False)
        by_fit = jp.fit("z1 ~ z2", frame, unit="firm", time="year", vcov="driscoll-kraay")
    assert sum("number of periods" in str(warning.message) for warning in said) == 2
    assert by_gmm.variance == by_fit.variance


def test_in_float32_a_regressor_far_from_zero_keeps_its_standard_error():
    y, x, z = (array.astype(np.float32) for array in DATA)

    def shifted(shift):
        own = z[:, 1] + shift
        columns, instruments = jnp.stack([x[:, 0], own, x[:, 2]], 1), jnp.asarray(z).at[:, 1].set(own)
        return jp.gmm.solve(lambda theta, _: y - columns @ theta, None, START, instruments=instruments)

    centred, far, farther = (run(shifted, shift) for shift in (0.0, 50.0, 70.0))
    assert far.ok
    close(far.se[1:], centred.se[1:], 0.01)
    # From about here float32 has too few digits for the search, and rounding decides whether it ends at a minimum.
    if farther.ok:
        close(farther.se[1:], centred.se[1:], 0.01)
    else:
        assert any(flag for cause, flag in farther.faults.items() if "did not end at a minimum" in cause)


@pytest.mark.slow
def test_a_first_step_that_leaps_into_an_endless_valley_is_taken_back(x64):
    rng = np.random.default_rng(8)
    w = rng.uniform(-2, 2, 400)
    y, z = 1 + 2 * np.exp(0.5 * w) + rng.normal(size=400), np.vander(w, 4)

    def curve(theta, y, exp=jnp.exp):
        return y - theta[0] - theta[1] * exp(theta[2] * w)

    expected = by_hand.two_step(lambda t: z * curve(t, y, np.exp)[:, None], np.linalg.inv(z.T @ z), [1, 2, 0.5])
    found = run(lambda y: jp.gmm.solve(curve, y, [1, 0.5, 0.5], instruments=z, windmeijer=False), y)
    same_estimate(found, *expected[:2], 1e-6)
