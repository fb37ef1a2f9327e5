"""Bases and refusals where only the kernel finds a dummy redundant: under absorb=, unit trends and differences."""

import pytest

import jaxpanel as jp
from tests.data.test_bases import EVENT_STUDY, FRAME, MEANS
from tests.helpers import close, fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def test_absorbed_effects_take_the_chosen_base():
    result = fit("y ~ C(year, Treatment(2002)):treated", FRAME, "pooled", absorb=["id", "year"])
    close(result.params, EVENT_STUDY)
    assert list(result.omitted) == ["C(year, Treatment(2002))[2002]:treated"]


def test_the_trend_of_first_differences_gives_way_to_dummies_with_a_chosen_base():
    result = fit("y ~ C(year, Treatment(2002))*treated", FRAME, "fd")
    untreated = (MEANS[0.0] - MEANS[0.0][2002]).drop(2002)
    close(result.params, [*untreated, *EVENT_STUDY])
    assert list(result.omitted) == ["treated", "const"]


@pytest.mark.parametrize(
    ("terms", "options"),
    [("C(event)", {"absorb": "year"}), ("C(year, Treatment(2002)):treated", {"trend": True})],
)
def test_dummies_that_lose_a_trend_to_the_effects_are_refused(terms, options):
    frame = FRAME.assign(event=FRAME["year"] - (2002 + FRAME["id"] % 2))
    with pytest.raises(jp.InputError, match="only up to a trend|against the base that you chose"):
        fit(f"y ~ {terms}", frame, **options)
