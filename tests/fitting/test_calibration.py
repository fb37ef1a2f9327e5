"""`calibrate` finds the variances and the correlation that made the data, and its design draws them."""

import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel.fitting.calibrating.variation import Spread
from tests.helpers import close, dynamic_arrays, fit, long_frame, outside_file, random_mask

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def tied(seed, n, T, rho=0.0, error_sd=1.0):
    """Slopes with standard deviation 0.5, tied to the regressor's variance."""
    rng = np.random.default_rng(seed)
    variance = (1 + rng.normal(size=(n, 1)) ** 2) / 2
    x = 5 + np.sqrt(variance) * rng.normal(size=(n, T))
    slopes = 1 + 0.5 * (0.9 * 2**0.5 * (variance - 1) + 0.19**0.5 * rng.normal(size=(n, 1)))
    errors = rng.multivariate_normal(np.zeros(T), rho ** np.abs(np.subtract.outer(range(T), range(T))), n)
    return slopes * x + error_sd * errors, x[..., None]


@pytest.mark.parametrize("time_effects", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_tied_slopes_do_not_distort_the_variances(time_effects):
    y, x = tied(0, 20_000, 4)
    frame = long_frame(y + time_effects * np.arange(4) ** 2, x, random_mask(20_000, 4, 0.1))
    design = jp.calibrate(fit("y ~ x1", frame, "tmg", time_effects=time_effects))
    close([design.slope_sd["x1"], design.error_sd], [0.5, 1], 0, 0.08)  # three standard deviations of the first
    close(design.error_sd, 1, 0, 0.015)


@pytest.mark.slow
def test_serial_correlation_and_unequal_variances_are_estimated_and_drawn():
    sd = np.where(np.arange(6000) % 2, 0.5, 1.5)[:, None]
    frame = long_frame(*tied(1, 6000, 8, 0.6, sd), random_mask(6000, 8, 0.1))
    result = fit("y ~ x1", frame, "mg")
    design = jp.calibrate(result, heteroskedastic=True, serial_correlation=True)
    close([design.serial_correlation, design.error_sd, design.slope_sd["x1"]], [0.6, 1.25**0.5, 0.5], 0, 0.04)
    assert np.corrcoef(design.unit_error_sd, sd[:, 0])[0, 1] > 0.6

    study = jp.simulate(design, ["fe"], {"noise": [0, 1]}, reps=1)
    (quiet, _), (noisy, _) = study.data(0, noise=0), study.data(0, noise=1)
    errors = np.where(noisy.mask, (noisy.y - quiet.y) / design.unit_error_sd[:, None], np.nan)
    close([np.nanmean(errors**2), np.nanmean(errors[:, 1:] * errors[:, :-1])], [1, design.serial_correlation], 0, 0.03)

    plain = jp.calibrate(
        fit("y ~ x1", long_frame(*tied(2, 6000, 8)), "mg"), heteroskedastic=True, serial_correlation=True
    )
    assert abs(plain.serial_correlation) < 0.03 and plain.unit_error_sd.std() < 0.08


@pytest.mark.slow
def test_without_residuals_it_says_what_it_cannot_do():
    result = fit("y ~ x1", long_frame(*tied(0, 200, 2)))
    with pytest.warns(jp.JaxpanelWarning, match="estimated jointly"):
        jp.calibrate(result)
    for options, words in (({"heteroskedastic": True}, "more rows than"), ({"serial_correlation": 1.0}, "between -1")):
        with pytest.raises(jp.InputError, match=words):
            jp.calibrate(result, **options)


def first_panel(design, **settings):
    return jp.simulate(design, ["fe"], settings, reps=1).data(0)[0]


def test_the_origin_of_a_regressor_changes_no_drawn_outcome():
    frame = long_frame(*dynamic_arrays(50, 7, 2), random_mask(50, 7, 0.05))
    outcomes = []
    for origin in (0, 2000):
        result = fit("y ~ lag(y) + x1 + x2", frame.assign(x2=frame["x2"] + origin), time_effects=True)
        outcomes.append(first_panel(jp.calibrate(result), correlation=0.5).y)
    close(*outcomes, 1e-6, 1e-7)


def test_a_design_keeps_the_panels_means_by_unit_and_by_period():
    y, x = tied(4, 60, 6)
    x = x + np.arange(6)[:, None]
    frame = long_frame(y + np.arange(6), x, random_mask(60, 6, 0.05))
    design = jp.calibrate(fit("y ~ x1", frame, "mg", time_effects=True))
    varied = first_panel(design, noise=0, heterogeneity=3)
    close(varied.y.sum(1), frame.groupby("id")["y"].sum())
    common = first_panel(design, noise=0, heterogeneity=0)
    close(common.y.sum(0), frame.groupby("year")["y"].sum())


@pytest.mark.parametrize(
    ("first", "second", "explosive"), [(0.6, 0.6, True), (-1.2, 0.0, True), (0.2, -1.3, True), (1.3, -0.6, False)]
)
def test_explosive_lags_are_refused(first, second, explosive):
    rng = np.random.default_rng(5)
    y = rng.normal(size=(40, 14))
    for t in range(2, 14):
        y[:, t] += first * y[:, t - 1] + second * y[:, t - 2]
    result = fit("y ~ lag(y) + lag(y, 2) + x1", long_frame(y, rng.normal(size=(40, 14, 1))))
    if explosive:
        with pytest.raises(jp.InputError, match=r"explosive in lag\(y\), lag\(y, 2\)"):
            jp.calibrate(result)
    else:
        assert jp.calibrate(result).slope_sd["lag(y)"] == 0
        with pytest.raises(jp.InputError, match="coefficient is common"):
            jp.calibrate(result, slope_sd={"lag(y)": 0.1})


@pytest.mark.parametrize("variances", ["separate", "joint"])
def test_a_spread_that_the_data_cannot_show_is_small_but_not_zero(variances, recwarn):
    for seed in range(6):
        x, errors = np.random.default_rng(seed).normal(size=(2, 300, 8))
        result = fit("y ~ x1", long_frame(x + errors, x[..., None]))
        assert 0.01 < jp.calibrate(result, variances=variances).slope_sd["x1"] < 0.3
    assert any("errors alone could explain" in str(warning.message) for warning in recwarn)
    assert jp.calibrate(result, slope_sd={"x1": 0}).slope_sd == {"x1": 0}


def test_a_variance_is_the_mean_of_a_truncated_normal():
    estimates = np.array([-3.0, -0.2, 0.0, 0.5, 40.0])
    expected = stats.truncnorm.mean(-estimates / 0.5, np.inf, estimates, 0.5)
    close(Spread(estimates, np.full(5, 0.5)).positive(), expected)


def test_persistent_errors_leave_the_states_slopes_a_spread():
    formula = "log_gsp ~ log_pcap + log_pc + log_emp + unemp"
    result = jp.fit(formula, outside_file("data/produc.csv"), unit="state", time="year", estimator="mg")
    with pytest.warns(jp.JaxpanelWarning, match="errors alone could explain"):
        spreads = np.array(list(jp.calibrate(result, serial_correlation=True).slope_sd.values()))
    assert (0.1 * result.unit_estimates()[result.params.index].std().drop("const", errors="ignore") < spreads).all()
