import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel import estimators as est
from tests.helpers import close, outside_file, run, same_estimate
from tests.reference.pseudo import Dense

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]


def people(S=9, T=6, L=1, empty=False, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"cohort": rng.integers(S, size=6000), "year": rng.integers(T, size=6000)})
    if empty:
        frame = frame[~frame.set_index(["cohort", "year"]).index.isin([(0, 0), (3, 2), (5, T - 1)])]
    cell = frame["cohort"].to_numpy(), frame["year"].to_numpy()
    x = rng.normal(size=(S, T, 2))[cell] + rng.normal(size=(len(frame), 2))
    common = (rng.normal(size=(S, L)) @ (1 + rng.normal(size=(L, T))))[cell]
    return frame.assign(x1=x[:, 0], x2=x[:, 1], y=x @ [1, 0.5] + common + rng.normal(size=len(frame)))


def both_forms(frame, variance, lags):
    """The same cells as a PseudoPanel, and from pandas for the dense version."""
    S, T = frame["cohort"].max() + 1, frame["year"].max() + 1
    counts, means, cov = np.zeros((S, T)), np.zeros((S, T, 3)), np.zeros((S, T, 3, 3))
    for cell, rows in frame.groupby(["cohort", "year"])[["y", "x1", "x2"]]:
        counts[cell], means[cell], cov[cell] = len(rows), rows.mean(), rows.cov(ddof=0)
    columns = (frame[name].to_numpy() for name in ("y", ["x1", "x2"], "cohort", "year"))
    return jp.PseudoPanel.from_individuals(*columns, (S, T), y_lags=lags), Dense(
        counts, means[..., 0], means[..., 1:], cov, variance, lags
    )


def agrees(result, expected, rtol):
    same_estimate(result, *expected[:2], rtol)
    close(result.stats["j"], expected[2], rtol)
    assert result.stats["j_df"] == expected[3]
    close(result.stats["j_p_value"], stats.chi2.sf(expected[2], expected[3]), 1e3 * rtol)


@pytest.mark.parametrize(("variance", "empty", "lags"), [("pooled", False, 0), ("cell", True, 0), ("cell", True, 2)])
def test_linear_estimators_match_dense_gls(variance, empty, lags):
    data, dense = both_forms(people(empty=empty), variance, lags)
    results = run(lambda d: [est.pseudo_linear(d, effects=effects, variance=variance) for effects in (0, 1, 2)], data)
    for effects, result in enumerate(results):
        agrees(result, dense.linear(effects), 1e-8)


@pytest.mark.parametrize("method", ["profile", "two_step"])
@pytest.mark.parametrize(
    ("L", "variance", "empty", "lags"), [(1, "pooled", False, 0), (2, "cell", True, 0), (1, "cell", True, 1)]
)
def test_factor_estimators_match_scipy(method, L, variance, empty, lags):
    data, dense = both_forms(people(T=7, L=L, empty=empty), variance, lags)
    agrees(run(est.pseudo_factor, data, factors=L, method=method, variance=variance), getattr(dense, method)(L), 1e-4)


@pytest.mark.slow
def test_selection_and_tests():
    def everything(data):
        options = {"method": "two_step", "starts": 2, "variance": "pooled"}
        return (
            est.pseudo_factor(data, factors="bic", **options),
            est.pseudo_wald(data, **options),
            est.pseudo_hausman(data, **options),
        )

    compiled = jax.jit(everything)
    data, dense = both_forms(people(), "pooled", 0)
    chosen, wald, hausman = compiled(data)
    coef, cov, j, df, expected_wald = dense.two_step(1)
    assert chosen.stats["factors"] == 1
    close(chosen.stats["bic_1"], j - 0.75 / np.log(5) * np.log(6000 / 54) * df, 1e-6)
    close(wald.statistic, expected_wald, 1e-4)
    linear = dense.linear(1)
    close(hausman.statistic, (coef - linear[0]) @ np.linalg.solve(cov - linear[1], coef - linear[0]), 1e-3)
    assert np.isnan(hausman.p_value) == (hausman.statistic < 0)
    assert compiled(both_forms(people(L=2), "pooled", 0)[0])[0].stats["factors"] == 2


def test_profile_ignores_the_order_of_periods_and_takes_lags_from_a_formula():
    frame = people(empty=True)
    options = {"unit": "cohort", "time": "year", "estimator": "pseudo-factor:variance=pooled", "starts": 3}
    result = jp.fit("y ~ x1 + x2", frame, **options)
    close(jp.fit("y ~ x1 + x2", frame.assign(year=-frame["year"]), **options).params, result.params)
    assert len(result.stats["objectives"]) == 3 and min(result.stats["objectives"]) == pytest.approx(result.stats["j"])
    lagged = jp.fit("y ~ x1 + lag(y) + x2", frame, unit="cohort", time="year", estimator="pseudo-linear")
    assert list(lagged.params.index) == ["lag(y)", "x1", "x2"]
    close(lagged.params, both_forms(frame, "cell", 1)[1].linear(1)[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda f: f[f["year"] < 2],
            {"estimator": "pseudo-factor", "factors": 2},
            "2 periods are too few for 2 factors",
        ),
        (lambda f: f[f["cohort"] < 1], {"estimator": "pseudo-factor"}, "1 cohort by"),
        (
            lambda f: f[(f["cohort"] > 0) | (f["year"] == 0)],
            {"estimator": "pseudo-factor", "factors": 2, "starts": 1},
            "Every cohort needs",
        ),
        (
            lambda f: f[f["cohort"] % 6 != f["year"]],
            {"estimator": "pseudo-factor", "method": "two_step", "starts": 1},
            "method=profile",
        ),
        (lambda f: f.assign(x2=f["cohort"] ** 2), {"estimator": "pseudo-linear"}, "vary only by cohort"),
        (
            lambda f: f.drop_duplicates(["cohort", "year"]),
            {"estimator": "pseudo-linear", "variance": "cell"},
            "no residual variance",
        ),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit("y ~ x1 + x2", change(people()), unit="cohort", time="year", **options)


def test_general_social_survey_with_empty_cells():
    frame = jp.read(outside_file("data/gss_vocab.csv"))
    frame = frame.assign(cohort=frame["birth_year"] // 10)
    linear, factor = (
        jp.fit("vocab ~ educ", frame, unit="cohort", time="year", estimator=name)
        for name in ("pseudo-linear:variance=pooled", "pseudo-factor:variance=pooled")
    )
    cells = (
        frame.dropna(subset=["vocab", "educ", "cohort"])
        .groupby(["cohort", "year"])
        .agg(y=("vocab", "mean"), x=("educ", "mean"), n=("educ", "size"))
    )
    design = np.column_stack([cells["x"], pd.get_dummies(cells.index.get_level_values(0))]) * np.sqrt(
        cells[["n"]].to_numpy()
    )
    close(linear.params, np.linalg.lstsq(design, cells["y"] * np.sqrt(cells["n"]))[0][:1])
    assert factor.stats["n_cells"] == len(cells) < factor.n_units * 20
    assert factor.stats["j"] < linear.stats["j"] and factor.stats["starts_at_best"] > 1
