"""Linear restrictions R b = r, written as text such as "x1 + x2 = 1, x3 = 0"."""

import ast
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import InputError, listing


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


def _from_text(text: str, names: Sequence[str]) -> Restrictions:
    # Terms such as lag(y, 2) are not identifiers, so each is first replaced by one.
    longest_first = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    coded = re.sub(rf"(?<![\w.])({longest_first})(?![\w(])", lambda m: f"_b{names.index(m[0])}_", text)
    rows, labels = [], []
    for equation in coded.split(","):
        label = re.sub(r"_b(\d+)_", lambda m: names[int(m[1])], equation.strip())
        left, _, right = equation.replace("==", "=").partition("=")
        try:
            tree = ast.parse(f"({left}) - ({right or 0})", mode="eval").body
            rows.append(_linear(tree, len(names)))
        except (SyntaxError, ValueError):
            raise InputError(
                f"Cannot read the restriction {label!r}. Write a linear equation such as 'a + 2*b = 1' "
                f"in the terms {listing(names)}."
            ) from None
        labels.append(label)
    table = np.array(rows)
    return Restrictions(table[:, :-1], -table[:, -1], tuple(labels))


def _linear(node: ast.expr, k: int) -> np.ndarray:
    """The k weights and the constant of a linear expression."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.eye(k + 1)[k] * value
        case ast.Name(id=name) if re.fullmatch(r"_b\d+_", name):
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
