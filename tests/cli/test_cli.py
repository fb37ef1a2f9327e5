import inspect
import io
import json

import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.runtime.specs import split_estimators
from tests.helpers import close, run_python

FIT = ["fit", "example:empluk", "log_emp ~ lag(log_emp) + log_wage", "--unit", "firm", "--time", "year"]


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        main([str(argument) for argument in arguments])
        return capsys.readouterr().out

    return call


def test_flags_settle_how_a_file_is_read(cli, tmp_path):
    lines = ["město;x;y", "Plzeň;1.435;2870", "Plzeň;796;1592", "Zlín;1.000;2000", "Zlín;500;1001", "Zlín;-9;0"]
    (tmp_path / "data.csv").write_text("\n".join(lines), encoding="cp1250")
    flags = ["--unit", "město", "--encoding", "cp1250", "--thousands", ".", "--missing=-9", "--format", "json"]
    record = json.loads(cli("fit", tmp_path / "data.csv", "y ~ x", *flags))
    assert record["n_obs"] == 4 and record["coef"]["x"] == pytest.approx(2, abs=1e-3)


def test_fit_as_json_has_full_precision(cli, tmp_path):
    options = [
        "--estimator",
        "arellano-bond",
        "--option",
        "steps=2",
        "--option",
        "lags=log_emp:2:4,log_wage:1:",
        "--option",
        "collapse=true",
    ]
    record = json.loads(cli(*FIT, *options, "--time-effects", "--format", "json", "--plot", tmp_path / "fit.png"))
    lags = {"log_emp": (2, 4), "log_wage": (1, None)}
    result = jp.fit(
        FIT[2],
        jp.example("empluk"),
        unit="firm",
        time="year",
        estimator="arellano-bond",
        steps=2,
        lags=lags,
        collapse=True,
        time_effects=True,
    )
    assert (record["coef"], record["se"]) == (result.params.to_dict(), result.std_errors.to_dict())
    assert (record["n_units"], record["n_obs"], record["stats"]["j"]) == (140, 751, result.stats["j"])
    assert "1984" in record["time_effects"]["coef"] and (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("format", "sign"),
    [("text", "std. error"), ("csv", "term,estimate"), ("markdown", "| --: |"), ("latex", r"\toprule")],
)
def test_formats(cli, format, sign):
    assert sign in cli(*FIT, "--format", format)


def test_simulate_prints_the_summary(cli, tmp_path):
    arguments = ["--set", "n=50", "--set", "psi=0,0.5", "--estimators", "fe,tmg:alpha=1/2", "--reps", 100, "--seed", 4]
    printed = pd.read_csv(
        io.StringIO(cli("simulate", "pesaran-yang", *arguments, "--format", "csv", "--out", tmp_path / "out"))
    )
    expected = jp.simulate("pesaran-yang", ["fe", "tmg:alpha=1/2"], {"n": 50, "psi": [0, 0.5]}, 100, 4).summary()
    assert list(printed.columns) == list(expected.columns)
    close(printed["value"], expected["value"], 1e-12)
    assert "size_adjusted_power" in cli(
        "simulate", "pesaran-yang", *arguments, "--null", "psi=0", "--plot", tmp_path / "study.svg"
    )
    assert (tmp_path / "study.svg").stat().st_size > 0


def test_a_design_and_an_estimator_from_a_file(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxpanel as jp\n"
        "def design(key, *, mu: float):\n    return mu + 0 * jp.random.normal(key, (5,)), {'mu': 0.0}\n"
        "def scaled(sample, by=1):\n    return jp.Estimate(by * sample.mean())\n"
    )
    out = cli(
        "simulate",
        f"{tmp_path}/mine.py:design",
        "--set",
        "mu=-1.5",
        "--estimators",
        f"{tmp_path}/mine.py:scaled:by=2",
        "--format",
        "json",
    )
    assert json.loads(out)[0] == {
        "mu": -1.5,
        "estimator": "scaled:by=2",
        "parameter": "mu",
        "statistic": "bias",
        "value": -3.0,
        "mcse": 0.0,
    }


