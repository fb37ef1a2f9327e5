"""A study's tables and plots."""

import re

import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxpanel as jp
from jaxpanel.report.table import Table


def design(key, *, level: float = 0.0, spread: float = 1.0):
    return level + spread * jp.random.normal(key, (8,)), {"b": level}


@pytest.fixture(scope="module")
def study():
    estimators = {
        "mean": lambda v: jp.Estimate(v.mean(), v.var() / 7),
        "first $1": lambda v: jp.Estimate(v[0], 1.0),
        "last": lambda v: jp.Estimate(v[-1], 2.0),
    }
    return jp.simulate(design, estimators, {"level": [0, 1], "spread": [1, 2, 3]}, reps=200)


@pytest.fixture(autouse=True)
def closing_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_a_table_has_the_chosen_cells_labels_scale_and_digits(study):
    options = {
        "where": {"level": 0, "spread": [1, 3]},
        "estimators": ["first $1", "mean"],
        "labels": {"mean": r"$\bar y$ & co", "spread": r"$\sigma$", "size": "Size (%)"},
        "scale": {"size": 100},
        "digits": {"size": 1, "q90": 2},
    }
    table = study.table(["spread"], ["estimator"], ["size", "q90"], math=True, **options)
    values = study.summary(quantiles=0.9).query("level == 0 and spread == 3 and estimator == 'mean'")
    size, quantile = values.set_index("statistic")["value"][["size", "q90"]]
    assert [row[0] for row in table.body] == ["1", "3"] and table.body[1][3:] == [
        f"{100 * size:.1f}",
        f"{quantile:.2f}",
    ]
    assert r"{first \$1} & \multicolumn{2}{c}{$\bar y$ \& co}" in table.to_latex()
    assert r"$\sigma$ & Size (\%)" in table.to_latex() and r"Multiplied by 100: Size (\%)" in table.to_latex()
    assert r"$\bar y$" in table.to_markdown()
    assert r"\bar" not in study.table(["spread"], ["estimator"], ["size", "q90"], **options).to_latex()


@pytest.mark.parametrize("width", [30, 50, 80])
def test_a_printed_table_fits_the_terminal_and_loses_nothing(study, monkeypatch, width):
    table = study.table(["spread"], ["level", "estimator"], title="A title " * 12)
    monkeypatch.setenv("COLUMNS", str(width))
    assert max(map(len, str(table).splitlines())) <= width < max(map(len, table.to_text().splitlines()))
    numbers = (sorted(re.findall(r"-?\d\.\d{3}", text)) for text in (str(table), table.to_text()))
    assert next(numbers) == next(numbers)


def test_a_column_wider_than_the_terminal_is_still_printed():
    assert "x" * 40 in Table([["a", "b", "c"]], [["row", "x" * 40, "y"]]).to_text(10)


def test_facets_share_styles_and_a_legend_that_is_clear_of_the_curves(study):
    axes = study.plot("coverage", facet="level", x="spread", level=0.1, where={}, labels={"last": "Last"})
    figure = axes[0, 0].figure
    figure.canvas.draw()
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == ["mean", r"first \$1", "Last"]
    styles = [[(own[0].get_linestyle(), own[0].get_marker()) for own in ax.containers] for ax in axes[0]]
    assert styles[0] == styles[1] and len({style for style, _ in styles[0]}) == 3
    for ax in axes[0]:
        assert list(ax.lines[-1].get_ydata()) == [0.9, 0.9]
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())


def test_a_setting_named_like_an_option_still_selects_cells(study):
    ax = study.plot("power", level=1, spread=2, ax=Figure(layout="constrained").subplots())
    assert len(ax.lines) == 4 and list(ax.lines[-1].get_ydata()) == [0.05, 0.05]
    assert study.plot("power", null={"level": 0}, x="level", spread=1).get_ylabel() == "power of b"
    assert study.plot("distribution", facet=["level", "spread"]).shape == (2, 3)
    assert len(study.plot("rmse_diff", versus="mean", level=0).containers) == 2


@pytest.mark.filterwarnings("error::jaxpanel.JaxpanelWarning")
def test_one_dict_of_labels_serves_every_view_and_a_misspelt_one_is_pointed_out(study):
    study.plot("power", spread=1, estimators="mean", labels={"rmse": "RMSE", "last": "Last", 3: "three"})
    with pytest.warns(jp.JaxpanelWarning, match="Did you mean 'mean'"):
        study.table(labels={"maen": "Mean"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.table(labels={"last": "mean"}), "the same label"),
        (lambda study: study.table(labels={"last": "$x"}, math=True), "in pairs"),
        (lambda study: study.table(scale={"sise": 100}), "Did you mean 'size'"),
        (lambda study: study.table(statistics="rmse_diff"), "needs versus="),
        (lambda study: study.plot(facet="sprad"), "Unknown facet"),
        (lambda study: study.plot("distribution", versus="mean"), "option of a plot of distribution"),
        (lambda study: study.plot(facet="level", ax=Figure().subplots()), "no ax"),
    ],
)
def test_refusals(study, call, message):
    with pytest.raises(jp.InputError, match=message):
        call(study)
