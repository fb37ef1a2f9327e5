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
    """m restrictions R b = r: the `matrix` R, (m, k), the `target` r, (m,), and a label for each."""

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
        matrix = np.atleast_2d(np.asarray(pair[0], float))
        target = np.atleast_1d(np.asarray(pair[1], float))
    except (IndexError, TypeError, ValueError):
        raise wrong from None
    if len(pair) != 2 or matrix.shape != (len(target), len(names)):
        raise wrong
    return Restrictions(matrix, target, tuple(f"restriction {j + 1}" for j in range(len(target))))


def _with_codes(text: str, names: Sequence[str]) -> str:
    """Return the text with the j-th name, however it is spaced, replaced by the code _bj_.

    Terms such as lag(y, 2) are not identifiers, so Python could not parse them as they are.
    """
    longest_first = sorted(range(len(names)), key=lambda j: -len(names[j]))
    groups = []
    for j in longest_first:
        tokens = re.findall(r"\w+|\S", names[j])
        groups.append("(" + r"\s*".join(map(re.escape, tokens)) + ")")
    pattern = r"(?<![\w.])(?:" + "|".join(groups) + r")(?![\w(\[:])"

    def code(match: re.Match[str]) -> str:
        group = match.lastindex or 1
        return f"_b{longest_first[group - 1]}_"

    return re.sub(pattern, code, text.replace("`", ""))


def _with_names(coded: str, names: Sequence[str]) -> str:
    """Return the text with its codes turned back into names. A code that is past the names becomes a question mark."""

    def name(match: re.Match[str]) -> str:
        j = int(match[1])
        return names[j] if j < len(names) else "?"

    return re.sub(r"_b(\d+)_", name, coded)


def _equations(text: str, names: Sequence[str]) -> list[list[str]]:
    """Return the sides of each equation, in codes. One without an equals sign is set to zero.

    A side that is a term with several columns, such as C(year), stands for all of them, set equal.
    """
    columns_by_term: dict[str, list[str]] = {}
    for j, name in enumerate(names):
        term = re.sub(r"\[.*?\](?=:|$)", "", name)
        if term not in names:
            columns_by_term.setdefault(term, []).append(f"_b{j}_")
    coded = _with_codes(text, [*names, *columns_by_term])
    columns_by_code = {f"_b{j}_": columns for j, columns in enumerate(columns_by_term.values(), len(names))}

    equations = []
    for equation in coded.replace("==", "=").split(","):
        sides = []
        for side in map(str.strip, equation.split("=")):
            sides += columns_by_code.get(side, [side])
        if "=" not in equation:
            sides.append("0")
        equations.append(sides)
    return equations


def read_function(text: str, names: Sequence[str]) -> Callable[[Any], Any]:
    """Return arithmetic such as "x / (1 - lag(y))" as a function of the coefficients, in the order of `names`."""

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
        tree = ast.parse(_with_codes(text, names).replace("^", "**").strip(), mode="eval").body
    except SyntaxError:
        raise wrong from None
    return functools.partial(value, tree)


def _from_text(text: str, names: Sequence[str]) -> Restrictions:
    rows = []
    labels = []
    for *lefts, right in _equations(text, names):
        for left in lefts:
            label = _with_names(f"{left} = {right}", names)
            try:
                rows.append(_linear(ast.parse(f"({left}) - ({right})", mode="eval").body, len(names)))
            except (SyntaxError, ValueError):
                raise InputError(
                    f"Cannot read the restriction {label!r}. Write a linear equation such as 'a + 2*b = 1' "
                    f"in the terms {listing(names)}. For a nonlinear one, pass a function, or use derive."
                ) from None
            labels.append(label)
    # A single equation keeps the user's own spacing as its label.
    typed = [_with_names(part.strip(), names) for part in _with_codes(text, names).split(",")]
    if len(typed) == len(labels):
        labels = typed
    table = np.array(rows)
    return Restrictions(table[:, :-1], -table[:, -1], tuple(labels))


def _linear(node: ast.expr, k: int) -> np.ndarray:
    """Return the k weights and then the constant of a linear expression, (k + 1,). Any other is a ValueError."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.eye(k + 1)[k] * value
        case ast.Name(id=name) if re.fullmatch(r"_b\d+_", name) and int(name[2:-1]) < k:
            return np.eye(k + 1)[int(name[2:-1])]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, k) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp():
            return _linear_operation(node.op, _linear(node.left, k), _linear(node.right, k))
    raise ValueError("not linear")


def _linear_operation(operation: ast.operator, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Combine two linear expressions, each given as its weights and then its constant."""
    left_is_constant = not left[:-1].any()
    right_is_constant = not right[:-1].any()
    match operation:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_constant:
            return right * left[-1]
        case ast.Mult() if right_is_constant:
            return left * right[-1]
        case ast.Div() if right_is_constant and right[-1] != 0:
            return left / right[-1]
    raise ValueError("not linear")
