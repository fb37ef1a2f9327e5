"""Inference that does not lean on strong identification."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpanel as jp
from jaxpanel.gmm.objectives import UpdatedWeight
from jaxpanel.gmm.parameters import read_parameters
from jaxpanel.gmm.problem import read_problem
from jaxpanel.gmm.steps import lowest
from jaxpanel.inference.moments import MomentCovariance
from tests import gmm_by_hand as by_hand
from tests.helpers import close, run

DATA = by_hand.exponential_data()
ROWS, NULL = by_hand.exponential_rows(DATA), np.array([0.1, 0.6, -0.4])


def errors(theta, data):
    return data[0] * jnp.exp(-data[1] @ theta) - 1


def both_tests(data, **options):
    tests = jp.gmm.anderson_rubin, jp.gmm.kleibergen
    return [test(errors, data, NULL, instruments=data[2], **options) for test in tests]


def test_the_statistics_match_their_formulas(x64):
    s, k = run(both_tests, DATA)
    close([s.statistic, k.statistic], [by_hand.s_statistic(ROWS, NULL), by_hand.k_statistic(ROWS, NULL)])
    close([s.p_value, k.p_value], stats.chi2.sf([s.statistic, k.statistic], [5, 3]))


@pytest.mark.slow
def test_clusters_count_as_rows_and_free_parameters_are_estimated(x64):
    def rows(theta):
        return ROWS(theta).reshape(100, 4, -1).sum(1)

    def objective(free):
        return by_hand.s_statistic(rows, np.r_[free[0], NULL[1], free[1]])

    free = optimize.root(lambda free: by_hand.derivative(objective, free), NULL[[0, 2]], tol=1e-13).x
    s, k = run(both_tests, DATA, clusters=np.arange(400) // 4, free=[0, 2])
    close([s.statistic, k.statistic], [objective(free), by_hand.k_statistic(rows, np.r_[free[0], NULL[1], free[1]])])
    close([s.p_value, k.p_value], stats.chi2.sf([s.statistic, k.statistic], [3, 1]))


def nearly_irrelevant(key, *, n: int = 500, strength: float = 0.02):
    z_key, u_key, v_key = jp.random.split(key, 3)
    z, u = jp.random.normal(z_key, (n, 4)), jp.random.normal(u_key, (n,))
    x = strength * z.sum(1) + 0.95 * u + (1 - 0.95**2) ** 0.5 * jp.random.normal(v_key, (n,))
    return (x + u, x, z), {"b": 1.0}


def linear(theta, data):
    return data[0] - theta.b * data[1]


@pytest.mark.long
def test_the_robust_tests_hold_their_size_where_walds_does_not():
    def at_the_truth(function, **options):
        return lambda data: function(linear, data, {"b": 1.0}, instruments=data[2], **options)

    tests = {"s": at_the_truth(jp.gmm.anderson_rubin), "k": at_the_truth(jp.gmm.kleibergen)}
    tests["wald"] = lambda data: jp.gmm.wald(at_the_truth(jp.gmm.solve)(data), "b = 1")
    figures = jp.simulate(nearly_irrelevant, tests, reps=4000).summary().set_index(["statistic", "estimator"])["value"]
    assert figures["rejection"][["s", "k"]].between(0.035, 0.065).all() and figures["rejection"]["wald"] > 0.5
    assert not figures["failed"].any()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Some replications failed")
@pytest.mark.parametrize("starts", [1, 5])
def test_a_continuously_updated_search_does_not_end_at_infinity(starts):
    def cue(data):
        return jp.gmm.solve(linear, data, {"b": 0.0}, instruments=data[2], method="cue", starts=starts)

    draws = jp.simulate(nearly_irrelevant, [cue], reps=4000).draws()
    assert draws["failed"].mean() < 0.005 and 100 < draws.query("not failed")["estimate"].abs().max() < 1e8


@pytest.mark.slow
def test_far_out_rounding_does_not_pass_for_a_minimum(x64):
    z, u = np.split(np.random.default_rng(0).normal(size=(200, 5)), [3], 1)
    problem = read_problem(
        linear, u.T, read_parameters({"b": 0.0}, None, None, 1), z, lambda n: MomentCovariance((), (), False)
    )
    search = jax.jit(lambda start: lowest(UpdatedWeight(problem), start[None], 3).converged)
    assert not any(search(start) for start in np.logspace(20, 60, 200))


def linear_fit(seed, strength, invalid=0.0, instruments=("z1",)):
    z1, z2, u, v = np.random.default_rng(seed).normal(size=(4, 200))
    x = strength * (z1 + z2) + u + 0.3 * v
    frame = pd.DataFrame({"y": x + u + invalid * (z1 - z2), "x": x, "z1": z1, "z2": z2})
    return frame, jp.fit_gmm(lambda t, d: d["y"] - t.b * d["x"], frame, {"b": 0.0}, instruments=list(instruments))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Identification looks weak")
def test_with_one_instrument_the_set_solves_a_quadratic():
    shapes = set()
    for seed, strength in itertools.product(range(10), (0, 0.15)):
        frame, result = linear_fit(seed, strength)
        a, b, limit = frame["z1"] * frame["y"], frame["z1"] * frame["x"], stats.chi2.ppf(0.95, 1)
        terms = [b.sum() ** 2 - limit * b @ b, -2 * (a.sum() * b.sum() - limit * a @ b), a.sum() ** 2 - limit * a @ a]
        roots, found = np.sort(np.roots(terms)), result.confidence_set("b")
        if np.iscomplexobj(roots):
            expected = [(-np.inf, np.inf)]
        else:
            expected = [roots] if terms[0] > 0 else [(-np.inf, roots[0]), (roots[1], np.inf)]
        close(found.pieces, expected, 1e-6, 1e-8)
        assert found.bounded == (terms[0] > 0) == ("unbounded" not in str(found))
        assert ("2 pieces" in str(found)) == (len(expected) == 2) and result.params["b"] in found
        shapes.add((len(expected), found.bounded))
    assert len(shapes) == 3


@pytest.mark.slow
def test_wrong_moments_give_an_empty_set_and_weak_ones_a_caution():
    result = linear_fit(0, 1.0, invalid=1.0, instruments=("z1", "z2"))[1]
    assert result.confidence_set("b").pieces == () and "moments may be wrong" in str(result.confidence_set("b"))
    assert "cut off" in str(result.confidence_set("b", test="kleibergen", within=(result.params["b"], 1.5)))
    with pytest.warns(jp.JaxpanelWarning, match="Identification looks weak"):
        linear_fit(0, 0.05, instruments=("z1", "z2"))


@pytest.mark.slow
def test_the_ends_of_a_set_with_other_parameters_are_where_the_test_turns():
    y, x, z = DATA
    result = jp.fit_gmm(lambda t, d: errors(t.b, (d["y"], d["x"])), {"y": y, "x": x}, {"b": NULL}, instruments=z)
    ((low, high),) = result.confidence_set("b[1]", 0.9, within=(-1, 2)).pieces
    for end in (low, high):
        least = optimize.minimize(lambda f, end=end: by_hand.s_statistic(ROWS, np.r_[f[0], end, f[1]]), NULL[[0, 2]])
        close(least.fun, stats.chi2.ppf(0.9, 3), 1e-6)


@pytest.mark.slow
def test_the_least_f_tends_to_the_first_stages():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(20000, 4)), rng.normal(size=(2, 20000))
    x = 0.03 * z.sum(1) + v
    fitted = z @ np.linalg.lstsq(z, x)[0]
    result = jp.fit_gmm(lambda t, d: d["y"] - t.b * d["x"], pd.DataFrame({"y": x + u, "x": x}), {"b": 0}, instruments=z)
    close(result.stats["least_f"], fitted @ fitted / 4 / (x - fitted).var(), 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"free": [0, 1, 2]}, "nothing is tested"), ({"method": "cue"}, "no option"), ({"starts": 5}, "free parameters")],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        both_tests(DATA, **options)


@pytest.mark.slow
def test_least_squares_is_not_weak_and_a_parameter_behind_a_zero_is(x64):
    rng = np.random.default_rng(0)
    x, noise = rng.lognormal(0, 1.5, 400), rng.normal(size=400)
    plain = run(lambda y: jp.gmm.solve(linear, (y, x), {"b": 0.0}, instruments=x), x + noise)
    assert plain.fit_stats["least_f"] > 1000

    w = rng.uniform(-2, 2, 400)

    def curve(y):
        return jp.gmm.solve(lambda t, _: y - t[0] * jnp.exp(t[1] * w), None, [0.5, 0.5], instruments=np.vander(w, 3))

    faint, clear = (run(curve, b * np.exp(0.5 * w) + noise) for b in (0.15, 2.0))
    assert faint.ok and faint.fit_stats["least_f"] < 10 < clear.fit_stats["least_f"]
