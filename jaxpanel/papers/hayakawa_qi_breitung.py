"""Hayakawa, Qi and Breitung's supplementary tables, S.1 to S.12. All figures are times 100."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.designs import hayakawa_qi_breitung
from jaxpanel.papers.paper import (
    Check,
    Paper,
    Row,
    Target,
    estimator,
    first_reason,
    published,
    published_beside,
    rate_error,
)
from jaxpanel.runtime.specs import Estimator

REPS = 2000
_ERRORS_ALLOWED = 5
_MOST_RMS = 1.6
_SPECS = {
    "GMM-L1": "gmm-l",
    "GMM-L3": "gmm-l:lags=3",
    "GMM-B1": "gmm-b",
    "GMM-B3": "gmm-b:lags=3",
    "BCBOD": "bcbod:variance=published",
}
_STATISTICS = {"bias": "median_bias", "mae": "median_absolute_error"}
_CELL = ["n", "T", "model", "alpha", "sigma2_eta", "estimator", "parameter"]


@functools.cache
def _estimator(name: str, trend: bool) -> Estimator:
    spec = _SPECS.get(name, name.lower())
    if trend:
        spec += ":trend=true"
    return estimator(spec, spec)


def _locate(row: Row) -> Target:
    settings = {
        "n": int(row["n"]),
        "T": int(row["T"]),
        "model": row["model"],
        "alpha": float(row["alpha"]),
        "sigma2_eta": float(row["sigma2_eta"]),
    }
    parameter = "lag(y)" if row["parameter"] == "alpha" else "x"
    statistic = _STATISTICS.get(row["statistic"], row["statistic"])
    return Target(settings, _estimator(row["estimator"], row["model"] == "trend"), parameter, statistic, scale=100)


def _judge(frame: pd.DataFrame, reps: int) -> tuple[Any, Any]:
    """Five standard errors of the difference; those of the quantile statistics follow from the published IQR."""
    iqr = published_beside(frame, "hayakawa_qi_breitung", "iqr", _CELL)
    factor = np.where(frame["statistic"] != "iqr", 0.93, np.where(frame["estimator"].isin(["IV-L", "IV-B"]), 1.6, 1.17))
    error = np.where(
        frame["statistic"] == "size",
        100 * rate_error(frame["value"] / 100, frame["published"] / 100, reps, REPS),
        factor * iqr * np.sqrt(1 / reps + 1 / REPS),
    )
    in_levels = (frame["model"] == "trend") & frame["estimator"].str.contains("-L")
    reasons = {"it depends on trend settings that the paper omits": in_levels}
    return _ERRORS_ALLOWED * error, first_reason(frame, reasons)


def _checks(frame: pd.DataFrame, reps: int) -> list[Check]:
    compared = frame[frame["verdict"].isin(["agrees", "differs"])]
    squares = (_ERRORS_ALLOWED * (compared["value"] - compared["published"]) / compared["tolerance"]) ** 2
    return [
        Check(
            f"{model}: the differences have a root mean square of {np.sqrt(part.mean()):.2f} standard errors, "
            f"at most {_MOST_RMS}",
            part.mean() <= _MOST_RMS**2,
        )
        for model, part in squares.groupby(compared["model"], sort=False)
        if len(part) >= 200
    ]


PAPER = Paper(
    citation="Hayakawa, Qi and Breitung (2019), Double Filter Instrumental Variable Estimation of Panel Data Models "
    "with Weakly Exogenous Variables, supplement",
    design=hayakawa_qi_breitung,
    reps=REPS,
    figures=lambda: published("hayakawa_qi_breitung"),
    locate=_locate,
    judge=_judge,
    across=lambda table: ("estimator",),
    notes=lambda overrides: [
        "Figures are times 100; bias and mae are medians. The process of x, the statistics and several variances "
        "were inferred from these tables, so agreement is not independent evidence for them. BCBOD has the "
        "published variance here, which is too small."
    ],
    checks=_checks,
)
