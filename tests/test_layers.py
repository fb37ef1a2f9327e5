"""What the layers promise beyond their imports, which `lint-imports` checks."""

import dataclasses
import inspect
import itertools
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.core.algebra import xla
from jaxpanel.core.declaration import needs_of
from jaxpanel.core.diagnostics import FIT_STATISTICS, T_DF
from jaxpanel.core.results import labels_of
from jaxpanel.core.traces.abridging import abridging
from jaxpanel.core.traces.walking import equations
from jaxpanel.estimators.registry import REGISTRY
from tests.helpers import dynamic_arrays, fit, long_frame, random_mask, run_python

# The names that core/declaration.py and core/diagnostics.py give a meaning.
FIXED_NAMES = {
    *("absorb", "bandwidth", "cluster", "distribution", "endogenous", "intercept", "period_dummies", "period_terms"),
    *("time_effects", "trend", "variance", "vcov", "weights", "df", T_DF, *FIT_STATISTICS),
}
# A fit counts these itself, in place of an estimator's stat of that name.
FIXED_NAMES |= {"n_units", "n_obs", "units_dropped", "rows_dropped"}
PREFIX = "renamed_"
INSTRUCTING_STEPS = {xla.barrier.name, "optimization_barrier", "platform_index"}
INSTRUCTING_FUNCTIONS = {"materialise", "transposed", "by_platform", "optimization_barrier", "platform_dependent"}


def renamed(name):
    if name in FIXED_NAMES:
        return name
    return PREFIX + name


def with_renamed_keys(mapping):
    return {renamed(name): value for name, value in mapping.items()}


def with_renamed_stats(result):
    changes = {"stats": with_renamed_keys(result.stats)}
    if isinstance(result, jp.Estimate):
        changes["fit_stats"] = with_renamed_keys(result.fit_stats)
    cautions = result.cautions
    for stat in [*result.stats, *getattr(result, "fit_stats", ())]:
        for end in "}:":
            old = "{" + stat + end
            new = "{" + renamed(stat) + end
            cautions = {sentence.replace(old, new): flag for sentence, flag in cautions.items()}
    labels = tuple(with_renamed_keys(labels_of(result)).items())
    return dataclasses.replace(result, cautions=cautions, _labels=labels, **changes)


def copy_of(name):
    """A user's function that does and declares what this built-in does, with other names for its options and stats."""
    # Undeclared, so that a fit cannot tell that a built-in is called.
    kernel = inspect.unwrap(REGISTRY[name])
    needs = needs_of(REGISTRY[name])

    def copy(data, **options):
        original_options = {option.removeprefix(PREFIX): value for option, value in options.items()}
        return with_renamed_stats(kernel(data, **original_options))

    data, *options = inspect.signature(kernel).parameters.values()
    copy.__signature__ = inspect.Signature([data, *(option.replace(name=renamed(option.name)) for option in options)])
    copy.__name__ = PREFIX + name
    companions = {renamed(stat): copy_of(registered_name(test)) for stat, test in needs.companions.items()}
    declare = jp.estimator(
        layout=needs.layout,
        calendar_if=[renamed(option) for option in needs.calendar_if],
        invariant=needs.invariant,
        unit_effects=needs.unit_effects,
        instruments=needs.instruments,
        single_period=needs.single_period,
        terms=[renamed(option) for option in needs.terms if option in needs.keywords],
        columns=needs.columns,
        variables=[renamed(option) for option in needs.variables],
        companions=companions,
        fit_defaults=with_renamed_keys(needs.fit_defaults),
    )
    return declare(copy)


def registered_name(function):
    return next(name for name, built_in in REGISTRY.items() if built_in is function)


