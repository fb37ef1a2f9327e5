"""Pesaran and Zhou's supplementary tables: B1 to B18 and C1 to C6."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.designs import pesaran_zhou
from jaxpanel.papers.paper import (
    Paper,
    Row,
    Target,
    estimator,
    first_reason,
    is_rate,
    numbers,
    published,
    three_errors,
)

REPS = 1000
_SPECS = {
    ("FEF", ""): "fef",
    ("FEVD", "with_intercept"): "fevd",
    ("FEVD", "without_intercept"): "fevd:intercept=false",
    ("FEF-IV", ""): "fef-iv",
    ("HTM", ""): "ht-modified",
    ("HT", ""): "ht",
}
_ESTIMATORS = {key: estimator(spec, spec, ("z1", "z2")) for key, spec in _SPECS.items()}


def _locate(row: Row) -> Target:
    settings = {"n": int(row["n"]), "T": int(row["T"]), "dgp": row["dgp"], "error_case": int(row["error_case"])}
    row_estimator = _ESTIMATORS[row["estimator"], row["option"]]
    parameter = row["parameter"].replace("gamma_", "z")
    scale = 100 if is_rate(row["statistic"]) else 1
    return Target(settings, row_estimator, parameter, row["statistic"], scale)


def _judge(frame: pd.DataFrame, reps: int) -> tuple[Any, Any]:
    without_intercept = frame["option"] == "without_intercept"
    tolerance = three_errors(frame, reps, REPS) + 0.05 * frame["published"] * (frame["statistic"] == "rmse")
    reasons = {
        "the published figure is misprinted": frame["note"].str.contains("misprint"),
        "it depends on means that the paper seems to have held fixed": without_intercept
        & frame["statistic"].map(is_rate),
    }
    return tolerance.mask(without_intercept, 1.3 / np.sqrt(numbers(frame, "n")[0])), first_reason(frame, reasons)


PAPER = Paper(
    citation="Pesaran and Zhou (2018), Estimation of Time-invariant Effects in Static Panel Data Models, supplement",
    design=pesaran_zhou,
    reps=REPS,
    figures=lambda: published("pesaran_zhou"),
    locate=_locate,
    judge=_judge,
    across=lambda table: ("T",),
    notes=lambda overrides: [
        "Size tests a coefficient against 1 and power against 0.95. In Tables C1-C6 the instrument takes seven "
        "values, not the text's six: that was inferred from the tables, so agreement there is not independent evidence."
    ],
    power_offset=-0.05,
)
