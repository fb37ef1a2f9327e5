"""Powers of the calendar year, among the instruments and in the residuals, give what the centred year's powers give."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

MIDDLE = 2005


def sample():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(rng.normal(size=(750, 4)), columns=["z1", "z2", "z3", "shock"])
    frame["year"] = 1993.0 + np.arange(750) % 25
    frame["centred"] = frame.year - MIDDLE
    frame["x"] = frame.z1 + frame.z2 + frame.z3 + frame.shock + 0.02 * frame.centred**2
    frame["y"] = 2 * frame.x + 0.003 * frame.centred**3 + frame.shock * (1 + 0.5 * np.abs(frame.z1))
    frame["sales"] = np.exp(0.1 * frame.y)
    return frame.assign(strike=1.0 * (frame.index == 40))


FRAME = sample()


def trend(theta, time):
    return sum(coefficient * time**power for power, coefficient in enumerate(theta.trend))


def linear(theta, data):
    return data["y"] - theta.b * data["x"] - trend(theta, data["time"])


def exponential(theta, data):
    return data["sales"] * jnp.exp(-theta.b * data["x"] - trend(theta, data["time"])) - 1


def fit(time, residuals=linear, degree=3, start=(), more=(), **options):
    instruments = ["z3", "1", *(f"time**{power}" for power in range(1, degree + 1)), "z1", "z2", *more]
    start = {"b": 0.0, "trend": np.zeros(degree + 1), **dict(start)}
    return jp.fit_gmm(residuals, FRAME.assign(time=FRAME[time]), start, instruments=instruments, **options)


def assert_alike(raw, centred):
    """The slope and the highest power do not depend on the year's origin."""
    terms = ["b", "trend[3]"]
    close((raw.params - centred.params)[terms] / centred.std_errors[terms], 0, 0, 1e-4)
    close(raw.std_errors[terms], centred.std_errors[terms], 1e-5)
    close(raw.stats["j"], centred.stats["j"], 1e-4)
    assert raw.stats["j_df"] == centred.stats["j_df"]


def test_a_cubic_in_the_year_gives_two_stage_least_squares():
    powers = np.vander(FRAME.centred, 4, increasing=True)
    z = np.column_stack([powers, FRAME[["z1", "z2", "z3"]]])
    predicted = z @ np.linalg.lstsq(z, np.column_stack([FRAME.x, powers]))[0]
    slope, *centred = np.linalg.lstsq(predicted, FRAME.y)[0]
    in_years = np.polynomial.Polynomial(centred)(np.polynomial.Polynomial([-MIDDLE, 1])).coef
    close(fit("year", method="one_step").params, [slope, *in_years], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "iterated"},
        {"method": "cue"},
        {"residuals": exponential},
        {"bounds": {"b": (0, 5)}},
        {"more": ["centred**3"]},
    ],
    ids=["iterated", "cue", "nonlinear", "bounds", "a redundant instrument"],
)
def test_the_origin_of_the_year_changes_nothing(options):
    assert_alike(fit("year", **options), fit("centred", **options))


@pytest.mark.slow
def test_what_follows_the_fit_does_not_depend_on_the_origin():
    raw, centred = (fit(time, suspect="z3") for time in ("year", "centred"))
    assert_alike(raw, centred)
    close(raw.stats["c"], centred.stats["c"], 0, 1e-4)
    close(raw.bootstrap(20).std_errors["b"], centred.bootstrap(20).std_errors["b"], 1e-4)
    close(*(result.confidence_set("b", within=(1.5, 2.5)).pieces for result in (raw, centred)), 1e-5)


@pytest.mark.slow
def test_a_dummy_for_one_row_beside_a_cubic():
    def with_dummy(theta, data):
        return linear(theta, data) - theta.strike * data["strike"]

    raw = fit("year", with_dummy, start={"strike": 0.0}, more=["strike"])
    assert_alike(raw, fit("centred", where="strike == 0"))
    assert list(raw.params.index[raw.std_errors.isna()]) == ["strike"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 5}, r"instruments 1, time\*\*1, .*time\*\*5 are too nearly collinear.*subtract its mean"),
        ({"initial_weight": np.eye(7)}, r"instruments 1, time\*\*1.* too nearly collinear for initial_weight"),
        pytest.param(
            {"bounds": {"trend": (-1e9, 1e9)}}, r"parameters trend\[0\], trend\[1\].* bounds", marks=pytest.mark.slow
        ),
    ],
)
def test_what_cannot_be_computed_is_refused_by_name(options, message):
    with pytest.raises(jp.InputError, match=message):
        fit("year", **options)


@pytest.mark.slow
def test_nearly_collinear_moments_without_instruments_are_refused_by_position():
    def moments(theta, data):
        return (data["y"] - theta.mean)[:, None] * jnp.vander(data["year"], 4, increasing=True)

    with pytest.raises(jp.InputError, match="positions 0, 1, 2.*list the instruments"):
        jp.fit_gmm(moments, FRAME, {"mean": 0.0})


@pytest.mark.slow
def test_a_valley_without_an_end_is_no_minimum_in_other_coordinates():
    """a + b exp(c w) tends to a straight line only as b grows without limit."""
    w = np.linspace(-1, 1, 101)
    z = np.vander(w, 4)
    noise = np.random.default_rng(0).normal(size=101)
    frame = pd.DataFrame({"w": w, "y": w + noise - z @ np.linalg.lstsq(z, noise)[0]})
    with pytest.raises(jp.InputError, match="GMM found no"):
        jp.fit_gmm(
            lambda theta, data: data["y"] - theta.a - theta.b * jnp.exp(theta.c * data["w"]),
            frame,
            {"a": 0.0, "b": 1.0, "c": 1.0},
            instruments=z,
        )
