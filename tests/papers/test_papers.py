"""A corner of each paper's tables. The whole grids take a benchmark's time: see benchmarks/replicate_all.py."""

import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpanel as jp
from jaxpanel.montecarlo.plan.grid import expand
from jaxpanel.papers.replicate import PAPERS, find_paper, plan
from jaxpanel.papers.replication import ReplicatedTables
from jaxpanel.runtime.specs import resolve_estimators
from tests.helpers import outside_file

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")


@pytest.mark.parametrize(
    ("paper", "where", "reps", "least"),
    [
        ("pesaran-yang", {"n": 1000, "T": 2, "x_process": "static", "heteroskedasticity": ["random", ""]}, 1000, 100),
        ("pesaran-yang", {"n": 1000, "T": 4, "regressors": 2, "time_effects": 1}, 500, 15),
        ("pesaran-yang", {"table": "S.2"}, None, 150),
        ("pesaran-zhou", {"n": 500, "T": 3, "error_case": 3}, 1000, 60),
        ("hayakawa-qi-breitung", {"n": 50, "T": 10}, 1000, 400),
        ("juodis", {"n": 150, "factors": 2, "dgp": 2, "sigma2_eps": 0.5, "rho": 0, "sigma2_mu": 0.3}, 1000, 100),
    ],
)
@pytest.mark.long
def test_agrees_with_the_published_figures(paper, where, reps, least):
    result = jp.replicate(paper, where=where, reps=reps)
    compared, agree = result.agreement()[["compared", "agree"]].sum()
    assert compared >= least and agree >= 0.95 * compared
    assert all(check.holds for check in result.checks)
    assert f"{agree:,} of {compared:,}" in str(result) and result.frame["value"].notna().all()


def test_a_wrong_design_does_not_agree():
    result = jp.replicate(
        "pesaran-yang", 3, where={"n": 1000, "T": 3}, reps=1000, settings={"pr2": 0.3, "variances": "redrawn"}
    )
    assert set(result.frame.query("statistic == 'rmse'")["verdict"]) == {"differs"}
    assert "redrawn" in str(result) and " !" in str(result)
    assert len(result.plot(ax=Figure().subplots()).collections) == 2


def test_one_miss_in_thousands_does_not_read_as_full_agreement():
    frame = pd.DataFrame({"table": "1", "verdict": ["differs", *["agrees"] * 4999]})
    result = ReplicatedTables(frame, None, [], [], find_paper("pesaran-yang"))
    assert result.conclusion() == ["4,999 of 5,000 comparable figures agree with the paper (99.9%)."]


@pytest.mark.long
def test_iv_mean_group_against_an_independent_implementation():
    result = jp.replicate("iv-mean-group", where={"n": 100, "T": 25})
    assert len(result.checks) >= 4 and all(check.holds for check in result.checks)
    ours = (
        result.frame.query("theta_u == -0.2")
        .set_index(["estimator", "option", "parameter", "statistic"])["value"]
        .sort_index()
    )
    # Bias and RMSE times 100, from 2,000 replications of a separate NumPy program.
    expected = {
        ("IVMG", "a", "beta"): (1.94, 3.00),
        ("IVMG", "opt", "phi"): (0.22, 1.29),
        ("LSMG", "", "beta"): (2.64, 3.46),
        ("IV", "opt", "phi"): (2.08, 2.51),
    }
    for key, (bias, rmse) in expected.items():
        assert (
            abs(ours[key]["bias"] - bias) < 4 * rmse / 1000**0.5
            and abs(ours[key]["rmse"] - rmse) < 3 * rmse / 1000**0.5
        )


@pytest.mark.parametrize(
    ("name", "tables", "sizes"), list(zip(PAPERS, (32, 24, 12, 14, 2), (4, 3, 5, 3, 4), strict=True))
)
def test_every_table_and_the_whole_grid_can_be_planned(name, tables, sizes):
    paper = find_paper(name)
    frame = paper.figures()
    assert frame["table"].nunique() == tables and frame["n"].replace("", None).nunique() == sizes
    assert not frame.drop(columns=["value", "rounding", "note", "published"]).duplicated().any()
    targets = [paper.locate(row) for row in frame[frame["n"] != ""].to_dict("records")]
    assert len(plan(paper, targets, {})[2]) == len({tuple(target.settings.items()) for target in targets})


@pytest.mark.parametrize("name", PAPERS[:4])
def test_every_published_figure_ships(name):
    files = (f"published/{folder}{name.replace('-', '_')}.csv" for folder in ("", "remaining/"))
    source = pd.concat(map(pd.read_csv, map(outside_file, files)))
    assert sorted(find_paper(name).figures()["published"].dropna()) == sorted(source["value"].dropna())


@pytest.mark.long
@pytest.mark.parametrize("name", ["nicaragua.csv", "nicaragua_wide.csv"])
def test_the_empirical_tables_match_to_the_printed_digit(name):
    result = jp.replicate("pesaran-yang", data=outside_file(f"data/{name}"))
    assert result.frame["verdict"].value_counts().to_dict() == {"agrees": 52, "not comparable": 6}
    assert "Table S.29" in str(result) and "replications" not in str(result)


def test_every_figure_can_be_planned():
    paper = find_paper("pesaran-yang")
    assert list(paper.plots) == ["1", "2", *(f"S.{j}" for j in range(1, 16))]
    for figure in paper.plots.values():
        assert len(resolve_estimators(figure.estimators, {})) > 1
        panels = {tuple(cell[name] for name in figure.facets) for cell in expand(paper.design, figure.cells).cells}
        assert len(panels) == len(figure.cells)


@pytest.mark.long
def test_figure_1_shows_what_the_text_says():
    result = jp.replicate("pesaran-yang", figure=1, where={"T": 2}, reps=500)
    size = result.frame.query("offset == 0").set_index(["psi", "estimator"])["value"]
    assert size[0.5, "FE"] > 0.9 and size.drop((0.5, "FE")).between(0.01, 0.09).all()
    axes = result.plot(figure=Figure(layout="constrained"))
    assert [ax.get_title() for ax in axes[0]] == ["T = 2, psi = 0", "T = 2, psi = 0.5"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tables": 7}, "need data="),
        ({"tables": [2, 7], "data": "file.csv"}, "without them"),
        ({"data": pd.DataFrame({"a": [1]})}, "not the data"),
        ({"figure": "S.16"}, "Unknown figure"),
        ({"figure": 1, "tables": 2}, "on its own"),
        ({"figure": 1, "where": {"T": 9}}, "No panel has T=9"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.replicate("pesaran-yang", **options)
