"""The grid of the IV mean group draft, which prints no results, and the properties that they should have."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.designs import iv_mean_group
from jaxpanel.designs.dynamic import PRESAMPLE
from jaxpanel.papers.paper import Check, Paper, Row, Target, estimator
from jaxpanel.runtime.specs import Estimator

REPS = 2000
_SIZES = ("25", "50", "100", "200")
_VARIANTS = {"a": "lags=1", "c": "lags=2", "opt": "average=true"}
_NAMES = {"IVMG": "ivmg", "LSMG": "lsmg", "IV": "iv-pooled"}
# The draft's design has feedback from the errors to x, against its own assumption; so it is also run without.
_TABLES = {"1": "-0.2", "2": "0"}


def _figures() -> pd.DataFrame:
    variants = [(name, option) for name in _NAMES for option in (_VARIANTS if name != "LSMG" else [""])]
    grid = itertools.product(_TABLES, _SIZES, _SIZES, variants, ("phi", "beta"), ("bias", "rmse", "size"))
    rows = [(table, n, T, _TABLES[table], *variant, *rest) for table, n, T, variant, *rest in grid]
    frame = pd.DataFrame(rows, columns=["table", "n", "T", "theta_u", "estimator", "option", "parameter", "statistic"])
    return frame.assign(value="", rounding=np.nan, note="", published=np.nan)


@functools.cache
def _estimator(name: str, option: str) -> Estimator:
    label = ":".join(filter(None, [_NAMES[name], _VARIANTS.get(option)]))
    return estimator(label, f"{label}:presample={PRESAMPLE}")


def _locate(row: Row) -> Target:
    settings = {"n": int(row["n"]), "T": int(row["T"]), "theta_u": float(row["theta_u"])}
    parameter = "lag(y)" if row["parameter"] == "phi" else "x"
    return Target(settings, _estimator(row["estimator"], row["option"]), parameter, row["statistic"], 100)


def _checks(frame: pd.DataFrame, reps: int) -> list[Check]:
    """Ranges are those of an independent NumPy implementation, widened by three Monte Carlo errors."""

    def rows(**wanted: str) -> pd.DataFrame:
        return frame[(frame[list(wanted)] == pd.Series(wanted)).all(axis=1)]

    def within(claim: str, part: pd.DataFrame, low: float, high: float) -> Iterator[Check]:
        if len(part):
            inside = part["value"].between(low - 3 * part["mcse"], high + 3 * part["mcse"]).all()
            yield Check(
                f"{claim}: {part['value'].min():.2f} to {part['value'].max():.2f}, expected {low} to {high}"
                " give or take three Monte Carlo errors",
                bool(inside),
            )

    beta = {"theta_u": "-0.2", "estimator": "IVMG", "parameter": "beta"}
    checks = [
        *within(
            "without feedback, IVMG's sizes are near 5", rows(theta_u="0", estimator="IVMG", statistic="size"), 4.7, 7.2
        ),
        *within("with feedback, IVMG's beta is biased at T = 25", rows(**beta, T="25", statistic="bias"), 1.8, 2.2),
        *within("that bias has nearly gone at T = 100", rows(**beta, T="100", statistic="bias"), 0.35, 0.5),
        *within(
            "so its size grows with n; at n = 200, T = 25", rows(**beta, n="200", T="25", statistic="size"), 23, 28
        ),
        *within(
            "pooled IV's phi is 1 to 2 too high, rounded, at every n and T",
            rows(estimator="IV", parameter="phi", statistic="bias"),
            0.5,
            2.5,
        ),
    ]
    biases = rows(theta_u="0", T="25", parameter="phi", statistic="bias").query("estimator != 'IV'")
    orders = [part["value"] for _, part in biases.groupby("n") if len(part) == 4]
    if orders:
        falling = all(values.is_monotonic_decreasing for values in orders)
        checks.append(Check("without feedback, at T = 25, phi's bias falls in the order a, c, opt, LSMG", falling))
    return checks


def _judge(frame: pd.DataFrame, reps: int) -> tuple[Any, Any]:
    return np.nan, ""


PAPER = Paper(
    citation="Dynamic Heterogeneous Panels, an unfinished draft on IV mean group estimation",
    design=iv_mean_group,
    reps=REPS,
    figures=_figures,
    locate=_locate,
    judge=_judge,
    across=lambda table: ("parameter", "statistic"),
    notes=lambda overrides: [
        "Figures are times 100. The draft prints no results. Table 1 is its design; in Table 2 the regressor is "
        "strictly exogenous, as its theory assumes. Options: a has one lag of x, c two, and opt averages one to four."
    ],
    checks=_checks,
)
