"""A model in long form: its outcome, regressors and instruments on the user's rows, and which rows are complete."""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formula.columns import Columns, Side, columns_of, evaluate_factor, occurring_levels, refuse_too_many
from jaxpanel.data.formula.evaluation import Evaluator, explained
from jaxpanel.data.formula.expressions import variables_in
from jaxpanel.data.formula.lineage import is_shifted
from jaxpanel.data.formula.terms import Term, read_terms
from jaxpanel.data.formula.text import as_written, respaced, split_formula, split_outside_calls
from jaxpanel.data.rows import Rows
from jaxpanel.data.selection import OUTSIDE, Selected, Selection, select
from jaxpanel.errors import InputError, counted, listing

NO_ID = "no unit or period"
NO_LAG = "no value for a lag, lead or difference"
NO_EQUATION = "no equation under this estimator"


@dataclass(frozen=True)
class Model:
    """Columns have one value per row of the data. `dropped` counts the incomplete rows by reason.

    omitted: the redundant columns that were left out of `regressors`, each with its reason. side and
    memory make the regressors again on other rows. variables: further ones that the estimator wants, as expressions.
    formula_columns: the columns of the data that the formula and the instruments read.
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
    """Terms that are `set_aside` are the caller's to deal with."""
    parts, evaluator = split_formula(formula), Evaluator(rows)
    outside_text = " + ".join([*parts.instruments, *instruments])
    (terms, intercept), outside = _terms(parts.regressors), _terms(outside_text) if outside_text else ([], True)
    if not terms:
        raise InputError(f"The formula {formula!r} has no regressor. Add one after the ~.")
    terms = [term for term in terms if not set_aside(term)]
    wanted = dict.fromkeys(factor for term in (*terms, *outside[0]) for factor in term.factors)
    refuse_too_many(len(wanted), len(rows.unit))

    outcome = _outcome(parts.outcome, evaluator)
    factors = {factor: evaluate_factor(factor, evaluator) for factor in wanted}
    needed = (Needed(factor.name, own.tree, values) for factor, own in factors.items() for values in own.arrays())
    selected = select(selection or Selection(), rows)
    complete, dropped = complete_rows(rows, [outcome, *needed], evaluator.variables, selected.left_out)
    side = Side(parts.regressors, terms, intercept, occurring_levels(factors, complete))
    regressors = columns_of(side, factors, len(complete))
    if clash := {outcome.name, "const"} & regressors.keys():
        raise InputError(
            f"{clash.pop()!r} cannot be a regressor: that name is the outcome's or the intercept's. Remove or "
            "rename it."
        )
    outside_columns = columns_of(Side(outside_text, *outside, side.levels), factors, len(complete))
    _refuse_ratios(regressors, complete)
    _refuse_ratios(outside_columns, complete)
    instrumented = {term.key for text in parts.endogenous for term in _terms(text)[0]}
    with_columns = {column.term.key for column in regressors.about.values()}
    omitted = {term.name: "only one level in the complete rows" for term in terms if term.key not in with_columns}
    if omitted and not regressors:
        raise InputError(f"{listing(omitted)} has only one level in the complete rows. Use another regressor.")
    return Model(
        rows,
        outcome.name,
        outcome.tree,
        outcome.values,
        regressors,
        outside_columns,
        tuple(name for name, column in regressors.about.items() if column.term.key in instrumented),
        intercept,
        complete,
        dropped,
        omitted,
        selected,
        side,
        evaluator.memory,
        formula_columns=tuple(evaluator.variables),
    )


def columns_on(model: Model, rows: Rows) -> Columns:
    """The model's regressors on other rows, with its own levels, means and knots; the omitted ones too."""
    evaluator = Evaluator(rows, model.memory, predicting=rows is not model.rows)
    wanted = dict.fromkeys(factor for term in model.side.terms for factor in term.factors)
    factors = {factor: evaluate_factor(factor, evaluator) for factor in wanted}
    found = columns_of(model.side, factors, len(rows.unit), np.nan)
    if lacking := [name for name in model.regressors if name not in found]:
        raise InputError(f"These data give no column {lacking[0]}: a variable is text here, and a number in the fit.")
    return found


def _terms(text: str) -> tuple[list[Term], bool]:
    with explained(text):
        return read_terms(text)


def _outcome(text: str, evaluator: Evaluator) -> Needed:
    code = text[1:-1] if text.startswith("{") and text.endswith("}") else text
    name = code[1:-1] if code.count("`") == 2 and code[0] == code[-1] == "`" else as_written(respaced(code), text)
    tree = evaluator.parse(code)
    refusal = f"The outcome {text!r} must be one numeric column. Code text as numbers, as in I(answer == 'yes')."
    return Needed(name, tree, evaluator.numbers(tree, refusal))


def _refuse_ratios(columns: Columns, complete: np.ndarray) -> None:
    """Between numbers a slash could nest or divide. Only by a variable of zeros and ones would nobody divide."""
    for name, column in columns.about.items():
        if not (column.term.nested and column.whole):
            continue
        divisor = column.parts[-1].by_row()[complete]
        if np.isin(divisor, (0, 1)).all():
            continue
        first, *_, last = (factor.name for factor in column.term.factors)
        raise InputError(
            f"In a formula, the slash before {last} could divide or nest. Write a ratio inside I(), as in "
            f"I({first} / {last}). For the nested term, write '+ {name}' in place of '/ {last}'."
        )


def complete_rows(
    rows: Rows, needed: Iterable[Needed], variables: Mapping[str, pd.Series], left_out: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, int]]:
    """The rows with every needed value, and the counts of the others by reason. Infinite values are refused."""
    wanted, lacking = rows.placed.copy(), []
    for flags in left_out.values():
        wanted &= ~flags
    complete = wanted.copy()
    for name, tree, values in needed:
        if (finite := np.isfinite(values)).all():
            continue
        if (infinite := np.isinf(values) & wanted).any():
            raise InputError(
                f"{name} is infinite in {counted(int(infinite.sum()), 'row')}: {rows.describe(infinite)}. "
                "Correct them or make them missing; the log of zero and a division by zero are infinite."
            )
        complete &= finite
        lacking += [] if is_shifted(tree) else [(f"{name} undefined", ~finite)]
    dropped = {NO_ID: int(np.count_nonzero(~rows.placed))}
    if rows.narrowing is not None:
        # Rows of another series have no place, but it is `where` that left them out.
        dropped[OUTSIDE] = int(rows.narrowing.set_aside.sum())
        dropped[NO_ID] -= dropped[OUTSIDE]
    if not complete.all():
        unexplained = rows.placed & ~complete
        missing = [(f"missing {name}", variable.isna().to_numpy()) for name, variable in variables.items()]
        for reason, flags in (*left_out.items(), *missing, *lacking, (NO_LAG, unexplained)):
            dropped[reason] = dropped.get(reason, 0) + int(np.count_nonzero(unexplained & flags))
            unexplained = unexplained & ~flags
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not complete.any():
        raise InputError(
            f"No row has every term: {listing(f'{count:,} have {reason}' for reason, count in dropped.items())}. "
            "Drop that term, use shorter lags, or check that units are seen in consecutive periods."
        )
    return complete, dropped
