"""Time columns that leave doubt, and the option that settles it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.rows import read_rows
from tests.helpers import close, fit, long_frame, static_arrays


def rows_for(labels, frequency=None):
    return read_rows({"id": 1, "t": labels}, "id", "t", frequency=frequency)


@pytest.mark.parametrize(
    ("labels", "frequency", "steps"),
    [
        ([2000, 2002, 2006], 1, [0, 2, 6]),
        ([2000, 2002, 2006], "annual", [0, 2, 6]),
        ([1990, 1995, 2005], "5 years", [0, 1, 3]),
        ([1990, 1995, 2000, 2001], "consecutive", [0, 1, 2, 3]),
        ([20011, 20012, 20021], "quarter", [0, 1, 4]),
        ([20011, 20012, 20021], "half", [0, 1, 2]),
        ([20011, 20012, 20021], 1, [0, 1, 10]),
        ([200103, 200106, 200203], "quarter", [0, 1, 4]),
        ([200101, 200102, 200104, 200201], "monthly", [0, 1, 3, 12]),
        (["2001Q1", "2002Q1"], "quarter", [0, 4]),
        (["2001-01-05", "2001-01-08", "2001-01-09"], "daily", [0, 3, 4]),
        (["2001-01-05", "2001-01-08", "2001-01-09"], "weekday", [0, 1, 2]),
        (["2000-12-30", "2001-12-29", "2003-01-03", "2003-12-31"], "year", [0, 1, 2, 3]),
        (["2004-W52", "2004-W53", "2005-W01"], None, [0, 1, 2]),
        ([200151, 200152, 200201], None, [0, 1, 2]),
        ([2001.0, 2001.1, 2001.2, 2001.4], None, [0, 1, 2, 4]),
        ([20009, 20010, 20011, 20012], None, [0, 1, 2, 3]),
    ],
)
def test_readings_that_leave_no_doubt(labels, frequency, steps):
    rows = rows_for(labels, frequency)
    assert list(rows.step) == steps and not rows.calendar.doubt


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([20011, 20012, 20021, 20022], "20012 is read as half 2 of 2001"),
        ([1990, 1995, 2000, 2001], "Most values of t are more than one step apart"),
        ([98, 99, 0, 1], "write all four digits"),
        (["nov", "dec", "jan"], "January comes before December"),
        (["2004w52", "2005w1"], "as in Stata"),
        (["2001-01-04", "2001-01-05", "2001-01-08"], "Monday is taken to follow a Friday"),
        (["round 1 2001", "round 2 2001", "round 1 2002"], "order round 1 2001, round 2 2001, round 1 2002"),
        ([2001.1, 2001.2, 2001.5, 2001.6, 2002.1, 2002.2], "jumps at each new year"),
    ],
)
def test_a_guess_that_could_change_a_lag_gets_one_warning_when_a_lag_is_taken(labels, message):
    with warnings.catch_warnings(action="error"):
        rows = rows_for(labels)
    with pytest.warns(jp.JaxpanelWarning, match=message) as caught:
        rows.earlier(1), rows.earlier(2)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("labels", "frequency", "message"),
    [
        ([2000, 2001, 2003], 2, "not whole steps of 2 apart"),
        ([2000, 2001], "fortnight", "Give one of year, half"),
        ([2000, 2001], "quarter", "holds whole years"),
        ([2000, 2001], -1, "Cannot read frequency"),
        (["2001-01-05", "2001-01-06"], "weekday", "dates on weekends"),
        (["2001-01-05", "2001-01-06"], 2, "needs a unit"),
        (["before", "after"], "year", "not dates or numbers"),
    ],
)
def test_a_frequency_that_does_not_fit_is_refused(labels, frequency, message):
    with pytest.raises(jp.InputError, match=message):
        rows_for(labels, frequency)


FRAME = long_frame(*static_arrays(30, 8, 1))


def test_fiscal_years_share_their_time_effects():
    ends = pd.to_datetime(FRAME["year"].astype(str) + np.where(FRAME["id"] % 3, "-12-31", "-06-30"))
    expected = fit("y ~ lag(y)", FRAME, time_effects=True)
    with pytest.warns(jp.JaxpanelWarning, match="grouped by year"):
        guessed = fit("y ~ lag(y)", FRAME.assign(year=ends), time_effects=True)
    with warnings.catch_warnings(action="error", category=jp.JaxpanelWarning):
        stated = fit("y ~ lag(y)", FRAME.assign(year=ends), time_effects=True, frequency="year")
    for result in (guessed, stated):
        close(result.params, expected.params)
        pd.testing.assert_frame_equal(result.time_effects, expected.time_effects)
    assert fit("y ~ lag(y, 12)", FRAME.assign(year=ends), frequency="month").n_obs == expected.n_obs


def test_an_estimator_with_a_frequency_of_its_own_gets_it():
    def mine(panel, frequency=1.0):
        return jp.Estimate(np.array([frequency]))

    assert fit("y ~ x1", FRAME, mine, frequency=3.0).params["x1"] == 3
