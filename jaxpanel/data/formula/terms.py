"""The right side of a formula as terms: what `+`, `-`, `:`, `*`, `/` and powers make of its factors."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxpanel.data.formula.text import NAME, respaced, same_term
from jaxpanel.errors import InputError

MOST_COLUMNS = 5000
_MOST_FACTORS = 10
_LAG_RANGE = re.compile(r",\s*(?:periods\s*=\s*)?(-?\d+\s*:\s*-?\d+|\[[-\d\s,]+\])\s*\)")


class Factor(NamedTuple):
    """An expression, and what the columns made from it are called."""

    code: str
    name: str


class Term(NamedTuple):
    """A product of factors. `typed` is false for a main effect that only `*`, `/` or a power brought in.

    nested: it comes from `/`.
    """

    factors: tuple[Factor, ...]
    typed: bool = True
    nested: bool = False

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def key(self) -> frozenset[str]:
        return frozenset(same_term(factor.name) for factor in self.factors)


Terms = dict[frozenset[str], Term]
_INTERCEPT = Term(())


def read_terms(text: str) -> tuple[list[Term], bool]:
    """Return the terms, main effects first, and whether there is an intercept."""
    if re.fullmatch(rf"\s*{NAME}(\s*\+\s*{NAME})*\s*", text):
        # The common case needs no import of formulaic, which takes longer than a fit.
        return [Term((Factor(f"`{name}`", name),)) for name in dict.fromkeys(re.findall(NAME, text))], True
    from formulaic.parser import DefaultOperatorResolver
    from formulaic.parser.algos import tokenize, tokens_to_ast

    tree = tokens_to_ast(_with_chains_joined(tokenize(text)), DefaultOperatorResolver())
    terms = _sum(tree, _merged(_INTERCEPT))
    intercept = terms.pop(_INTERCEPT.key, None) is not None
    return sorted(terms.values(), key=lambda term: len(term.factors)), intercept


def _with_chains_joined(tokens: Iterable[Any]) -> list[Any]:
    """Return the tokens with each chain of methods as one. formulaic cuts x.rolling(3).mean() in two."""
    joined: list[Any] = []
    for token in tokens:
        if joined and joined[-1].kind is token.Kind.PYTHON and token.token.startswith("."):
            joined[-1].token += token.token
        else:
            joined.append(token)
    return joined


def _merged(*terms: Term) -> Terms:
    """Return the terms by key. A repeated one keeps its first spelling, and is typed if any of its copies is."""
    merged: Terms = {}
    for term in terms:
        first = merged.get(term.key, term)
        merged[term.key] = first._replace(typed=first.typed or term.typed)
    return merged


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _signed(node: Any) -> list[tuple[int, Any]]:
    """Return the summands of a + b - c with their signs, without a recursion as deep as the formula is long."""
    from_the_right = []
    while _symbol(node) in ("+", "-"):
        sign = -1 if _symbol(node) == "-" else 1
        from_the_right.append((sign, node.args[-1]))
        node = node.args[0] if len(node.args) == 2 else None
    if node is not None:
        from_the_right.append((1, node))
    return from_the_right[::-1]


def _sum(node: Any, terms: Terms) -> Terms:
    """Return `terms` with each of the node's summands added or removed."""
    for sign, summand in _signed(node):
        if _symbol(summand) is None and _is_number(summand, "0"):  # + 0 means - 1
            sign = -sign
            summand_terms = _merged(_INTERCEPT)
        else:
            summand_terms = _expanded(summand)
        if sign > 0:
            terms = _merged(*terms.values(), *summand_terms.values())
        elif summand_terms.keys() & {*terms, _INTERCEPT.key}:
            terms = {key: term for key, term in terms.items() if key not in summand_terms}
        else:
            name = next(iter(summand_terms.values())).name
            raise InputError(
                f"In a formula a minus removes a term, but {name} is not among those before it. For arithmetic "
                f"write I(a - {name}) or I(-{name})."
            )
    return terms


def _is_number(token: Any, pattern: str = r"[\d.]+") -> bool:
    return token.kind is token.Kind.VALUE and re.fullmatch(pattern, token.token) is not None


def _expanded(node: Any) -> Terms:
    """Return the terms that a node of formulaic's tree stands for."""
    symbol = _symbol(node)
    if symbol is None:
        if _is_number(node, "1"):
            return _merged(_INTERCEPT)
        return _merged(*(Term((factor,)) for factor in _factors(node)))
    if symbol in ("+", "-"):
        return _sum(node, {})
    if symbol in ("**", "^"):
        return _power(node.args[0], node.args[1], symbol)
    if symbol not in (":", "*", "/", "in"):
        raise InputError(f"A formula's terms are joined by +, -, :, * and /, not by {symbol!r}.")
    if symbol == ":":
        for number, other in (node.args, node.args[::-1]):
            if _symbol(number) is None and _is_number(number) and not _is_number(number, "1"):
                return _merged(*(_scaled(term, number.token) for term in _expanded(other).values()))
    left, right = map(_expanded, node.args[::-1] if symbol == "in" else node.args)
    if symbol == ":":
        return _crossed(left, right)
    if symbol == "*":
        return _merged(*_brought(left), *_brought(right), *_crossed(left, right).values())
    whole = Term(tuple(dict.fromkeys(factor for term in left.values() for factor in term.factors)))
    nested = (term._replace(nested=symbol == "/") for term in _crossed(_merged(whole), right).values())
    return _merged(*_brought(left), *nested)