def what_a_fit_tells(formula, frame, estimator, options):
    """Every figure in full, and all that is printed or warned of, with the original names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jp.JaxpanelWarning)
        result = fit(formula, frame, estimator, **options)
    stats = {name.removeprefix(PREFIX): value for name, value in result.stats.items()}
    texts = [result.to_markdown(), jp.compare(result).to_markdown(), *(str(warning.message) for warning in caught)]
    # A longer name widens a table's columns and rules.
    words = [word.strip(":-") or "-" for text in texts for word in text.replace(PREFIX, "").split()]
    return {"table": result.tidy(), "stats": stats, "words": words}


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("fe", "y ~ x1 + x2", {"time_effects": True, "wild": 99}),
        ("re", "y ~ x1 + z", {}),
        ("tmg", "y ~ x1 + x2", {"alpha": 0.4, "subset": "x1"}),
        ("fef", "y ~ x1 + z", {}),
        ("arellano-bond", "y ~ lag(y) + x1", {"steps": 2, "collapse": True, "gmm_instruments": "x2"}),
        ("ivmg", "y ~ lag(y) + x1", {"lags": 1}),
        ("cd", "y ~ x1", {"residuals": "mg"}),
    ],
)
def test_a_copy_of_a_built_in_under_other_names_gives_the_same_fit(name, formula, options):
    y, x = dynamic_arrays(40, 9, 2)
    frame = long_frame(y, x, random_mask(40, 9, 0.05))
    frame["z"] = np.sin(frame["id"])

    built_in = what_a_fit_tells(formula, frame, name, options)
    copy = what_a_fit_tells(formula, frame, copy_of(name), with_renamed_keys(options))

    pd.testing.assert_frame_equal(copy["table"], built_in["table"], rtol=1e-7)
    assert copy["stats"] == pytest.approx(built_in["stats"], rel=1e-7)
    assert copy["words"] == built_in["words"]


def test_a_copy_of_a_built_in_under_other_names_gives_the_same_study():
    options = {"steps": 2, "collapse": True}

    def summary(estimator):
        study = jp.simulate("hayakawa-qi-breitung", {"gmm": estimator}, {"n": 40, "T": 5}, reps=10)
        return study.summary().replace(PREFIX, "", regex=True)

    built_in = summary(partial(REGISTRY["arellano-bond"], **options))
    copy = summary(partial(copy_of("arellano-bond"), **with_renamed_keys(options)))

    assert "j_rejection" in set(built_in["statistic"])
    pd.testing.assert_frame_equal(copy, built_in, rtol=1e-7)


def data_for(name):
    needs = needs_of(REGISTRY[name])
    if needs.layout == "cells":
        return jax.eval_shape(lambda key: jp.designs.juodis(key)[0], jax.random.key(0))
    y, x = dynamic_arrays(30, 6, 1)
    if needs.invariant == "separates":
        return jp.Panel.from_arrays(y, x, invariant=x[:, 0], instruments=x[:, 1])
    if name == "bcfe":
        return jp.Panel.from_arrays(y, y_lags=1)
    return jp.Panel.from_arrays(y, x, y_lags=int(needs.layout == "calendar"))


def lines_that_instruct_xla(function, data):
    """The lines that put a barrier, or a choice between platforms, into this function's trace."""
    with abridging(True):
        trace = jax.make_jaxpr(function)(data)
    for step in equations(trace.jaxpr):
        if step.primitive.name not in INSTRUCTING_STEPS:
            continue
        innermost_first = step.source_info.traceback.frames
        # A step that JAX has copied from an inner trace no longer knows who asked for it, and gives no line.
        for called, caller in itertools.pairwise(innermost_first):
            if called.function_name in INSTRUCTING_FUNCTIONS:
                yield f"{caller.file_name}:{caller.line_num}"


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", REGISTRY)
def test_no_estimator_says_how_xla_should_compile_it(name):
    lines = lines_that_instruct_xla(REGISTRY[name], data_for(name))
    assert [line for line in lines if line.startswith(jp.estimators.__path__[0])] == []


@pytest.mark.parametrize(
    "instruct",
    [
        xla.materialise,
        xla.transposed,
        jax.lax.optimization_barrier,
        partial(xla.by_platform, cpu=abs, gpu=abs),
    ],
)
def test_a_line_that_instructs_xla_is_found_inside_over_units(instruct):
    lines = lines_that_instruct_xla(jp.over_units(lambda row: instruct(row + 1)), np.ones((5, 3), "float32"))
    assert any(line.startswith(__file__) for line in lines)


def test_reading_data_needs_no_jax():
    code = """
import importlib, pkgutil, sys, jaxpanel.data
for module in pkgutil.walk_packages(jaxpanel.data.__path__, "jaxpanel.data."):
    importlib.import_module(module.name)
print(len(jaxpanel.read("example:grunfeld")), "jax" in sys.modules)
"""
    assert run_python(code).split() == ["200", "False"]


def test_using_jaxpanel_changes_no_jax_setting():
    code = """
import jax, jaxpanel as jp
before = dict(jax.config.values)
public = [getattr(jp, name) for name in jp.__all__]
result = jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year")
jp.simulate("pesaran-yang", ["fe"], {"n": 20}, reps=2)
print(before == jax.config.values, jax.numpy.ones(1).dtype, result.params.dtype)
"""
    assert run_python(code).split() == ["True", "float32", "float64"]
