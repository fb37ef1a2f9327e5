import jax
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel import estimators as est
from jaxpanel.effects import filters
from jaxpanel.estimators.dynamic.averaging import averaging_weights
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask, run, same_estimate
from tests.reference import dynamic as ref

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]


@pytest.mark.parametrize("trend", [False, True])
def test_filters_are_orthonormal_and_span_the_within_space(trend):
    T = 9
    forward, backward = filters.forward_backward(filters.within(np.eye(T), None, trend), None, trend)
    for filtered, ahead in ((forward, True), (backward, False)):
        matrix = np.asarray(filtered.values)
        close(matrix, ref.orthogonal_filter(np.arange(T), trend, ahead))
        close(matrix @ matrix.T, np.diag(filtered.present[:, 0]))
        close(matrix.T @ matrix, ref.within(np.eye(T), np.arange(T), trend))


@pytest.mark.parametrize(
    ("periods", "k", "gaps", "trend"),
    [(9, 1, False, False), (20, 1, False, True), (12, 3, True, False), (14, 1, True, True)],
)
def test_common_slope_family_matches_numpy(periods, k, gaps, trend):
    y, x = dynamic_arrays(60, periods, k)
    y = y + trend * np.random.default_rng(3).normal(size=(60, 1)) * (50 + np.arange(periods))
    mask = random_mask(60, periods, 0.1) if gaps else None
    units = ref.usable_rows(y, x, mask)

    def family(panel):
        plain = [est.fe(panel, trend=trend, vcov="cluster")]
        plain += [f(panel, trend=trend) for f in (est.hpj, est.iv_l, est.iv_b)]
        return (
            plain
            + [f(panel, lags=3, trend=trend) for f in (est.gmm_l, est.gmm_b)]
            + ([] if trend else [est.bod(panel), est.bcbod(panel)])
        )

    filtered = [ref.double_filter(units, backward, lags, trend) for lags in (None, 3) for backward in (False, True)]
    expected = [ref.fe(units, trend), ref.hpj(units, trend), *filtered, *(() if trend else ref.bod(units))]
    for result, (coef, cov) in zip(run(family, jp.Panel.from_arrays(y, x, mask=mask, y_lags=1)), expected, strict=True):
        same_estimate(result, coef, cov, 1e-6)


def test_iv_equals_gmm_when_one_period_is_left():
    panel = jp.Panel.from_arrays(*dynamic_arrays(40, 4, 1), y_lags=1)
    iv = run(est.iv_b, panel)
    same_estimate(run(est.gmm_b, panel, lags=2), iv.coef, iv.cov, 1e-7)


def test_bcfe_and_the_published_variance_of_bcbod():
    y, x = dynamic_arrays(40, 9, 1)
    coef, cov = ref.fe(ref.usable_rows(y, x[:, :, :0]))
    same_estimate(run(est.bcfe, jp.Panel.from_arrays(y, y_lags=1)), coef + (1 + coef) / 8, cov)
    assert not run(est.bcfe, jp.Panel.from_arrays(y, mask=random_mask(40, 9), y_lags=1)).ok
    panel = jp.Panel.from_arrays(y, x, y_lags=1)
    with pytest.raises(jp.InputError, match="other regressors"):
        est.bcfe(panel)
    (_, cov), (coef, _) = ref.bod(ref.usable_rows(y, x))
    same_estimate(run(est.bcbod, panel, variance="published"), coef, cov)


@pytest.mark.parametrize(
    ("k", "gaps", "options"),
    [
        (1, False, {"lags": 1, "average": False, "trend": False, "presample": 4}),
        (2, True, {"lags": 2, "average": False, "trend": True}),
        (1, False, {"lags": 4, "average": True, "trend": True}),
        (2, True, {"lags": 3, "average": True, "trend": False}),
    ],
)
def test_iv_mean_group_matches_numpy(k, gaps, options):
    y, x = dynamic_arrays(30, 24, k)
    mask = random_mask(30, 24, 0.08) if gaps else None
    panel = jp.Panel.from_arrays(y, x, mask=mask, y_lags=1)
    group, pooled = run(lambda p: [est.ivmg(p, **options), est.iv_pooled(p, **options)], panel)
    expected_group, expected_pooled, unit_errors = ref.iv_mean_group(y, x, mask, **options)
    same_estimate(group, *expected_group, 1e-7)
    same_estimate(pooled, *expected_pooled, 1e-7)
    close(group.units.se[group.units.used], unit_errors, 1e-6)
    assert group.stats["units_dropped"] == 30 - len(unit_errors)


def test_lsmg_is_the_mean_of_unit_regressions_after_the_presample():
    y, x = dynamic_arrays(20, 15, 1)
    slopes = np.array(
        [np.linalg.lstsq(ref.within(w, t, True), yi)[0] for t, yi, w in ref.usable_rows(y[:, 2:], x[:, 2:])]
    )
    same_estimate(
        run(est.lsmg, jp.Panel.from_arrays(y, x, y_lags=1), trend=True, presample=3),
        slopes.mean(0),
        np.cov(slopes.T) / 20,
    )


