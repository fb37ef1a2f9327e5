"""In difference and system GMM, C(year) is time_effects=True, on unbalanced panels too."""

import pytest

import jaxpanel as jp
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]

UNBALANCED = long_frame(*dynamic_arrays(150, 9, 1), random_mask(150, 9, 0.1))
WITHOUT_A_YEAR = UNBALANCED.query("year != 2004")
SLOPES = ["lag(y)", "x1"]
STATS = ["j", "j_df", "n_instruments", "ar1"]


def same_result(result, twin):
    close(result.params[SLOPES], twin.params[SLOPES], 1e-7)
    close(result.std_errors[SLOPES], twin.std_errors[SLOPES], 1e-7)
    close([result.stats[name] for name in STATS], [twin.stats[name] for name in STATS], 1e-7)


@pytest.mark.parametrize(("estimator", "frame"), [("blundell-bond", WITHOUT_A_YEAR), ("arellano-bond", UNBALANCED)])
def test_year_dummies_are_time_effects(estimator, frame):
    dummies = fit("y ~ lag(y) + x1 + C(year)", frame, estimator, collapse=True)
    same_result(dummies, fit("y ~ lag(y) + x1", frame, estimator, collapse=True, time_effects=True))


def test_roodmans_system_gmm_with_year_dummies():
    """Roodman (2009), section 3.4, whose year dummies instrument the levels only."""
    formula = "log_emp ~ lag(log_emp) + lag(log_wage, 0:1) + lag(log_capital, 0:1) + C(year)"
    firms = jp.example("empluk").rename(columns={"firm": "id"})
    result = fit(formula, firms, "blundell-bond", endogenous="log_wage, log_capital", steps=1)
    close(result.params[1:6], [0.9356053, -0.6309761, 0.4826203, 0.4839299, -0.4243928], 0, 2e-6)
    assert result.stats["n_instruments"] == 113


def test_on_request_they_instrument_the_differences_too():
    result = fit("y ~ lag(y) + x1 + C(year)", UNBALANCED, "blundell-bond", collapse=True, period_dummies=None)
    assert "In differences: x1, C(year)[T.2002]" in result.notes[0]
