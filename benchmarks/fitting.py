"""`jp.fit` from a DataFrame beside pyfixest and plm; how it scales; and how soon a small fit answers."""

import contextlib
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import jaxpanel as jp
from benchmarks.timing import compile_everything, machine, output_of, peak_memory, seconds, show

SURVEY = {"weights": "w", "cluster": "state", "absorb": ["sector:year", "job"]}
PMG = """suppressMessages(library(plm)); d <- read.csv(commandArgs(TRUE)[1])
time <- system.time(fit <- pmg(y ~ x1 + x2, d, index = c("id", "year"), model = "mg"))
cat(time[["elapsed"]], format(coef(fit)[["x1"]], digits = 15))"""


def panel(n: int, T: int = 10) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(n), T)
    x1, x2, y = rng.normal(size=(3, n * T)) + rng.normal(size=n)[unit]
    return pd.DataFrame({"id": unit, "year": np.tile(2000 + np.arange(T), n), "y": y + x1 - x2, "x1": x1, "x2": x2})


def survey(n: int, T: int = 10) -> pd.DataFrame:
    """Units stay in one of 50 states, and a fifth of their rows lie in another of 100 sectors, or of 5,000 jobs."""
    frame, rng = panel(n, T), np.random.default_rng(1)

    def mostly_by_unit(levels: int) -> np.ndarray:
        own = rng.integers(0, levels, n)[frame["id"]]
        return np.where(rng.random(len(frame)) < 0.2, rng.integers(0, levels, len(frame)), own)

    weight = rng.uniform(0.5, 2, len(frame))
    return frame.assign(state=frame["id"] % 50, sector=mostly_by_unit(100), job=mostly_by_unit(5000), w=weight)


def fit(frame: pd.DataFrame, estimator: str, **options: object) -> jp.FitResult:
    return jp.fit("y ~ x1 + x2", frame, unit="id", time="year", estimator=estimator, **options)


def against_peers(folder: Path) -> None:
    import pyfixest

    rows, large, small = [], panel(100_000), panel(10_000)
    for label, frame in (
        ("sorted rows", large),
        ("shuffled rows, 10% missing", large.sample(frac=0.9, random_state=0)),
    ):
        ours, theirs = (
            partial(fit, frame, "fe", vcov="fixest"),
            partial(pyfixest.feols, "y ~ x1 + x2 | id", frame, vcov={"CRV1": "id"}),
        )
        np.testing.assert_allclose(ours().tidy()[["estimate", "std_error"]], theirs().tidy().iloc[:, :2], rtol=1e-6)
        rows.append([f"fe, 100,000 x 10, {label}", seconds(ours, 7), "pyfixest", seconds(theirs, 7)])
    for label, frame in (
        ("sorted rows", survey(100_000)),
        ("shuffled, 10% missing", survey(100_000).sample(frac=0.9, random_state=0)),
    ):
        ours = partial(fit, frame, "fe", vcov="fixest", **SURVEY)
        theirs = partial(
            pyfixest.feols, "y ~ x1 + x2 | id + sector^year + job", frame, weights="w", vcov={"CRV1": "state"}
        )
        np.testing.assert_allclose(ours().tidy()[["estimate", "std_error"]], theirs().tidy().iloc[:, :2], rtol=1e-6)
        rows.append([f"weighted, absorbed and clustered, {label}", seconds(ours, 5), "pyfixest", seconds(theirs, 5)])
    if shutil.which("Rscript"):
        small.to_csv(folder / "small.csv", index=False)
        elapsed, slope = map(float, output_of("Rscript", "-e", PMG, folder / "small.csv").split())
        np.testing.assert_allclose(fit(small, "mg").params["x1"], slope, rtol=1e-9)
        rows.append(["mg, 10,000 x 10", seconds(partial(fit, small, "mg"), 7), "plm's pmg", elapsed])
    show(
        "Warm fit from a DataFrame, in seconds",
        ["fit", "jaxpanel", "peer", "its time", "ratio"],
        [[*row, row[3] / row[1]] for row in rows],
    )


