"""Which variable a term is a lag of, and which columns and lags that is made of, however the term is spelt."""

import ast
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formula.expressions import Variable, function_name, shift_of, variables_in
from jaxpanel.data.formula.text import with_children

_ROW_BY_ROW = {name for name in dir(np) if isinstance(vars(np).get(name), np.ufunc)} - {
    "isnan",
    "isfinite",
    "fmax",
    "fmin",
}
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
    """Of the factors' product. Its lag is that of its most recent part, so a lead has a negative one."""
    product = functools.reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), factors)
    lags: list[int] = []
    _lags_inside(product, 0, lags)
    source = _lags_inside(product, -min(lags, default=0), [])
    return Lineage(source, min(lags, default=0), ast.unparse(_sorted(source)), tuple(dict.fromkeys(_uses(source, 0))))


def at_lag(lineage: Lineage, lag: int) -> tuple[ast.expr, tuple[Use, ...]]:
    """The source that many periods earlier, and what that reads."""
    tree = _lags_inside(lineage.source, lag, [])
    return tree, tuple(dict.fromkeys(_uses(tree, 0)))


def is_shifted(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.expr) and shift_of(node) for node in ast.walk(tree))


def _lags_inside(node: ast.expr, lag: int, found: list[int]) -> ast.expr:
    """The node `lag` periods earlier, with every lag moved as far inside as it can go, and added to `found`."""
    if shift := shift_of(node):
        kind, inner, periods = shift
        moved = _lags_inside(inner, lag + (-periods if kind == "lead" else periods), found)
        return ast.BinOp(_lags_inside(inner, lag, found), ast.Sub(), moved) if kind == "diff" else moved
    if not any(variables_in(node)):
        return node
    operation = isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | ast.IfExp | ast.Attribute)
    if operation or function_name(node) in _ROW_BY_ROW:
        return with_children(node, lambda child: _lags_inside(child, lag, found))
    found.append(lag)
    periods_given: list[ast.expr] = [] if abs(lag) == 1 else [ast.Constant(abs(lag))]
    return ast.Call(ast.Name("lag" if lag > 0 else "lead", ast.Load()), [node, *periods_given], []) if lag else node


def _uses(node: ast.AST, lag: int | None) -> Iterator[Use]:
    if isinstance(node, Variable):
        yield node.id, lag
    elif isinstance(node, ast.expr) and (shift := shift_of(node)):
        kind, inner, periods = shift
        for more in {"lag": [periods], "lead": [-periods], "diff": [0, periods]}[kind]:
            yield from _uses(inner, None if lag is None else lag + more)
    else:
        unknown = isinstance(node, ast.Call) and function_name(node) not in _ROW_BY_ROW | _SAME_PERIOD
        for child in ast.iter_child_nodes(node):
            yield from _uses(child, None if unknown or isinstance(node, ast.Subscript) else lag)


def _sorted(node: ast.expr) -> ast.expr:
    """With the parts of every sum and product in one order."""
    if not (isinstance(node, ast.BinOp) and isinstance(op := node.op, ast.Add | ast.Mult)):
        return with_children(node, _sorted)

    def parts(part: ast.expr) -> list[ast.expr]:
        if isinstance(part, ast.BinOp) and type(part.op) is type(op):
            return parts(part.left) + parts(part.right)
        return [_sorted(part)]

    return functools.reduce(lambda a, b: ast.BinOp(a, op, b), sorted(parts(node), key=ast.unparse))
