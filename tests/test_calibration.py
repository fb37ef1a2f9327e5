"""`calibrate` finds the variances and the correlation that made the data, and its design draws them."""

import numpy as np
import pytest

import jaxpanel as jp
from tests.helpers import close, fit, long_frame, random_mask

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
