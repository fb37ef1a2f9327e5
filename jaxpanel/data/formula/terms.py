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
    """The terms, main effects first, and whether there is an intercept."""
    if re.fullmatch(rf"\s*{NAME}(\s*\+\s*{NAME})*\s*", text):
        # The common case needs no import of formulaic, which takes longer than a fit.
        return [Term((Factor(f"`{name}`", name),)) for name in dict.fromkeys(re.findall(NAME, text))], True
    from formulaic.parser import DefaultOperatorResolver
    from formulaic.parser.algos import tokenize, tokens_to_ast

    terms = _sum(tokens_to_ast(_with_chains_joined(tokenize(text)), DefaultOperatorResolver()), _merged(_INTERCEPT))
    intercept = terms.pop(_INTERCEPT.key, None) is not None
    return sorted(terms.values(), key=lambda term: len(term.factors)), intercept


def _with_chains_joined(tokens: Iterable[Any]) -> list[Any]:
    """formulaic cuts x.rolling(3).mean() in two."""
    joined: list[Any] = []
    for token in tokens:
        if joined and joined[-1].kind is token.Kind.PYTHON and token.token.startswith("."):
            joined[-1].token += token.token
        else:
            joined.append(token)
    return joined


def _merged(*terms: Term) -> Terms:
    merged: Terms = {}
    for term in terms:
        first = merged.get(term.key, term)
        merged[term.key] = first._replace(typed=first.typed or term.typed)
    return merged


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _signed(node: Any) -> list[tuple[int, Any]]:
    """The summands of a + b - c, without a recursion as deep as the formula is long."""
    later = []
    while _symbol(node) in ("+", "-"):
        later.append((-1 if _symbol(node) == "-" else 1, node.args[-1]))
        node = node.args[0] if len(node.args) == 2 else None
    return [(1, node)] * (node is not None) + later[::-1]


def _sum(node: Any, terms: Terms) -> Terms:
    for sign, summand in _signed(node):
        if _symbol(summand) is None and _is_number(summand, "0"):
            sign, found = -sign, _merged(_INTERCEPT)
        else:
            found = _expanded(summand)
        if sign > 0:
            terms = _merged(*terms.values(), *found.values())
        elif found.keys() & {*terms, _INTERCEPT.key}:
            terms = {key: term for key, term in terms.items() if key not in found}
        else:
            name = next(iter(found.values())).name
            raise InputError(
                f"In a formula a minus removes a term, but {name} is not among those before it. For arithmetic "
                f"write I(a - {name}) or I(-{name})."
            )
    return terms


def _is_number(token: Any, pattern: str = r"[\d.]+") -> bool:
    return token.kind is token.Kind.VALUE and re.fullmatch(pattern, token.token) is not None


def _expanded(node: Any) -> Terms:
    symbol = _symbol(node)
    if symbol is None:
        return (
            _merged(*(Term((factor,)) for factor in _factors(node))) if not _is_number(node, "1") else _merged(Term(()))
        )
    if symbol in ("+", "-"):
        return _sum(node, {})
    if symbol in ("**", "^"):
        return _power(node.args[0], node.args[1], symbol)
    if symbol not in (":", "*", "/", "in"):
        raise InputError(f"A formula's terms are joined by +, -, :, * and /, not by {symbol!r}.")
    for number, other in (node.args, node.args[::-1]) if symbol == ":" else ():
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
    """2:x is twice x, under the name x."""
    first, *others = term.factors
    return term._replace(factors=(first._replace(code=f"{number} * ({first.code})"), *others))


def _brought(terms: Terms) -> list[Term]:
    return [term._replace(typed=False) for term in terms.values()]


def _crossed(left: Terms, right: Terms, repeats: bool = True) -> Terms:
    """With `repeats`, a factor that is crossed with itself stays in twice, since a number's square may be meant."""
    if len(left) * len(right) > 20 * MOST_COLUMNS:
        raise InputError(f"The formula expands to more than {MOST_COLUMNS:,} terms. Use fewer interactions.")
    products = []
    for a in left.values():
        for b in right.values():
            if repeats and (twice := [factor.name for factor in b.factors if same_term(factor.name) in a.key]):
                raise InputError(
                    f"The formula crosses {twice[0]} with itself, which would leave just {twice[0]}. For its square "
                    f"write I({twice[0]}**2)."
                )
            products.append(Term(tuple(dict.fromkeys(a.factors + b.factors)), a.typed and b.typed))
    if any(len(term.factors) > _MOST_FACTORS for term in products):
        raise InputError(f"An interaction takes at most {_MOST_FACTORS} factors. Make a column of some of them first.")
    return _merged(*products)


def _power(base: Any, exponent: Any, symbol: str) -> Terms:
    """Of a sum, its interactions up to that order. Of a single factor, the arithmetic power."""
    terms = _expanded(base)
    single = _symbol(base) is None or len(terms) == 1
    if _symbol(exponent) or not _is_number(exponent, r"[\d.]+" if single else r"[1-9]\d*"):
        raise InputError(f"Outside I(), {symbol} takes a plain positive number. For arithmetic write I(a {symbol} b).")
    if not single:
        result = terms
        for _ in range(min(int(exponent.token), len(terms)) - 1):
            result = _crossed(result, terms, repeats=False)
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
    """One factor, or one for each lag of a range such as lag(x, 1:3) or lag(x, [1, 4])."""
    text = token.token
    if token.kind is token.Kind.NAME:
        return [Factor(f"`{text}`", text)]
    if token.kind is token.Kind.VALUE:
        raise InputError(f"{text} is not a term. For arithmetic write I(...), as in I(x * 100) or I(x + 5).")
    ranges = list(_LAG_RANGE.finditer(text)) if re.search(r"\b(lag|lead|diff)\(", text) else []
    ranges = [found for found in ranges if _called(text[: found.start()]) in ("lag", "lead", "diff")]
    if not ranges:
        return [Factor(text, respaced(text))]
    lags = [int(number) for number in re.findall(r"-?\d+", ranges[0][1])]
    if len(ranges) > 1 or not lags or (":" in ranges[0][1] and not 0 <= lags[1] - lags[0] < MOST_COLUMNS):
        raise InputError(f"Cannot read the lags in {text}. A term takes one rising range, as in lag(x, 1:3).")
    start, end = ranges[0].span(1)
    codes = (
        f"{text[:start]}{lag}{text[end:]}" for lag in (range(lags[0], lags[1] + 1) if ":" in ranges[0][1] else lags)
    )
    return [Factor(code, respaced(code)) for code in codes]


def _called(start: str) -> str:
    """The function whose brackets are still open at the end of this text."""
    while (shorter := re.sub(r"\([^()]*\)", " ", start)) != start:
        start = shorter
    return (re.findall(rf"({NAME})\s*\(", start) or [""])[-1]
