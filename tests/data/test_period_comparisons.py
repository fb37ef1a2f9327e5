"""Periods compare by the calendar, however the labels and the cut are spelt."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.model import build_model
from jaxpanel.data.rows import read_rows

pytestmark = pytest.mark.filterwarnings("error::jaxpanel.JaxpanelWarning")

MONTHS = pd.period_range("2001-01", periods=24, freq="M")
COUNT = np.arange(24)
STATAS = [f"{month.year}m{month.month}" for month in MONTHS]
SPELLINGS = {
    "Stata's": STATAS,
    "categorical": pd.Categorical(STATAS),
    "ordered by the alphabet": pd.Categorical(STATAS, ordered=True),
    "named": MONTHS.strftime("%b %Y"),
    "short": MONTHS.strftime("%b-%y"),
    "day first": MONTHS.strftime("28/%m/%Y"),
    "month first": MONTHS.strftime("%m/28/%y"),
    "codes": 100 * MONTHS.year + MONTHS.month,
    "codes without a zero": [int(f"{month.year}{month.month}") for month in MONTHS],
    "fractions": 2001 + COUNT / 12,
    "periods": MONTHS,
    "datetimes": MONTHS.to_timestamp(),
    "dates": MONTHS.to_timestamp().date,
    "in Tokyo": MONTHS.to_timestamp().tz_localize("Asia/Tokyo"),
}


def rows_for(labels, frequency=None, **columns):
    frame = pd.DataFrame({"id": 1, "t": labels, "y": 1.0, **columns})
    return read_rows(frame, "id", "t", frequency=frequency)


def values_of(condition, rows):
    evaluator = Evaluator(rows)
    return evaluator.numbers(evaluator.parse(condition), "not a number")


def chosen(condition, labels, **others):
    return list(np.flatnonzero(values_of(condition, rows_for(labels, **others)) == 1))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_comparison_in_every_spelling(spelling):
    rows = rows_for(SPELLINGS[spelling])
    meanings = {
        "t >= '2001m9'": COUNT >= 8,
        "'Sep 2001' < t": COUNT > 8,
        "t <= '2001-09-30'": COUNT <= 8,
        "t < '2001-10'": COUNT < 9,
        "t == '2001Q3'": (COUNT >= 6) & (COUNT <= 8),
        "t != '2002'": COUNT < 12,
        "t > '2001'": COUNT >= 12,
        "t <= '2001H2'": COUNT < 12,
        "t > '1999m12'": COUNT >= 0,
        "'2001m9' <= t < '2002Q2'": (COUNT >= 8) & (COUNT < 15),
        "t.between('2001m9', '2002Q1')": (COUNT >= 8) & (COUNT < 15),
        "t.between('2001m9', '2002Q1', inclusive='neither')": (COUNT > 8) & (COUNT < 12),
        "t.isin(['2001m10', '2002Q4'])": (COUNT == 9) | (COUNT > 20),
        "t not in ('2001m10', '2002')": (COUNT != 9) & (COUNT < 12),
        "t.ge(2002)": COUNT >= 12,
        "lag(t) >= '2001m9'": np.where(COUNT == 0, np.nan, COUNT >= 9),
    }
    for condition, meaning in meanings.items():
        np.testing.assert_array_equal(values_of(condition, rows), meaning, err_msg=condition)


@pytest.mark.parametrize(
    ("labels", "condition", "positions"),
    [
        ([98, 99, 0, 1], "t >= 99", [1, 2, 3]),
        ([98, 99, 0, 1], "t < 2000", [0, 1]),
        (["FY98", "FY99", "FY00"], "t > 'FY98'", [1, 2]),
        (["FY98", "FY99", "FY00"], "t >= '1999'", [1, 2]),
        (["2001/02", "2002/03", "2003/04"], "t < '2004/05'", [0, 1, 2]),
        (["31/12/35", "31/12/36", "31/12/37"], "t >= '1936-01-01'", [1, 2]),
        ([2001, 2002, 2003], "t >= '2002'", [1, 2]),
        (pd.Categorical([2001, 2002, 2003]), "t >= 2002", [1, 2]),
        ([200111, 200112, 20021], "t >= 200112", [1, 2]),
        (["t1", "t2", "t10"], "t >= 't2'", [1, 2]),
        (["t1", "t2", "t10"], "t > 't5'", [2]),
        (["Nov", "Dec", "Jan"], "t > 'Nov'", [1, 2]),
        (["2001w9", "2001w10", "2001w11"], "t >= '2001w10'", [1, 2]),
        (pd.to_datetime(["2005-01-01", "2005-01-08", "2005-01-15"]), "t > '2005w1'", [1, 2]),
        (pd.period_range("2001Q3", periods=3, freq="Q-MAR"), "t >= '2001Q4'", [1, 2]),
        (pd.Categorical(["pre", "mid", "end"], ["pre", "mid", "end"], ordered=True), "t > 'pre'", [1, 2]),
        (pd.date_range("2001-01-01 22:00", periods=3, freq="h"), "t <= '2001-01-01'", [0, 1]),
        (pd.date_range("2021-10-31 01:00", periods=3, freq="h", tz="CET"), "t > '2021-10-31 02:00+02:00'", [2]),
        (["2001m9", "2001m10", "2001m11"], "t == t.max()", [2]),
        (["2001m9", "2001m10", "2001m11"], "t > t.groupby(id).transform('min')", [1, 2]),
        (["2001m9", "2001m10", "2001m11"], "lag(t).fillna('2000m1') < '2001m10'", [0, 1]),
        (["2001m9", "2001m10", "2001m11"], "t.str.endswith('10')", [1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_calendars(labels, condition, positions):
    assert chosen(condition, labels) == positions


def test_an_ambiguous_cut_is_read_as_the_column_is():
    assert chosen("t < '01/03/2001'", MONTHS.strftime("28/%m/%Y")) == [0, 1]
    assert chosen("t < '03/01/2001'", MONTHS.strftime("%m/28/%Y")) == [0, 1]
    with pytest.raises(jp.InputError, match="day or the month may come first"):
        chosen("t < '01/03/2001'", MONTHS.to_timestamp())


def test_labels_with_two_readings_compare_only_where_both_agree():
    labels = MONTHS[:6].strftime("01/%m/%Y")
    assert chosen("t > '01/04/2001'", labels) == [4, 5]
    with pytest.raises(jp.InputError, match="two ways"):
        chosen("t > '2001-04-01'", labels)
    assert chosen("t > '2001-04-01'", labels, frequency="month") == [4, 5]
    with pytest.raises(jp.InputError, match="when their periods begin"):
        chosen("t >= '2001-10-01'", ["FY2001", "FY2002"])


@pytest.mark.parametrize("start", ["2001m9", "15/09/2001", "2001Q3", pd.Timestamp("2001-09-15")], ids=str)
def test_a_column_of_treatment_dates(start):
    starts = pd.Series([None, *[start] * 23])
    treated = values_of("t >= start", rows_for(STATAS, start=starts))
    np.testing.assert_array_equal(treated, [np.nan, *(COUNT[1:] >= (6 if start == "2001Q3" else 8))])


def test_any_column_of_periods_compares_by_the_calendar():
    assert chosen("start >= '2001m9'", COUNT, start=STATAS) == list(range(8, 24))
    assert chosen("start == '2001-09-28'", COUNT, start=MONTHS.strftime("28/%m/%Y")) == [8]
    assert chosen("start == start.max()", COUNT, start=STATAS) == [23]
    assert chosen("t >= start", [2001, 2002, 2003], start="31/12/2002") == [1, 2]


def test_other_text_goes_by_the_alphabet():
    assert chosen("code >= 'C00'", COUNT[:3], code=["B20", "C00", "D4"]) == [1, 2]
    assert chosen("code.str[:4] < '2'", COUNT[:3], code=["1999x", "2001x", "2002y"]) == [0]


@pytest.mark.parametrize(
    ("labels", "condition", "message"),
    [
        (STATAS[:2], "t >= 'soon'", "cannot place 'soon'"),
        (STATAS[:2], "t >= '2001m13'", "cannot place '2001m13'"),
        (STATAS[:2], "t >= start", "cannot place 'never'"),
        (STATAS[:2], "start >= '2001m9'", "cannot place 'never'"),
        (["before", "after"], "t >= 'after'", "ordered categorical"),
        ([95, 5], "t >= 95", "frequency='year'"),
    ],
)
def test_what_the_calendar_cannot_order_is_refused(labels, condition, message):
    with pytest.raises(jp.InputError, match=message):
        chosen(condition, labels, start=["2001m10", "never"])


@pytest.mark.parametrize(
    "labels",
    [["2001m9", "2001m10", "2001m11"], ["t9", "t10", "t11"], [99, 0, 1], ["31/12/2001", "01/01/2002", "02/01/2002"]],
    ids=lambda labels: str(labels[0]),
)
@pytest.mark.parametrize("stored", [list, pd.Categorical])
def test_dummies_of_the_time_column_come_in_calendar_order(labels, stored):
    dummies = build_model("y ~ C(t)", rows_for(stored(labels[::-1])), []).regressors
    assert list(dummies) == [f"C(t)[T.{label}]" for label in labels[1:]]
    assert [list(values) for values in dummies.values()] == [[0, 1, 0], [1, 0, 0]]


def test_codes_that_are_no_periods_keep_the_order_of_the_alphabet():
    rows = rows_for([1, 2, 3, 4], industry=["C10", "C101", "C11", "C20"])
    assert list(values_of("'C10' <= industry < 'C20'", rows)) == [1, 1, 1, 0]


@pytest.mark.parametrize("spelling", ["Stata's", "periods", "datetimes"])
def test_a_base_may_be_spelt_in_any_way(spelling):
    rows = rows_for(SPELLINGS[spelling])
    dummies = build_model("y ~ C(t, Treatment('Mar 2001'))", rows, []).regressors
    assert list(np.flatnonzero(sum(dummies.values()) == 0)) == [2]
