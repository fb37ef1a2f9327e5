"""A result comes from the code and the values that the user has now, and a folder never mixes two programs."""

import dataclasses
import importlib
import json
import os
import random
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax import lax

import jaxpanel as jp
from jaxpanel.runtime.backends.xla import pipeline
from tests.helpers import close

ECHO = {"echo": lambda value: jp.Estimate(value)}
FIRMS = {"data": jp.example("grunfeld"), "unit": "firm", "time": "year"}


def run(design, estimators=ECHO, grid=None, reps=2, **options):
    return jp.simulate(design, estimators, grid, reps, **{"workers": 1, **options}).draws()["estimate"].tolist()


def class_attribute(folder):
    class Config:
        value = 1.0

    return lambda: Config.value, lambda: setattr(Config, "value", 2.0)


def slotted_object(folder):
    config = dataclasses.make_dataclass("Config", ["value"], slots=True)(1.0)
    return lambda: config.value, lambda: setattr(config, "value", 2.0)


def array_changed_in_place(folder):
    values = np.ones(3)
    return lambda: jnp.asarray(values).mean(), lambda: values.fill(2)


def sparse_matrix(folder):
    weights = scipy.sparse.csr_array(np.eye(2))
    return lambda: weights.toarray()[0, 0], lambda: weights.data.fill(2)


def file_on_disk(folder):
    np.save(folder / "w.npy", 1.0)
    return lambda: float(np.load(folder / "w.npy")), lambda: np.save(folder / "w.npy", 2.0)


def jitted_helper(folder):
    values = [1.0]
    return jax.jit(lambda: values[0]), lambda: values.insert(0, 2.0)


def body_of_a_scan(folder):
    values = [1.0]

    def step(carry, _):
        return carry * values[0], None

    return lambda: lax.scan(step, 1.0, None, 1)[0], lambda: values.insert(0, 2.0)


SOURCES = [class_attribute, slotted_object, array_changed_in_place, sparse_matrix, file_on_disk]
SOURCES += [jitted_helper, body_of_a_scan]


@pytest.mark.parametrize("source", SOURCES)
def test_an_edit_reaches_every_entry_point_and_old_results_refuse_it(source, tmp_path):
    read, edit = source(tmp_path)

    def design(key, *, shift: float = 0.0):
        return read() + shift, {"b": 0.0}

    def estimator(data):
        return jp.Estimate(read() + 0 * jnp.sum(jax.tree.leaves(data)[0]))

    def everywhere():
        moments = jp.fit_gmm(
            lambda theta, data: 0 * data["inv"] + data["firm"] - 5.5 + read() - theta.a, FIRMS["data"], {"a": 0}
        )
        fit = jp.fit("inv ~ value", **FIRMS, estimator=estimator)
        return [*run(design), *run(plain, {"e": estimator}), *fit.params, *moments.params], fit

    def plain(key):
        return 1.0, {"b": 0.0}

    study = jp.simulate(design, ECHO, reps=2, out=tmp_path / "design")
    run(plain, {"e": estimator}, out=tmp_path / "estimator")
    figures, fit = everywhere()
    close([*figures, study.data(0)[0]], 1)
    edit()
    close(everywhere()[0], 2)
    for grid in (None, {"shift": [3]}):
        with pytest.raises(jp.InputError, match="design 'design', or a value that it reads, has changed"):
            run(design, grid=grid, reps=4, out=tmp_path / "design")
    with pytest.raises(jp.InputError, match="estimator 'e' have changed"):
        run(plain, {"e": estimator}, reps=4, out=tmp_path / "estimator")
    with pytest.raises(jp.InputError, match="changed since this study ran"):
        study.data(0)
    with pytest.raises(jp.InputError, match="changed since this fit"):
        fit.bootstrap(5)
    assert jp.load(tmp_path / "design").draws()["estimate"].tolist() == [1, 1]


def test_fit_gmm_sees_an_edit_of_a_derivative_rule():
    slope = [1.0]
    same = jax.custom_jvp(lambda a: a)
    same.defjvps(lambda tangent, *_: slope[0] * tangent)

    def errors():
        return jp.fit_gmm(lambda theta, data: data["inv"] - same(theta.a), FIRMS["data"], {"a": 0.0}).std_errors

    before = errors()
    slope[0] = 1.25
    close(errors(), before / 1.25)


def test_a_built_ins_options_are_read_anew():
    frame, terms = jp.example("empluk"), ["log_wage"]
    fit = partial(jp.fit, "log_emp ~ log_wage + log_capital", frame, unit="firm", time="year", estimator="tmg")
    assert list(fit(subset=terms).params.index) == ["log_wage"]
    terms[0] = "log_capital"
    assert list(fit(subset=terms).params.index) == ["log_capital"]


