"""A model in long form: its outcome, regressors and instruments on the user's rows, and which rows are complete."""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formula.columns import (
    Columns,
    Evaluated,
    Side,
    columns_of,
    evaluate_factor,
    occurring_levels,
    refuse_too_many,
)
from jaxpanel.data.formula.evaluation import Evaluator, explained
from jaxpanel.data.formula.expressions import variables_in
from jaxpanel.data.formula.lineage import is_shifted
from jaxpanel.data.formula.terms import Factor, Term, read_terms
from jaxpanel.data.formula.text import as_written, respaced, split_formula, split_outside_calls
from jaxpanel.data.rows import Rows
from jaxpanel.data.selection import OUTSIDE, Selected, Selection, select
from jaxpanel.errors import InputError, counted, listing

NO_ID = "no unit or period"
NO_LAG = "no value for a lag, lead or difference"
NO_EQUATION = "no equation under this estimator"


@dataclass(frozen=True)
class Model:
    """A formula's columns, each with one value per row of the data.

    Attributes:
        complete: Flags the rows that have every value, and that the selection keeps.
        dropped: The other rows' counts, by reason.
        omitted: The redundant columns that were left out of `regressors`, each with its reason.
        side: The terms and their levels. With `memory`, it makes the regressors again on other rows.
        memory: What the terms learnt from the whole sample, such as a mean.
        variables: Further ones that the estimator wants, as expressions.
        formula_columns: The columns of the data that the formula and the instruments read.
    """

    rows: Rows
    outcome: str
    outcome_tree: ast.expr
    y: np.ndarray
    regressors: Columns
    instruments: Columns
    endogenous: tuple[str, ...]
    intercept: bool
    complete: np.ndarray
    dropped: dict[str, int]
    omitted: dict[str, str]
    selected: Selected
    side: Side
    memory: dict[str, Any]
    variables: tuple[str, ...] = ()
    formula_columns: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle may be passed on, so it gets none of the columns that the model did not use."""
        evaluator = Evaluator(self.rows)
        factors = [factor for text in self.variables for factor in split_outside_calls(text, ":")]
        further = [read.typed for factor in factors for read in variables_in(evaluator.parse(factor))]
        rows = self.rows.with_only([*self.formula_columns, *self.selected.group_columns, *further])
        return {**vars(self), "rows": rows}


class Needed(NamedTuple):
    """Values that a row must have, and the expression that gave them."""

    name: str
    tree: ast.expr
    values: np.ndarray


def build_model(
    formula: str,
    rows: Rows,
    instruments: Sequence[str],
    selection: Selection | None = None,
    set_aside: Callable[[Term], bool] = lambda term: False,
) -> Model:
    """Evaluate a formula and further instruments on the rows. Terms that are `set_aside` are left to the caller."""
    parts = split_formula(formula)
    evaluator = Evaluator(rows)
    terms, intercept = _terms(parts.regressors)
    instrument_text = " + ".join([*parts.instruments, *instruments])
    instrument_terms: list[Term] = []
    instrument_intercept = True
    if instrument_text:
        instrument_terms, instrument_intercept = _terms(instrument_text)
    if not terms:
        raise InputError(f"The formula {formula!r} has no regressor. Add one after the ~.")
    terms = [term for term in terms if not set_aside(term)]
    distinct_factors = _distinct_factors([*terms, *instrument_terms])
    refuse_too_many(len(distinct_factors), len(rows.unit))

    outcome = _outcome(parts.outcome, evaluator)
    factors = {factor: evaluate_factor(factor, evaluator) for factor in distinct_factors}
    selected = select(selection or Selection(), rows)
    complete, dropped = complete_rows(rows, [outcome, *_needed_by(factors)], evaluator.variables, selected.left_out)

    side = Side(parts.regressors, terms, intercept, occurring_levels(factors, complete))
    regressors = columns_of(side, factors, len(complete))
    _refuse_reserved_names(regressors, outcome.name)
    instrument_side = Side(instrument_text, instrument_terms, instrument_intercept, side.levels)
    instrument_columns = columns_of(instrument_side, factors, len(complete))
    _refuse_ratios(regressors, complete)
    _refuse_ratios(instrument_columns, complete)
    return Model(
        rows=rows,
        outcome=outcome.name,
        outcome_tree=outcome.tree,
        y=outcome.values,
        regressors=regressors,
        instruments=instrument_columns,
        endogenous=_endogenous_columns(parts.endogenous, regressors),
        intercept=intercept,
        complete=complete,
        dropped=dropped,
        omitted=_terms_without_columns(terms, regressors),
        selected=selected,
        side=side,
        memory=evaluator.memory,
        formula_columns=tuple(evaluator.variables),
    )


def columns_on(model: Model, rows: Rows) -> Columns:
    """Return the model's regressors on other rows, with its own levels, means and knots; the omitted ones too."""
    evaluator = Evaluator(rows, model.memory, predicting=rows is not model.rows)
    factors = {factor: evaluate_factor(factor, evaluator) for factor in _distinct_factors(model.side.terms)}
    columns = columns_of(model.side, factors, len(rows.unit), unseen=np.nan)
    lacking = [name for name in model.regressors if name not in columns]
    if lacking:
        raise InputError(f"These data give no column {lacking[0]}: a variable is text here, and a number in the fit.")
    return columns


