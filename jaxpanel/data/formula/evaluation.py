"""Evaluates expressions on the user's rows.

Numbers are float64. An operation sees only the rows where all of its operands have a value, so that a missing value
stays missing and reaches no other row.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formula.comparisons import (
    OPERATORS,
    Operand,
    by_calendar,
    in_calendar_order,
    numbers_are_out_of_order,
)
from jaxpanel.data.formula.expressions import (
    Variable,
    as_comparison,
    function_name,
    named,
    resolved,
    shift_of,
    variables_in,
)
from jaxpanel.data.formula.operands import as_number, as_truth, kind_of, numbers_uncoded, uncoded, where_present
from jaxpanel.data.formula.row_by_row import is_row_by_row
from jaxpanel.data.formula.sequences import RUNNING, in_order_of_periods, is_free_of_order, with_lags
from jaxpanel.data.formula.text import syntax_tree, with_children
from jaxpanel.data.formula.variables import (
    Category,
    MultiColumn,
    category,
    floats,
    is_logical,
    is_numeric,
    labels_for,
    tidied,
    variable,
)
from jaxpanel.data.rows import Rows
from jaxpanel.errors import InputError

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
    ast.BitXor: np.logical_xor,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    **OPERATORS,
    ast.In: pd.Series.isin,
    ast.NotIn: lambda values, candidates: ~values.isin(candidates),
}
# These are about missing values, and so must see them all.
_SEES_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "combine_first"}
_SEES_MISSING |= {"fmax", "fmin", "ffill", "bfill"}
# A group's statistic is that of its rows that have a value, and belongs to all its rows.
_SEES_MISSING |= {"transform"}
# These sort the values, which for periods goes by the calendar.
_SORTING = {"min", "max", "rank"}
_TAKES_TRUTH = {"select", "invert", "bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}


@contextmanager
def explained(text: str) -> Iterator[None]:
    """Turn a mistake that evaluating this text meets into an `InputError` that names the text."""
    try:
        with np.errstate(all="ignore"):  # the log of a negative number is counted, and the log of 0 refused
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
        if "Maybe you meant '=='" in reason:
            raise InputError(f"Cannot evaluate {text!r}. To compare two values, write == for =.") from error
        raise InputError(
            f"Cannot evaluate {text!r}: {reason}. Write arithmetic and methods inside I(), as Python does, and put odd "
            "column names in `backticks`."
        ) from error


class _Outline(NamedTuple):
    """An expression that Python is to run.

    Attributes:
        tree: With a placeholder for each operand.
        constants: What its names that are no columns stand for, such as functions.
        operands: The placeholders' values.
        names: Those of the functions and methods that it calls.
    """

    tree: ast.expr
    constants: dict[str, Any]
    operands: dict[str, Any]
    names: set[str]


class Evaluator:
    """Parses and evaluates expressions on one set of rows.

    `variables` collects the columns of the data that were read, by the name that was typed.

    `memory` holds what was learnt from the whole sample, such as a mean or a spline's knots. Passed on to other rows,
    it gives them the same terms. With `predicting`, whatever would make one row depend on the others is refused.
    """

    def __init__(self, rows: Rows, memory: Mapping[str, Any] | None = None, predicting: bool = False) -> None:
        self.rows = rows
        self.memory = dict(memory or {})
        self.predicting = predicting
        self.variables: dict[str, pd.Series] = {}
        self._read: dict[tuple[str, bool], pd.Series] = {}
        # How many periods before a row the expression that is being evaluated is read.
        self._lags = {0}

    def parse(self, text: str) -> ast.expr:
        """Return an expression's resolved tree. `^` is a power, and binds as one, except between truth values."""
        with explained(text):
            tree = with_lags(resolved(syntax_tree(text), self.rows.frame), self.rows)
            if "^" not in text or "!" in text.replace("!=", "") or "&&" in text or "||" in text:
                return tree
            python = with_lags(resolved(syntax_tree(text, as_in_r=False), self.rows.frame), self.rows)
            carets = [n for n in ast.walk(python) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
            try:
                logical = all(is_logical(self.value(side)) for caret in carets for side in (caret.left, caret.right))
            except InputError:
                logical = False
            return python if carets and logical else tree

    def numbers(self, tree: ast.expr, refusal: str) -> np.ndarray:
        """Return one float per row, or raise this `refusal` if the expression gives anything else."""
        with explained(ast.unparse(tree)):
            values = self.value(tree)
        if not is_numeric(values):
            raise InputError(refusal)
        return floats(values) if isinstance(values, pd.Series) else np.full(len(self.rows.unit), float(values))

    def value(self, node: ast.expr) -> Any:
        """Return a Series, a `Category` or a `MultiColumn` if the node has a value for each row; else a constant."""
        match node:
            case Variable():
                return self._variable(node)
            case ast.Constant(constant):
                return constant
            case ast.BinOp(left, op, right):
                return self._operation(node, type(op), self.value(left), self.value(right))
            case ast.UnaryOp(op, operand):
                return self._operation(node, type(op), self.value(operand))
            case ast.BoolOp(op, [first, *others]):
                result = self.value(first)
                for other in others:
                    result = self._operation(node, type(op), result, self.value(other))
                return result
            case ast.Compare():
                return self._comparison(node, ast.unparse(node))
            case ast.IfExp():
                return self._choice(node)
            case ast.Call(ast.Name("C"), [first, *others], keywords):
                return self._category(first, others, keywords)
        shift = shift_of(node)
        if shift is not None:
            return self._shifted(node, *shift)
        comparison = as_comparison(node)
        if comparison is not None:
            return self._comparison(comparison, ast.unparse(node))
        return self._python(node)

    def _category(self, subject: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Category:
        """Evaluate C(subject, *arguments, **keywords)."""
        values = self._variable(subject, as_category=True) if isinstance(subject, Variable) else self.value(subject)
        if isinstance(values, Category):
            return values
        options = {option.arg or "": self.value(option.value) for option in keywords}
        labels = labels_for(self.rows, subject.typed) if isinstance(subject, Variable) else None
        # A dummy is called [T.1] for a column of truth values, but [T.True] for a comparison.
        is_column = isinstance(subject, Variable)
        return category(values, *map(self.value, arguments), **options, labels=labels, truth_as_numbers=is_column)

    def _variable(self, node: Variable, as_category: bool = False) -> pd.Series:
        if (node.id, as_category) not in self._read:
            values = variable(self.rows, node.typed, as_category)
            if self._is_time(node) and _sorts_otherwise(values, self.rows, as_category):
                values = in_calendar_order(values, self.rows)
            self._read[node.id, as_category] = values
        values = self._read[node.id, as_category]
        self.variables.setdefault(node.typed, values)
        return values

    def _is_time(self, node: ast.expr) -> bool:
        """Whether this is the time column, or a lag or lead of it."""
        shift = shift_of(node)
        if shift is not None:
            return shift[0] != "diff" and self._is_time(shift[1])
        return isinstance(node, Variable) and self.rows.codes_of(node.typed) is self.rows.period

    def _shifted(self, node: ast.expr, kind: str, inner: ast.expr, periods: int) -> Any:
        lag = -periods if kind == "lead" else periods
        earlier = self.rows.earlier(lag)
        outer_lags = self._lags
        self._lags = {outer + lag for outer in outer_lags}
        if kind == "diff":
            self._lags |= outer_lags
        try:
            self.rows.refuse_ambiguous_sources(ast.unparse(node), self._lags)
            values = self.value(inner)
        finally:
            self._lags = outer_lags
        if isinstance(values, pd.Series):
            moved = pd.Series(values.array.take(earlier, allow_fill=True), name=values.name)
            return self._operation(node, ast.Sub, values, moved) if kind == "diff" else moved
        if isinstance(values, Category) and kind != "diff":
            return replace(values, codes=np.where(earlier >= 0, values.codes[earlier], -1))
        raise InputError(f"In {ast.unparse(node)}, {kind} needs a single column. Put it inside: poly(lag(x), 2).")

    def _operation(self, node: ast.expr, op: type, *operands: Any) -> Any:
        if op is ast.Pow and all(map(is_logical, operands)):
            op = ast.BitXor
        if op in _LOGIC:
            return where_present(_LOGIC[op], *(as_truth(operand, node) for operand in operands))
        if not any(isinstance(operand, pd.Series | Category | MultiColumn) for operand in operands):
            if not all(map(is_numeric, operands)):
                return _ARITHMETIC[op](*operands)
            result = float(_ARITHMETIC[op](*map(np.float64, operands)))
            return int(result) if all(type(operand) is int for operand in operands) and result.is_integer() else result
        if not all(map(is_numeric, operands)):
            if op in (ast.Add, ast.Sub) and not any(map(is_numeric, operands)):  # text is joined; dates have distances
                return where_present(_ARITHMETIC[op], *map(uncoded, operands))
            raise InputError(f"{ast.unparse(node)} does arithmetic on something that is not one numeric column.")
        numbers = [as_number(operand) for operand in operands]
        # Every other operation passes a NaN on by itself.
        return where_present(operator.pow, *numbers) if op is ast.Pow else _ARITHMETIC[op](*numbers)

    def _comparison(self, node: ast.Compare, text: str) -> Any:
        parts = [node.left, *node.comparators]
        result = True
        for op, left, right in zip(node.ops, parts, parts[1:], strict=False):
            if type(op) not in _COMPARISONS:
                raise InputError(f"Cannot compare by 'is' in {text}. Write x.isna() or x == 1.")
            result = where_present(np.logical_and, result, self._compared(type(op), left, right, text))
        return result

    def _compared(self, op: type, left_node: ast.expr, right_node: ast.expr, text: str) -> Any:
        if self._is_time(left_node):
            right = self.value(right_node)
            left = self._time_beside(left_node, right)
        else:
            left = self.value(left_node)
            right = self._time_beside(right_node, left) if self._is_time(right_node) else self.value(right_node)
        if self.predicting and op in (ast.In, ast.NotIn) and isinstance(right, pd.Series):
            raise _depends_on_other_rows(text)
        left_operand = Operand(left, self.rows, self._is_time(left_node))
        right_operand = Operand(right, self.rows, self._is_time(right_node))
        in_time = by_calendar(op, left_operand, right_operand, text)
        if in_time is not None:
            return in_time

        candidates = right if isinstance(right, list | tuple | set) else [right]
        if any({kind_of(left), kind_of(other)} == {"number", "text"} for other in candidates):
            raise InputError(
                f"{text} compares numbers with text, which is never equal to them. Text that looks "
                "like numbers is read as numbers: leave the quotation marks out, or put them in."
            )
        if op in (ast.Eq, ast.NotEq) and isinstance(left, pd.Series) and isinstance(right, pd.Series):
            return where_present(_COMPARISONS[op], uncoded(left), uncoded(right))
        return where_present(_COMPARISONS[op], numbers_uncoded(left), numbers_uncoded(right))

    def _time_beside(self, node: ast.expr, other: Any) -> Any:
        """Evaluate the time column for a comparison. Beside text it stays text, though it may look like numbers."""
        candidates = other if isinstance(other, list | tuple | set) else [other]
        if isinstance(node, Variable) and any(kind_of(candidate) == "text" for candidate in candidates):
            return self._variable(node, as_category=True)
        return self.value(node)

    def _choice(self, node: ast.IfExp) -> pd.Series:
        """Evaluate `a if condition else b`. The result is missing where the condition or the chosen value is."""
        index = pd.RangeIndex(len(self.rows.unit))
        test, yes, no = (pd.Series(self.value(part), index) for part in (node.test, node.body, node.orelse))
        test = as_truth(tidied(test), node)
        if is_numeric(yes) and is_numeric(no) and not (is_logical(yes) and is_logical(no)):
            yes = as_number(yes)
            no = as_number(no)
        else:
            yes = yes.astype(object)
            no = no.astype(object)
        return tidied(yes.where(test.fillna(False).astype(bool), no).where(test.notna()))

    def _python(self, node: ast.expr) -> Any:
        """Evaluate any other call, method or literal, as Python runs it on its evaluated operands."""
        text = ast.unparse(node)
        if text in self.memory:
            return self.memory[text]
        outline, constants, operands, names = self._outlined(node)
        code = compile(ast.fix_missing_locations(ast.Expression(outline)), "<formula>", "eval")
        columns = [key for key, operand in operands.items() if isinstance(operand, pd.Series)]
        remembering = [name for name, value in constants.items() if getattr(value, "__is_stateful_transform__", False)]
        row_by_row = is_row_by_row(outline, columns, remembering)
        if self.predicting and not row_by_row:
            raise _depends_on_other_rows(text)
        function = node.func if isinstance(node, ast.Call) else None
        # NumPy would take the log of a truth value in 16 bits.
        if function is not None and not any(variables_in(function)) and not names & _TAKES_TRUTH:
            operands = {
                key: as_number(v) if isinstance(v, pd.Series) and is_logical(v) else v for key, v in operands.items()
            }

        if names & {"replace", "fillna"}:  # a categorical would take no new label
            operands |= {key: uncoded(operands[key]) for key in columns}
        if (names | {value for value in operands.values() if isinstance(value, str)}) & _SORTING:
            text_columns = [key for key in columns[:1] if kind_of(operands[key]) == "text"]
            operands |= {key: in_calendar_order(operands[key], self.rows) for key in text_columns}
        if isinstance(function, ast.Name) and function.id in remembering:
            constants[function.id] = partial(
                constants[function.id], _state=self.memory.setdefault(f"state of {text}", {})
            )

        def run(*values: Any) -> Any:
            return eval(code, constants | dict(zip(operands, values, strict=True)))

        call = partial(where_present, run, every_row=bool(names & _SEES_MISSING))
        if row_by_row or is_free_of_order(outline, list(operands.values())):
            result = call(*operands.values())
        else:
            result = in_order_of_periods(call, list(operands.values()), self.rows, text)
        if isinstance(result, MultiColumn) and result.redundant is None:
            redundant = self.memory.setdefault(f"redundant in {text}", _spare_column(result))
            result = replace(result, redundant=redundant)
        if columns and not isinstance(result, pd.Series | MultiColumn):
            self.memory[text] = result
        return result

    def _outlined(self, node: ast.expr) -> _Outline:
        """Evaluate the node's operands, and put a placeholder for each. A running method is made to go by unit."""
        constants: dict[str, Any] = {}
        operands: dict[str, Any] = {}
        names = set()

        def with_placeholders(part: ast.expr, top: bool = False) -> ast.expr:
            if isinstance(part, ast.Name) and not isinstance(part, Variable):
                constants[part.id] = named(part.id)
                return ast.Name(part.id, ast.Load())
            passed_through = ast.Attribute | ast.List | ast.Tuple | ast.Dict | ast.Slice | ast.Starred | ast.Subscript
            if isinstance(part, ast.Attribute) and part.attr == "str" and isinstance(part.value, Variable):
                return ast.Attribute(placeholder(self._variable(part.value, as_category=True)), "str", ast.Load())
            if top or isinstance(part, passed_through) or function_name(part) == "groupby":
                names.add(function_name(part))
                return with_children(part, with_placeholders)
            value = self.value(part)
            if isinstance(value, Category | MultiColumn):
                raise InputError(f"{ast.unparse(node)} takes single columns, but {ast.unparse(part)} makes several.")
            return placeholder(value)

        def placeholder(value: Any) -> ast.expr:
            key = f"_{len(operands)}"
            operands[key] = value
            return ast.Name(key, ast.Load())

        outline = with_placeholders(node, top=True)
        match outline:
            case ast.Call(ast.Attribute(owner, name) as method) if name in RUNNING and "groupby" not in names:
                units = placeholder(pd.Series(self.rows.unit))
                method.value = ast.Call(ast.Attribute(owner, "groupby", ast.Load()), [units], [])
        return _Outline(outline, constants, operands, names)


def _spare_column(basis: MultiColumn) -> Any:
    """Return the first column's name if the columns sum to one in every row, as a natural spline's do; else None."""
    total = np.sum(list(basis.columns.values()), axis=0)
    if len(basis.columns) > 1 and np.allclose(total[~np.isnan(total)], 1, rtol=0, atol=1e-9):
        return next(iter(basis.columns))
    return None


def _sorts_otherwise(time: pd.Series, rows: Rows, as_category: bool) -> bool:
    """Whether the time column may sort in another order than the calendar's. Numbers stay numbers outside C()."""
    if not is_numeric(time):
        return True
    return as_category and numbers_are_out_of_order(rows.calendar)


def _depends_on_other_rows(text: str) -> InputError:
    return InputError(
        f"Cannot predict for other rows, because a row's value of {text} may depend on the rows around it. Make it a "
        "column of the data, and fit with that column. predict() without data gives the fit's own rows."
    )