def test_a_file_and_what_it_reads_are_run_anew(tmp_path):
    (tmp_path / "mine.py").write_text(
        f"V = float(open({str(tmp_path / 'v')!r}).read())\ndef design(key):\n    return V, {{'b': 0.0}}\n"
    )
    for value in (1, 2):
        (tmp_path / "v").write_text(str(value))
        assert run(f"{tmp_path}/mine.py:design") == [value] * 2


@pytest.mark.parametrize("line", ["pass", "jax.debug.print('{}', 0)"])
def test_workers_run_the_module_as_it_was_loaded_here(line, tmp_path, monkeypatch):
    name = f"edited_{len(line)}"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    text = f"import jax\ndef design(key):\n    {line}\n    return VALUE, dict(b=0.0)\n"
    (tmp_path / f"{name}.py").write_text(text.replace("VALUE", "1.0"))
    module = importlib.import_module(name)
    (tmp_path / f"{name}.py").write_text(text.replace("VALUE", "22.0"))
    assert run(module.design, scheduler="processes") == [1, 1]
    assert run(importlib.reload(module).design, scheduler="processes") == [22, 22]


def test_a_worker_that_must_trace_for_itself_refuses_another_program():
    def design(key):
        jax.debug.print("")
        return float(os.getpid()), {"b": 0.0}

    assert run(design) == [os.getpid()] * 2
    with pytest.raises(jp.InputError, match="worker traced another program"):
        run(design, scheduler="processes")


def test_the_same_program_in_other_words_resumes_without_compiling(tmp_path, compiled):
    def design(key, *, mu: float = 0.0):
        return mu + jp.random.normal(key), {"b": mu}

    def renamed(k, *, mu: float = 0.0):
        """With a docstring, and code that nothing reads."""
        jnp.sin(mu)
        noise = jp.random.normal(k)
        return mu + noise, {"b": mu}

    first, compilations = run(design, out=tmp_path), len(pipeline.compile_seconds)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(renamed, {"echo": lambda v: jp.Estimate(v)}, reps=4, out=tmp_path)[:2] == first
    assert len(pipeline.compile_seconds) == compilations


def test_a_new_branch_resumes_but_a_new_default_or_setting_does_not(tmp_path):
    def first(key, *, kind: str, scale: float = 1.0):
        return scale * 1.0, {"b": 0.0}

    def grown(key, *, kind: str, scale: float = 1.0):
        return scale * (1.0 if kind == "a" else 5.0), {"b": 0.0}

    run(first, grid={"kind": "a"}, out=tmp_path)
    assert run(grown, grid={"kind": "b"}, out=tmp_path) == [5, 5]
    with pytest.raises(jp.InputError, match=r"its design is first, not <lambda> \(in the cell with kind=b\)"):
        run(lambda key, *, kind, scale=1.0: first(key, kind=kind, scale=scale), grid={"kind": "c"}, out=tmp_path)
    with pytest.raises(jp.InputError, match="default of scale was 1.0, and is now 2.0"):
        run(partial(grown, scale=2.0), grid={"kind": "a"}, out=tmp_path)
    with pytest.raises(jp.InputError, match="has the settings kind, scale, not kind"):
        run(lambda key, *, kind: (1.0, {"b": 0.0}), grid={"kind": "a"}, out=tmp_path)


def test_another_version_is_checked_by_recomputing(tmp_path):
    shift = [0.0]

    def design(key):
        return jp.random.normal(key) + shift[0], {"b": 0.0}

    first, path = run(design, out=tmp_path), tmp_path / "_manifest.json"
    manifest = json.loads(path.read_text())
    manifest["versions"][0]["jax"] = "0.1"
    for cell in manifest["cells"].values():
        cell["program"]["design"] = "as another JAX traces it"
    path.write_text(json.dumps(manifest))
    shift[0] = 1e-4
    with pytest.raises(jp.InputError, match="recomputed, 'echo' now gives other figures"):
        run(design, reps=4, out=tmp_path)
    shift[0] = 0.0
    with pytest.warns(jp.JaxpanelWarning, match="1 stored cell were recomputed"):
        assert run(design, reps=4, out=tmp_path)[:2] == first