def _distinct_factors(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def _needed_by(factors: Mapping[Factor, Evaluated]) -> list[Needed]:
    needed = []
    for factor, evaluated in factors.items():
        needed += [Needed(factor.name, evaluated.tree, values) for values in evaluated.arrays()]
    return needed


def _refuse_reserved_names(regressors: Columns, outcome: str) -> None:
    clash = {outcome, "const"} & regressors.keys()
    if clash:
        raise InputError(
            f"{clash.pop()!r} cannot be a regressor: that name is the outcome's or the intercept's. Remove or "
            "rename it."
        )


def _endogenous_columns(texts: Sequence[str], regressors: Columns) -> tuple[str, ...]:
    """Return the regressors that come from the terms in these texts, the left sides of [x ~ z]."""
    keys = {term.key for text in texts for term in _terms(text)[0]}
    return tuple(name for name, column in regressors.about.items() if column.term.key in keys)


def _terms_without_columns(terms: Sequence[Term], regressors: Columns) -> dict[str, str]:
    """Return the terms that gave no column, each with the reason. Refuse a model in which that is all of them."""
    with_columns = {column.term.key for column in regressors.about.values()}
    omitted = {term.name: "only one level in the complete rows" for term in terms if term.key not in with_columns}
    if omitted and not regressors:
        raise InputError(f"{listing(omitted)} has only one level in the complete rows. Use another regressor.")
    return omitted


def _terms(text: str) -> tuple[list[Term], bool]:
    with explained(text):
        return read_terms(text)


def _outcome(text: str, evaluator: Evaluator) -> Needed:
    code = text[1:-1] if text.startswith("{") and text.endswith("}") else text
    is_quoted_name = code.count("`") == 2 and code[0] == code[-1] == "`"
    name = code[1:-1] if is_quoted_name else as_written(respaced(code), text)
    tree = evaluator.parse(code)
    refusal = f"The outcome {text!r} must be one numeric column. Code text as numbers, as in I(answer == 'yes')."
    return Needed(name, tree, evaluator.numbers(tree, refusal))


def _refuse_ratios(columns: Columns, complete: np.ndarray) -> None:
    """Refuse a slash between numbers, which could nest or divide. Nobody divides by a dummy, so that passes."""
    for name, column in columns.about.items():
        if not (column.term.nested and column.whole):
            continue
        divisor = column.parts[-1].by_row()[complete]
        if np.isin(divisor, (0, 1)).all():
            continue
        *before, last = (factor.name for factor in column.term.factors)
        first = before[0] if before else "1"
        raise InputError(
            f"In a formula, the slash before {last} could divide or nest. Write a ratio inside I(), as in "
            f"I({first} / {last}). For the nested term, write '+ {name}' in place of '/ {last}'."
        )


def complete_rows(
    rows: Rows, needed: Iterable[Needed], variables: Mapping[str, pd.Series], left_out: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, int]]:
    """Flag the rows with every needed value, and count the others by reason. Infinite values are refused."""
    wanted = rows.placed.copy()
    for flags in left_out.values():
        wanted &= ~flags
    complete = wanted.copy()
    undefined = []
    for name, tree, values in needed:
        is_finite = np.isfinite(values)
        if is_finite.all():
            continue
        is_infinite = np.isinf(values) & wanted
        if is_infinite.any():
            raise InputError(
                f"{name} is infinite in {counted(int(is_infinite.sum()), 'row')}: {rows.describe(is_infinite)}. "
                "Correct them or make them missing; the log of zero and a division by zero are infinite."
            )
        complete &= is_finite
        if not is_shifted(tree):
            undefined.append((f"{name} undefined", ~is_finite))

    dropped = _count_unplaced(rows)
    if not complete.all():
        unexplained = rows.placed & ~complete
        missing = [(f"missing {name}", variable.isna().to_numpy()) for name, variable in variables.items()]
        # A row is counted under the first reason that holds for it.
        for reason, flags in (*left_out.items(), *missing, *undefined, (NO_LAG, unexplained)):
            dropped[reason] = dropped.get(reason, 0) + int(np.count_nonzero(unexplained & flags))
            unexplained = unexplained & ~flags
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not complete.any():
        raise InputError(
            f"No row has every term: {listing(f'{count:,} have {reason}' for reason, count in dropped.items())}. "
            "Drop that term, use shorter lags, or check that units are seen in consecutive periods."
        )
    return complete, dropped


def _count_unplaced(rows: Rows) -> dict[str, int]:
    """Count, by reason, the rows that have no place in the panel."""
    counts = {NO_ID: int(np.count_nonzero(~rows.placed))}
    if rows.narrowing is not None:
        # Rows of another series have no place, but it is `where` that left them out.
        counts[OUTSIDE] = int(rows.narrowing.set_aside.sum())
        counts[NO_ID] -= counts[OUTSIDE]
    return counts
