"""Imports point down the layers only, and the pure layers know nothing of pandas, files or printing."""

import ast
import re

from jaxpanel.core.declaration import option_names
from jaxpanel.estimators.registry import REGISTRY
from tests.helpers import ROOT, run_python

LAYERS = [
    "cli",
    "papers",
    "validity",
    "fitting",
    "data",
    "montecarlo",
    "runtime",
    "forks",
    "report",
    "designs",
    "estimators",
    "gmm",
    "inference",
    "effects",
    "random",
    "core",
    "errors",
]
LOOKUPS = ("get", "pop", "setdefault", "startswith", "endswith")


def string_tests(tree):
    """The texts that a module compares something with, or looks up."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in LOOKUPS:
            operands = node.args[:1]
        elif isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load):
            operands = [node.slice] if re.search("options|stats|REGISTRY", ast.unparse(node.value)) else []
        else:
            continue
        for operand in operands:
            parts = operand.elts if isinstance(operand, ast.Tuple | ast.List | ast.Set) else [operand]
            yield from (part.value for part in parts if isinstance(getattr(part, "value", None), str))


def names_that_estimators_own():
    names = {*REGISTRY, *(option for function in REGISTRY.values() for option in option_names(function))}
    for layer in ("estimators", "gmm"):
        for path in (ROOT / "jaxpanel" / layer).rglob("*.py"):
            names |= set(
                re.findall(r'"(\w+)"\]?(?::| =) (?:Diagnostic|j_test|stayers|share_trimmed)\(', path.read_text())
            )
    # Every estimator takes `distribution`, and it is also a kind of plot.
    return (names - {"distribution"}) | {"j_df", "j_p_value", "_p_value"}


def test_nothing_above_the_estimators_tests_one_of_their_names():
    owned = names_that_estimators_own()
    assert {"fe", "vcov", "n_instruments", "minima_disagree"} <= owned
    assert set(string_tests(ast.parse('name in ("fe", 1) or options.get("vcov") or stats["j"]'))) == {"fe", "vcov", "j"}
    # A paper's module reads the paper's own words for its tables, and `data` knows nothing of estimators.
    layers = set(LAYERS[: LAYERS.index("designs")]) - {"papers", "data"}
    for path in (path for layer in layers for path in (ROOT / "jaxpanel" / layer).rglob("*.py")):
        assert not owned & set(string_tests(ast.parse(path.read_text(encoding="utf-8")))), path


def test_no_estimator_says_how_xla_should_compile_it():
    for path in (ROOT / "jaxpanel" / "estimators").rglob("*.py"):
        assert not re.search("materialise|barrier|by_platform", path.read_text(encoding="utf-8")), path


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
