"""No term depends on the order of the rows; and a basis that sums to one loses a column to the intercept."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.model import build_model, columns_on
from jaxpanel.data.rows import read_rows
from tests.helpers import close, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("error::jaxpanel.JaxpanelWarning")

FRAME = long_frame(*static_arrays(6, 8, 1), random_mask(6, 8)).rename(columns={"x1": "x"})
FRAME["sparse"] = FRAME["x"].where(FRAME["year"] % 3 == 0)
FRAME["state"] = FRAME["id"] % 2
SHUFFLED = FRAME.sample(frac=1, random_state=0)
BY_UNIT = FRAME.groupby("id")


def lagged(lag):
    later = FRAME.assign(year=FRAME["year"] + lag)
    return FRAME[["id", "year"]].merge(later, how="left")["x"]


def model_of(terms, frame=SHUFFLED, time="year"):
    return build_model(f"y ~ {terms}", read_rows(frame, "id", time), [])


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("x.shift()", lagged(1)),
        ("x.shift(periods=-2)", lagged(-2)),
        ("I(x.groupby(id).shift(1).fillna(0))", lagged(1).fillna(0)),
        ("x.diff(2)", FRAME["x"] - lagged(2)),
        ("I(x.groupby(id).pct_change())", FRAME["x"] / lagged(1) - 1),
        ("I(x.rolling(3).mean())", (FRAME["x"] + lagged(1) + lagged(2)) / 3),
        ("I(x.groupby(id).rolling(window=2).sum())", FRAME["x"] + lagged(1)),
        ("x.rolling(2).sum()", FRAME["x"] + lagged(1)),
        ("sparse.groupby(id).transform('mean')", BY_UNIT["sparse"].transform("mean")),
        ("x.cumsum()", BY_UNIT["x"].cumsum()),
        ("np.cumsum(x > 1)", (FRAME["x"] > 1).groupby(FRAME["id"]).cumsum()),
        ("I(x.groupby(id).cummax())", BY_UNIT["x"].cummax()),
        ("sparse.ffill()", BY_UNIT["sparse"].ffill()),
        ("I(sparse.groupby(id).bfill())", BY_UNIT["sparse"].bfill()),
        ("I(x.groupby(id).transform('first'))", BY_UNIT["x"].transform("first")),
        ("I(x.groupby(id).cumcount())", BY_UNIT.cumcount()),
        ("x.rank()", FRAME["x"].rank()),
        ("I(x - x[year == 2003].mean())", FRAME["x"] - FRAME.query("year == 2003")["x"].mean()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_method_follows_the_calendar_within_a_unit(term, meaning):
    (values,) = model_of(term).regressors.values()
    np.testing.assert_allclose(values, meaning[SHUFFLED.index].astype(float), 1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "np.roll(x, 1)",
        "np.diff(x, prepend=0)",
        "x.shift(1, fill_value=0)",
        "I(x.groupby(state).shift())",
        "I(x.groupby(id).transform('shift'))",
        "x.cumsum(skipna=False)",
        "I(x.rolling(3).std())",
        "I(x.rolling(3, min_periods=1).mean())",
        "I(x.ewm(span=2).mean())",
        "sparse.interpolate()",
        "sparse.ffill(limit=1)",
        "I(x.groupby(state).cumsum())",
        "np.maximum.accumulate(x)",
        "np.argsort(x)",
        "I(x.values[::-1])",
        "I(x - x.iloc[0])",
        "state.rank(method='first')",
    ],
)
def test_what_goes_by_the_rows_is_refused_in_favour_of_lag(term):
    with pytest.raises(jp.InputError, match=r"order of the rows.*lag\(\)"):
        model_of(term)


def test_a_running_sum_needs_the_order_of_the_periods_and_not_their_spacing():
    (values,) = model_of("x.cumsum()", SHUFFLED.eval("year = (year - 2000) ** 2")).regressors.values()
    close(values, BY_UNIT["x"].cumsum()[SHUFFLED.index])
    with pytest.raises(jp.InputError, match="Name the time column"):
        model_of("x.cumsum()", time=None)


@pytest.mark.parametrize("spline", ["cr(x, df=4)", "cs(x, df=4)", "cc(x, df=4)"])
def test_a_basis_that_sums_to_one_loses_a_column_to_the_intercept(spline):
    whole = pd.DataFrame(dict(model_of(f"0 + {spline}").regressors))
    model = model_of(spline)
    assert whole.shape[1] == 4
    pd.testing.assert_frame_equal(pd.DataFrame(dict(model.regressors)), whole.iloc[:, 1:])
    close(pd.DataFrame(dict(columns_on(model, read_rows(SHUFFLED[:2], "id", "year")))), whole.iloc[:2, 1:])


def test_a_centred_spline_keeps_its_columns():
    assert len(model_of("cr(x, df=4, constraints='center')").regressors) == 4
