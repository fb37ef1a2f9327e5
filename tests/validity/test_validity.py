"""The stored validity record is complete, its misses come with cautions, and today's code still gives it."""

import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.validity import record
from jaxpanel.validity.cases import CASES, COVERAGE
from jaxpanel.validity.tables import misses
from tests.helpers import ROOT, close

KEYS = ["design", "T", "estimator", "measure", "figure", "n", "condition"]


@pytest.fixture(scope="module")
def stored():
    return pd.read_csv(ROOT / "docs/validity.csv").fillna({"figure": ""})


def test_every_estimator_has_its_rows(stored):
    assert set(stored["estimator"].str.partition(":")[0]) == set(REGISTRY)
    wanted = {
        (model.title, model.T, case.spec, case.measure, figure, n, condition)
        for model, cases in CASES.items()
        for case in cases
        for figure in case.figures
        for n in record.sizes_of(model, case, record.SIZES)
        for condition in ((record.PLAIN, record.ALL) if case.measure == COVERAGE else record.CONDITIONS)
        if condition not in case.without
    }
    assert sorted(stored[KEYS].itertuples(index=False, name=None)) == sorted(wanted)


def test_the_record_does_not_run_while_an_estimator_has_no_case(monkeypatch):
    monkeypatch.setitem(REGISTRY, "new", REGISTRY["fe"])
    with pytest.raises(NotImplementedError, match="new has no row"):
        record.record()


def test_the_stored_record_has_no_miss_without_a_caution(stored):
    large = stored.query("n == 1000")
    assert large["rate"].notna().all() and misses(large).any()
    assert large[misses(large) & (large["cautioned"] <= 0.5)][KEYS].to_numpy().tolist() == []


@pytest.mark.parametrize(
    ("spec", "condition", "is_cautioned"),
    [
        ("fe:cluster=group", "plain", True),
        ("fevd", "plain", True),
        ("hpj", "plain", True),
        ("blundell-bond:steps=1", "large", True),
        ("blundell-bond:steps=1", "plain", False),
        ("mg", "unbalanced", True),
        ("mg", "plain", False),
    ],
)
def test_a_cell_is_cautioned_today_if_its_size_is_outside_the_band(stored, monkeypatch, spec, condition, is_cautioned):
    """The size takes thousands of replications, and is read from the record. The cautions take only a few."""
    cell = stored.query("estimator == @spec and condition == @condition and n == 1000")
    # Where the estimator has two designs, the last is the one in which it misses.
    cell = cell[cell["design"] == cell["design"].iloc[-1]]
    assert misses(cell).any() == is_cautioned

    def only_this_case(names):
        designs = [model for model in CASES if model.title == cell["design"].iloc[0]]
        return {model: [case for case in CASES[model] if case.spec == spec] for model in designs}

    monkeypatch.setattr(record, "chosen_cases", only_this_case)
    simulated = record.record(sizes=[1000], conditions=[condition], reps=20)

    assert (simulated["failed"] == 0).all()
    assert ((simulated["cautioned"] > 0.5) == is_cautioned).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("hausman", 1000),
        ("cce-pooled", 1000),
        ("fef-iv", 1000),
        ("gp", 100),
        ("gmm-b", 100),
        ("ivmg", 100),
        ("cd", 100),
    ],
)
def test_a_slice_comes_out_as_stored(stored, name, n):
    found = record.record([name], [n], [record.ALL]).merge(stored, "left", KEYS, suffixes=("", "_stored"))
    for column in ("rate", "cautioned"):
        # Processors differ in the last float32 digit of a draw, which can tip a few replications.
        close(found[column], found[f"{column}_stored"], 0, 0.002)


def test_the_command_prints_sizes_and_biases_and_refuses_what_it_lacks(capsys):
    main(["validity", "--estimator", "between", "--n", "50", "--condition", "plain,time_effects", "--reps", "50"])
    printed = capsys.readouterr().out
    assert "Size of 5% tests" in printed and "Bias, times 100" in printed and "Random unit effects, T = 8" in printed
    for arguments, words in (
        ((["fee"],), "Did you mean"),
        ((["fe"], [5]), "at least 10"),
        ((["mg"], [10]), "at least 20"),
        ((["fe"], [100], ["gaps"]), "Unknown condition"),
        ((["between"], [100], ["time_effects"]), "rule out"),
    ):
        with pytest.raises(jp.InputError, match=words):
            record.record(*arguments)
