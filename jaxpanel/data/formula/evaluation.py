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
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formula.expressions import Variable, function_name, named, resolved, shift_of, variables_in
from jaxpanel.data.formula.row_by_row import is_row_by_row
from jaxpanel.data.formula.text import syntax_tree, with_children
from jaxpanel.data.formula.variables import (
    Basis,
    Category,
    category,
    floats,
    is_logical,
    is_numeric,
    labels_for,
    tidied,
    variable,
)
from jaxpanel.data.rows import Rows
from jaxpanel.errors import InputError, warn

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    **{ast.And: np.logical_and, ast.BitAnd: np.logical_and, ast.Or: np.logical_or, ast.BitOr: np.logical_or},
    **{ast.BitXor: np.logical_xor, ast.Not: np.logical_not, ast.Invert: np.logical_not},
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.In: pd.Series.isin, ast.NotIn: lambda a, b: ~a.isin(b)},
}
# These are about missing values, or count rows, and so must see them all.
_SEES_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "combine_first"}
_SEES_MISSING |= {"fmax", "fmin", "ffill", "bfill", "interpolate", "shift", "diff", "pct_change", "roll", "rolling"}
_BY_ROW_ORDER = {"shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "ffill", "bfill", "interpolate"}
_BY_ROW_ORDER |= {"cumsum", "cumprod", "cummax", "cummin"}
# These return something that only a further method turns into a column.
_HALFWAY = {"groupby", "rolling", "expanding", "ewm"}
_TAKES_TRUTH = {"select", "invert", "bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}


@contextmanager
def explained(text: str) -> Iterator[None]:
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


class Evaluator:
    """`variables` collects the columns of the data that were read, by the name that was typed.

    `memory` holds what was learnt from the whole sample, such as a mean or a spline's knots. Passed on to other rows,
    it gives them the same terms. With `predicting`, whatever would make one row depend on the others is refused.
    """

    def __init__(self, rows: Rows, memory: Mapping[str, Any] | None = None, predicting: bool = False) -> None:
        self.rows, self.memory = rows, dict(memory or {})
        self.predicting = predicting
        self.variables: dict[str, pd.Series] = {}
        self._read: dict[tuple[str, bool], pd.Series] = {}

    def parse(self, text: str) -> ast.expr:
        """`^` is a power, and binds as one, unless it stands between truth values."""
        with explained(text):
            tree = resolved(syntax_tree(text), self.rows.frame)
            if "^" not in text or "!" in text.replace("!=", "") or "&&" in text or "||" in text:
                return tree
            python = resolved(syntax_tree(text, as_in_r=False), self.rows.frame)
            carets = [n for n in ast.walk(python) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
            try:
                logical = all(is_logical(self.value(side)) for caret in carets for side in (caret.left, caret.right))
            except InputError:
                logical = False
            return python if carets and logical else tree

    def numbers(self, tree: ast.expr, refusal: str) -> np.ndarray:
        """One float per row, or this `refusal`."""
        with explained(ast.unparse(tree)):
            values = self.value(tree)
        if not is_numeric(values):
            raise InputError(refusal)
        return floats(values) if isinstance(values, pd.Series) else np.full(len(self.rows.unit), float(values))

    def value(self, node: ast.expr) -> Any:
        """A Series, a `Category` or a `Basis` if it has a value for each row; else a constant."""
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
                return self._comparison(node)
            case ast.IfExp():
                return self._choice(node)
            case ast.Call(ast.Name("C"), [first, *others], keywords):
                values = self._variable(first, as_category=True) if isinstance(first, Variable) else self.value(first)
                if isinstance(values, Category):
                    return values
                options = {option.arg or "": self.value(option.value) for option in keywords}
                labels = labels_for(self.rows, first.typed) if isinstance(first, Variable) else None
                # A dummy is called [T.1] for a column of truth values, but [T.True] for a comparison.
                is_column = isinstance(first, Variable)
                return category(values, *map(self.value, others), **options, labels=labels, truth_as_numbers=is_column)
        return self._shifted(node, *shift) if (shift := shift_of(node)) else self._python(node)

    def _variable(self, node: Variable, as_category: bool = False) -> pd.Series:
        if (node.id, as_category) not in self._read:
            self._read[node.id, as_category] = variable(self.rows, node.typed, as_category)
        values = self._read[node.id, as_category]
        self.variables.setdefault(node.typed, values)
        return values

    def _shifted(self, node: ast.expr, kind: str, inner: ast.expr, periods: int) -> Any:
        values, earlier = self.value(inner), self.rows.earlier(-periods if kind == "lead" else periods)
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
            return _where_present(_LOGIC[op], *(_truth(operand, node) for operand in operands))
        if not any(isinstance(operand, pd.Series | Category | Basis) for operand in operands):
            if not all(map(is_numeric, operands)):
                return _ARITHMETIC[op](*operands)
            result = float(_ARITHMETIC[op](*map(np.float64, operands)))
            return int(result) if all(type(operand) is int for operand in operands) and result.is_integer() else result
        if not all(map(is_numeric, operands)):
            if op in (ast.Add, ast.Sub) and not any(map(is_numeric, operands)):  # text is joined; dates have distances
                return _where_present(_ARITHMETIC[op], *operands)
            raise InputError(f"{ast.unparse(node)} does arithmetic on something that is not one numeric column.")
        numbers = [_as_number(operand) for operand in operands]
        # Every other operation passes a NaN on by itself.
        return _where_present(operator.pow, *numbers) if op is ast.Pow else _ARITHMETIC[op](*numbers)

    def _comparison(self, node: ast.Compare) -> Any:
        operands, result = [self.value(part) for part in (node.left, *node.comparators)], True
        for op, a, b in zip(node.ops, operands, operands[1:], strict=False):
            if type(op) not in _COMPARISONS:
                raise InputError(f"Cannot compare by 'is' in {ast.unparse(node)}. Write x.isna() or x == 1.")
            if self.predicting and isinstance(op, ast.In | ast.NotIn) and isinstance(b, pd.Series):
                raise _depends_on_other_rows(ast.unparse(node))
            candidates = b if isinstance(b, list | tuple | set) else [b]
            if any({_kind(a), _kind(other)} == {"number", "text"} for other in candidates):
                raise InputError(
                    f"{ast.unparse(node)} compares numbers with text, which is never equal to them. Text that looks "
                    "like numbers is read as numbers: leave the quotation marks out, or put them in."
                )
            result = _where_present(np.logical_and, result, _where_present(_COMPARISONS[type(op)], a, b))
        return result

    def _choice(self, node: ast.IfExp) -> pd.Series:
        """Missing where the condition is, or the value that it chooses."""
        index = pd.RangeIndex(len(self.rows.unit))
        test, yes, no = (pd.Series(self.value(part), index) for part in (node.test, node.body, node.orelse))
        test = _truth(tidied(test), node)
        if is_numeric(yes) and is_numeric(no) and not (is_logical(yes) and is_logical(no)):
            yes, no = _as_number(yes), _as_number(no)
        else:
            yes, no = yes.astype(object), no.astype(object)
        return tidied(yes.where(test.fillna(False).astype(bool), no).where(test.notna()))

    def _python(self, node: ast.expr) -> Any:
        """Any other call, method or literal, as Python runs it on its evaluated operands."""
        if (text := ast.unparse(node)) in self.memory:
            return self.memory[text]
        constants: dict[str, Any] = {}
        operands: dict[str, Any] = {}
        names = set()

        def with_placeholders(part: ast.expr, top: bool = False) -> ast.expr:
            if isinstance(part, ast.Name) and not isinstance(part, Variable):
                constants[part.id] = named(part.id)
                return ast.Name(part.id, ast.Load())
            passed_through = ast.Attribute | ast.List | ast.Tuple | ast.Dict | ast.Slice | ast.Starred | ast.Subscript
            if top or isinstance(part, passed_through) or function_name(part) in _HALFWAY:
                names.add(function_name(part))
                return with_children(part, with_placeholders)
            value = self.value(part)
            if isinstance(value, Category | Basis):
                raise InputError(f"{ast.unparse(node)} takes single columns, but {ast.unparse(part)} makes several.")
            operands[key := f"_{len(operands)}"] = value
            return ast.Name(key, ast.Load())

        outline = with_placeholders(node, True)
        code = compile(ast.fix_missing_locations(ast.Expression(outline)), "<formula>", "eval")
        columns = [key for key, operand in operands.items() if isinstance(operand, pd.Series)]
        remembering = [name for name, value in constants.items() if getattr(value, "__is_stateful_transform__", False)]
        if self.predicting and not is_row_by_row(outline, columns, remembering):
            raise _depends_on_other_rows(text)
        function = node.func if isinstance(node, ast.Call) else None
        # NumPy would take the log of a truth value in 16 bits.
        if function is not None and not any(variables_in(function)) and not names & _TAKES_TRUTH:
            operands = {
                key: _as_number(v) if isinstance(v, pd.Series) and is_logical(v) else v for key, v in operands.items()
            }

        if names & _BY_ROW_ORDER and not names & {"groupby"} and len(self.rows.units) > 1:
            warn(f"{text} runs down the rows as they stand, across units. lag(x) and diff(x) follow the calendar.")
        if isinstance(function, ast.Name) and function.id in remembering:
            constants[function.id] = partial(
                constants[function.id], _state=self.memory.setdefault(f"state of {text}", {})
            )

        def run(*values: Any) -> Any:
            return eval(code, constants | dict(zip(operands, values, strict=True)))

        result = _where_present(run, *operands.values(), every_row=bool(names & _SEES_MISSING))
        if columns and not isinstance(result, pd.Series | Basis):
            self.memory[text] = result
        return result


def _depends_on_other_rows(text: str) -> InputError:
    return InputError(
        f"Cannot predict for other rows, because a row's value of {text} may depend on the rows around it. Make it a "
        "column of the data, and fit with that column. predict() without data gives the fit's own rows."
    )


def _kind(values: Any) -> str:
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.categories.to_series()
    text = pd.api.types.is_string_dtype(values.dtype) if isinstance(values, pd.Series) else isinstance(values, str)
    return "number" if is_numeric(values) else "text" if text else "other"


def _as_number(values: Any) -> Any:
    return pd.Series(floats(values), copy=False) if isinstance(values, pd.Series) else np.float64(values)


def _truth(values: Any, node: ast.expr) -> Any:
    """Truth values as they are, and numbers if all are 0 or 1."""
    if is_logical(values):
        return values
    if isinstance(values, pd.Series) and is_numeric(values) and values.dropna().isin((0, 1)).all():
        return values.astype("boolean")
    raise InputError(
        f"{ast.unparse(node)} needs values that are true or false, or 0 or 1. Make them by a comparison, such as x > 0."
    )


def _where_present(function: Callable[..., Any], *operands: Any, every_row: bool = False) -> Any:
    """Call it on the rows where every operand has a value, and put what it returns back in those rows."""
    columns = [operand for operand in operands if isinstance(operand, pd.Series)]
    if not columns:
        return function(*operands)
    size = len(columns[0])
    present = np.ones(size, bool) if every_row else np.logical_and.reduce([c.notna().to_numpy() for c in columns])
    whole, count = bool(present.all()), int(present.sum())

    def taken(operand: Any) -> Any:
        if not isinstance(operand, pd.Series):
            return operand
        operand = operand if whole else operand[present]
        return operand.astype(bool) if is_logical(operand) and not operand.hasnans else operand

    def put_back(values: Any) -> pd.Series:
        values = tidied(pd.Series(values, copy=False).reset_index(drop=True))
        positions = np.where(present, np.cumsum(present) - 1, -1) if not whole else None
        return values if positions is None else tidied(pd.Series(values.array.take(positions, allow_fill=True)))

    if not count:
        return pd.Series(np.full(size, np.nan))
    result = function(*map(taken, operands))
    about, result = getattr(result, "__formulaic_metadata__", None), getattr(result, "__wrapped__", result)
    if about is not None and about.encoder is not None:
        raise InputError("That function codes categories in a way of its own. Use C(), or make the columns first.")
    if isinstance(result, pd.DataFrame | dict) or np.ndim(result) == 2:
        table = pd.DataFrame(result, columns=None if about is None else about.column_names)
        redundant = about.drop_field if about is not None and about.spans_intercept else None
        return Basis({name: floats(put_back(values)) for name, values in table.items()}, redundant)
    if isinstance(result, pd.Series | pd.Categorical | np.ndarray) and np.shape(result) == (count,):
        return put_back(result)
    return result.to_numpy() if isinstance(result, pd.Series) else result