def test_commas_in_a_list_of_estimators():
    text = "fe:endogenous=a,lag(b, 2),tmg:alpha=0.5,time_effects=true,mg"
    assert split_estimators(text) == ["fe:endogenous=a,lag(b, 2)", "tmg:alpha=0.5:time_effects=true", "mg"]


def test_replicate_as_csv_has_our_figures_beside_the_published_ones(cli, tmp_path):
    arguments = [
        "replicate",
        "pesaran-zhou",
        "--table",
        "B1",
        "--where",
        "n=1000",
        "--where",
        "T=3",
        "--reps",
        50,
        "--out",
        tmp_path,
    ]
    frame = pd.read_csv(io.StringIO(cli(*arguments, "--format", "csv")))
    assert (
        ",".join(frame.columns)
        == "table,n,T,dgp,error_case,estimator,option,parameter,statistic,value,rounding,note,mcse,published"
    )
    assert len(frame) == 12 and frame["published"].notna().all() and frame["value"].notna().all()
    assert "Table B1" in cli(*arguments) and len(jp.load(tmp_path).draws()) == 50 * 3 * 2


@pytest.mark.long
def test_replicate_draws_a_figure(cli, tmp_path):
    arguments = ["replicate", "pesaran-yang", "--figure", "s14", "--where", "T=2", "--set", "n=1000", "--reps", 50]
    points = pd.read_csv(io.StringIO(cli(*arguments, "--plot", tmp_path / "figure.pdf", "--format", "csv")))
    assert set(points["parameter"]) == {"phi_1"} and (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(SystemExit, match="2"):
        cli(*arguments)


def test_list_names_everything(cli):
    out = cli("list")
    assert all(f"  {name} " in out for name in [*REGISTRY, "juodis", "empluk"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nothing.csv", "y ~ x", "--unit", "id"], "no file nothing.csv"),
        ([*FIT, "--estimator", "feols"], "Unknown estimator"),
        ([*FIT, "--option", "vcov"], "NAME=VALUE"),
        ([*FIT, "--option", "trend=maybe"], "true or false"),
        ([*FIT, "--format", "yaml"], "yaml"),
        ([*FIT, "--plot", "figure.doc"], ".png"),
        (["simulate", "pesaran-yang"], "--estimators"),
        (["simulate", "pesaran-yang", "--estimators", "fe", "--set", "n=many"], "whole number"),
        (["simulate", "missing.py:design", "--estimators", "fe"], "no file missing.py"),
        (["replicate", "pesaran-yang", "--table", "99"], "Unknown table"),
        (["replicate", "pesaran-yang", "--where", "n=7"], "Its values are: 5000, 1000"),
        (["replicate", "nickell"], "Unknown paper"),
        (["estimate"], "estimate"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(capsys, arguments, message):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    out, err = capsys.readouterr()
    assert stopped.value.code == 2 and not out and message in err and err.startswith("error: ") and len(err) < 900


def test_help_imports_neither_jax_nor_pandas():
    out = run_python(
        "import sys; from jaxpanel.cli import main; main(['simulate', '--help']); print({'jax', 'pandas'} & "
        "set(sys.modules))"
    )
    assert "--target-mcse" in out and out.endswith("set()\n")


def test_flags_for_a_wide_file_weights_and_clusters(cli, tmp_path):
    firms = jp.example("empluk")
    wide = firms.pivot(index=["firm", "sector"], columns="year", values=["emp", "wage", "output"])
    wide.set_axis([f"{name}{year}" for name, year in wide.columns], axis=1).to_csv(tmp_path / "wide.csv")
    options = {"weights": "output", "cluster": "sector,year", "absorb": "sector:year", "where": "year > 1977"}
    options |= {"unit": "firm", "time": "year", "vcov": "fixest", "distribution": "t", "frequency": "year"}
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    record = json.loads(cli("fit", tmp_path / "wide.csv", "emp ~ wage", "--wide", *flags, "--format", "json"))
    close(record["se"]["wage"], jp.fit("emp ~ wage", firms, **options).std_errors)


def test_every_option_of_fit_has_a_flag():
    from jaxpanel.cli.fit import fit

    assert set(inspect.signature(jp.fit).parameters) - {"data", "options"} <= set(inspect.signature(fit).parameters)
