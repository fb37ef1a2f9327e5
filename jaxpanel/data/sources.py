"""The variables behind a model's terms, and the terms that an option names."""

import ast
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.formula.lineage import Use, at_lag, lineage_of
from jaxpanel.data.formula.text import same_term
from jaxpanel.data.model import Model
from jaxpanel.errors import InputError, unknown


class Source(NamedTuple):
    """A variable that terms are lags of. uses: the columns of the data that it reads, each with its lag."""

    name: str
    uses: tuple[Use, ...]
    values: Callable[[], np.ndarray]


def sources(model: Model, names: Sequence[str]) -> tuple[list[Source], tuple[tuple[int, int], ...]]:
    """The variables behind these columns, the outcome first, and each column's variable and lag."""
    outcome = lineage_of([model.outcome_tree])
    found = {"": Source(model.outcome, at_lag(outcome, outcome.lag)[1], lambda: model.y)}
    terms = []
    for name in names:
        column = model.regressors.about[name]
        lineage = column.lineage
        if column.whole and lineage.key == outcome.key and lineage.lag > outcome.lag:
            key, lag = "", lineage.lag - outcome.lag
        elif column.whole and lineage.lag > 0:
            key, lag = lineage.key, lineage.lag
            values = partial(
                Evaluator(model.rows).numbers, lineage.source, f"{name} is not a lag of one numeric column."
            )
            found.setdefault(key, Source(_inside_lag(name) or ast.unparse(lineage.source), lineage.uses, values))
        else:
            key, lag = lineage.key if column.whole and lineage.lag == 0 else name, 0
            found[key] = Source(
                (_inside_lag(name) if key != name else None) or name,
                at_lag(lineage, lineage.lag)[1],
                partial(model.regressors.__getitem__, name),
            )
        terms.append((list(found).index(key), lag))
    for text in model.variables:
        if not any(_mean_the_same(text, source.name, model) for source in found.values()):
            tree = Evaluator(model.rows).parse(text)
            values = partial(
                Evaluator(model.rows).numbers, tree, f"{text} is not one numeric column. Code it as numbers."
            )
            lineage = lineage_of([tree])
            found[text] = Source(text, at_lag(lineage, lineage.lag)[1], values)
    return list(found.values()), tuple(terms)


def _inside_lag(name: str) -> str | None:
    """The text inside any outer lag(...), if the term is nothing more than that."""
    found = re.fullmatch(r"lag\((.+?)(?:,\s*(?:periods\s*=\s*)?\d+)?\s*\)", name)
    depths = np.cumsum([(c == "(") - (c == ")") for c in found[1]]) if found else np.array([-1])
    if found is None or depths.min() < 0 or re.search(r"\b(lag|lead)\(", _inside_lag(found[1]) or found[1]):
        return None
    return _inside_lag(found[1]) or found[1]


def term_names(wanted: Sequence[str], model: Model, variables: bool = False) -> tuple[str, ...]:
    """The model's own spelling of each wanted term, or with `variables` of a variable behind the terms.

    The name of a term with dummies stands for them all. A column that was left out as redundant is passed over.
    """
    behind = [source.name for source in sources(model, list(model.regressors))[0]] if variables else []
    found = []
    for name in wanted:
        key, about = same_term(name), model.regressors.about
        matches = [own for own, column in about.items() if key in (same_term(own), same_term(column.term.name))]
        matches = matches or [own for own in (*behind, *model.instruments) if same_term(own) == key]
        matches = matches or [own for own in (*about, *behind) if _mean_the_same(name, own, model)][:1]
        if not matches and not any(
            key in (same_term(own), re.sub(r"\[.*?\]", "", same_term(own))) for own in model.omitted
        ):
            raise unknown("term", name, about)
        found += matches
    return tuple(dict.fromkeys(found))


def _mean_the_same(first: str, second: str, model: Model) -> bool:
    evaluator = Evaluator(model.rows)
    try:
        a, b = (lineage_of([evaluator.parse(part) for part in text.split(":")]) for text in (first, second))
    except InputError:
        return False
    return (a.key, a.lag) == (b.key, b.lag)
