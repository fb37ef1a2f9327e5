"""`jp.fit` on the frames that people really have."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpanel as jp
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FRAME = long_frame(*static_arrays(30, 12, 2))
FIRMS = jp.example("empluk").rename(columns={"firm": "id"})


def same_fit(result, expected, rtol=1e-9):
    close(result.params, expected.params, rtol)
    close(result.std_errors, expected.std_errors, rtol)


def test_pandas_with_an_index_polars_text_ids_and_any_order():
    expected = fit("y ~ lag(y) + x1", FRAME)
    assert list(expected.params.index) == ["lag(y)", "x1"] and (expected.n_units, expected.n_obs) == (30, 330)
    same_fit(jp.fit("y ~ lag(y) + x1", FRAME.set_index(["id", "year"])), expected)
    nullable = FRAME.convert_dtypes()
    for frame in (
        pl.from_pandas(FRAME),
        pl.from_pandas(FRAME).lazy(),
        nullable,
        FRAME.astype(str),
        FRAME.sample(frac=1, random_state=0),
        FRAME.rename(columns=str.upper),
        FRAME.rename(columns={"x1": "X 1"}),
    ):
        same_fit(fit("y ~ lag(y) + x1", frame), expected)


STEPS = np.r_[0:5, 6:13]  # with a gap
MONTHS = pd.period_range("2001-05", periods=13, freq="M")[STEPS]
QUARTERS = pd.period_range("2001Q3", periods=13, freq="Q")[STEPS]


@pytest.mark.parametrize(
    "labels",
    [
        [f"t{step}" for step in STEPS],
        [f"t{step - 3}" for step in STEPS],
        [f"wave-{step}" for step in STEPS],
        [f"{month.year}-{month.month}" for month in MONTHS],
        [f"{month.year}m{month.month}" for month in MONTHS],
        [month.year * 100 + month.month for month in MONTHS],
        [f"{2001 + step}/{2 + step:02d}" for step in STEPS],
        MONTHS,
        MONTHS.to_timestamp(how="end").normalize(),
        MONTHS.strftime("%b %Y"),
        MONTHS.strftime("01/%m/%Y"),
        MONTHS.strftime("%m/15/%Y"),
        MONTHS.strftime("01.%m.%Y"),
        QUARTERS,
        QUARTERS.astype(str),
        [date.date() for date in QUARTERS.to_timestamp()],
        1990 + STEPS / 4,
        1950 + 5 * STEPS,
        pd.date_range("2020-01-06", periods=13, freq="7D")[STEPS].strftime("%Y-%m-%d"),
        pd.bdate_range("2020-01-02", periods=13)[STEPS],
    ],
    ids=lambda labels: str(labels[-1]),
)
def test_periods_are_ordered_and_spaced_as_a_person_reads_them(labels):
    place = FRAME["year"] - 2000
    expected = fit("y ~ lag(y) + x1", FRAME.assign(year=STEPS[place]))
    assert expected.n_obs == 300
    same_fit(
        fit("y ~ lag(y) + x1", FRAME.assign(year=pd.Index(labels)[place]).sample(frac=1, random_state=1)), expected
    )


def test_words_need_an_order_only_when_it_matters():
    words = FRAME[FRAME["year"] < 2002].assign(year=lambda f: np.where(f["year"] == 2000, "before", "after"))
    within = fit("y ~ x1", words, time_effects=True, vcov="cluster")
    with pytest.raises(jp.InputError, match="ordered categorical"):
        fit("y ~ x1", words, "fd")
    same_fit(
        fit(
            "y ~ 0 + x1",
            words.assign(year=pd.Categorical(words["year"], ["before", "after"], True)),
            "fd",
            time_effects=True,
            vcov="cluster",
        ),
        within,
    )


def test_formulas_with_logs_interactions_and_categories():
    frame = FIRMS.assign(size=np.where(FIRMS["capital"] > 1, "big", "small")).rename(columns={"output": "real output"})
    frame.loc[5, "size"] = None
    result = fit("log(emp) ~ log(wage) * size + diff(`real output`) + lag(capital,2) + C(year)", frame, "pooled")
    groups, small = frame.groupby("id"), (frame["size"] == "small").where(frame["size"].notna())
    by_hand = frame.assign(
        s=small, ws=np.log(frame["wage"]) * small, d=groups["real output"].diff(), k=groups["capital"].shift(2)
    )
    by_hand = by_hand.dropna().assign(
        **{f"y{year}": lambda f, year=year: f["year"] == year for year in range(1979, 1985)}
    )
    expected = fit(
        f"log_emp ~ log_wage + s + d + k + {' + '.join(f'y{year}' for year in range(1979, 1985))} + ws",
        by_hand,
        "pooled",
    )
    same_fit(result, expected, 1e-8)
    assert {"const", "log(wage)", "size[T.small]", "lag(capital,2)", "C(year)[T.1979]"} <= set(result.params.index)
    assert result.dropped["missing size"] == 1 and sum(result.dropped.values()) == 1031 - result.n_obs


def test_a_missing_value_costs_two_differences():
    frame = FIRMS.copy()
    frame.loc[(frame["id"] == 1) & (frame["year"] == 1981), "log_capital"] = np.nan
    with pytest.warns(jp.JaxpanelWarning, match="1 with missing log_capital"):
        result = fit("log_emp ~ log_capital", frame, "fd")
    lost = fit("log_emp ~ log_capital", FIRMS, "fd").used & ~result.used
    assert frame.loc[lost, ["id", "year"]].to_numpy().tolist() == [[1, 1981], [1, 1982]]
    same_fit(fit("diff(log_emp) ~ diff(log_capital)", frame, "pooled"), result)


def test_residuals_come_back_in_the_inputs_order_with_its_labels():
    frame = FRAME[FRAME["id"] < 3].assign(id=lambda f: np.array(["al", "az", "ar"])[f["id"]]).set_index(["id", "year"])
    result = jp.fit("y ~ x1", frame)
    centred = frame - frame.groupby("id").transform("mean")
    pd.testing.assert_series_equal(
        result.residuals, centred["y"] - result.params["x1"] * centred["x1"], check_names=False
    )


@pytest.mark.parametrize("empty", [None, "", "  "])
def test_an_empty_unit_id_is_never_a_unit(empty):
    frame = FRAME.assign(id=FRAME["id"].astype(str).astype(object))
    frame.loc[[3, 40], "id"] = empty
    result = fit("y ~ x1", frame)
    same_fit(result, fit("y ~ x1", FRAME.drop([3, 40])))
    assert (result.n_units, result.dropped) == (30, {"no unit or period": 2})


def test_unit_ids_that_look_alike():
    frame = FRAME.assign(id="Côte " + FRAME["id"].astype(str))
    frame.loc[0, "id"] = " Co\u0302te 0"
    assert fit("y ~ x1", frame).n_units == 30
    frame.loc[:1, "id"] = "CÔTE 0"
    with pytest.raises(jp.InputError, match="'CÔTE 0', 'Côte 0' differ only in case"):
        fit("y ~ x1", frame)


@pytest.mark.parametrize("options", [{}, {"vcov": "classical"}, {"vcov": "stata", "time_effects": True}])
def test_singletons_change_nothing_and_are_counted(options):
    mask = (np.arange(600)[:, None] < 100) | (np.arange(5) == np.arange(600)[:, None] % 5)
    frame = long_frame(*static_arrays(600, 5, 1), mask)
    with pytest.warns(jp.JaxpanelWarning, match="500 rows and 500 whole units"):
        result = fit("y ~ x1", frame, **options)
    same_fit(result, fit("y ~ x1", frame[frame["id"] < 100], **options))
    assert (result.n_units, result.n_obs, result.stats["units_dropped"]) == (100, 500, 500)


def test_units_without_variation_are_counted():
    result = fit("y ~ x1", FRAME.assign(x1=FRAME["x1"].where(FRAME["id"] > 1, 0.1)), "tmg")
    assert (result.stats["stayers"], result.n_units, len(result.unit_estimates())) == (2, 28, 28)


@pytest.mark.parametrize("name", ["fe", "re", "pooled", "between", "fd", "mg", "tmg", "cce-pooled", "iv-b", "fef"])
@pytest.mark.slow
def test_scale_and_location_of_a_regressor_change_only_its_coefficient(name):
    frame = long_frame(*static_arrays(30, 12, 2), random_mask(30, 12, 0.05)).assign(z=lambda f: f["id"] % 4)
    formula = "y ~ x1 + x2" + " + z" * (name == "fef")
    base = fit(formula, frame, name).tidy().set_index("term").drop("const", errors="ignore")[["estimate", "std_error"]]
    for scale, shift in ((1e9, 0), (1e-9, 0), (1, 1e6)):
        changed = (
            fit(formula, frame.assign(x1=frame["x1"] * scale + shift), name)
            .tidy()
            .set_index("term")
            .loc[base.index, base.columns]
        )
        changed.loc["x1"] *= scale
        close(changed, base, 1e-6)


def test_random_effects_with_year_dummies():
    result = fit("y ~ x1 + C(year)", FRAME, "re")
    assert len(result.params) == 13 and (result.std_errors > 0).all()
    assert fit("y ~ x1", FRAME, time_effects=True).params["x1"] == pytest.approx(result.params["x1"], abs=0.1)


def test_difference_gmm_with_three_periods_marks_the_ar_tests_unavailable():
    y, x = dynamic_arrays(200, 3, 1)
    result = fit("y ~ lag(y)", long_frame(y, x), "arellano-bond")
    close(result.params, [y[:, 0] @ (y[:, 2] - y[:, 1]) / (y[:, 0] @ (y[:, 1] - y[:, 0]))])
    assert result.stats["ar2"] is None and "Unavailable on these data: Hansen's J, AR(1) test, AR(2) test" in str(
        result
    )


def test_two_clusters_get_a_warning():
    with pytest.warns(jp.JaxpanelWarning, match="only 2 clusters"):
        fit("y ~ x1", FRAME[FRAME["id"] < 2])


def test_a_sparse_time_index_takes_no_memory():
    frame = long_frame(*static_arrays(20000, 3, 1))
    sparse = frame.assign(year=frame["year"] + 7 * frame["id"] ** 2)
    same_fit(fit("y ~ lag(x1)", sparse), fit("y ~ lag(x1)", frame))
    for options in ({"estimator": "fd"}, {"time_effects": True}):
        with pytest.raises(jp.InputError, match=r"GB.*coarser time column"):
            fit("y ~ x1", sparse, **options)


@pytest.mark.parametrize("name", ["mg", "fd"])
def test_an_intercept_that_is_asked_for_is_reported_or_refused(name):
    assert "const" in fit("y ~ x1", FRAME, name, intercept=True).params
    assert "const" not in fit("y ~ x1", FRAME, name, time_effects=True).params
    with pytest.raises(jp.InputError, match="no intercept beside these effects"):
        fit("y ~ x1", FRAME, name, intercept=True, time_effects=True)


def test_a_users_own_estimator():
    def ratio(panel, power=1.0):
        return jp.Estimate(panel.y.sum() / panel.x.sum((0, 1)) * power, stats={"T": panel.T})

    result = fit("y ~ x1", FRAME, ratio, power=2.0)
    close(result.params, [2 * FRAME["y"].sum() / FRAME["x1"].sum()])
    assert result.stats["T"] == 12 and result.std_errors.isna().all()
    assert result.bootstrap(50).std_errors["x1"] > 0


def changed(row, column, value):
    frame = FRAME.astype({column: object}) if isinstance(value, str) else FRAME.copy()
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ x1", changed(13, "year", 2000), {}, r"2 rows share.*row 12 \(id 1, year 2000\); row 13"),
        ("y ~ x1", changed(5, "x1", np.inf), {}, r"x1 is infinite in 1 row: row 5 \(id 0, year 2005\)"),
        ("y ~ log(x1)", changed(5, "x1", 0), {}, r"log\(x1\) is infinite"),
        ("y ~ x1", changed(7, "x1", "12 kg"), {}, "x1 should hold numbers.*'12 kg' in row 7"),
        ("y ~ x1", changed(7, "year", "total"), {}, "mixes numbers with text: 'total'"),
        ("y ~ xx1", FRAME, {}, "Unknown column 'xx1'. Did you mean 'x1'"),
        ("y ~ log(xx1)", FRAME, {}, "Unknown column 'xx1'"),
        ("y ~ x1", FRAME.rename(columns={"id": "ids"}), {}, "Unknown column 'id'. Did you mean 'ids'"),
        ("y ~ x1", FRAME[:0], {}, "no rows"),
        ("y ~ x1", FRAME.assign(x1=np.nan), {}, "360 have missing x1"),
        ("y ~ x1 + x2 + x3", FRAME.eval("x3 = 2 * x1 - x2 + id"), {}, "x3 is collinear with x1, x2"),
        ("y ~ x1 + x3", FRAME.eval("x3 = 2 * x1"), {"estimator": "tmg"}, "x3 is collinear with x1"),
        ("y ~ x1 + x3", FRAME.eval("x3 = 0.1"), {"estimator": "pooled"}, "x3 is absorbed by the intercept"),
        (
            "y ~ x1 + age",
            FRAME.eval("age = year - id / 7").drop(5),
            {"time_effects": True},
            "age is absorbed by the unit and time effects",
        ),
        ("y ~ x1", FRAME.assign(id=range(360))[:100], {}, "^Each of the 100 units is seen only once(?!.*collinear)"),
        ("y ~ x1 + x2", FRAME[FRAME["year"] < 2002], {"estimator": "mg"}, "at least 3 periods"),
        (
            "y ~ lag(y)",
            long_frame(*dynamic_arrays(50, 60, 0)),
            {"estimator": "arellano-bond"},
            "1,711 instruments for 50 units.*collapse",
        ),
        ("y ~ lag(y)", FRAME, {"estimator": "arellano-bond", "steps": 2}, "two-step weight is singular.*collapse"),
        ("y ~ x1", FRAME, {"estimator": "mg", "vcov": "classical"}, "Unknown mg option 'vcov'"),
        ("y ~ x1", FRAME, {"estimator": "cce-mg", "time_effects": True}, "Unknown cce-mg option 'time_effects'"),
        ("y ~ x1", FRAME, {"vcov": "hc3"}, "Unknown vcov 'hc3'"),
        ("y ~ [x1 ~ x2]", FRAME, {"estimator": "mg"}, "takes no instruments"),
        ("y ~ x1", FRAME, {"endogenous": "x1"}, "1 endogenous regressor but 0 outside"),
        ("y ~ x1", FRAME, {"instruments": "x2"}, "no endogenous term"),
        ("y ~ [x1 ~ z]", FRAME.eval("z = id / 3"), {}, "instruments do not explain"),
        ("y x1", FRAME, {}, "Write it as 'y ~ x1"),
        ("y ~ x1 | id", FRAME, {}, "takes no '|'"),
        ("y ~ x1 +* x2", FRAME, {}, "Cannot evaluate"),
        ("y ~ 1", FRAME, {}, "no regressor"),
        ("C(id) ~ x2", FRAME, {}, "one numeric column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_cause(formula, frame, options, message):
    with pytest.raises(jp.InputError, match=message):
        fit(formula, frame, **options)
