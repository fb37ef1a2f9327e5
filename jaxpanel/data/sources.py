"""The variables behind a model's terms, and the terms that an option names."""

import ast
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.formula.lineage import Lineage, Use, at_lag, lineage_of
from jaxpanel.data.formula.text import same_term
from jaxpanel.data.model import Model
from jaxpanel.errors import InputError, unknown

# The outcome's key among the sources, which no term can have.
_OUTCOME = ""


class Source(NamedTuple):
    """A variable that terms are lags of. uses: the columns of the data that it reads, each with its lag."""

    name: str
    uses: tuple[Use, ...]
    values: Callable[[], np.ndarray]


def sources(model: Model, names: Sequence[str]) -> tuple[list[Source], tuple[tuple[int, int], ...]]:
    """Return the variables behind these columns, the outcome first; and each column's variable and lag."""
    outcome = lineage_of([model.outcome_tree])
    by_key = {_OUTCOME: Source(model.outcome, _uses_of(outcome), lambda: model.y)}
    terms = []
    for name in names:
        column = model.regressors.about[name]
        lineage = column.lineage
        if column.whole and lineage.key == outcome.key and lineage.lag > outcome.lag:
            key = _OUTCOME
            lag = lineage.lag - outcome.lag
        elif column.whole and lineage.lag > 0:
            key = lineage.key
            lag = lineage.lag
            by_key.setdefault(key, _source_of_lag(name, lineage, model))
        else:
            # The column is a variable itself: a current value, a lead, or one of a term's several columns.
            key = lineage.key if column.whole and lineage.lag == 0 else name
            lag = 0
            label = name if key == name else _inside_lag(name) or name
            by_key[key] = Source(label, _uses_of(lineage), partial(model.regressors.__getitem__, name))
        terms.append((list(by_key).index(key), lag))
    for text in model.variables:
        if not any(_mean_the_same(text, source.name, model) for source in by_key.values()):
            by_key[text] = _source_of_expression(text, model)
    return list(by_key.values()), tuple(terms)


def _uses_of(lineage: Lineage) -> tuple[Use, ...]:
    """Return the columns that the term itself reads, each with its lag."""
    _, uses = at_lag(lineage, lineage.lag)
    return uses


def _source_of_lag(name: str, lineage: Lineage, model: Model) -> Source:
    values = partial(Evaluator(model.rows).numbers, lineage.source, f"{name} is not a lag of one numeric column.")
    return Source(_inside_lag(name) or ast.unparse(lineage.source), lineage.uses, values)


def _source_of_expression(text: str, model: Model) -> Source:
    tree = Evaluator(model.rows).parse(text)
    values = partial(Evaluator(model.rows).numbers, tree, f"{text} is not one numeric column. Code it as numbers.")
    return Source(text, _uses_of(lineage_of([tree])), values)


def _inside_lag(name: str) -> str | None:
    """Return the text inside the outer calls of lag, if the term is nothing more than those; else None."""
    match = re.fullmatch(r"lag\((.+?)(?:,\s*(?:periods\s*=\s*)?\d+)?\s*\)", name)
    if match is None:
        return None
    argument = match[1]
    depths = np.cumsum([(character == "(") - (character == ")") for character in argument])
    if depths.min() < 0:  # the first call ends early, as in lag(x) * log(z)
        return None
    innermost = _inside_lag(argument) or argument
    return None if re.search(r"\b(lag|lead)\(", innermost) else innermost


def term_names(wanted: Sequence[str], model: Model, variables: bool = False) -> tuple[str, ...]:
    """Return the model's own spelling of each wanted term, or with `variables` of a variable behind the terms.

    The name of a term with dummies stands for them all. A column that was left out as redundant is passed over.
    """
    variable_names = []
    if variables:
        behind, _ = sources(model, list(model.regressors))
        variable_names = [source.name for source in behind]
    names = []
    for name in wanted:
        matches = _matches(name, model, variable_names)
        if not matches and not _was_omitted(name, model):
            raise unknown("term", name, model.regressors.about)
        names += matches
    return tuple(dict.fromkeys(names))


def _matches(wanted: str, model: Model, variables: Sequence[str]) -> list[str]:
    """Return the regressors of that spelling; or else such variables and instruments; or else one of that meaning."""
    key = same_term(wanted)
    about = model.regressors.about
    regressors = [name for name, column in about.items() if key in (same_term(name), same_term(column.term.name))]
    if regressors:
        return regressors
    others = [name for name in (*variables, *model.instruments) if same_term(name) == key]
    if others:
        return others
    equivalents = [name for name in (*about, *variables) if _mean_the_same(wanted, name, model)]
    return equivalents[:1]


def _was_omitted(wanted: str, model: Model) -> bool:
    """Return whether this names a column that was left out, with or without its level in brackets."""
    key = same_term(wanted)
    omitted_keys = [same_term(name) for name in model.omitted]
    return any(key in (omitted, re.sub(r"\[.*?\]", "", omitted)) for omitted in omitted_keys)


def _mean_the_same(first: str, second: str, model: Model) -> bool:
    evaluator = Evaluator(model.rows)

    def meaning(text: str) -> tuple[str, int]:
        lineage = lineage_of([evaluator.parse(part) for part in text.split(":")])
        return lineage.key, lineage.lag

    try:
        return meaning(first) == meaning(second)
    except InputError:
        return False
