"""Methods that pandas runs down the rows, such as `shift` and `cumsum`: they follow the calendar, or are refused."""

import ast
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formula.expressions import Variable, function_name
from jaxpanel.data.formula.text import with_children
from jaxpanel.data.formula.variables import MultiColumn
from jaxpanel.data.rows import Rows
from jaxpanel.errors import InputError

# These need the order of a unit's rows, and not the distances between them.
RUNNING = {"cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill"}
# These count rows where periods are meant.
_COUNTING_ROWS = {"shift", "diff", "pct_change", "rolling", "expanding", "ewm", "interpolate"}
_COUNTING_ROWS |= {"roll", "gradient", "ediff1d", "convolve"}
_TAKING_A_NAME = {"transform", "apply", "agg", "aggregate"}
_IN_ANY_ORDER = {"mean", "std", "var", "median", "min", "max", "sum", "quantile", "count", "size", "len", "nunique"}
_IN_ANY_ORDER |= {"nanmean", "nanstd", "percentile", "unique", "any", "all", "groupby", "transform", "rank"}
_LONGEST_WINDOW = 100


def with_lags(node: ast.expr, rows: Rows) -> ast.expr:
    """Return the tree with shift, diff, pct_change and rolling sums and means written as lags."""
    if isinstance(node, Variable):
        return node
    rewritten = _as_lags(node, rows)
    if rewritten is not None:
        return rewritten
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        names = {node.func.attr}
        if node.func.attr in _TAKING_A_NAME:
            names |= _quoted_in(node.args)
        # A running method is refused only with a keyword, such as limit= or skipna=.
        if names & _COUNTING_ROWS or (names & RUNNING and node.keywords):
            raise _follows_the_rows(ast.unparse(node))
    return with_children(node, lambda child: with_lags(child, rows))


def _as_lags(node: ast.expr, rows: Rows) -> ast.expr | None:
    match node:
        case ast.Call(ast.Attribute(ast.Name("np"), name), [inner], []) if name in RUNNING:
            return ast.Call(ast.Attribute(with_lags(inner, rows), name, ast.Load()), [], [])
        case ast.Call(ast.Attribute(ast.Name("np"))):
            return None
        case ast.Call(ast.Attribute(owner, "shift" | "diff" | "pct_change" as name)):
            column = _within_units(owner, rows)
            periods = _whole_number(node, "periods", default=1)
            if column is None or periods is None:
                return None
            if name == "pct_change":
                ratio = ast.BinOp(column, ast.Div(), _shifted("lag", column, periods))
                return ast.BinOp(ratio, ast.Sub(), ast.Constant(1))
            return _shifted("lag" if name == "shift" else "diff", column, periods)
        case ast.Call(ast.Attribute(ast.Call(ast.Attribute(owner, "rolling")) as rolling, "sum" | "mean" as name), []):
            column = _within_units(owner, rows)
            window = _whole_number(rolling, "window", default=0)
            if column is None or window is None or not 0 < window <= _LONGEST_WINDOW or node.keywords:
                return None
            lags = [_shifted("lag", column, lag) for lag in range(window)]
            total = functools.reduce(lambda so_far, lagged: ast.BinOp(so_far, ast.Add(), lagged), lags)
            return total if name == "sum" else ast.BinOp(total, ast.Div(), ast.Constant(window))
    return None


def _shifted(kind: str, column: ast.expr, periods: int) -> ast.expr:
    return ast.Call(ast.Name(kind, ast.Load()), [column, ast.Constant(periods)], [])


def _within_units(owner: ast.expr, rows: Rows) -> ast.expr | None:
    """Return the column whose method is called; None if it is grouped by anything but the unit."""
    match owner:
        case ast.Call(ast.Attribute(column, "groupby"), [Variable() as key], []) if (
            rows.codes_of(key.typed) is rows.unit
        ):
            return with_lags(column, rows)
    if function_name(owner) == "groupby":
        return None
    return with_lags(owner, rows)


def _whole_number(call: ast.Call, keyword: str, default: int) -> int | None:
    """Return a call's only argument; None if it has others, or that is no whole number."""
    arguments = [*call.args, *(option.value for option in call.keywords)]
    if not arguments:
        return default
    if len(arguments) > 1 or any(option.arg != keyword for option in call.keywords):
        return None
    try:
        number = ast.literal_eval(arguments[0])
    except ValueError:
        return None
    return number if type(number) is int else None


def _quoted_in(nodes: Sequence[ast.expr]) -> set[str]:
    constants = (part.value for node in nodes for part in ast.walk(node) if isinstance(part, ast.Constant))
    return {constant for constant in constants if isinstance(constant, str)}


def _follows_the_rows(text: str) -> InputError:
    return InputError(
        f"{text} goes by the order of the rows, not by each unit's calendar. Write it with lag(), lead() or diff(), "
        "as in I(x + lag(x)), or make it a column of the data first."
    )


def is_free_of_order(outline: ast.expr, operands: Sequence[Any]) -> bool:
    """Whether a call is known to give the same in any order of the rows, as a mean by group does."""
    parts = [part for part in ast.walk(outline) if isinstance(part, ast.expr)]
    names = {function_name(part) for part in parts if isinstance(part, ast.Call)}
    names |= {operand for operand in operands if isinstance(operand, str)}
    return names <= _IN_ANY_ORDER and not any(isinstance(part, ast.Subscript) for part in parts)


def in_order_of_periods(call: Callable[..., Any], operands: Sequence[Any], rows: Rows, text: str) -> Any:
    """Call it on the rows sorted by period. It is refused if the order within a period changes what it gives."""
    rows.refuse_ambiguous_sources(text)
    count = len(rows.unit)
    has_order = rows.periods.name is not None and not rows.calendar.order_doubt
    steps = rows.step if has_order else np.zeros(count, int)
    results = []
    for ties in (np.arange(count), np.arange(count)[::-1], np.random.default_rng(0).permutation(count)):
        order = ties[np.argsort(steps[ties], kind="stable")]
        result = call(*(_taken(operand, order) for operand in operands))
        results.append(_taken(result, np.argsort(order)))
    if not all(_agree(results[0], other) for other in results[1:]):
        rows.require_order(text, spacing=False)
        raise _follows_the_rows(text)
    return results[0]


def _taken(values: Any, positions: np.ndarray) -> Any:
    if isinstance(values, pd.Series):
        return values.take(positions).reset_index(drop=True)
    if isinstance(values, MultiColumn):
        return MultiColumn({name: column[positions] for name, column in values.columns.items()}, values.redundant)
    return values


def _agree(first: Any, second: Any) -> bool:
    """Return whether two results are equal, up to the rounding of sums that are taken in another order."""
    if isinstance(first, MultiColumn):
        return all(_agree(column, second.columns[name]) for name, column in first.columns.items())
    first = np.ravel(first)
    second = np.ravel(second)
    if first.dtype.kind != "f" or first.shape != second.shape:
        return pd.Series(first).equals(pd.Series(second))
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=1e-10 * size, equal_nan=True)
