"""A base that the user chose is the level that is left out, however the term is written."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.model import build_model
from jaxpanel.data.redundancy import RemovedEffects, redundant_columns, without_redundant
from jaxpanel.data.rows import read_rows
from tests.helpers import close, fit, long_frame, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

YEARS = [2000, 2001, 2002, 2003, 2004]
BASE_FIRST = [2002, 2000, 2001, 2003, 2004]
FRAME = long_frame(*static_arrays(40, len(YEARS), 1))
FRAME["treated"] = 1.0 * (FRAME["id"] < 20)
FRAME["wave"] = pd.Categorical(FRAME["year"], BASE_FIRST, ordered=True)
MEANS = FRAME.pivot_table("y", "year", "treated")
GAPS = MEANS[1.0] - MEANS[0.0]
EVENT_STUDY = (GAPS - GAPS[2002]).drop(2002)
TWO_WAY = RemovedEffects(unit=True, time=True)
UNITS_ONLY = RemovedEffects(unit=True, time=False)


def kept_columns(terms, effects, frame=FRAME):
    model = build_model(f"y ~ {terms}", read_rows(frame, "id", "year"), [])
    reasons = redundant_columns(model, list(model.regressors), effects)
    return without_redundant(model, reasons).regressors


def years_with_a_treated_dummy(columns):
    """The years that have a column for their treated rows alone, in the columns' order."""
    indicators = {year: FRAME["treated"] * (FRAME["year"] == year) for year in YEARS}
    return [year for values in columns.values() for year in YEARS if np.array_equal(values, indicators[year])]


@pytest.mark.parametrize("effects", [TWO_WAY, UNITS_ONLY])
@pytest.mark.parametrize(
    "terms",
    [
        "C(year, Treatment(2002)):treated",
        "treated:C(year, Treatment(2002))",
        "treated*C(year, Treatment(2002))",
        "C(treated):C(year, Treatment(2002))",
        "0 + C(year, Treatment(2002)):treated",
        "0 + C(year, Treatment(2002)):C(treated, Treatment(0))",
        "C(year, Treatment(reference=2002)):treated",
        "C(year, contr.treatment(2002)):treated",
        "C(year, contrasts=contr.treatment(base=2002)):treated",
        f"C(year, levels={BASE_FIRST}):treated",
        "wave:treated",
        "C(wave):treated",
    ],
)
def test_the_chosen_year_is_left_out(terms, effects):
    assert years_with_a_treated_dummy(kept_columns(terms, effects)) == [2000, 2001, 2003, 2004]


def test_a_full_set_of_dummies_loses_its_base_to_the_unit_effects():
    names = kept_columns("0 + C(year, Treatment(2002))", UNITS_ONLY)
    assert list(names) == [f"C(year, Treatment(2002))[{year}]" for year in (2000, 2001, 2003, 2004)]


def test_a_stata_label_is_a_base(tmp_path):
    path = tmp_path / "panel.dta"
    frame = FRAME.drop(columns="wave").assign(phase=(FRAME["year"] - 2000).astype("int8"))
    frame.to_stata(path, write_index=False, value_labels={"phase": {2: "eve"}})
    columns = kept_columns("C(phase, Treatment('eve')):treated", TWO_WAY, jp.read(path, labels=True))
    assert years_with_a_treated_dummy(columns) == [2000, 2001, 2003, 2004]


def test_without_a_chosen_base_the_last_level_goes():
    assert years_with_a_treated_dummy(kept_columns("C(year):treated", TWO_WAY)) == [2000, 2001, 2002, 2003]


def test_the_base_keeps_its_column_and_its_place_where_the_data_identify_it():
    assert (
        years_with_a_treated_dummy(kept_columns("C(year, Treatment(2002)):treated", RemovedEffects(False, True)))
        == YEARS
    )


@pytest.mark.parametrize("estimator", ["fe", "fd"])
def test_an_event_study_is_the_gap_less_that_of_its_base(estimator):
    result = fit("y ~ C(year, Treatment(2002)):treated", FRAME, estimator, time_effects=True)
    close(result.params, EVENT_STUDY)
    assert list(result.omitted) == ["C(year, Treatment(2002))[2002]:treated"]
    close(result.predict(FRAME)[result.used], result.fitted[result.used])


@pytest.mark.parametrize(
    ("terms", "base"),
    [
        ("C(year, Treatment(1999))", "1999"),
        ("C(year, Treatment('2002')):treated", "'2002'"),
        ("lag(x1) + C(year, Treatment(2000)):treated", "2000"),
        (f"lag(x1) + C(year, levels={YEARS})", "2000"),
    ],
)
def test_a_base_that_does_not_occur_is_refused(terms, base):
    with pytest.raises(
        jp.InputError, match=f"The base {base} of .* does not occur.*Choose one that does: .*2003, 2004"
    ):
        kept_columns(terms, UNITS_ONLY)


def test_an_ordered_categoricals_base_is_its_first_level_that_occurs():
    """An order is needed for lags, and a lag takes the first level away."""
    frame = FRAME.assign(wave=pd.Categorical(FRAME["year"], ordered=True))
    columns = kept_columns("lag(x1) + wave:treated", TWO_WAY, frame)
    assert years_with_a_treated_dummy(columns) == [2002, 2003, 2004]
