"""Cuts a formula's text into its sides, and turns a piece of it into Python's syntax tree."""

import ast
import itertools
import keyword
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxpanel.errors import InputError

NAME = r"[^\W\d]\w*"
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_INSTRUMENTED = re.compile(r"\[(?P<endogenous>[^\[\]~]*)~(?P<instruments>[^\[\]~]*)\]")
_INNERMOST_BRACKETS = re.compile(r"[({][^(){}]*[)}]")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
# As R and Stata bind them: a power before a sum, and a comparison before & and |.
_AS_IN_R = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}


class Parts(NamedTuple):
    """A formula as text: the outcome, all regressors, those of them that are endogenous, and outside instruments."""

    outcome: str
    regressors: str
    endogenous: list[str]
    instruments: list[str]


def split_formula(formula: str) -> Parts:
    text = formula if isinstance(formula, str) else ""
    blocks = list(_INSTRUMENTED.finditer(_outside_calls(text)))
    endogenous = [text[slice(*block.span("endogenous"))] for block in blocks]
    instruments = [text[slice(*block.span("instruments"))] for block in blocks]
    # Each [x ~ z] leaves its x among the regressors. Going backwards keeps the earlier positions right.
    for block, terms in zip(blocks[::-1], endogenous[::-1], strict=True):
        text = text[: block.start()] + terms + text[block.end() :]
    outline = _outside_calls(text)
    tilde = outline.find("~")
    outcome = text[:tilde].strip()
    regressors = text[tilde + 1 :].strip()
    if outline.count("~") != 1 or not outcome or not regressors:
        raise InputError(
            f"Cannot read the formula {formula!r}. Write it as 'y ~ x1 + x2', with instruments as '[x2 ~ z]'."
        )
    if "|" in outline.partition("~")[2]:
        raise InputError(
            "A formula takes no '|'. Effects come from the estimator and time_effects; instruments go in '[x ~ z]'."
        )
    return Parts(outcome, regressors, endogenous, instruments)


def split_outside_calls(text: str, marks: str) -> list[str]:
    """Cut at each of these characters that stands in no brackets or quotation."""
    cuts = [-1, *(j for j, character in enumerate(_outside_calls(text)) if character in marks), len(text)]
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts)]


def _outside_calls(text: str) -> str:
    """Return the text with quotations and whatever stands in round or curly brackets blanked out."""

    def blanks(match: re.Match[str]) -> str:
        return "_" * len(match[0])

    text = re.sub(_QUOTED, blanks, text)
    while _INNERMOST_BRACKETS.search(text):
        text = _INNERMOST_BRACKETS.sub(blanks, text)
    return text


def syntax_tree(text: str, as_in_r: bool = True) -> ast.expr:
    """Parse an expression. A name in backticks, or a reserved one such as `yield`, becomes a name like any other."""
    odd: list[str] = []

    def as_python(match: re.Match[str]) -> str:
        token = match[0]
        if token.startswith("`") or (keyword.iskeyword(token) and token not in _OPERATOR_WORDS):
            odd.append(token)
            return f"_odd_{len(odd) - 1}"
        return _AS_IN_R.get(token, token) if as_in_r else token

    code = re.sub(rf"{_QUOTED}|{NAME}|&&?|\|\|?|\^|!(?!=)", as_python, text)
    tree = ast.parse(f"({code}\n)", mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            stand_in = re.fullmatch(r"_odd_(\d+)", node.id)
            if stand_in:
                node.id = odd[int(stand_in[1])]
    return tree


def respaced(text: str) -> str:
    """Return a piece of code with Python's usual spaces and quotation marks."""
    try:
        return ast.unparse(syntax_tree(text, as_in_r=False))
    except SyntaxError:
        return text


def as_written(name: str, text: str) -> str:
    """Give a respaced term back the spelling of the formula, if it stands there whole."""
    if not re.search("[-+/(*^]", name):
        return name
    with_any_spacing = r"\s*".join(map(re.escape, name.replace(" ", "")))
    written = re.search(with_any_spacing, text)
    return written[0] if written else name


def same_term(name: str) -> str:
    """Return a key under which spacings of one term agree."""
    return re.sub(r"[\s`]", "", name)


def with_children(node: ast.AST, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """Return a copy of the node, with each expression directly under it changed."""

    def changed(value: object) -> object:
        if isinstance(value, list):
            return [changed(item) for item in value]
        if isinstance(value, ast.keyword):
            return with_children(value, change)
        return change(value) if isinstance(value, ast.expr) else value

    return type(node)(**{name: changed(value) for name, value in ast.iter_fields(node)})  # type: ignore[return-value]