@pytest.mark.parametrize(("J", "k"), [(2, 1), (4, 1), (5, 2)])
def test_averaging_weights_are_the_global_minimum(J, k):
    rng = np.random.default_rng(J)
    gains, (s_uu, s_vv), s_uv = (
        rng.exponential(2 * k, (J - 1, 200)),
        rng.uniform(0.5, 2, (2, 200)),
        rng.normal(0, 0.3, 200),
    )
    solve = jax.jit(jax.vmap(lambda g, *s: averaging_weights(g[:, None], k, *(v[None] for v in s))[:, 0], (1, 0, 0, 0)))
    points, convex = rng.dirichlet(np.full(J, 0.3), 2000), []
    for i, weights in enumerate(np.asarray(solve(gains, s_uu, s_vv, s_uv))):
        remaining = np.r_[np.cumsum(gains[::-1, i])[::-1], 0]
        a, b = ref.averaging_criterion(np.minimum.outer(remaining, remaining), k, s_uu[i], s_vv[i], s_uv[i])
        close(weights, ref.simplex_minimum(a, b), 1e-6, 1e-8)
        assert weights @ a @ weights + b @ weights <= (((points @ a) * points).sum(1) + points @ b).min() + 1e-10
        convex.append(np.linalg.eigvalsh(np.diff(np.diff(a, axis=0), axis=1)).min() > 0)
    assert 0 < np.mean(convex) < 1


def test_arellano_and_bonds_own_table():
    """Table 4, columns (a1) and (a2), of Arellano and Bond (1991), to its three decimals."""
    terms = (
        "lag(log_emp) + lag(log_emp, 2) + log_wage + lag(log_wage) + log_capital + lag(log_capital) + "
        "lag(log_capital, 2)"
    )
    formula = f"log_emp ~ {terms} + log_output + lag(log_output) + lag(log_output, 2)"
    options = {"unit": "firm", "time": "year", "estimator": "arellano-bond", "time_effects": True}
    one = jp.fit(formula, jp.example("empluk"), **options)
    close(one.params[:4], [0.686, -0.085, -0.608, 0.393], 0, 5e-4)
    close(one.std_errors[:4], [0.145, 0.056, 0.178, 0.168], 0, 5e-4)
    two = jp.fit(formula, jp.example("empluk"), steps=2, vcov="classical", **options)
    close(two.params[:4], [0.629, -0.065, -0.526, 0.311], 0, 5e-4)
    close(two.std_errors[:4], [0.090, 0.027, 0.054, 0.094], 0, 5e-4)
    assert (round(two.stats["j"], 1), two.stats["j_df"]) == (31.4, 25)


def test_difference_gmm_with_every_lag_equals_gmm_on_forward_deviations():
    """Arellano and Bover (1995): the transformation does not matter when all instruments are used."""
    panel = jp.Panel.from_arrays(*dynamic_arrays(80, 6, 0), y_lags=1)
    forward = run(est.gmm_l, panel, lags=9)
    same_estimate(run(est.arellano_bond, panel), forward.coef, forward.cov, 1e-7)


def test_ways_to_write_lag_ranges():
    frame = long_frame(*dynamic_arrays(60, 6, 1))
    expected = fit("y ~ lag(y) + x1", frame, "blundell-bond", predetermined="x1", lags=2)
    assert expected.stats["n_instruments"] == 7 + 8 + 4 + 5 + 1
    for lags in ({"y": (2, 3), "x1": (1, 2)}, ("y:2:3", "x1:1:2"), "y:2:3, x1:1:2"):
        close(fit("y ~ lag(y) + x1", frame, "blundell-bond", lags=lags).params, expected.params)
    with pytest.raises(jp.InputError, match="from lag 2"):
        fit("y ~ lag(y) + x1", frame, "arellano-bond", lags=(1, 3))


@pytest.mark.parametrize("name", ["gmm-b", "ivmg", "arellano-bond"])
def test_formula_lags_follow_the_calendar_as_masks_do(name):
    y, x = dynamic_arrays(50, 10, 1)
    mask = random_mask(50, 10, 0.08)
    result = fit("y ~ lag(y) + x1", long_frame(y, x, mask).sample(frac=1, random_state=0), name)
    kernel = run(getattr(est, name.replace("-", "_")), jp.Panel.from_arrays(y, x, mask=mask, y_lags=1))
    same_estimate(kernel, result.params, result.cov.to_numpy(), 1e-7)


@pytest.mark.parametrize(
    ("function", "gaps", "options"),
    [
        ("arellano_bond", True, {"collapse": True}),
        ("blundell_bond", True, {}),
        ("blundell_bond", False, {"orthogonal": True}),
    ],
)
def test_gmms_period_dummies_act_as_regressors_would(function, gaps, options):
    y, x = dynamic_arrays(150, 6, 1)
    mask, function = random_mask(150, 6, 0.1) if gaps else None, getattr(est, function)
    wide = np.concatenate([x, np.broadcast_to(np.eye(6)[:, 2:], (150, 6, 4))], 2)
    names = ["x", "a", "b", "c", "d"]
    short, long = (jp.Panel.from_arrays(y, v, names=names[: v.shape[2]], mask=mask, y_lags=1) for v in (x, wide))
    # In a system, the dummies instrument the levels alone.
    more = {"levels_only": names[1:]} if function is est.blundell_bond else {}
    ours = run(function, short, steps=2, time_effects=True, **options)
    dense = run(function, long, steps=2, **options, **more)
    k = len(ours.coef)
    same_estimate(ours, dense.coef[:k], dense.cov[:k, :k], 1e-7)
    close([ours.stats[name] for name in ("j", "ar2")], [dense.stats[name] for name in ("j", "ar2")], 1e-7)