def jackknife() -> None:
    frame = survey(100_000)
    models = {
        "fe": ("fe", {}),
        "fe, time effects": ("fe", {"time_effects": True}),
        "fe, time effects and weights": ("fe", {"time_effects": True, "weights": "w"}),
        "fe, absorbing state:year": ("fe", {"absorb": "state:year"}),
        "pooled, time effects": ("pooled", {"time_effects": True}),
        "fd": ("fd", {}),
        "fe, absorbing sector:year, which cuts across states": ("fe", {"absorb": "sector:year"}),
    }
    rows = []
    for label, (estimator, options) in models.items():
        call = partial(fit, frame, estimator, cluster="state", **options)
        plain = seconds(call, 3)
        jackknifed = seconds(partial(call, vcov="jackknife"), 3)
        rows.append([label, plain, jackknifed, jackknifed / plain])
    show("A million rows in 50 clusters, in seconds", ["fit", "plain", "jackknife", "ratio"], rows)


def measure_size(estimator: str, n: int, absorbed: bool) -> None:
    """Prints the warm seconds, and the memory that the fit adds to a process that holds the frame."""
    fit(panel(50), estimator)
    frame, options = (survey(n), SURVEY) if absorbed else (panel(n), {})
    before = psutil.Process().memory_info().rss
    print(seconds(partial(fit, frame, estimator, **options), 4), (peak_memory() - before) / 1e6)


def scaling() -> None:
    rows = []
    for estimator, n, absorbed in (("fe", 100_000, False), ("mg", 10_000, False), ("fe", 100_000, True)):
        code = "from benchmarks.fitting import measure_size; measure_size({!r}, {}, {})"
        base, tenfold = (
            np.array(output_of(sys.executable, "-c", code.format(estimator, size, absorbed)).split(), float)
            for size in (n, 10 * n)
        )
        rows.append(
            [
                f"{estimator}, {n:,} units" + ", absorbed" * absorbed,
                base[0],
                tenfold[0] / base[0],
                base[1],
                tenfold[1] / base[1],
            ]
        )
    show("Growth with ten times the units", ["fit", "seconds", "grows by", "added MB", "grows by"], rows)


def refusals() -> None:
    # Imported here, as `against_release` loads this module under earlier commits too.
    from jaxpanel.data.model import build_model
    from jaxpanel.data.redundancy import RemovedEffects, redundant_columns
    from jaxpanel.data.rows import read_rows

    frame = panel(20_000).eval("g = id % 12").eval("twice = 2 * x1").eval("a = id % 500").eval("b = id // 40")

    def attempt(formula: str) -> None:
        with contextlib.suppress(jp.InputError):
            jp.fit(formula, frame, unit="id", time="year")

    formulas = {
        "a fit with 119 dummies, some redundant": "y ~ x1 + x2 + C(g):C(year)",
        "the same, and a collinear term to name": "y ~ x1 + x2 + twice + C(g):C(year)",
        "250,000 dummies, refused": "y ~ C(a):C(b)",
    }
    model = build_model(formulas["the same, and a collinear term to name"], read_rows(frame, "id", "year"), [])
    naming = seconds(partial(redundant_columns, model, list(model.regressors), RemovedEffects(True, False)), 3)
    rows = [[name, seconds(partial(attempt, formula), 3)] for name, formula in formulas.items()]
    show("200,000 rows", ["call", "seconds"], [*rows, ["the search for redundant columns alone", naming]])


def start_up(folder: Path) -> None:
    small = ["fit", "example:grunfeld", "inv ~ value + capital", "--unit", "firm", "--time", "year"]
    commands = {
        "import jax, pandas": (["-c", "import jax, pandas"], ""),
        "jaxpanel --help": (["-m", "jaxpanel", "--help"], ""),
        "small fit, no cache": (["-m", "jaxpanel", *small], ""),
        "small fit, cache filled": (["-m", "jaxpanel", *small], str(folder / "cache")),
    }
    times = {
        name: seconds(partial(output_of, sys.executable, *arguments, JAXPANEL_CACHE_DIR=cache), 5)
        for name, (arguments, cache) in commands.items()
    }
    show(
        "Whole process",
        ["command", "seconds", "ratio"],
        [[name, time, time / times["import jax, pandas"]] for name, time in times.items()],
    )


if __name__ == "__main__":
    compile_everything()
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        against_peers(Path(scratch))
        jackknife()
        scaling()
        refusals()
        start_up(Path(scratch))
