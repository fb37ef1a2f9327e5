"""A model in long form: its outcome, regressors and instruments on the user's rows, and which rows are complete."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, counted, listing, unknown
from jaxpanel.fitting.formula import Terms, evaluate, same_term, split_formula
from jaxpanel.fitting.rows import Rows

NO_ID = "no unit or period"
NO_LAG = "no value for a lag, lead or difference"
NO_EQUATION = "no equation under this estimator"


@dataclass(frozen=True)
class Model:
    """Columns have one value per row of the data. `dropped` counts the incomplete rows by reason."""

    rows: Rows
    outcome: str
    y: np.ndarray
    regressors: dict[str, np.ndarray]
    instruments: dict[str, np.ndarray]
    endogenous: tuple[str, ...]
    intercept: bool
    complete: np.ndarray
    dropped: dict[str, int]


def build_model(formula: str, rows: Rows, instruments: Sequence[str]) -> Model:
    parts = split_formula(formula)
    texts = [parts.outcome, parts.regressors, " + ".join([*parts.instruments, *instruments])]
    sides = [evaluate(text, rows) if text else Terms({}, {}, False) for text in texts]
    if len(sides[0].columns) != 1 or not all(map(pd.api.types.is_numeric_dtype, sides[0].variables.values())):
        raise InputError(
            f"The outcome {parts.outcome!r} must be one numeric column. For arithmetic write I(a + b); code "
            "text as numbers."
        )
    columns = {name: values for side in sides for name, values in side.columns.items()}
    complete, dropped = complete_rows(rows, columns, {name: v for side in sides for name, v in side.variables.items()})
    for j in (1, 2):
        # A category that occurs only in incomplete rows must get no dummy.
        if not complete.all() and any("[" in name for name in sides[j].columns):
            again = evaluate(texts[j], rows, complete)
            sides[j] = again._replace(
                columns={name: v for name, v in again.columns.items() if "[" not in name or v[complete].any()}
            )

    ((outcome, y),), regressors = sides[0].columns.items(), sides[1].columns
    if not regressors:
        raise InputError(f"The formula {formula!r} has no regressor. Add one after the ~.")
    if clash := {outcome, "const"} & regressors.keys():
        raise InputError(
            f"{clash.pop()!r} cannot be a regressor: that name is the outcome's or the intercept's. Remove or "
            "rename it."
        )
    endogenous = [term for text in parts.endogenous for term in evaluate(text, rows, complete).columns]
    return Model(
        rows,
        outcome,
        y,
        regressors,
        sides[2].columns,
        term_names(endogenous, regressors),
        sides[1].intercept,
        complete,
        dropped,
    )


def complete_rows(
    rows: Rows, columns: Mapping[str, np.ndarray], variables: Mapping[str, pd.Series]
) -> tuple[np.ndarray, dict[str, int]]:
    """The rows with a value in every column, and the counts of the others by reason. Infinite values are refused."""
    complete = rows.placed.copy()
    for name, values in columns.items():
        finite = np.isfinite(values)
        if not finite.all() and (infinite := np.isinf(values) & rows.placed).any():
            raise InputError(
                f"{name} is infinite in {counted(int(infinite.sum()), 'row')}: {rows.describe(infinite)}. "
                "Correct them or make them missing; the log of zero and a division by zero are infinite."
            )
        complete &= finite
    dropped = {NO_ID: int((~rows.placed).sum())}
    if not complete.all():
        unexplained = rows.placed & ~complete
        for name, variable in variables.items():
            missing = unexplained & variable.isna().to_numpy()
            dropped[f"missing {name}"], unexplained = int(missing.sum()), unexplained & ~missing
        shifted = [name for name in columns if re.search(r"\b(lag|lead|diff)\(", name)]
        for name in (name for name in columns if name not in shifted and "[" not in name):
            undefined = unexplained & np.isnan(columns[name])
            dropped[f"{name} undefined"], unexplained = int(undefined.sum()), unexplained & ~undefined
        dropped[NO_LAG if shifted else "an undefined term"] = int(unexplained.sum())
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not complete.any():
        raise InputError(
            f"No row has every term: {listing(f'{count:,} have {reason}' for reason, count in dropped.items())}. "
            "Drop that term, use shorter lags, or check that units are seen in consecutive periods."
        )
    return complete, dropped


def term_names(
    wanted: str | Sequence[str], terms: Mapping[str, np.ndarray], also: Sequence[str] = ()
) -> tuple[str, ...]:
    """The model's own spelling of each wanted name; a categorical's name stands for all its dummies."""
    found = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        key = same_term(str(name))
        matches = [term for term in (*terms, *also) if same_term(term) == key or same_term(term).startswith(f"{key}[")]
        if not matches:
            raise unknown("term", name, terms)
        found += matches
    return tuple(dict.fromkeys(found))
