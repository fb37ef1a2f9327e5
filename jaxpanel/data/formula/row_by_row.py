"""Which calls are known to give each row a value from that row alone, and so can be repeated on other rows."""

import ast
from collections.abc import Collection

import numpy as np

from jaxpanel.data.formula.expressions import function_name

# A ufunc with a signature, such as matmul, works on whole columns.
_OF_ANY_COLUMNS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc) and not value.signature}
_OF_ANY_COLUMNS |= {"exp10", "abs", "round", "around", "fix", "clip", "between", "select", "choose", "isclose", "sinc"}
_OF_ANY_COLUMNS |= {"isna", "isnull", "notna", "notnull", "fillna", "nan_to_num", "combine_first", "isposinf"}
_OF_ANY_COLUMNS |= {"add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "eq", "ne", "lt", "le", "gt", "ge"}
_OF_ANY_COLUMNS |= {"astype", "to_numpy", "copy", "array", "asarray", "float64", "float32", "int64", "int32"}
_OF_ANY_COLUMNS |= {"ones_like", "zeros_like", "full_like", "column_stack", "isneginf"}
# A second column would be a table in which these look values up.
_OF_ONE_COLUMN = {"isin", "map", "replace", "apply", "digitize", "searchsorted", "interp", "polyval", "vander"}
# With these keywords, a gap is filled according to the rows around it.
_ACROSS_ROWS = {"method", "limit"}
_ACCESSORS = {"str", "dt"}
_ATTRIBUTES = {*_ACCESSORS, "values", "real"}
_POOLING_METHODS = {"cat", "get_dummies"}


def is_row_by_row(node: ast.AST, columns: Collection[str], remembering: Collection[str]) -> bool:
    """Whether no row's value of this expression depends on another row.

    Args:
        node: An expression whose operands are plain names.
        columns: Those of the names that stand for a column.
        remembering: The functions, such as `scale`, that keep what they learnt from the fit's rows.
    """
    read = [part for part in ast.walk(node) if isinstance(part, ast.Name) and part.id in columns]
    if not read:
        return True
    match node:
        case ast.Call(function, arguments, keywords):
            name = function_name(node)
            owner = [function.value] if isinstance(function, ast.Attribute) else []
            if any(map(_is_accessor, owner)):
                known = name not in _POOLING_METHODS
            elif name in _OF_ONE_COLUMN:
                known = len(read) == 1
            else:
                known = name in _OF_ANY_COLUMNS or name in remembering
            if any(keyword.arg in _ACROSS_ROWS for keyword in keywords):
                return False
            operands = [*owner, *arguments, *keywords]
            return known and all(is_row_by_row(operand, columns, remembering) for operand in operands)
        case ast.Attribute(owner_node, attribute) if attribute not in _ATTRIBUTES and not _is_accessor(owner_node):
            return False
        case ast.Subscript(owner_node) if not _is_accessor(owner_node):
            return False
    return all(is_row_by_row(child, columns, remembering) for child in ast.iter_child_nodes(node))


def _is_accessor(node: ast.expr) -> bool:
    """Whether this is x.str or x.dt, whose members work on each value."""
    return isinstance(node, ast.Attribute) and node.attr in _ACCESSORS
