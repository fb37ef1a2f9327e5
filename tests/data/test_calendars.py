"""Time columns that leave doubt, and the option that settles it."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.lookalikes import refuse_lookalikes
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
        ([20011, 20012, 20021, 20022, 20031], None, [0, 1, 2, 3, 4]),
        ([1990, 1995, 2000, 2010], None, [0, 1, 2, 4]),
        (["2004w52", "2005w1", "2005w2"], None, [0, 1, 2]),
        (["2004-W52", "2005-W01", "2005-W02"], None, [0, 2, 3]),
        (pd.bdate_range("2001-01-04", periods=9), None, list(range(9))),
        (["31/12/2001 23:00", "01/01/2002 00:00", "01/01/2002 01:00"], None, [0, 1, 2]),
        (["01/03/2001", "01/04/2001", "01/06/2001"], "month", [0, 1, 3]),
        (pd.date_range("2001", periods=3, freq="ns"), None, [0, 1, 2]),
        (pd.array([2001, 2002, 2004], "Int64"), None, [0, 1, 3]),
        (pd.array([200111, 200112, 200201], "Int64"), None, [0, 1, 2]),
        (pd.Categorical([2002, 2001, 2004]), None, [1, 0, 3]),
        (pd.Categorical(pd.to_datetime(["2002-12-31", "2001-12-31"])), None, [1, 0]),
        (pd.Categorical(["2001m9", "2001m10", "2001m12"], ordered=True), None, [0, 1, 3]),
        (pd.Categorical(["t9", "t10", "t12"], ordered=True), None, [0, 1, 3]),
        (pd.Categorical(["pre", "1", "2"], ["pre", "1", "2"], ordered=True), None, [0, 1, 2]),
        (pd.Categorical(["q1", "q3", "q2", "q4"], ["q3", "q4", "q1", "q2"], ordered=True), None, [2, 0, 3, 1]),
    ],
)
def test_readings_that_leave_no_doubt(labels, frequency, steps):
    rows = rows_for(labels, frequency)
    assert list(rows.step) == steps and not rows.calendar.doubt


YEARS = [year % 100 for year in range(96, 104)]
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


@pytest.mark.parametrize(
    "labels",
    [
        YEARS,
        [f"{year:02}" for year in YEARS],
        [f"FY{year:02}" for year in YEARS],
        [f"season {year:02}" for year in YEARS],
        [f"{year:02}/{(year + 1) % 100:02}" for year in YEARS],
        [70, 80, 90, 0, 10],
        [f"31/12/{year}" for year in range(65, 73)],
        [f"31-Dec-{year}" for year in range(65, 73)],
        ["Nov-68", "Dec-68", "Jan-69"],
        ["3Q49", "4Q49", "1Q50"],
        MONTHS[8:] + MONTHS[:4],
        ["Q3", "Q4", "Q1"],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_labels_that_wrap_round_take_the_reading_without_a_gap(labels):
    assert list(rows_for(labels).earlier(1)) == list(range(-1, len(labels) - 1))
    assert list(rows_for(labels[::-1]).step) == list(range(len(labels)))[::-1]


def test_a_count_with_a_gap_does_not_wrap_round():
    counts = [*range(50), *range(52, 100)]
    assert list(rows_for(counts).step) == counts


@pytest.mark.parametrize("night", ["2021-03-28", "2021-10-31"])
@pytest.mark.parametrize("frequency", [None, "hour"])
def test_hours_are_counted_in_utc(night, frequency):
    hours = pd.date_range(night, periods=6, freq="h", tz="Europe/Berlin")
    for labels in (hours, hours.astype(str), [hour.isoformat() for hour in hours]):
        assert list(rows_for(labels, frequency).step) == list(range(6))


@pytest.mark.parametrize(("spacing", "frequency"), [("D", "day"), ("MS", "month"), ("YS", "year")])
def test_days_months_and_years_stay_local(spacing, frequency):
    dates = pd.date_range("2021-03-01", periods=40, freq=spacing, tz="Europe/London")
    assert list(rows_for(dates).step) == list(rows_for(dates, frequency).step) == list(range(40))


@pytest.mark.parametrize(
    ("labels", "cause", "cures"),
    [
        ([20011, 20012, 20021, 20022], "how many parts", {"half": [0, 1, 2, 3], "quarter": [0, 1, 4, 5]}),
        ([1990, 1995, 2000, 2001], "more than one step apart", {"consecutive": [0, 1, 2, 3], 1: [0, 5, 10, 11]}),
        ([95, 5], "years from 95 to 05", {"year": [0, 10], 1: [90, 0]}),
        ([200452, 200501], "no week 53 in 2004", {"consecutive": [0, 1]}),
        (["2001-01-04", "2001-01-05", "2001-01-08"], "may be a gap", {"weekday": [0, 1, 2], "day": [0, 1, 4]}),
        (["round 1 2001", "round 2 2001", "round 1 2002"], "whether one is missing", {"consecutive": [0, 1, 2]}),
        (["w1 d2", "w2 d1"], "counts for more", {"consecutive": [0, 1]}),
        ([2001.1, 2001.2, 2001.5, 2001.6, 2002.1, 2002.2], "jumps at each new year", {"month": [0, 1, 4, 5, 12, 13]}),
        ([0.123, 0.5, 1.777], "unevenly spaced", {"consecutive": [0, 1, 2]}),
        (MONTHS[::-1], "may run into a new year", {"consecutive": list(range(12))[::-1]}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_two_readings_refuse_a_lag_and_each_cure_settles_it(labels, cause, cures):
    rows = rows_for(labels)
    with pytest.raises(jp.InputError, match=f"{cause}.*frequency="):
        rows.earlier(1)
    for frequency, steps in cures.items():
        settled = rows_for(labels, frequency)
        assert list(settled.step) == steps
        assert list(settled.earlier(1)) == [steps.index(step - 1) if step - 1 in steps else -1 for step in steps]


@pytest.mark.parametrize("labels", [MONTHS[6:] + MONTHS[:6], ["Oct", "Nov", "Jan", "Feb"], ["11/99", "12/99", "01/00"]])
def test_months_that_do_not_show_their_first_need_an_ordered_categorical(labels):
    with pytest.raises(jp.InputError, match="ordered categorical"):
        rows_for(labels).earlier(1)
    assert list(rows_for(pd.Categorical(labels, labels, ordered=True)).earlier(1))[:3] == [-1, 0, 1]


def test_dates_whose_order_depends_on_whether_the_day_comes_first():
    with pytest.raises(jp.InputError, match="day or the month first"):
        rows_for(["01/02/2001", "02/01/2001"]).earlier(1)


def test_a_units_dates_that_fit_no_frequency_refuse_a_lag():
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(60), "D")
    frame = pd.DataFrame({"id": np.arange(60) % 3, "t": days})
    with pytest.raises(jp.InputError, match="mostly more than one period apart.*frequency="):
        read_rows(frame, "id", "t").earlier(3)
    assert list(read_rows(frame, "id", "t", frequency="day").earlier(3)[3:]) == list(range(57))


@pytest.mark.parametrize(
    ("ids", "periods"), [(["USA", "USA", "usa"], [1, 2, 3]), (["Ltd.", "Ltd", "Ltd"], [1, 2, 3])], ids=["case", "mark"]
)
def test_ids_that_look_alike_and_never_share_a_period_are_refused(ids, periods):
    with pytest.raises(jp.InputError, match="differ only in case or a final mark.*number them"):
        refuse_lookalikes(read_rows({"id": ids, "t": periods}, "id", "t"))
    numbered = read_rows({"id": pd.factorize(pd.Series(ids))[0], "t": periods}, "id", "t")
    refuse_lookalikes(numbered)
    assert len(numbered.units) == 2


def test_ids_that_share_a_period_are_different_units_but_cohorts_may_not_be():
    frame = pd.DataFrame({"id": ["aB3", "aB3", "Ab3", "Ab3"], "t": [1, 2, 1, 2]})
    rows = read_rows(frame, "id", "t")
    refuse_lookalikes(rows)
    assert list(rows.earlier(1)) == [-1, 0, -1, 2]
    with pytest.raises(jp.InputError, match="differ only in case"):
        refuse_lookalikes(read_rows(pd.concat([frame, frame]), "id", "t"))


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


@pytest.mark.filterwarnings("error::jaxpanel.JaxpanelWarning")
def test_a_fit_without_lags_is_not_refused_for_its_spacing():
    uneven = FRAME.assign(year=(FRAME["year"] - 2000) ** 2)
    close(fit("y ~ x1", uneven, time_effects=True).params, fit("y ~ x1", FRAME, time_effects=True).params)
    with pytest.raises(jp.InputError, match="fd needs to know what one period of year is"):
        fit("y ~ x1", uneven, "fd")


@pytest.mark.filterwarnings("error::jaxpanel.JaxpanelWarning")
def test_fiscal_years_share_their_time_effects():
    ends = pd.to_datetime(FRAME["year"].astype(str) + np.where(FRAME["id"] % 3, "-12-31", "-06-30"))
    expected = fit("y ~ lag(y)", FRAME, time_effects=True)
    inferred = fit("y ~ lag(y)", FRAME.assign(year=ends), time_effects=True)
    stated = fit("y ~ lag(y)", FRAME.assign(year=ends), time_effects=True, frequency="year")
    assert "grouped by year" in str(inferred)
    for result in (inferred, stated):
        close(result.params, expected.params)
        pd.testing.assert_frame_equal(result.time_effects, expected.time_effects)
    assert fit("y ~ lag(y, 12)", FRAME.assign(year=ends), frequency="month").n_obs == expected.n_obs


def test_an_estimator_with_a_frequency_of_its_own_gets_it():
    def mine(panel, frequency=1.0):
        return jp.Estimate(np.array([frequency]))

    assert fit("y ~ x1", FRAME, mine, frequency=3.0).params["x1"] == 3
