"""What can be done with a fit or a study: tables, plots, tests, the bootstrap, calibration."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxpanel as jp
from jaxpanel.report.table import Table, to_csv
from tests.helpers import close, dynamic_arrays, fit, long_frame, outside_file, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

Y, X = static_arrays(150, 4, 2)
FRAME = long_frame(Y, X)


def axes():
    return Figure().subplots()


def test_intervals_p_values_and_wald():
    result = fit("y ~ x1 + x2", FRAME)
    b, se = result.params["x1"], result.std_errors["x1"]
    close(result.conf_int(0.9).loc["x1"], stats.t.interval(0.9, 149, b, se))
    close(result.tidy()["p_value"][0], 2 * stats.t.sf(abs(b / se), 149), atol=0)
    close(result.wald("x1 = 1").p_value, 2 * stats.t.sf(abs(b - 1) / se, 149))
    normal = fit("y ~ x1 + x2", FRAME, distribution="normal")
    close(normal.conf_int(0.9).loc["x1"], stats.norm.interval(0.9, b, se))
    gap = result.params.to_numpy() - 1
    close(normal.wald("x1 = x2, x2 = 1").statistic, gap @ np.linalg.solve(result.cov, gap))
    close(result.wald("x1 = x2, x2 = 1").statistic, gap @ np.linalg.solve(result.cov, gap) / 2)
    for text in (str(result), result.to_markdown(), result.to_latex(), result._repr_html_()):
        assert f"{b:.4f}" in text and "600 rows of 150 units" in text


def test_unit_estimates_and_their_plot():
    result = fit("y ~ x1 + x2", FRAME, "tmg")
    units = result.unit_estimates()
    close(units.loc[7, ["x1", "x2"]], np.linalg.lstsq(np.column_stack([X[7], np.ones(4)]), Y[7])[0][:2])
    close(np.average(units["x1"], weights=units["weight"]), result.params["x1"])
    marked = result.plot(ax=axes()).collections[1]
    assert len(marked.get_offsets()) == round(150 * result.stats["share_trimmed"]) > 0
    assert fit("y ~ x1 + x2", FRAME).plot(ax=axes()).containers


def test_compare_flags_different_rows():
    fits = [fit("y ~ x1 + x2", FRAME), fit("y ~ x2", FRAME[::-1], "mg"), fit("y ~ x1", FRAME, "fd")]
    same = jp.compare(fits[:2], stars=True)
    assert "different rows" not in same.to_text() and f"{fits[1].params['x2']:.4f}***" in same.to_latex()
    with pytest.warns(jp.JaxpanelWarning, match="different rows"):
        assert list(jp.compare(dict(zip("abc", fits, strict=True))).body[-1]) == ["sample", "A", "A", "B"]


def test_users_text_stays_text():
    name = r"<b>R&D_50%</b> | \input{x} $"
    table = Table([["term", name]], [[name, "-1.5"], ["[a]", "=1+1"]], title=name + "\n\\end", notes=[name])
    assert "<b>" not in table.to_html() and "<b>" not in table.to_markdown()
    assert table.to_markdown().splitlines()[2].replace(r"\|", "").count("|") == 3
    comment, *latex = table.to_latex().splitlines()
    assert comment.startswith("%") and r"\input" not in "".join(latex)
    assert r"R\&D\_50\%" in latex[4] and latex[5].startswith("{[}a{]}")
    assert (
        to_csv(pd.DataFrame({"@a": ["=1+1", "-0.5", "x"], "b": [-1.0, 2, 3]})) == "'@a,b\n'=1+1,-1.0\n-0.5,2.0\nx,3.0\n"
    )


def test_the_bootstrap_agrees_with_the_clustered_sandwich():
    frame = long_frame(*dynamic_arrays(300, 6, 1), random_mask(300, 6, 0.05))
    result = fit("y ~ lag(y) + x1", frame)
    resampled = result.bootstrap(1500, seed=1)
    close(resampled.params, result.params)
    close(resampled.std_errors, result.std_errors, 0.07)
    assert resampled.stats["bootstrap_reps"] == 1500 and not resampled.std_errors.equals(result.std_errors)


@pytest.fixture(scope="module")
def study():
    return jp.simulate(
        "pesaran-yang", ["fe", "tmg", "hausman-tmg"], {"n": 100, "T": 3, "psi": [0, 0.25, 0.5]}, reps=200
    )


def test_a_study_as_a_table(study):
    table = study.table(rows=["n", "T"], columns=["estimator"], statistics=["rmse", "bias"])
    assert table.header == [["", "", "", "fe", "fe", "tmg", "tmg"], ["n", "T", "psi", "rmse", "bias", "rmse", "bias"]]
    bias = study.summary().query("psi == 0.5 and estimator == 'tmg' and statistic == 'bias'")["value"].item()
    assert table.body[2][-1] == f"{bias:.3f}"
    assert r"\multicolumn{2}{c}{tmg}" in table.to_latex() and r"\cmidrule(lr){6-7}" in table.to_latex()
    with pytest.raises(jp.InputError, match="Did you mean 'rmse'"):
        study.table(statistics=["rsme"])


def test_a_study_as_plots(study):
    line = study.plot("bias", ax=axes()).containers[0].lines[0]
    close(line.get_ydata(), study.summary().query("estimator == 'fe' and statistic == 'bias'")["value"])
    power = study.plot("power", psi=0, ax=axes()).lines[1].get_ydata()
    assert (
        power[20]
        == study.summary().query("psi == 0 and estimator == 'tmg' and statistic == 'size'")["value"].item()
        < power[0]
    )
    assert len(study.plot("distribution", psi=0.5, ax=axes()).patches) == 2


def biases(design, estimators, grid):
    summary = jp.simulate(design, estimators, grid, reps=500).summary().query("statistic == 'bias'")
    return (summary["value"] / summary["mcse"]).to_numpy(), summary["value"].to_numpy()


def test_calibration_recovers_the_variances_and_keeps_the_missing_cells():
    rng, mask = np.random.default_rng(0), random_mask(4000, 5)
    _, x = static_arrays(4000, 5, 2)
    y = (
        (x * ([1, 2] + [0.6, 0.3] * rng.normal(size=(4000, 1, 2)))).sum(2)
        + np.arange(5)
        + 0.8 * rng.normal(size=(4000, 5))
    )
    design = jp.calibrate(fit("y ~ x1 + x2", long_frame(y, x, mask), time_effects=True))
    close([*design.slope_sd.values(), design.error_sd], [0.6, 0.3, 0.8], 0.12)
    panel, truth = jp.simulate(design, ["fe"], reps=2).data(0)
    np.testing.assert_array_equal(panel.mask, mask[mask.any(1)])
    assert truth == design.slopes


def test_a_calibrated_dynamic_panel_shows_nickells_bias():
    design = jp.calibrate(fit("y ~ lag(y) + x1", long_frame(*dynamic_arrays(300, 6, 1)), "iv-b"))
    _, (within, _, filtered, _) = biases(design, ["fe", "iv-b"], {"heterogeneity": 0})
    assert within < -0.05 and abs(filtered) < 0.01


def test_on_the_nicaragua_data_fe_is_biased_only_under_correlated_slopes():
    result = jp.fit(
        "log_calories ~ log_expenditure",
        outside_file("data/nicaragua.csv"),
        unit="household",
        time="year",
        estimator="tmg",
    )
    errors, (_, _, fe, tmg) = biases(jp.calibrate(result), ["fe", "tmg"], {"correlation": [0, 0.5]})
    assert np.abs(errors[:2]).max() < 3.5 and errors[2] > 20 and abs(tmg) < fe / 5


def test_a_function_whose_variance_is_lost_to_rounding_is_refused():
    rows = long_frame(*static_arrays(30, 12, 1)).eval("year2 = year**2").eval("year3 = year**3").eval("year4 = year**4")
    result = fit("y ~ x1 + year + year2 + year3 + year4", rows)
    with pytest.raises(jp.InputError, match="year, year2, year3.*year4 all but cancel"):
        result.derive("year + 2 * 2005 * year2 + 3 * 2005**2 * year3 + 4 * 2005**3 * year4")


def test_a_test_prints_its_figures_unless_it_failed():
    assert (
        str(jp.Test(4.0, 0.0455, label="Wald test", stats={"df": 1})) == "Wald test: statistic = 4, p = 0.0455, df = 1"
    )
    assert "Too few." in str(jp.Test(4.0, 0.0455, faults={"Too few.": True}))
