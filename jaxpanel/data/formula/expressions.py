"""An expression's syntax tree, with each name resolved to a column of the data or to a function."""

import ast
import builtins
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formula.text import with_children
from jaxpanel.data.rows import column_name
from jaxpanel.errors import InputError, unknown

SHIFTS = ("lag", "lead", "diff")
_ALIASES = {"ln": "log", "factor": "C", "absolute": "abs"}
_UFUNCS = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor", "ceil", "sign")
_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _UFUNCS} | {"np": np, "exp10": lambda x: 10.0**x}
_COMPARING = {"isin": ast.In, "eq": ast.Eq, "ne": ast.NotEq, "lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE}
# These stand for themselves even where they are not called.
_NOT_COLUMNS = {"np", "contr", "Sum", "Treatment", "Helmert", "Diff", "Poly", "int", "float", "str", "bool"}
# The nodes of a dotted name such as gdp.real, which may be a column's.
_DOTTED = (ast.Attribute, ast.Name, ast.Load)


class Variable(ast.Name):
    """A column of the data. `id` is the same however it was spelt, and `typed` is that spelling."""

    typed: str


# `ast.unparse` finds its rule by the name of the class.
Variable.__name__ = "Name"


def resolved(node: ast.expr, frame: pd.DataFrame) -> ast.expr:
    """Return the tree with columns as `Variable`s, without `I`, `Q` or synonyms, and with each choice as an `if`."""

    def resolve(child: ast.expr) -> ast.expr:
        return resolved(child, frame)

    if isinstance(node, ast.Name):
        return node if node.id in _NOT_COLUMNS and node.id not in frame.columns else _variable(node.id, frame)
    if isinstance(node, ast.Attribute) and all(isinstance(part, _DOTTED) for part in ast.walk(node)):
        if column_name(frame, ast.unparse(node)) is not None:
            return _variable(ast.unparse(node), frame)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
    if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.NamedExpr):
        raise InputError("A formula takes no lambda, loop or assignment. Make that column first.")
    if not isinstance(node, ast.Call):
        return with_children(node, resolve)

    function = _function(node.func, frame)
    call = with_children(ast.Call(ast.Constant(None), node.args, node.keywords), resolve)
    assert isinstance(call, ast.Call)
    call.func = function
    return _simplified(call, frame)


def _simplified(call: ast.Call, frame: pd.DataFrame) -> ast.expr:
    """Return what a call of `I`, `Q`, `ifelse`, `where` or `mask` stands for; any other call as it is."""
    function = call.func
    name = ast.unparse(function)
    arguments = [*call.args, *(option.value for option in call.keywords)]
    if name == "I" and len(arguments) == 1:
        return arguments[0]
    if name == "Q" and len(arguments) == 1 and isinstance(arguments[0], ast.Constant):
        return _variable(str(arguments[0].value), frame)
    if name in ("np.where", "ifelse") and len(call.args) == 3:
        return ast.IfExp(*call.args)
    if isinstance(function, ast.Attribute) and function.attr in ("where", "mask") and name != "np.where" and arguments:
        condition = arguments[0]
        other = arguments[1] if len(arguments) > 1 else ast.Constant(np.nan)
        if function.attr == "where":
            return ast.IfExp(condition, function.value, other)
        return ast.IfExp(condition, other, function.value)
    return call


def _variable(name: str, frame: pd.DataFrame) -> Variable:
    typed = name.strip("`")
    label = column_name(frame, typed)
    if label is None:
        if re.fullmatch(r"(?i)([lfd]\d*|[ic])\..+", typed):
            raise InputError(
                f"There is no column {typed!r}. Stata's L.x, F.x, D.x, i.x and c.x#c.z are lag(x), lead(x), diff(x), "
                "C(x) and x:z."
            )
        raise unknown("column", typed, frame.columns)
    node = Variable(str(label) if str(label).isidentifier() else f"`{label}`", ast.Load())
    node.typed = typed
    return node


def _function(node: ast.expr, frame: pd.DataFrame) -> ast.expr:
    if isinstance(node, ast.Name):
        return ast.Name(_ALIASES.get(node.id, node.id), ast.Load())
    name = ast.unparse(node)
    if name.startswith("np."):
        short = name.removeprefix("np.")
        short = _ALIASES.get(short, short)
        if short in _UFUNCS:
            return ast.Name(short, ast.Load())
    return resolved(node, frame)


def function_name(node: ast.expr) -> str:
    """Return the name of a called function or method, without its module or object; "" if the node is no call."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name
    return ""


def shift_of(node: ast.expr) -> tuple[str, ast.expr, int] | None:
    """Return which of lag, lead or diff is called, of what, and over how many periods; None for any other node."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in SHIFTS):
        return None
    arguments = [*node.args, *(option.value for option in node.keywords if option.arg == "periods")]
    has_other_keywords = any(option.arg != "periods" for option in node.keywords)
    try:
        periods = ast.literal_eval(arguments[1]) if len(arguments) == 2 else 1
    except ValueError:
        periods = None
    if type(periods) is not int or has_other_keywords or len(arguments) not in (1, 2):
        raise InputError(f"A lag is a whole number of periods, as in lag(y, 2), not {ast.unparse(node)}.")
    return node.func.id, arguments[0], periods


def as_comparison(node: ast.expr) -> ast.Compare | None:
    """Return the comparison that x.isin(values), x.ge(a), x.between(a, b) or the like makes; else None."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return None
    owner = node.func.value
    method = node.func.attr
    arguments = [*node.args, *(option.value for option in node.keywords)]
    keywords = [option.arg for option in node.keywords]
    if isinstance(owner, ast.Name) and not isinstance(owner, Variable):
        if method != "isin" or len(node.args) != 2 or keywords:
            return None
        return ast.Compare(node.args[0], [ast.In()], [node.args[1]])  # np.isin
    if method in _COMPARING and len(arguments) == 1:
        return ast.Compare(owner, [_COMPARING[method]()], arguments)
    if method != "between":
        return None
    bounds = dict(zip(("left", "right", "inclusive"), node.args, strict=False))
    bounds |= {option.arg or "": option.value for option in node.keywords}
    inclusive = ast.literal_eval(bounds.pop("inclusive", ast.Constant("both")))
    if bounds.keys() != {"left", "right"} or inclusive not in ("both", "left", "right", "neither"):
        return None
    operators: list[ast.cmpop] = [ast.LtE() if inclusive in ("both", side) else ast.Lt() for side in ("left", "right")]
    return ast.Compare(bounds["left"], operators, [owner, bounds["right"]])


def variables_in(node: ast.expr) -> Iterator[Variable]:
    return (part for part in ast.walk(node) if isinstance(part, Variable))


def named(name: str) -> Any:
    """Return what a name that is not a column stands for."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    from formulaic.transforms import TRANSFORMS

    if name in TRANSFORMS or hasattr(builtins, name):
        return TRANSFORMS.get(name) or getattr(builtins, name)
    known = [*SHIFTS, "I", "C", "ln", "ifelse", "center", "scale", "poly", "bs", "cr", *_UFUNCS]
    raise InputError(f"{unknown('function', name, known)} NumPy's are written as np.sin(x).")
