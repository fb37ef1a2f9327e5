"""`compare` lines terms up, and says what sets its columns apart."""

from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure

import jaxpanel as jp
from tests.helpers import dynamic_arrays, fit, long_frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FRAME = long_frame(*dynamic_arrays(40, 5, 3)).eval("size = 1 + id % 3").eval("level = exp(x3 / 4)")
FRAME["kind"] = np.array(["a", "b", "c"])[np.random.default_rng(0).integers(3, size=len(FRAME))]


def rows_of(*fits, **options):
    return {row[0]: row[1:] for row in jp.compare(*fits, **options).body if row[0]}


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("x2 ~ x1", {}, {"outcome": ["y", "x2"]}),
        ("y ~ x1", {"weights": "size"}, {"weights": ["", "size"]}),
        ("y ~ x1", {"trend": True}, {"trend": ["no", "yes"]}),
        ("y ~ x1", {"where": "size > 1"}, {"where": ["", "size > 1"], "sample": ["A", "B"]}),
        ("y ~ x1", {"absorb": "kind"}, {"kind effects": ["no", "yes"]}),
        ("y ~ x1", {"absorb": "year"}, {"time effects": ["no", "yes"]}),
        ("y ~ [x1 ~ x2 + x3]", {}, {"endogenous": ["", "x1"], "instruments": ["", "x2, x3"]}),
        ("y ~ x1", {"trend": False}, {}),
    ],
)
def test_a_difference_gets_a_row_and_nothing_else_does(formula, options, expected):
    base = fit("y ~ x1", FRAME)
    usual = rows_of(base, base)
    rows = rows_of(base, fit(formula, FRAME, **options))
    assert {name: cells for name, cells in rows.items() if name not in usual} == expected


def test_arrays_estimators_and_distributions_are_told_apart():
    first = fit("y ~ x1", FRAME, weights=FRAME["size"], distribution="normal")
    second = fit("y ~ x1", FRAME, "pooled", weights=FRAME["level"], distribution="t")
    rows = rows_of({"one": first, "two": second})
    assert rows["weights"] == ["array (A)", "array (B)"]
    assert rows["estimator"] == ["fe", "pooled"]
    assert rows["distribution"] == ["normal", "t"]
    assert "estimator" not in rows_of(first, second)


def test_fits_of_moments_show_their_differences_and_claim_no_effects():
    def slope(theta, data):
        return data["y"] - theta.x1 * data["x1"]

    fits = [jp.fit_gmm(slope, FRAME, {"x1": 0.0}, instruments=[name]) for name in ("x1", "x2")]
    rows = rows_of(*fits, fit("y ~ x1", FRAME))
    assert rows["instruments"] == ["1 (A)", "1 (B)", ""]
    assert rows["unit effects"] == ["", "", "yes"]


def test_unit_effects_are_those_that_the_estimator_declares():
    def undeclared(panel):
        return jp.estimators.fe(panel)

    fits = [fit("y ~ lag(y) + x1", FRAME, name) for name in ("blundell-bond", "re", "pooled", undeclared)]
    assert rows_of(fits)["unit effects"] == ["yes", "random", "no", ""]


def test_spellings_of_a_term_share_a_row():
    first = fit("y ~ lag(x1) + log(1 + level) + x2**2 + x1:x2 + C(kind):x3 + kind", FRAME)
    second = fit("y ~ factor(kind) + x3:kind + I(x2 * x1) + I(x2^2) + ln(1 + level) + lag(x1, 1)", FRAME)
    table = jp.compare(first, second)
    terms = table.body[: table.rules[0] : 2]
    assert [row[0] for row in terms] == list(first.params.index)
    assert all(row[1] == row[2] for row in terms)


def test_different_terms_keep_their_rows():
    fits = [fit(f"y ~ {term}", FRAME) for term in ("lag(x1)", "lag(x1, 2)", "I(x1 / level)", "I(level / x1)")]
    assert jp.compare(fits).rules == [2 * len(fits)]


def test_labels():
    fits = [fit("y ~ x1:x2", FRAME), fit("x3 ~ x2:x1", FRAME, "pooled")]
    labels = {"x2 : x1": "Product", "fe": "Within", "y": "Sales", "r2": "Fit", "unit effects": "Firm effects"}
    rows = rows_of(fits, labels=labels)
    assert {"Product", "Fit", "Firm effects"} <= rows.keys()
    assert rows["outcome"] == ["Sales", "x3"]
    assert jp.compare(fits, labels=labels).header == [["", "Within", "pooled"]]
    with pytest.warns(jp.JaxpanelWarning, match="Did you mean 'const'"):
        jp.compare(fits, labels={"cons": "Constant"})
    with pytest.raises(jp.InputError, match="same label"):
        jp.compare(fits, labels={"const": "b", "x1:x2": "b"})
    with pytest.raises(jp.InputError, match="labels is a dict"):
        jp.compare(fits, labels=["a", "b"])


def test_a_missing_standard_error_prints_cleanly_and_earns_no_stars(tmp_path):
    whole = fit("y ~ x1 + x2", FRAME)
    cov = whole.cov.copy()
    cov.loc["x2"] = cov["x2"] = np.nan
    result = replace(whole, cov=cov)
    comparison = jp.compare(result, stars=True)
    assert comparison.body[0][1].endswith("***")
    assert comparison.body[2:4] == [["x2", f"{result.params['x2']:.4f}"], ["", "(n/a)"]]
    assert result.summary().body[1][2:] == ["n/a"] * 5
    for table in (comparison, result.summary()):
        table.to_excel(tmp_path / "table.xlsx")
        cells = str(list(openpyxl.load_workbook(tmp_path / "table.xlsx").active.values))
        for text in (table.to_text(), table.to_markdown(), table.to_latex(), table.to_html(), cells):
            assert "n/a" in text and "nan" not in text.lower()
    bars = result.plot(ax=Figure().subplots()).collections[0].get_segments()
    assert [len(bar) for bar in bars] == [2, 0]
