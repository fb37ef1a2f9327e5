import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel import estimators as est
from tests.helpers import close, fit, long_frame, outside_file, random_mask, run, same_estimate, static_arrays
from tests.reference.identification import Instrumented
from tests.reference.invariant import Stacked

WAGES = "lwage ~ bluecol + south + smsa + ind + exp + exp2 + wks + married + union + female + black + ed"
INSTRUMENTED = {"endogenous": "ed", "instruments": "bluecol,south,smsa,ind"}


@pytest.mark.parametrize("gaps", [False, True])
def test_family_matches_numpy(x64, gaps):
    y, x = static_arrays(70, 4, 3)
    rng = np.random.default_rng(5)
    outside = rng.normal(size=(70, 2))
    z = np.column_stack([rng.normal(size=70), outside.sum(1) + x[:, :, 1].mean(1) + rng.normal(size=70)])
    y = y + (z.sum(1) + 2 * rng.normal(size=70))[:, None]
    mask = random_mask(70, 4, 0.4) | (np.arange(4) == 0) if gaps else None

    def family(panel):
        return [
            est.fef(panel),
            est.fef_iv(panel, endogenous="z2"),
            est.fevd(panel),
            est.fevd(panel, intercept=False),
            est.ht_modified(panel, endogenous="z2", vcov="classical"),
            est.ht_modified(panel, endogenous="z2"),
            est.ht(panel, endogenous=["x1", "z2"], vcov="classical"),
            est.ht(panel, endogenous=["x1", "z2"]),
        ]

    results = run(family, jp.Panel.from_arrays(y, x, invariant=z, instruments=outside, mask=mask))
    ref, instruments = Stacked(y, x, z, mask), np.column_stack([z[:, 0], outside])
    coef, classical, clustered = ref.modified(instruments)
    ht_coef, ht_classical, ht_clustered = ref.classic([1, 2], [0])
    expected = [
        ref.fef(z),
        ref.fef(instruments),
        ref.fevd(True),
        ref.fevd(False),
        (coef, classical),
        (coef, clustered),
        (ht_coef, ht_classical),
        (ht_coef, ht_clustered),
    ]
    for result, (coef, cov) in zip(results, expected, strict=True):
        same_estimate(result, coef, cov)
        assert result.names == ("const", "x1", "x2", "x3", "z1", "z2")


@pytest.mark.filterwarnings("ignore:FEVD")
@pytest.mark.parametrize(
    ("name", "options", "coef", "se"),
    [
        (
            "fef",
            {},
            [2.828629, 0.113208, -0.130029, -0.275072, 0.144383],
            [0.214645, 0.004042, 0.118484, 0.171063, 0.014312],
        ),
        (
            "fevd",
            {},
            [2.828629, 0.113208, -0.130029, -0.275072, 0.144383],
            [0.033153, 0.001003, 0.010243, 0.008913, 0.001211],
        ),
        (
            "fevd",
            {"intercept": False},
            [4.648767, 0.113208, -0.178894, -0.520177, 0.010664],
            [0.029019, 0.001003, 0.010195, 0.009204, 0.001099],
        ),
        (
            "fef-iv",
            INSTRUMENTED,
            [2.910925, 0.113208, -0.128636, -0.283628, 0.138013],
            [0.308599, 0.004042, 0.118476, 0.170350, 0.022007],
        ),
        (
            "ht-modified",
            {**INSTRUMENTED, "vcov": "classical"},
            [2.912726, 0.113133, -0.130923, -0.285748, 0.137944],
            [0.283273, 0.002468, 0.126490, 0.155494, 0.021220],
        ),
    ],
)
def test_cornwell_and_rupert_wages(name, options, coef, se):
    result = jp.fit(WAGES, outside_file("data/wages.csv"), unit="id", time="year", estimator=name, **options)
    terms = ["const", "exp", "female", "black", "ed"]
    close(result.params[terms], coef, 0, 5.1e-7)
    close(result.std_errors[terms], se, 0, 5.1e-7)


def test_fe_points_to_fef_and_fevd_warns():
    frame, index = jp.example("empluk"), {"unit": "firm", "time": "year"}
    with pytest.raises(jp.InputError, match=r"cannot estimate sector.*fef"):
        jp.fit("log_emp ~ log_wage + sector", frame, **index)
    with pytest.warns(jp.JaxpanelWarning, match="standard errors are invalid"):
        fevd = jp.fit("log_emp ~ log_wage + sector", frame, estimator="fevd", **index)
    close(fevd.params, jp.fit("log_emp ~ log_wage + sector", frame, estimator="fef", **index).params)
    with pytest.raises(jp.InputError, match="constant within units, and there is none"):
        jp.fit("log_emp ~ log_wage", frame, estimator="fef", **index)


def schooling_arrays(relevance=1.0, n=150, T=4):
    """y (n, T), x (n, T, 3), z (n, 3) and outside instruments (n, 3). z2 and z3 go with these, and with x's means."""
    rng = np.random.default_rng(7)
    outside = rng.normal(size=(n, 3))
    x = 2 * outside[:, None] + rng.normal(size=(n, T, 3))
    effect = rng.normal(size=n)
    z = rng.normal(size=(n, 3)) * (0.5 + np.abs(outside[:, :1]))
    z[:, 1] += effect + relevance * (outside[:, 0] + outside[:, 1])
    z[:, 2] += effect + relevance * (outside[:, 2] - outside[:, 1])
    y = x.sum(2) + (z.sum(1) + effect)[:, None] + rng.normal(size=(n, T))
    return y, x, z, outside


