"""What a formula leaves open is refused, and each cure that the refusal names works."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.model import build_model
from jaxpanel.data.redundancy import RemovedEffects, redundant_columns, without_redundant
from jaxpanel.data.rows import read_rows
from tests.helpers import close, fit, long_frame, static_arrays

pytestmark = pytest.mark.filterwarnings("error::jaxpanel.JaxpanelWarning")

FRAME = long_frame(*static_arrays(60, 6, 2))
FRAME["age"] = FRAME["year"] - 1980 + FRAME["id"] % 4
FRAME["event"] = FRAME["year"] - (2002 + FRAME["id"] % 3)
FRAME["post"] = 1.0 * (FRAME["year"] >= 2003)
FRAME["treated"] = 1.0 * (FRAME["id"] < 30)
FRAME["state"] = FRAME["id"] % 4
FRAME["region"] = FRAME["state"] // 2
NO_EFFECTS = RemovedEffects(unit=False, time=False)
UNITS_ONLY = RemovedEffects(unit=True, time=False)
TWO_WAY = RemovedEffects(unit=True, time=True)


def model_of(terms, effects=NO_EFFECTS, frame=FRAME, instruments=()):
    model = build_model(f"y ~ {terms}", read_rows(frame, "id", "year"), instruments)
    return without_redundant(model, redundant_columns(model, list(model.regressors), effects))


def slope_beside_every_dummy(*categories):
    """That of x1, which no normalisation of the dummies can move."""
    dummies = [pd.get_dummies(FRAME[name]).to_numpy(float) for name in categories]
    return np.linalg.lstsq(np.column_stack([FRAME["x1"], *dummies]), FRAME["y"])[0][0]


class TestSlash:
    @pytest.mark.parametrize(("terms", "instruments"), [("x1 / x2", []), ("age", ["x1 / x2"])])
    def test_between_numbers_it_is_refused(self, terms, instruments):
        with pytest.raises(jp.InputError, match=r"I\(x1 / x2\).*'\+ x1:x2' in place of '/ x2'"):
            model_of(terms, instruments=instruments)

    def test_a_reciprocal_gets_the_same_cure(self):
        with pytest.raises(jp.InputError, match=r"I\(1 / x2\)"):
            model_of("1 / x2")

    def test_both_cures_work(self):
        close(model_of("I(x1 / x2)").regressors["I(x1 / x2)"], FRAME["x1"] / FRAME["x2"])
        close(model_of("x1 + x1:x2").regressors["x1:x2"], FRAME["x1"] * FRAME["x2"])

    def test_where_nothing_can_be_divided_it_nests(self):
        assert list(model_of("x1 / post").regressors) == ["x1", "x1:post"]
        assert list(model_of("C(region) / x1").regressors) == ["C(region)[T.1]", "C(region)[0]:x1", "C(region)[1]:x1"]


@pytest.mark.parametrize(
    ("terms", "effects", "message"),
    [
        ("age + C(year)", UNITS_ONLY, "coefficient of age is not identified.*Drop age"),
        ("poly(age, 2) + C(year)", UNITS_ONLY, r"Drop poly\(age, 2\) from the formula, or pool two levels of C\(year"),
        ("post + x2:post + C(year)", UNITS_ONLY, "coefficient of post is not identified.*Drop post"),
        ("C(event)", TWO_WAY, r"C\(event\) are identified only up to a trend"),
        ("C(event, Treatment(-1))", TWO_WAY, "only up to a trend|against the base that you chose"),
        ("C(event):treated", TWO_WAY, "only up to a trend"),
        ("C(age)", TWO_WAY, "only up to a trend.*Controls can go in absorb="),
        ("C(age) + C(year)", UNITS_ONLY, r"coefficients of C\(age\), C\(year\) are identified only up to a trend"),
    ],
)
def test_coefficients_that_depend_on_what_is_left_out_are_refused(terms, effects, message):
    with pytest.raises(jp.InputError, match=message):
        model_of(f"x1 + {terms}", effects, FRAME.assign(treated=1.0))


def test_a_base_that_one_group_lacks_is_refused():
    frame = FRAME.query("not (treated == 1 and year == 2002)")
    with pytest.raises(jp.InputError, match="against the base that you chose.*Choose a base that every group"):
        model_of("C(year, Treatment(2002)):treated", TWO_WAY, frame)
    omitted = model_of("C(year, Treatment(2001)):treated", TWO_WAY, frame).omitted
    assert [name.partition("[")[2] for name in omitted] == ["2001]:treated", "2002]:treated"]


@pytest.mark.parametrize(
    ("terms", "effects", "omitted"),
    [
        ("age*C(year)", UNITS_ONLY, ["age"]),
        ("x1*post + C(year)", UNITS_ONLY, ["post"]),
        ("C(region)*x1 + C(state)", NO_EFFECTS, ["C(region)[T.1]"]),
        ("C(region)*x1 + C(state)*x2", NO_EFFECTS, ["C(region)[T.1]"]),
    ],
)
def test_a_main_effect_that_a_star_brought_gives_way_to_dummies(terms, effects, omitted):
    assert list(model_of(terms, effects).omitted) == omitted


def test_a_category_inside_another_has_a_base_in_each_of_its_groups():
    assert list(model_of("x1 + C(region) + C(state)").omitted) == ["C(state)[T.3]"]


def test_groups_that_no_unit_links_have_a_base_each():
    """Units move between jobs 0 and 1, or between 2 and 3, so job 2 is measured against job 3."""
    frame = FRAME.assign(job=2 * FRAME["region"] + FRAME["post"])
    assert list(model_of("x1 + C(job)", UNITS_ONLY, frame).omitted) == ["C(job)[T.3]"]


def test_units_that_are_never_treated_identify_an_event_study():
    frame = FRAME.assign(event=FRAME["event"].where(FRAME["treated"] == 1, -1))
    assert model_of("C(event, Treatment(-1))", TWO_WAY, frame).omitted == {}


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    ("terms", "options", "categories"),
    [
        ("C(event.clip(lower=-3), Treatment(-1))", {"time_effects": True}, ["event"]),
        ("age + C(year.clip(lower=2001))", {}, []),
        ("1", {"absorb": ["age", "year"]}, ["age"]),
    ],
)
def test_no_cure_moves_another_coefficient(terms, options, categories):
    result = fit(f"y ~ x1 + {terms}", FRAME, **options)
    close(result.params["x1"], slope_beside_every_dummy("id", "year", *categories), 1e-7)
