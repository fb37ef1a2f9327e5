"""Predictions, effects, functions of coefficients, and tables."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxpanel as jp
from tests.helpers import close, fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FIRMS = jp.example("empluk").rename(columns={"firm": "id"})


def test_fitted_values_and_unit_effects_are_those_of_dummies():
    result = fit("log_emp ~ log_wage", FIRMS, time_effects=True, weights="output")
    dummies = smf.wls("log_emp ~ 0 + C(id) + C(year, Sum) + log_wage", FIRMS, weights=FIRMS["output"]).fit()
    close(result.fitted, dummies.fittedvalues, 1e-7, 1e-8)
    close(result.unit_effects, dummies.params[:140], 1e-7)
    close(result.time_effects["estimate"][:-1], dummies.params[140:148], 1e-6, 1e-9)
    assert result.unit_effects.index.name == "id"
    close(result.predict(effects=False), FIRMS["log_wage"] * result.params["log_wage"])


@pytest.mark.parametrize("name", ["fe", "pooled", "re", "fd", "mg", "arellano-bond", "re:time_effects=true", "fef"])
def test_a_prediction_for_some_rows_is_their_fitted_value(name):
    result = fit("log_emp ~ lag(log_emp) + scale(log_wage)" + " + sector" * (name == "fef"), FIRMS, name)
    some = FIRMS[(FIRMS["id"] % 9 == 0) & (FIRMS["year"] > 1978)][::-1]
    predicted, later = result.predict(some), result.used[some.index] & (some["year"] > 1979)
    close(predicted[later], result.predict()[later.index[later]], 1e-7, 1e-8)
    assert predicted[some["year"] == 1979].isna().all()
    if name != "fef":
        close(result.predict()[result.used], result.fitted.dropna(), 1e-7, 1e-8)
    assert np.corrcoef(predicted[later], some["log_emp"][later])[0, 1] > 0.9


def test_new_rows_keep_the_fits_levels_means_and_knots():
    formula = "log_emp ~ C(sector) + poly(wage, 2) + bs(output, df=4) + I(capital - capital.mean())"
    result, new = fit(formula, FIRMS, "pooled"), FIRMS.loc[[900, 3, 500], ["sector", "wage", "output", "capital"]]
    close(result.predict(new), result.fitted[new.index])
    with pytest.warns(jp.JaxpanelWarning, match="no prediction for 1 row"):
        assert result.predict(new.assign(sector=[1, 99, 2])).isna().tolist() == [False, True, False]


def test_a_new_unit_has_no_effect_and_trends_are_refused():
    result = fit("log_emp ~ log_wage", FIRMS, absorb="sector:year")
    new = pd.concat([FIRMS[:1], FIRMS[:1].assign(id=999), FIRMS[:1].assign(year=1990)])
    assert result.predict(new).isna().tolist() == [False, True, True]
    assert result.predict(new, effects=False).notna().all()
    with pytest.raises(jp.InputError, match="such as trends"):
        fit("log_emp ~ log_wage", FIRMS, trend=True).predict(FIRMS)
    with pytest.raises(jp.InputError, match="no unit effects"):
        _ = fit("log_emp ~ log_wage", FIRMS, "pooled").unit_effects


def test_a_pickled_fit_works_without_the_columns_that_it_did_not_use():
    turnover = np.random.default_rng(3).lognormal(size=len(FIRMS))
    frame = FIRMS.assign(owner="Ms Quill", turnover=turnover)
    frame.attrs = {"source": "tax office", "value_labels": {"turnover": {1: "bankrupt"}, "sector": {2: "mining"}}}
    plain = fit("log_emp ~ lag(log_emp) + center(log(wage))", frame, where="capital > 0.1")
    absorbing = fit("log_emp ~ C(sector):log_wage", frame, absorb="sector:(year // 2)", weights="output")
    for result in (plain, absorbing):
        stored = pickle.dumps(result)
        for secret in (b"Quill", b"owner", b"tax office", b"bankrupt", turnover[5].tobytes()):
            assert secret not in stored
        pd.testing.assert_series_equal(pickle.loads(stored).predict(frame[:40]), result.predict(frame[:40]))
    assert "owner" in frame and "source" in frame.attrs

    restored = pickle.loads(pickle.dumps(plain))
    close(restored.bootstrap(5).cov, plain.bootstrap(5).cov)
    assert repr(jp.calibrate(restored)) == repr(jp.calibrate(plain))


def test_a_long_run_effect():
    result = fit("log_emp ~ lag(log_emp) + log_wage", FIRMS, distribution="t")
    (a, b), text = result.params, "log_wage / (1 - lag( log_emp ))"
    slopes = np.array([b / (1 - a) ** 2, 1 / (1 - a)])
    derived = result.derive({"long run": text, "again": lambda c: c["log_wage"] / (1 - c[0]), "itself": "log_wage"})
    close(derived[["estimate", "std_error"]][:2], [[b / (1 - a), np.sqrt(slopes @ result.cov @ slopes)]] * 2)
    close(derived.iloc[2, 1:].astype(float), result.tidy().iloc[1, 1:].astype(float))
    with pytest.raises(jp.InputError, match="Cannot read 'wage / 2'"):
        result.derive("wage / 2")


def test_wald_takes_chains_and_whole_terms():
    formula = "log_emp ~ log_wage + log_capital + C(year) + C(year):log_output"
    ours = fit(formula, FIRMS, "pooled", vcov="stata", distribution="t")
    theirs = smf.ols(formula, FIRMS).fit(cov_type="cluster", cov_kwds={"groups": FIRMS["id"]}, use_t=True)
    years = [name for name in theirs.params.index if name.startswith("C(year)") and ":" not in name]
    for text, names in (("C(year)", years), ("log_wage = log_capital = 0", ["log_wage", "log_capital"])):
        test, expected = ours.wald(text), theirs.f_test(np.array([theirs.params.index == n for n in names], float))
        close([test.statistic, test.p_value], [expected.fvalue, expected.pvalue], 1e-5)
    assert ours.wald("C(year):log_output, log_wage = 1").stats["df"] == 10


def test_compare_shows_effects_and_fit_and_writes_text_as_text(tmp_path):
    fits = {
        "=1+1": fit("log_emp ~ log_wage", FIRMS, "pooled"),
        "12": fit("log_emp ~ log_wage", FIRMS, absorb="sector:year", cluster="sector"),
    }
    jp.compare(fits).to_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    rows = {row[0]: row[1:] for row in sheet.values}
    assert [(cell.value, cell.data_type) for cell in sheet[1][1:]] == [("=1+1", "s"), ("12", "s")]
    assert rows["unit effects"] == rows["sector:year effects"] == ("no", "yes") and rows["Clusters"] == (140, 9)
    close(rows["log_wage"], [result.params["log_wage"] for result in fits.values()], 0, 5e-5)
    close(rows["R-squared"], [result.stats["r2"] for result in fits.values()], 0, 5e-5)
