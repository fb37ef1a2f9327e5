"""A fit from a file, beside pandas' reader and a fit from its frame; and how that grows with the rows."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jaxpanel as jp
from benchmarks.fitting import survey
from benchmarks.timing import compile_everything, machine, seconds, show

ROUNDS = 5
# By name: how the file is written, which is also what pandas must be told to read it.
FILES: dict[str, dict[str, str]] = {
    "numbers": {},
    "names, dates and missing cells": {},
    "semicolons and decimal commas": {"sep": ";", "decimal": ","},
    "names, dates and missing cells, in Windows-1252": {"encoding": "cp1252"},
}


def table(name: str, units: int) -> pd.DataFrame:
    frame = survey(units)
    if not name.startswith("names"):
        return frame
    return frame.assign(
        id="société " + frame["id"].astype(str),
        year=(2000 + frame["year"] % 100).astype(str) + "-12-31",
        x1=frame["x1"].mask(frame["w"] < 0.6),
    )


def fit(data: Any) -> jp.FitResult:
    return jp.fit("y ~ x1 + x2", data, unit="id", time="year")


def fit_after_pandas(path: Path, options: dict[str, str]) -> jp.FitResult:
    return fit(pd.read_csv(path, **options))


def best_times(name: str, units: int, folder: Path) -> list[float]:
    """Ours, and with pandas. They take turns."""
    path = folder / "panel.csv"
    table(name, units).to_csv(path, index=False, **FILES[name])
    contenders = [partial(fit, path), partial(fit_after_pandas, path, FILES[name])]
    ours, theirs = (contender() for contender in contenders)
    pd.testing.assert_series_equal(ours.params, theirs.params)
    rounds = [[seconds(contender) for contender in contenders] for _ in range(ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    warnings.simplefilter("ignore")
    print(machine(), end="\n\n")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in FILES:
            small, _ = best_times(name, 10_000, Path(folder))
            ours, theirs = best_times(name, 100_000, Path(folder))
            rows.append([name, ours, ours / theirs, ours / small])
    show("A fit from a million rows of CSV", ["file", "seconds", "over pandas' and a fit", "over a tenth's"], rows)


if __name__ == "__main__":
    compile_everything()
    main()
