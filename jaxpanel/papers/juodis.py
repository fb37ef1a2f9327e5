"""Juodis's supplementary tables, 1 to 14."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.designs import juodis
from jaxpanel.papers.paper import (
    Paper,
    Row,
    Target,
    estimator,
    first_reason,
    published,
    published_beside,
    rate_error,
)

REPS = 4000
# The paper's estimator: two steps, from its single starting point.
_AS_PUBLISHED = "method=two_step:starts=1"
_SPECS = {
    **{f"GMMl{effects}": f"pseudo-linear:effects={effects}" for effects in (0, 1, 2)},
    **{f"GMMn{factors}": f"pseudo-factor:factors={factors}:{_AS_PUBLISHED}" for factors in (1, 2)},
    "GMMo": f"pseudo-factor:factors=bic:{_AS_PUBLISHED}",
    "w_reject": f"pseudo-wald:{_AS_PUBLISHED}",
    **{f"h{effects}_reject": f"pseudo-hausman:effects={effects}:negative=reject:{_AS_PUBLISHED}" for effects in (0, 1)},
}
_ESTIMATORS = {name: estimator(name.removesuffix("_reject"), spec, ("z",)) for name, spec in _SPECS.items()}
_PLACES = {"t_reject": ("z", "size"), "j_reject": ("", "j_rejection"), "bias": ("z", "bias"), "rmse": ("z", "rmse")}
_CELL = ["table", "n", "rho", "sigma2_mu", "sigma_f", "sigma2_f_lambda", "delta_f2", "estimator"]


def _locate(row: Row) -> Target:
    settings = {
        **{name: int(row[name]) for name in ("T", "cohorts", "factors", "dgp")},
        **{name: float(row[name]) for name in ("n", "rho", "sigma2_mu", "sigma_f")},
        "sigma2_eps": float(row["sigma2_eps"] or 0.5),
        "sigma2_lambda": float(row["sigma2_f_lambda"] or 1),
        "delta_f2": float(row["delta_f2"] or 0),
    }
    column = _ESTIMATORS[row["estimator"] or row["statistic"]]
    if row["statistic"] == "share_one_factor":
        # The criterion picks one factor or two, so the share of ones is 2 less their mean.
        return Target(settings, column, "", "factors", scale=-1, shift=2)
    return Target(settings, column, *_PLACES.get(row["statistic"], ("", "rejection")))


def _judge(frame: pd.DataFrame, reps: int) -> tuple[Any, Any]:
    statistic = frame["statistic"]
    linear = frame["estimator"].str.startswith("GMMl")
    rmse = published_beside(frame, "juodis", "rmse", _CELL)
    tolerance = np.select(
        [(statistic == "bias") & linear, statistic == "bias", statistic == "rmse"],
        # The allowance for an RMSE was set for 2,000 replications or more.
        [0.005 + 4 * np.sqrt(1 / REPS + 1 / reps) * rmse, 0.025, 0.005 + 0.1 * rmse * np.sqrt(max(1, 2000 / reps))],
        0.005 + 3.5 * rate_error(frame["value"], frame["published"], reps, REPS),
    )
    misspecified = (frame["estimator"] == "GMMn1") & frame["table"].isin(["11", "12"])
    reasons = {
        "it needs the main text's normalisation of variances": frame["table"].isin(["9", "10"]),
        "a few local minima drive this RMSE": (statistic == "rmse") & ~linear & ~misspecified,
    }
    return tolerance, first_reason(frame, reasons)


PAPER = Paper(
    citation="Juodis (2018), Pseudo Panel Data Models with Cohort Interactive Effects, supplement",
    design=juodis,
    reps=REPS,
    figures=lambda: published("juodis"),
    locate=_locate,
    judge=_judge,
    across=lambda table: ("estimator",),
    notes=lambda overrides: [
        "The regressor process is ours: the supplement omits it. It, the cell sizes and the tests' definitions were "
        "inferred from these tables, so agreement is not independent evidence. Tables 9-10 use our own scaling: "
        "loadings of variance sigma2_f_lambda, and sigma2_eps = 0.5."
    ],
)
