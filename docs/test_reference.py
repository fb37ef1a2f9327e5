"""The manual builds, its reference has every public name, and a type checker knows those names."""

import inspect
import subprocess
import sys
from pathlib import Path

import jaxpanel as jp

ROOT = Path(__file__).parents[1]


def public_names() -> list[str]:
    modules = [name for name in jp.__all__ if inspect.ismodule(getattr(jp, name))]
    return [*jp.__all__, *(f"{module}.{name}" for module in modules for name in getattr(jp, module).__all__)]


def test_the_manual_builds_with_every_public_name(tmp_path: Path) -> None:
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-q", "-d", tmp_path], cwd=ROOT, check=True)
    page = (tmp_path / "reference.html").read_text(encoding="utf-8")
    assert [name for name in public_names() if f'id="jaxpanel.{name}"' not in page] == []


def test_mypy_checks_a_users_calls(tmp_path: Path) -> None:
    right = [
        "import jaxpanel as jp",
        "@jp.estimator(layout='rows')",
        "def mine(panel: jp.Panel, *, power: float = 1) -> jp.Estimate: return jp.estimators.tmg(panel, alpha=power)",
        "panel = jp.Panel.from_arrays(1.0)",
        *(f"jp.{name}" for name in public_names()),
    ]
    wrong = [
        "jp.estimators.tmg(1)",
        "jp.estimators.tmg(panel, alpah=2)",
        "jp.estimators.tgm",
        "jp.simulat",
        "jp.simulate('juodis', ['fe'], reps='many')",
        "jp.estimator(layout='row')",
        "jp.random.normal()",
        "mine(panel, pwer=2)",
        "mine(panel).coefs",
    ]
    (tmp_path / "user.py").write_text("\n".join(right + wrong))
    command = [sys.executable, "-m", "mypy", "--no-implicit-reexport", tmp_path / "user.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    flagged = {
        int(line.split("user.py:")[1].split(":")[0]) for line in report if "user.py:" in line and "error" in line
    }
    assert flagged == set(range(len(right) + 1, len(right + wrong) + 1))
