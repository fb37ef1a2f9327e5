"""Which variable a term is a lag of, and which columns and lags that is made of, however the term is spelt."""

import ast
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formula.expressions import Variable, function_name, shift_of, variables_in
from jaxpanel.data.formula.text import with_children

_UFUNCS = {name for name in dir(np) if isinstance(vars(np).get(name), np.ufunc)}
# A lag may move inside these. Those that give a missing operand a value are not among them.
_ROW_BY_ROW = _UFUNCS - {"isnan", "isfinite", "fmax", "fmin"}
_ROW_BY_ROW |= {"exp10", "round", "clip", "astype", "isin", "between"}
# These read no other row, except through figures of the whole sample, but do not commute with a lag.
_SAME_PERIOD = {"C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "select", "map", "replace"}
_SAME_PERIOD |= {"isna", "notna", "isnull", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "fmax", "fmin"}
_SAME_PERIOD |= {"mean", "std", "median", "min", "max", "quantile", "nanmean", "nanstd", "startswith", "contains"}
Use = tuple[str, int | None]


class Lineage(NamedTuple):
    """A term is `source` at this `lag`. Spellings of one source have one `key`.

    uses: the columns of the data that the source reads, each with its lag, or None where that cannot be told.
    """

    source: ast.expr
    lag: int
    key: str
    uses: tuple[Use, ...]


def lineage_of(factors: list[ast.expr]) -> Lineage:
    """Return the lineage of the factors' product. Its lag is that of its most recent part, negative for a lead."""
    product = functools.reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), factors)
    lags: list[int] = []
    _lags_inside(product, 0, lags)
    lag = min(lags, default=0)
    source = _lags_inside(product, -lag, [])
    return Lineage(source, lag, ast.unparse(_sorted(source)), tuple(dict.fromkeys(_uses(source, 0))))


def at_lag(lineage: Lineage, lag: int) -> tuple[ast.expr, tuple[Use, ...]]:
    """Return the source that many periods earlier, and what that reads."""
    tree = _lags_inside(lineage.source, lag, [])
    return tree, tuple(dict.fromkeys(_uses(tree, 0)))


def is_shifted(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.expr) and shift_of(node) for node in ast.walk(tree))


def _lags_inside(node: ast.expr, lag: int, lags_seen: list[int]) -> ast.expr:
    """Return the node `lag` periods earlier, with each lag moved as far inside as it can go. Append those lags too."""
    shift = shift_of(node)
    if shift is not None:
        kind, inner, periods = shift
        added_lag = -periods if kind == "lead" else periods
        moved = _lags_inside(inner, lag + added_lag, lags_seen)
        if kind == "diff":
            return ast.BinOp(_lags_inside(inner, lag, lags_seen), ast.Sub(), moved)
        return moved
    if not any(variables_in(node)):
        return node
    is_operation = isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | ast.IfExp | ast.Attribute)
    if is_operation or function_name(node) in _ROW_BY_ROW:
        return with_children(node, lambda child: _lags_inside(child, lag, lags_seen))
    lags_seen.append(lag)
    return _shifted(node, lag)


def _shifted(node: ast.expr, lag: int) -> ast.expr:
    """Return the node inside a call of lag or lead, in its shortest spelling."""
    if lag == 0:
        return node
    arguments = [node]
    if abs(lag) != 1:
        arguments.append(ast.Constant(abs(lag)))
    return ast.Call(ast.Name("lag" if lag > 0 else "lead", ast.Load()), arguments, [])


def _uses(node: ast.AST, lag: int | None) -> Iterator[Use]:
    """Yield each column that the node reads at this lag, with its total lag, or None where that cannot be told."""
    shift = shift_of(node) if isinstance(node, ast.expr) else None
    if isinstance(node, Variable):
        yield node.id, lag
    elif shift is not None:
        kind, inner, periods = shift
        for more in {"lag": [periods], "lead": [-periods], "diff": [0, periods]}[kind]:
            yield from _uses(inner, None if lag is None else lag + more)
    else:
        unknown = isinstance(node, ast.Call) and function_name(node) not in _ROW_BY_ROW | _SAME_PERIOD
        for child in ast.iter_child_nodes(node):
            yield from _uses(child, None if unknown or isinstance(node, ast.Subscript) else lag)


def _sorted(node: ast.expr) -> ast.expr:
    """Return the tree with the parts of every sum and product in one order."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult)):
        return with_children(node, _sorted)
    op = node.op

    def parts(part: ast.expr) -> list[ast.expr]:
        if isinstance(part, ast.BinOp) and type(part.op) is type(op):
            return parts(part.left) + parts(part.right)
        return [_sorted(part)]

    return functools.reduce(lambda a, b: ast.BinOp(a, op, b), sorted(parts(node), key=ast.unparse))
