"""What a paper's module supplies, and the pieces that those modules share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.montecarlo.analysis.definitions import Kind, kind_of
from jaxpanel.runtime.specs import Estimator, name_of, resolve_estimator

Row = Mapping[str, str]

_PUBLISHED_VARIANCES = {
    "fe": {"vcov": "cluster"},
    "mg": {"variance": "joint"},
    "tmg": {"variance": "published"},
    "hausman-tmg": {"variance": "published"},
    "ht": {"vcov": "classical"},
    "ht-modified": {"vcov": "classical"},
    "pseudo-linear": {"variance": "pooled"},
    "pseudo-factor": {"variance": "pooled"},
    "pseudo-wald": {"variance": "pooled"},
    "pseudo-hausman": {"variance": "pooled"},
}
_TESTS = ("hausman-tmg", "pseudo-wald", "pseudo-hausman")


class Target(NamedTuple):
    """Where a study's summary holds one figure of a table, which is `shift + scale` times that value."""

    settings: Mapping[str, Any]
    estimator: Estimator
    parameter: str
    statistic: str
    scale: float = 1.0
    shift: float = 0.0


class Check(NamedTuple):
    """A property that the results should have, with the figures behind it."""

    claim: str
    holds: bool


class PowerFigure(NamedTuple):
    """Power curves of one parameter, with a panel for each cell. facets: the settings down and across the page."""

    title: str
    cells: Sequence[Mapping[str, Any]]
    estimators: Mapping[str, str]
    facets: tuple[str, ...]
    parameter: str


class Application(NamedTuple):
    """Tables from real data that do not ship. `paper` makes their `Paper` from the user's file."""

    tables: tuple[str, ...]
    source: str
    paper: Callable[[Any], "Paper"]


@dataclass(frozen=True, kw_only=True)
class Paper:
    """figures: every row of every table, with settings as text and `published` NaN where there is none.
    locate: a row's `Target`, or its value if that takes no simulation.
    judge: from the rows with `value` and `mcse`, and our replications, each row's tolerance, and the
        reason why it cannot be compared, if it cannot.
    across: the columns that run along the top of a table. power_offset: the null of `power`, less the truth.
    """

    citation: str
    design: Any
    reps: int
    figures: Callable[[], pd.DataFrame]
    locate: Callable[[Row], Target | float]
    judge: Callable[[pd.DataFrame, int], tuple[Any, Any]]
    across: Callable[[str], Sequence[str]]
    notes: Callable[[Mapping[str, Any]], Sequence[str]]
    checks: Callable[[pd.DataFrame, int], Sequence[Check]] = lambda frame, reps: ()
    power_offset: float | None = None
    plots: Mapping[str, PowerFigure] = field(default_factory=dict)
    application: Application | None = None


def estimator(label: str, spec: str, only: tuple[str, ...] | None = None) -> Estimator:
    resolved = resolve_estimator(spec, label)
    options = {**published_choices(name_of(resolved.function)), **resolved.options}
    return Estimator(label, resolved.function, options, only)


def published_choices(name: str) -> dict[str, str]:
    """The options that give this estimator's inference as the papers have it, where the defaults are better."""
    choices = dict(_PUBLISHED_VARIANCES.get(name, {}))
    if name not in _TESTS:
        choices["distribution"] = "normal"
    return choices


def published(name: str) -> pd.DataFrame:
    with (resources.files("jaxpanel.papers") / "published" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file, dtype=str, keep_default_na=False)
    return frame.assign(published=pd.to_numeric(frame["value"]), rounding=pd.to_numeric(frame["rounding"]))


def with_unpublished(frame: pd.DataFrame, models: Any, **settings: str) -> pd.DataFrame:
    """Add copies of the `models` rows with other settings: cells of the grid for which the paper prints no figure."""
    added = frame[models].assign(**settings, published=np.nan, note="")
    both = pd.concat([frame, added], ignore_index=True)
    place = {table: j for j, table in enumerate(frame["table"].unique())}
    return both.sort_values("table", key=lambda tables: tables.map(place), kind="stable", ignore_index=True)


def numbers(frame: pd.DataFrame, *names: str) -> list[pd.Series]:
    return [pd.to_numeric(frame[name]) for name in names]


def first_reason(frame: pd.DataFrame, reasons: Mapping[str, Any]) -> np.ndarray:
    return np.select([np.asarray(applies) for applies in reasons.values()], list(reasons), "")


def is_rate(statistic: str) -> bool:
    """Whether a study's statistic is a share of the replications, which these papers print in per cent."""
    return kind_of(statistic) is Kind.RATE


def three_errors(frame: pd.DataFrame, reps: int, their_reps: int) -> pd.Series:
    """Rounding plus three standard errors of the difference. A rate, in per cent, takes both studies' pooled value."""
    pooled = ((reps * frame["value"] + their_reps * frame["published"]) / (reps + their_reps)).clip(0, 100)
    error = frame["mcse"].mask(frame["statistic"].map(is_rate), np.sqrt(pooled * (100 - pooled) / reps))
    return frame["rounding"] + 3 * error * np.sqrt(1 + reps / their_reps)


def published_beside(frame: pd.DataFrame, name: str, statistic: str, keys: list[str]) -> np.ndarray:
    """For each row, the published value of another statistic of the same cell and estimator."""
    others = published(name).loc[lambda rows: rows["statistic"] == statistic, [*keys, "published"]]
    return frame[keys].merge(others, how="left")["published"].to_numpy()


def rate_error(ours: Any, theirs: Any, reps: int, their_reps: int) -> Any:
    """The standard error of the difference of two rates between 0 and 1, at their mean kept within [.01, .99]."""
    mean = np.clip((ours + theirs) / 2, 0.01, 0.99)
    return np.sqrt((1 / reps + 1 / their_reps) * mean * (1 - mean))