def _scaled(term: Term, number: str) -> Term:
    """Return the term times a number, under its old name, as 2:x means."""
    first, *others = term.factors
    return term._replace(factors=(first._replace(code=f"{number} * ({first.code})"), *others))


def _brought(terms: Terms) -> list[Term]:
    """Return the terms, marked as main effects that an operator brought in."""
    return [term._replace(typed=False) for term in terms.values()]


def _crossed(left: Terms, right: Terms, refuse_repeats: bool = True) -> Terms:
    """Return each left term times each right one. A factor crossed with itself is refused, or else counted once."""
    if len(left) * len(right) > 20 * MOST_COLUMNS:
        raise InputError(f"The formula expands to more than {MOST_COLUMNS:,} terms. Use fewer interactions.")
    products = []
    for a in left.values():
        for b in right.values():
            if refuse_repeats:
                _refuse_a_shared_factor(a, b)
            products.append(Term(tuple(dict.fromkeys(a.factors + b.factors)), a.typed and b.typed))
    if any(len(term.factors) > _MOST_FACTORS for term in products):
        raise InputError(f"An interaction takes at most {_MOST_FACTORS} factors. Make a column of some of them first.")
    return _merged(*products)


def _refuse_a_shared_factor(left: Term, right: Term) -> None:
    for factor in right.factors:
        if same_term(factor.name) in left.key:
            raise InputError(
                f"The formula crosses {factor.name} with itself, which would leave just {factor.name}. For its square "
                f"write I({factor.name}**2)."
            )


def _power(base: Any, exponent: Any, symbol: str) -> Terms:
    """Return a sum's interactions up to the order of the exponent, or a single factor's arithmetic power."""
    terms = _expanded(base)
    single = _symbol(base) is None or len(terms) == 1
    if _symbol(exponent) or not _is_number(exponent, r"[\d.]+" if single else r"[1-9]\d*"):
        raise InputError(f"Outside I(), {symbol} takes a plain positive number. For arithmetic write I(a {symbol} b).")
    if not single:
        result = terms
        for _ in range(min(int(exponent.token), len(terms)) - 1):
            result = _crossed(result, terms, refuse_repeats=False)
        return {key: term._replace(typed=len(key) > 1) for key, term in result.items()}
    if any(len(term.factors) != 1 for term in terms.values()):
        raise InputError(f"For a power of a product write I((a * b){symbol}{exponent.token}).")
    powers = (
        Factor(f"({factor.code}) ** {exponent.token}", f"{factor.name}{symbol}{exponent.token}")
        for term in terms.values()
        for factor in term.factors
    )
    return _merged(*(Term((factor,)) for factor in powers))


def _factors(token: Any) -> list[Factor]:
    """Return one factor, or one for each lag of a range such as lag(x, 1:3) or lag(x, [1, 4])."""
    text = token.token
    if token.kind is token.Kind.NAME:
        return [Factor(f"`{text}`", text)]
    if token.kind is token.Kind.VALUE:
        raise InputError(f"{text} is not a term. For arithmetic write I(...), as in I(x * 100) or I(x + 5).")
    ranges = _lag_ranges(text)
    if not ranges:
        return [Factor(text, respaced(text))]
    lags = _lags_in(ranges[0][1])
    if len(ranges) > 1 or not lags:
        raise InputError(f"Cannot read the lags in {text}. A term takes one rising range, as in lag(x, 1:3).")
    start, end = ranges[0].span(1)
    codes = [f"{text[:start]}{lag}{text[end:]}" for lag in lags]
    return [Factor(code, respaced(code)) for code in codes]


def _lag_ranges(text: str) -> list[re.Match[str]]:
    """Return the ranges and lists of periods that calls of lag, lead or diff have in this text."""
    if not re.search(r"\b(lag|lead|diff)\(", text):
        return []
    return [match for match in _LAG_RANGE.finditer(text) if _called(text[: match.start()]) in ("lag", "lead", "diff")]


def _lags_in(periods: str) -> list[int]:
    """Return the lags in "1:3" or "[1, 4]"; none for a range that falls or is too long."""
    numbers = [int(number) for number in re.findall(r"-?\d+", periods)]
    if ":" not in periods:
        return numbers
    first, last = numbers
    return list(range(first, last + 1)) if last - first < MOST_COLUMNS else []


def _called(start: str) -> str:
    """Return the function whose brackets are still open at the end of this text, or "" if there is none."""
    closed_brackets = re.compile(r"\([^()]*\)")
    while closed_brackets.search(start):
        start = closed_brackets.sub(" ", start)
    open_calls = re.findall(rf"({NAME})\s*\(", start)
    return open_calls[-1] if open_calls else ""
