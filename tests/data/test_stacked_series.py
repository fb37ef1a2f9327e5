"""`where` picks one series of stacked data, and the subsample is still chosen after lags are taken."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.model import build_model
from jaxpanel.data.selection import Selection
from jaxpanel.data.stacked import read_series
from tests.helpers import close, fit, long_frame, outside_file, random_mask, static_arrays

RENT = long_frame(*static_arrays(20, 8, 1), random_mask(20, 8)).assign(subject="RENT", code=1)
RENT["flag"] = np.where(np.arange(len(RENT)) % 7 == 0, "E", "A")
PRICE = long_frame(*static_arrays(22, 8, 1, seed=1)).assign(subject="PRICE", code=2, flag="A")
QUARTERS = pd.concat([PRICE.assign(subject="RENT", year=PRICE["year"].astype(str) + f"-Q{q}") for q in (1, 2, 3, 4)])
STACKED = pd.concat([PRICE, RENT], ignore_index=True)
TWO_FREQUENCIES = pd.concat([QUARTERS.assign(per="Q"), STACKED.assign(per="A")], ignore_index=True).astype(
    {"year": str}
)


def sample(frame, where, terms="lag(x1)"):
    """The outcome and the terms in the rows that a fit would use."""
    rows = read_series(frame, "id", "year", None, where)
    rows.refuse_duplicates()
    model = build_model(f"y ~ {terms}", rows, [], Selection(where))
    return np.column_stack([model.y, *model.regressors.values()])[model.complete]


@pytest.mark.parametrize("subsample", [None, "year >= 2003", "x1 > 1", "flag != 'E'", "lag(x1) > 1", "year != 2004"])
@pytest.mark.parametrize(
    ("frame", "series"),
    [
        (STACKED, "subject == 'RENT'"),
        (STACKED, "subject != 'PRICE' & code in (1, 3)"),
        (pd.concat([STACKED, PRICE, PRICE.assign(year="Total")]), "subject == 'RENT'"),
        (TWO_FREQUENCIES, "subject == 'RENT' and per == 'A'"),
    ],
    ids=["two series", "named twice", "other faults", "years and quarters"],
)
def test_lags_come_from_the_chosen_series_before_the_subsample_is_chosen(frame, series, subsample):
    where = series if subsample is None else f"{series} and {subsample}"
    close(sample(frame, where, "lag(x1) + center(x1)"), sample(RENT, subsample, "lag(x1) + center(x1)"))


def test_quarters_beside_years():
    expected = sample(QUARTERS, "year >= '2003Q2'")
    assert len(expected) == 22 * 19
    close(sample(TWO_FREQUENCIES, "per == 'Q' and year >= '2003Q2'"), expected)
    close(sample(TWO_FREQUENCIES, "year.str.contains('Q') and year >= '2003Q2'"), expected)


def test_a_label_that_is_no_period_can_be_left_out():
    with_totals = pd.concat([RENT, RENT.drop_duplicates("id").assign(year="Total")])
    close(sample(with_totals, "year != 'Total'"), sample(RENT, None))
    with pytest.raises(jp.InputError, match="mixes numbers with text"):
        sample(with_totals, "x1 > 0")


def test_duplicates_outside_the_subsample_matter_only_to_a_lag_that_reads_them():
    doubled = pd.concat([PRICE, PRICE.query("year == 2001")[:1]])
    close(sample(doubled, "year >= 2003"), sample(PRICE, "year >= 2003"))
    for terms in ("lag(x1, 2)", "lag(diff(x1))", "x1.cumsum()"):
        with pytest.raises(jp.InputError, match=r"id 0, year 2001.*ambiguous"):
            sample(doubled, "year >= 2003", terms)
    with pytest.raises(jp.InputError, match="duplicates"):
        sample(doubled, "year >= 2001", "x1")


def test_instruments_may_not_come_from_duplicates():
    doubled = pd.concat([PRICE, PRICE.query("year == 2000")[:1]])
    with pytest.raises(jp.InputError, match="arellano-bond would read rows that where leaves out"):
        fit("y ~ lag(y)", doubled, "arellano-bond", where="year >= 2005")


@pytest.mark.parametrize("where", [STACKED["subject"] == "RENT", "code < 2"], ids=["array", "inequality"])
def test_a_condition_that_names_no_series_leaves_its_gaps_ambiguous(where):
    close(sample(STACKED, where, "x1"), sample(RENT, None, "x1"))
    with pytest.raises(jp.InputError, match="ambiguous.*name the series"):
        sample(STACKED, where)


def test_a_stray_duplicate_does_not_make_a_series_of_the_subsample():
    doubled = pd.concat([RENT, RENT.query("flag == 'A'")[:1].assign(flag="E")])
    with pytest.raises(jp.InputError, match="ambiguous"):
        sample(doubled, "flag == 'A'")


@pytest.mark.filterwarnings("ignore:There is no prediction")
@pytest.mark.filterwarnings("error:Dropped")
def test_a_fits_rows_stay_aligned_with_the_frame():
    frame = TWO_FREQUENCIES.sample(frac=1, random_state=0)
    result = fit("y ~ lag(x1)", frame, where="subject == 'RENT' and per == 'A' and year >= 2002")
    alone = fit("y ~ lag(x1)", frame.query("subject == 'RENT' and per == 'A'"), where="year >= 2002")
    close(result.params, alone.params)
    assert result.used.index.equals(frame.index) and sum(result.dropped.values()) == len(frame) - result.n_obs
    pd.testing.assert_series_equal(result.residuals, alone.residuals.reindex(frame.index))
    for prediction in (result.predict(), result.predict(frame), pickle.loads(pickle.dumps(result)).predict(frame)):
        pd.testing.assert_series_equal(prediction, alone.predict().reindex(frame.index))


def test_gmm_on_one_series():
    def residuals(theta, data):
        return data["y"] - theta["b"] * data["earlier"]

    options = {"unit": "id", "time": "year", "columns": {"earlier": "lag(x1)"}, "instruments": ["earlier"]}
    result = jp.fit_gmm(residuals, STACKED, {"b": 0.0}, where="subject == 'RENT' and year >= 2003", **options)
    y, earlier = sample(RENT, "year >= 2003").T
    close(result.params, [y @ earlier / (earlier @ earlier)], 1e-6)
    close(result.residuals[result.used], y - result.params["b"] * earlier)
    assert "no unit or period" not in result.dropped


def test_the_oecds_download():
    frame = pd.read_csv(outside_file("data/as_saved/DP_LIVE.csv"))
    frame = frame.rename(columns={"LOCATION": "id", "TIME": "year", "Value": "y"})
    rents = frame.query("SUBJECT == 'RENT'")
    earlier = rents.groupby("id")["y"].shift()
    later = (rents["year"] >= "2022-Q1") & earlier.notna()
    close(sample(frame, "subject == 'RENT' and year >= '2022'", "lag(y)")[:, 1], earlier[later])
