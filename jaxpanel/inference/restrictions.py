"""Text about coefficients: linear restrictions R b = r, such as "x1 + x2 = 1, x3 = x4 = 0", and functions of them."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.core.array_types import Numbers
from jaxpanel.errors import InputError, listing

# Text, a list of texts, or a pair (R, r).
RestrictionSpec = str | Sequence[str | Numbers]

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "ln": jnp.log, "sqrt": jnp.sqrt, "abs": jnp.abs}


class Restrictions(NamedTuple):
    matrix: np.ndarray
    target: np.ndarray
    labels: tuple[str, ...]


def read_restrictions(restrictions: Any, names: Sequence[str]) -> Restrictions:
    """Read text, a list of texts, or a pair (R, r) with one column of R per name."""
    if isinstance(restrictions, str) or all(isinstance(part, str) for part in restrictions):
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        read = _from_text(text, names)
    else:
        read = _from_arrays(restrictions, names)
    if np.linalg.matrix_rank(read.matrix) < len(read.target):
        raise InputError("A restriction names no term, or follows from the others. Remove it.")
    return read


def _from_arrays(pair: Any, names: Sequence[str]) -> Restrictions:
    wrong = InputError(
        f"Restrictions are text, or a pair (R, r) where R has one column for each of {listing(names)} "
        "and r has one entry for each row of R."
    )
    try:
        matrix, target = np.atleast_2d(np.asarray(pair[0], float)), np.atleast_1d(np.asarray(pair[1], float))
    except (IndexError, TypeError, ValueError):
        raise wrong from None
    if len(pair) != 2 or matrix.shape != (len(target), len(names)):
        raise wrong
    return Restrictions(matrix, target, tuple(f"restriction {j + 1}" for j in range(len(target))))


def _coded(text: str, names: Sequence[str]) -> str:
    """Terms such as lag(y, 2) are not identifiers, so each is replaced by one, however it is spaced."""
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    spelt = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[j]))) for j in order)
    pattern = r"(?<![\w.])(?:" + "|".join(f"({name})" for name in spelt) + r")(?![\w(\[:])"
    return re.sub(pattern, lambda found: f"_b{order[(found.lastindex or 1) - 1]}_", text.replace("`", ""))


def _whole_terms(text: str, names: Sequence[str]) -> str:
    """With each term that has several columns, such as C(year), written as all of them, set equal."""
    columns: dict[str, list[str]] = {}
    for j, name in enumerate(names):
        if (term := re.sub(r"\[.*?\](?=:|$)", "", name)) not in names:
            columns.setdefault(term, []).append(f"_b{j}_")
    coded, equations = _coded(text, [*names, *columns]), []
    for equation in coded.replace("==", "=").split(","):
        sides = [side.strip() for side in equation.split("=")]
        for j, own in enumerate(columns.values(), len(names)):
            sides = [part for side in sides for part in (own if side == f"_b{j}_" else [side])]
        equations.append("=".join([*sides, "0"] if "=" not in equation else sides))
    return ",".join(equations)


def read_function(text: str, names: Sequence[str]) -> Callable[[Any], Any]:
    """Arithmetic on the coefficients, such as "x / (1 - lag(y))", as a function of them in the order of `names`."""

    def value(node: ast.expr, coef: Any) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.Name(id=name) if re.fullmatch(r"_b\d+_", name):
                return coef[int(name[2:-1])]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return value(node.operand, coef) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return _ARITHMETIC[type(node.op)](value(node.left, coef), value(node.right, coef))
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument, coef))
        raise wrong

    wrong = InputError(f"Cannot read {text!r}. Use + - * / ** and {listing(_FUNCTIONS)} on the terms {listing(names)}.")
    try:
        tree = ast.parse(_coded(text, names).replace("^", "**").strip(), mode="eval").body
    except SyntaxError:
        raise wrong from None
    return functools.partial(value, tree)


def _from_text(text: str, names: Sequence[str]) -> Restrictions:
    rows, labels = [], []
    for equation in _whole_terms(text, names).split(","):
        *lefts, right = equation.split("=")
        for left in lefts:
            label = re.sub(r"_b(\d+)_", lambda m: [*names, "?"][min(int(m[1]), len(names))], f"{left} = {right}")
            try:
                rows.append(_linear(ast.parse(f"({left}) - ({right})", mode="eval").body, len(names)))
            except (SyntaxError, ValueError):
                raise InputError(
                    f"Cannot read the restriction {label!r}. Write a linear equation such as 'a + 2*b = 1' "
                    f"in the terms {listing(names)}. For a nonlinear one, pass a function, or use derive."
                ) from None
            labels.append(label)
    # A single equation keeps the user's own spacing as its label.
    typed = [re.sub(r"_b(\d+)_", lambda m: names[int(m[1])], part.strip()) for part in _coded(text, names).split(",")]
    labels = typed if len(typed) == len(labels) else labels
    table = np.array(rows)
    return Restrictions(table[:, :-1], -table[:, -1], tuple(labels))


def _linear(node: ast.expr, k: int) -> np.ndarray:
    """The k weights and the constant of a linear expression."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.eye(k + 1)[k] * value
        case ast.Name(id=name) if re.fullmatch(r"_b\d+_", name) and int(name[2:-1]) < k:
            return np.eye(k + 1)[int(name[2:-1])]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, k) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp():
            a, b = _linear(node.left, k), _linear(node.right, k)
            if isinstance(node.op, ast.Add | ast.Sub):
                return a + b if isinstance(node.op, ast.Add) else a - b
            if isinstance(node.op, ast.Mult) and not (a[:k].any() and b[:k].any()):
                return a * b[k] if a[:k].any() else b * a[k]
            if isinstance(node.op, ast.Div) and not b[:k].any() and b[k]:
                return a / b[k]
    raise ValueError("not linear")
