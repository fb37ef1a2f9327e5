"""Pesaran and Yang's Monte Carlo tables: 1 to 5 and S.2 to S.28."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import pandas as pd

from jaxpanel.designs.correlated_slopes import BURN_IN, factor_path, kappa_squared, pesaran_yang
from jaxpanel.papers import calorie_demand, pesaran_yang_figures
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
    with_unpublished,
)
from jaxpanel.runtime.specs import Estimator

REPS = 2000
_NAMES = {"FE": "fe", "TWFE": "fe", "MG": "mg", "TMG": "tmg", "GP": "gp", "Hill": "hill", "Hausman": "hausman-tmg"}
_OPTIONS = {
    "alpha=0.35/2": "alpha=0.175",
    "alpha=estimated": "alpha=hill",
    "cutoff=n^(1/2)": "cutoff=1/2",
    "cutoff=n^(1/3)": "cutoff=1/3",
}
_PARAMETERS = {"beta_1": "x1", "alpha_p": "tail_index"}
_STATISTICS = {"estimate": "mean", "se": "mean_se"}
_HILL_TABLES = ("1", "S.3", "S.4")
_TEST_TABLES = ("5", "S.24", "S.25", "S.26", "S.27", "S.28")


def _figures() -> pd.DataFrame:
    frame = published("pesaran_yang")
    return with_unpublished(frame, (frame["table"] == "S.3") & (frame["n"] == "1000") & (frame["T"] == "15"), n="10000")


@functools.cache
def _estimator(name: str, option: str, time_effects: bool, shortest: bool) -> Estimator:
    parts = [_NAMES[name.removesuffix("-TE")], _OPTIONS.get(option, option)]
    if time_effects:
        parts.append("time_effects=true")
    spec = ":".join(filter(None, parts))
    # The tables show the first slope, and at T = k the first two time effects. The rest is never computed.
    only: tuple[str, ...] = ("x1", "tail_index")
    if shortest:
        only += ("phi_1", "phi_2")
    return estimator(spec, spec, only)


@functools.cache
def _kappa_squared(psi: float, sigma2_beta: float, pr2: float, T: int, x_process: str) -> float:
    with jax.enable_x64(True):
        path = _authors_path(x_process)
        if path is not None:
            path = path[:, : BURN_IN + T]
        return float(kappa_squared(psi, sigma2_beta, pr2, path, x_process))


@functools.cache
def _authors_path(x_process: str) -> Any:
    return factor_path(jax.random.key(0), 1, 8, x_process, "authors")


def _locate(row: Row) -> Target | float:
    # Hill's cells depend on x alone, so any slopes will do: the baseline's let them share a simulation.
    psi = float(row["psi_beta"] or 0.5)
    sigma2_beta = float(row["sigma2_beta"] or 0.75)
    pr2 = float(row["pr2"] or 0.2)
    T = int(row["T"])
    k = int(row["regressors"])
    time_effects = row["time_effects"] == "1"
    if row["statistic"] == "calibration":
        return _kappa_squared(psi, sigma2_beta, pr2, T, row["x_process"])
    settings = {
        "n": int(row["n"]),
        "T": T,
        "regressors": k,
        "time_effects": time_effects,
        "psi": psi,
        "sigma2_beta": sigma2_beta,
        "pr2": pr2,
        "heteroskedasticity": row["heteroskedasticity"] or "random",
        "x_process": row["x_process"],
        "variances": "stand_in",
        "factor": "authors",
    }
    row_estimator = _estimator(row["estimator"], row["option"], time_effects, k + 1 == T)
    if row["estimator"] == "Hausman":
        return Target(settings, row_estimator, "", "rejection", 100)
    if row["statistic"] == "trimmed_pct":
        return Target(settings, row_estimator, "", "share_trimmed", 100)
    parameter = _PARAMETERS.get(row["parameter"], row["parameter"])
    statistic = _STATISTICS.get(row["statistic"], row["statistic"])
    scale = 100 if is_rate(statistic) else 1
    return Target(settings, row_estimator, parameter, statistic, scale)


def _judge(frame: pd.DataFrame, reps: int) -> tuple[Any, Any]:
    T, p = numbers(frame, "T", "regressors")
    statistic = frame["statistic"]
    name = frame["estimator"]
    trimmed = statistic == "trimmed_pct"
    padded = frame.assign(rounding=frame["rounding"].mask(trimmed, frame["rounding"].clip(lower=0.05)))
    tolerance = three_errors(padded, reps, REPS) + trimmed * (0.3 + 0.9 * (p > 1))
    reasons = {
        "the unit estimates have no finite variance at this T": name.isin(["MG", "MG-TE"])
        & statistic.isin(["bias", "rmse"])
        & (p + 2 >= T),
        "the published size of MG-TE does not follow from the paper's variance": (name == "MG-TE")
        & (statistic == "size")
        & (p + 1 < T),
        "the authors' factor is known only for periods 1 to 8": (frame["x_process"] == "ar1_interactive")
        | ((frame["x_process"] == "interactive") & (T > 8)),
    }
    return tolerance.mask(statistic == "calibration", 0.006 * frame["published"]), first_reason(frame, reasons)


def _across(table: str) -> tuple[str, ...]:
    if table == "S.2":
        return ("T",)
    if table in _HILL_TABLES:
        return ("regressors", "option")
    if table in _TEST_TABLES:
        return ("psi_beta", "sigma2_beta", "statistic")
    return ("statistic", "estimator")


def _notes(overrides: Mapping[str, Any]) -> list[str]:
    variances = (
        "The paper held the first regressor's variances fixed and does not print them. This run uses a stand-in "
        "that was fitted to its tables, so agreement is not independent evidence; `simulate` redraws them."
        if overrides.get("variances", "stand_in") == "stand_in"
        else f"The first regressor's variances are {overrides['variances']}, where the paper held one draw fixed."
    )
    return [
        variances,
        "The factor's path was recovered from Table S.2, and the design follows the tables where they "
        "contradict the text.",
    ]


PAPER = Paper(
    citation="Pesaran and Yang, Estimation of Average Effects in Short T Heterogeneous Panels",
    design=pesaran_yang,
    reps=REPS,
    figures=_figures,
    locate=_locate,
    judge=_judge,
    across=_across,
    notes=_notes,
    plots=pesaran_yang_figures.FIGURES,
    application=calorie_demand.APPLICATION,
)