def test_host_code_is_never_cached_and_is_checked_by_recomputing(tmp_path):
    value = [1]

    def design(key):
        found = jax.pure_callback(lambda: np.int32(value[0]), jax.ShapeDtypeStruct((), np.int32))
        return found.astype(float), {"b": 0.0}

    study = jp.simulate(design, ECHO, reps=2, out=tmp_path)
    with pytest.warns(jp.JaxpanelWarning, match="recomputed"):
        assert run(design, reps=3, out=tmp_path) == [1, 1, 1]
    assert study.data(0)[0] == 1
    value[0] = 2
    assert run(design) == [2, 2]
    for refused in (lambda: run(design, reps=4, out=tmp_path), lambda: study.data(0)):
        with pytest.raises(jp.InputError, match="has changed"):
            refused()


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        GENERATOR.normal,
        lambda: np.random.default_rng().normal(),
        random.random,
        jax.jit(lambda: random.random()),
    ],
)
def test_draws_that_would_be_frozen_are_refused(draw, tmp_path):
    def design(key, *, kind: int):
        return jp.random.normal(key) + (draw() if kind == 2 else 0), {"b": 0.0}

    with pytest.raises(jp.InputError, match=r"np.random.*jp.random.*default_rng\(0\)"):
        run(design, grid={"kind": [1, 2, 3]}, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_regressors_fixed_by_a_seeded_generator_work():
    assert run(lambda key: (np.random.default_rng(4).normal(), {"b": 0.0})) == [np.random.default_rng(4).normal()] * 2


def test_data_may_hold_plain_values_and_objects_of_any_class():
    @dataclasses.dataclass
    class Sample:
        values: jax.Array

    def design(key, *, lags: int):
        return {"sample": Sample(jnp.arange(5.0)), "lags": lags, "word": "a"}, {"b": 0.0}

    assert run(
        design, [lambda data: jp.Estimate(data["sample"].values[: data["lags"]].sum())], {"lags": [3, 4]}, 1
    ) == [3, 6]


def applied(key, *, part, mu: float = 0.0):
    return mu + (part(1.0) if callable(part) else jnp.asarray(getattr(part, "x", part), float).sum()), {"b": mu}


class Holder:
    def __init__(self, x):
        self.x = x


def long_array(total):
    return np.where(np.arange(2000) == 1000, float(total), 0)


@pytest.mark.parametrize("make", [lambda v: lambda x: v * x, Holder, long_array])
def test_values_that_print_alike_stay_apart_in_whatever_order(make, tmp_path):
    one, two, three = map(make, (1, 2, 3))
    study = jp.simulate(applied, ECHO, {"part": [one, two], "mu": [0, 10]}, 2, out=tmp_path)
    first, second = study.draws()["part"].unique()
    assert second == f"{first} #2" and " at 0x" not in first
    assert list(study.draws(part=two)["estimate"]) == list(study.draws(part=second)["estimate"]) == [2, 2, 12, 12]
    assert study.data(0, part=two, mu=10)[0] == 12 and {"1.000", "2.000"} <= set(str(study).split())

    grown = jp.simulate(applied, ECHO, {"part": [three, make(2), make(1)], "mu": [0]}, 3, out=tmp_path)
    for opened in (grown, jp.load(tmp_path)):
        by_label = opened.draws(mu=0).groupby("part")["estimate"].agg(set).to_dict()
        assert by_label == {first: {1}, second: {2}, f"{first} #3": {3}}
    assert pd.read_parquet(tmp_path).groupby(["part", "mu"], observed=True)["estimate"].nunique().max() == 1
    with pytest.raises(jp.InputError, match="keep the stored one in the grid"):
        jp.simulate(applied, ECHO, {"part": [make(4)], "mu": [0]}, 2, out=tmp_path)
    with pytest.raises(jp.InputError, match="Several values of part"):
        jp.load(tmp_path).draws(part=two)


def test_equal_objects_made_for_each_cell_are_one_value():
    cells = [{"part": Holder(x), "mu": mu} for x, mu in ((1, 0), (2, 0), (2, 1), (1, 1))]
    draws = jp.simulate(applied, ECHO, cells, 1).draws()
    assert [label.endswith("#2") for label in draws["part"]] == [False, True, True, False]


def test_numbers_that_a_table_would_round_alike_stay_apart():
    text = str(jp.simulate(applied, ECHO, {"part": [1.0000001, 1.0000002, 1.0000002]}, 2))
    assert [text.count(figure) for figure in ("1.0000001", "1.0000002")] == [1, 1]


def test_a_stored_cell_that_cannot_be_made_again_is_named(tmp_path):
    run(applied, grid={"part": [jnp.sin, jnp.tan]}, out=tmp_path)
    with pytest.warns(jp.JaxpanelWarning, match=r"not checked against today's code: \(part=sin\)"):
        run(applied, grid={"part": [jnp.tan, jnp.cos]}, out=tmp_path)


def test_a_stored_cell_with_a_small_array_is_checked_though_it_left_the_grid(tmp_path):
    scale = [1.0]

    def design(key, *, weights):
        return scale[0] * jnp.sum(weights), {"b": 0.0}

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for weights in (np.array([1 / 3, 1]), np.array([2, 3])):
            run(design, grid={"weights": [weights]}, out=tmp_path)
    scale[0] = 10.0
    with pytest.raises(jp.InputError, match="has changed"):
        run(design, grid={"weights": [np.ones(3)]}, out=tmp_path)
