"""Pesaran and Yang's Tables 6, 7 and S.29: the demand for calories in Nicaragua, from the user's copy of the data."""

import functools
import warnings
from typing import Any

import pandas as pd

from jaxpanel.data.reading.files import read
from jaxpanel.errors import InputError, JaxpanelWarning, listing
from jaxpanel.fitting.fit import fit
from jaxpanel.fitting.result import FitResult
from jaxpanel.papers.paper import Application, Paper, Row, first_reason, published, published_choices

_YEARS = (2000, 2001, 2002)
_LONG = ["household", "year", "log_calories", "log_expenditure"]
_WIDE = [f"{letter}{j}" for letter in "YX" for j in range(len(_YEARS))]
_SOURCE = (
    "Graham and Powell's (2012) RPS_calorie_data.out, from github.com/bryangraham/econometrics; or a long file with "
    f"the columns {listing(_LONG)}. They have no stated licence, and do not ship."
)


def _long(data: Any) -> pd.DataFrame:
    frame = data if isinstance(data, pd.DataFrame) else read(data)
    if set(_WIDE) <= set(frame):
        years = []
        for j, year in enumerate(_YEARS):
            columns = (range(len(frame)), year, frame[f"Y{j}"], frame[f"X{j}"])
            years.append(pd.DataFrame(dict(zip(_LONG, columns, strict=True))))
        return pd.concat(years, ignore_index=True)
    if not set(_LONG) <= set(frame) or set(frame["year"]) != set(_YEARS):
        raise InputError(f"These are not the data of 2000 to 2002 that the tables need. Give {_SOURCE}")
    return frame


def _paper(data: Any) -> Paper:
    frame = _long(data)

    @functools.cache
    def fitted(name: str, first_year: int, time_effects: bool) -> FitResult:
        options: dict[str, Any] = {"time_effects": time_effects, **published_choices(name)}
        rows = frame[frame["year"] >= first_year]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The published variance", JaxpanelWarning)  # the notes say so
            return fit("log_calories ~ log_expenditure", rows, unit="household", time="year", estimator=name, **options)

    def locate(row: Row) -> float:
        name = {"TWFE": "fe", "Hausman": "tmg"}.get(row["estimator"], row["estimator"].removesuffix("-TE").lower())
        result = fitted(name, first_year=int(row["period"][:4]), time_effects=row["time_effects"] == "1")
        statistic = row["statistic"]
        if row["estimator"] == "Hausman":
            return result.stats["hausman" if statistic == "statistic" else "hausman_p_value"]
        if statistic == "trimmed_pct":
            return 100 * result.stats["share_trimmed"]
        effects: Any = result.time_effects
        figures = result.tidy().iloc[0] if row["parameter"] == "beta" else effects.loc[row["parameter"][4:]]
        return figures["estimate" if statistic == "estimate" else "std_error"]

    return Paper(
        citation="Pesaran and Yang, Estimation of Average Effects in Short T Heterogeneous Panels: calorie demand in "
        "Nicaragua",
        design=None,
        reps=0,
        figures=lambda: published("pesaran_yang_empirical"),
        locate=locate,
        judge=_judge,
        across=lambda table: ("statistic",),
        notes=lambda overrides: [
            "A figure agrees if it matches to the last printed digit. TMG-TE has the published variance here, which "
            "leaves out the error in the time effects."
        ],
    )


def _judge(frame: pd.DataFrame, reps: int) -> tuple[Any, Any]:
    shifted = (frame["table"] == "S.29") & frame["parameter"].str.startswith("phi") & (frame["statistic"] == "se")
    return frame["rounding"], first_reason(frame, {"it is printed under the wrong year": shifted})


APPLICATION = Application(("6", "7", "S.29"), _SOURCE, _paper)