def test_degrees_of_freedom_are_the_units_less_one_or_the_residuals(x64):
    y, x, z, outside = schooling_arrays(n=40)
    mask = random_mask(40, 4)
    mask[:3] = False
    assert mask[3:].any(1).all()

    def degrees(panel):
        clustered = [
            est.fef(panel),
            est.fef_iv(panel),
            est.ht(panel),
            est.ht_modified(panel),
            est.ht(panel, time_effects=True),
        ]
        classical = [
            est.ht(panel, vcov="classical"),
            est.ht_modified(panel, vcov="classical"),
            est.ht(panel, vcov="classical", time_effects=True),
            est.fevd(panel),
            est.fevd(panel, time_effects=True),
        ]
        return [result.df for result in clustered], [result.df for result in classical]

    clustered, classical = run(degrees, jp.Panel.from_arrays(y, x, invariant=z, instruments=outside, mask=mask))
    assert clustered == [36] * 5
    # Seven coefficients; three time effects; and FEVD's last step has one more regressor.
    assert classical == list(mask.sum() - np.array([7, 7, 10, 8, 11]))


def test_hausman_taylor_holds_its_size_when_the_spread_of_the_effects_goes_with_a_term():
    def design(key):
        z_key, x_key, error_key = jp.random.split(key, 3)
        level, noise, effect, exogenous = jp.random.normal(z_key, (4, 300, 1))
        effect = effect * jnp.abs(level)
        x = level + jp.random.normal(x_key, (300, 4))
        z = jnp.hstack([level + noise + effect, exogenous])
        y = x + z.sum(1, keepdims=True) + effect + jp.random.normal(error_key, (300, 4))
        return jp.Panel.from_arrays(y, x, invariant=z, names=["x", "z", "w"]), {"z": 1.0}

    estimators = {"default": "ht:endogenous=z", "classical": "ht:endogenous=z:vcov=classical"}
    summary = jp.simulate(design, estimators, reps=2000).summary()
    size = summary.query("statistic == 'size' and parameter == 'z'").set_index("estimator")["value"]
    assert 0.035 < size["default"] < 0.07
    assert size["classical"] > 0.12


@pytest.mark.parametrize("gaps", [False, True])
def test_the_gauges_are_those_of_the_regression_between_units(x64, gaps):
    y, x, z, outside = schooling_arrays()
    mask = random_mask(150, 4, 0.3) | (np.arange(4) == 0) if gaps else None

    def family(panel):
        return (
            est.fef_iv(panel, endogenous=["z2", "z3"]),
            est.ht_modified(panel, endogenous="z2", vcov="classical"),
            est.ht(panel, endogenous=["x1", "z3"]),
        )

    fef_iv, modified, ht = run(family, jp.Panel.from_arrays(y, x, invariant=z, instruments=outside, mask=mask))
    stacked = Stacked(y, x, z, mask)

    def gls_weights(result):
        ratio = result.stats["sigma2_unit"] / result.stats["sigma2_idiosyncratic"]
        return stacked.rows / np.sqrt(1 + stacked.rows * ratio)

    reference = Instrumented(z[:, 1:], outside, stacked.design[:, :2], np.eye(150))
    close(fef_iv.fit_stats["conditional_f[z2]"], reference.conditional_f(0))
    close(fef_iv.fit_stats["conditional_f[z3]"], reference.conditional_f(1))
    close(fef_iv.fit_stats["underidentification"], reference.rank_lm())

    reference = Instrumented(z[:, 1:2], outside, stacked.design[:, [0, 1, 3]], None, gls_weights(modified))
    close(modified.fit_stats["effective_f"], reference.effective_f() * (150 - 6) / 150)
    close(modified.fit_stats["underidentification"], reference.rank_lm())

    reference = Instrumented(z[:, 2:], stacked.x_bar[:, 1:], stacked.design[:, :3], np.eye(150), gls_weights(ht))
    close(ht.fit_stats["effective_f"], reference.effective_f())
    close(ht.fit_stats["underidentification"], reference.rank_lm())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ht", {"time_effects": True}),
        ("ht-modified", {"instruments": "r1,r2"}),
        ("fef-iv", {"instruments": "r1,r2"}),
    ],
)
def test_only_weak_instruments_are_cautioned(name, options):
    def fitted(relevance):
        y, x, z, outside = schooling_arrays(relevance)
        by_unit = {"z": z[:, 1], "r1": outside[:, 0], "r2": outside[:, 1]}
        frame = long_frame(y, x).assign(**{name: np.repeat(values, 4) for name, values in by_unit.items()})
        return fit("y ~ x1 + x2 + x3 + z", frame, name, endogenous="z", **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error", jp.JaxpanelWarning)
        assert fitted(1.0).stats["effective_f"] > 10
    with pytest.warns(jp.JaxpanelWarning, match="instruments are weak"):
        fitted(0.0)


def test_hausman_taylor_without_an_endogenous_invariant_term_needs_no_gauge(x64):
    y, x, z, _ = schooling_arrays()
    result = run(est.ht, jp.Panel.from_arrays(y, x, invariant=z), endogenous="x1")
    assert result.ok
    assert "underidentification" not in result.fit_stats
