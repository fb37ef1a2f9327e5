"""Imports point down the layers only, and the pure layers know nothing of pandas, files or printing."""

import ast

import pytest

from tests.helpers import ROOT, run_python

LAYERS = [
    "cli",
    "papers",
    "fitting",
    "montecarlo",
    "report",
    "designs",
    "estimators",
    "gmm",
    "random",
    "core",
    "errors",
]
PURE = LAYERS[LAYERS.index("designs") :]
IMPURE_MODULES = {"pandas", "pyarrow", "matplotlib", "rich", "formulaic", "pathlib", "os", "sys", "io"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    package = ROOT / "jaxpanel"
    files = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [
                    f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                    for alias in node.names
                ]
            for top, *rest in (name.split(".") for name in names):
                assert not (top == "jaxpanel" and rest and LAYERS.index(rest[0]) < LAYERS.index(layer)), (path, rest)
                assert layer not in PURE or top not in IMPURE_MODULES, (path, top)
            assert layer not in PURE or getattr(node, "id", None) not in ("print", "open"), path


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
