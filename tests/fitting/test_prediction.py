"""A prediction rests on the fit and on its own row, and is missing where the data do not determine it."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close, fit, long_frame, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FRAME = long_frame(*static_arrays(24, 8, 2))
FRAME["town"] = np.array(["Aston", "Bury", "Alton"])[np.random.default_rng(0).integers(3, size=len(FRAME))]
FRAME["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(FRAME)) * 37 % 300, "D")
SOME = FRAME.iloc[[150, 3, 77]]


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 / len(x1))",
        "I(x1 * town.nunique())",
        "I(town == town.max())",
        "np.digitize(x1, np.quantile(x1, [0.25, 0.5]))",
        "x1.clip(upper=x1.quantile(0.8))",
        "np.maximum(scale(x1), x2)",
        "I(town.str[0] == 'A')",
        "town.str.len()",
        "I(day.dt.month)",
        "I(x1.round().isin([0, 1]))",
        "cr(x1, df=3):x2",
    ],
)
def test_a_term_keeps_what_it_learnt_from_the_fits_rows(term):
    result = fit(f"y ~ {term}", FRAME)
    close(result.predict(SOME), result.fitted[SOME.index], 1e-7)
    close(result.predict(SOME[:1]), result.fitted[SOME.index[:1]], 1e-7)


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("log(x1.rank())", "x1.rank"),
        ("x1.cumsum()", "cumsum"),
        ("I(x1 - x1.groupby(year).transform('mean'))", "groupby"),
        ("I(x1 - x1[year == 2000].mean() * x1.groupby(id).cumcount())", "cumcount"),
        ("I(town.astype('category').cat.codes)", "codes"),
        ("I(x1.round(1).isin(x2.round(1)))", "isin"),
        ("I(x1.round(1) in x2.round(1))", " in "),
    ],
)
def test_a_term_that_reads_other_rows_is_refused_by_name(term, named):
    result = fit(f"y ~ {term}", FRAME)
    with pytest.raises(jp.InputError, match=f"{named}.* rows around it"):
        result.predict(SOME)
    close(result.predict(), result.fitted, 1e-7)


def test_an_absorbed_group_keeps_the_fits_median():
    result = fit("y ~ x1", FRAME, absorb="I(x2 > x2.median())")
    outliers = pd.concat([SOME, FRAME.assign(x2=50.0)], ignore_index=True)
    close(result.predict(outliers)[:3], result.fitted[SOME.index], 1e-7)


@pytest.mark.parametrize("effects", [True, False])
def test_an_earlier_row_does_not_move_a_trend(effects):
    result = fit("y ~ x1", FRAME, "fd")
    with_earlier = pd.concat([SOME, SOME[:1].assign(year=1990)])
    close(result.predict(with_earlier, effects=effects)[:3], result.predict(effects=effects)[SOME.index])


def test_a_row_between_the_fits_periods_does_not_change_the_others_lags():
    biennial = FRAME.assign(year=2 * FRAME["year"])
    new = pd.concat([biennial[:3], biennial[:1].assign(year=4001)])
    with pytest.raises(jp.InputError, match="between the fit's periods"):
        fit("y ~ lag(x1)", biennial).predict(new)
    static = fit("y ~ x1", biennial)
    close(static.predict(new)[:3], static.fitted[:3], 1e-7)


def in_row_space(columns, used):
    """For each row, whether adding it to the used ones leaves their rank as it is."""
    matrix = pd.concat([pd.get_dummies(column) for column in columns], axis=1).to_numpy(float)
    rank = np.linalg.matrix_rank(matrix[used])
    return [np.linalg.matrix_rank(np.vstack([matrix[used], row])) == rank for row in matrix]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x1", {"time_effects": True}), ("y ~ x1", {"absorb": "year"}), ("y ~ x1 + C(year)", {})],
)
def test_no_prediction_between_two_rotations_of_a_survey(formula, options):
    used = (FRAME["id"] % 2 == FRAME["year"] % 2).to_numpy()
    result = fit(formula, FRAME[used], **options)
    with pytest.warns(jp.JaxpanelWarning, match="96 rows: no rows of the fit link"):
        predicted = result.predict(FRAME)
    assert predicted.notna().tolist() == used.tolist()
    close(predicted[used], result.fitted, 1e-7)

    used = used | (FRAME.index == 1)
    assert fit(formula, FRAME[used], **options).predict(FRAME).notna().all()


def test_three_kinds_of_effects_can_be_connected_and_still_not_determine_a_row():
    frame = FRAME.assign(age=FRAME["year"] - FRAME["id"] % 4)
    result = fit("y ~ x1", frame, time_effects=True, absorb="age")
    new = frame[:32].assign(age=frame["age"][:32] + (frame["x1"][:32] > 1))
    both = pd.concat([frame, new], ignore_index=True)
    expected = in_row_space([both["id"], both["year"], both["age"]], both.index < len(frame))[len(frame) :]
    assert 0 < sum(expected) < len(new)
    assert result.predict(new).notna().tolist() == expected


def test_an_empty_cell_of_an_interaction_has_no_prediction():
    empty = (FRAME["town"] == "Bury") & (FRAME["year"] == 2003)
    result = fit("y ~ x1 + C(town)*C(year)", FRAME[~empty], "pooled")
    assert result.predict(FRAME).isna().tolist() == empty.tolist()


def test_differences_determine_the_first_period_although_a_dummy_is_left_out():
    result = fit("y ~ x1 + C(year)", FRAME, "fd")
    assert result.omitted
    close(result.predict(FRAME).groupby(FRAME["year"]).mean(), FRAME.groupby("year")["y"].mean(), 1e-7)
