"""The rows of a comparison that say how its fits were specified: their effects, and whatever sets them apart."""

import string
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.declaration import ABSORB, PERIOD_DUMMIES, WEIGHTS, has_time_effects, named_columns, option_defaults
from jaxpanel.core.diagnostics import T_DF
from jaxpanel.data.formula.lineage import lineage_of
from jaxpanel.data.formula.text import same_term, split_outside_calls
from jaxpanel.data.selection import GIVEN_ARRAY
from jaxpanel.fitting.moments.model import MomentModel
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.result import FitResult
from jaxpanel.runtime.identity import by_value

_UNIT_EFFECTS = {"fixed": "yes", "random": "random", "none": "no", None: ""}
# The effects' rows, the constant's row and the rows of `_specification` show these options.
_SHOWN_ELSEWHERE = {"time_effects", "intercept", "distribution", ABSORB, PERIOD_DUMMIES}
_LONGEST_CELL = 40


class Fact(NamedTuple):
    """One fit's cell in a row. Cells with the same `key` mean the same. chosen: the user did not leave a default."""

    text: str
    key: Hashable
    chosen: bool = True


def effect_rows(fits: Sequence[FitResult]) -> dict[str, list[str]]:
    """A row for each kind of effects that some fit has. A cell is empty where the estimator does not declare it."""
    effects_by_fit = [_effects(fit._origin) for fit in fits]
    names: dict[frozenset[str], str] = {}
    for effects in effects_by_fit:
        for name in effects:
            names.setdefault(_group_key(name), name)
    rows = {}
    for key, name in names.items():
        cells = []
        for fit, effects in zip(fits, effects_by_fit, strict=True):
            declared = fit._origin is not None and fit._origin.estimator.needs.declared
            by_key = {_group_key(own): cell for own, cell in effects.items()}
            cells.append(by_key.get(key, "no" if declared else ""))
        if set(cells) - {"no", ""}:
            rows[f"{name} effects"] = cells
    return rows


def _effects(origin: Origin | None) -> dict[str, str]:
    if origin is None:
        return {}
    estimator = origin.estimator
    rows = origin.model.rows
    effects = {"unit": _UNIT_EFFECTS[estimator.needs.unit_effects]}
    if has_time_effects(estimator.options):
        effects["time"] = "yes"
    for name in named_columns(estimator.function, estimator.options).get(ABSORB, ()):
        codes = rows.codes_of(name)
        if codes is rows.unit:
            effects["unit"] = "yes"
        elif codes is rows.period:
            effects["time"] = "yes"
        else:
            effects[name] = "yes"
    return effects


def _group_key(name: str) -> frozenset[str]:
    return frozenset(map(same_term, split_outside_calls(name, ":")))


def difference_rows(fits: Sequence[FitResult]) -> dict[str, list[str]]:
    """A row for each part of the specification in which the fits differ."""
    facts_by_fit = [_specification(fit) for fit in fits]
    rows = {}
    for name in dict.fromkeys(name for facts in facts_by_fit for name in facts):
        facts = [own.get(name, Fact("", None, chosen=False)) for own in facts_by_fit]
        differ = len({fact.key for fact in facts}) > 1
        if differ and any(fact.chosen for fact in facts):
            rows[name] = _cells(facts)
    return rows


def _cells(facts: Sequence[Fact]) -> list[str]:
    """Different things that read alike, such as two arrays, are told apart by a letter."""
    cells = []
    for fact in facts:
        alike = list(dict.fromkeys(other.key for other in facts if other.text == fact.text))
        if len(alike) > 1:
            cells.append(f"{fact.text} ({letter(alike.index(fact.key))})")
        else:
            cells.append(fact.text)
    return cells


def letter(position: int) -> str:
    """A, B, ..., Z, AA, BB, ..."""
    rounds, place = divmod(position, len(string.ascii_uppercase))
    return string.ascii_uppercase[place] * (rounds + 1)


def _specification(fit: FitResult) -> dict[str, Fact]:
    facts = {"estimator": _fact(fit.estimator)}
    if fit._origin is not None:
        facts |= _of_formula_fit(fit._origin)
    if fit._moments is not None:
        facts |= _of_moment_fit(fit._moments)
    if fit.variance:
        facts["distribution"] = _fact("t" if T_DF in fit.stats else "normal")
    return facts


def _of_formula_fit(origin: Origin) -> dict[str, Fact]:
    model = origin.model
    selected = model.selected
    estimator = origin.estimator
    outcome = lineage_of([model.outcome_tree])
    facts = {"outcome": Fact(model.outcome, (outcome.key, outcome.lag))}
    defaults = {**option_defaults(estimator.function), **estimator.needs.fit_defaults}
    options = {name: value for name, value in {**defaults, **estimator.options}.items() if name not in _SHOWN_ELSEWHERE}
    facts |= _of_options(options, defaults)
    if selected.weights is not None and selected.weights_name == GIVEN_ARRAY:
        facts[WEIGHTS] = _fact(selected.weights)
    if model.instruments:
        about = model.instruments.about.values()
        terms = list(dict.fromkeys(column.term.name for column in about))
        facts["instruments"] = Fact(_text(terms), frozenset(column.key for column in about))
    if selected.where_name:
        facts["where"] = Fact(selected.where_name, same_term(selected.where_name))
    if origin.frequency is not None:
        facts["frequency"] = _fact(origin.frequency)
    return facts


def _of_moment_fit(model: MomentModel) -> dict[str, Fact]:
    facts = {"moments": _fact(model.name), **_of_options(model.options._asdict(), model.options._field_defaults)}
    if model.sample.weights is not None:
        facts[WEIGHTS] = Fact("yes", by_value(model.sample.weights))
    if model.sample.instruments:
        count = sum(matrix.shape[1] for matrix in model.sample.instruments)
        facts["instruments"] = Fact(str(count), by_value(list(model.sample.instruments)))
    return facts


def _of_options(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Fact]:
    facts = {}
    for name, value in options.items():
        fact = _fact(value)
        is_default = name in defaults and fact.key == _fact(defaults[name]).key
        facts[name] = fact._replace(chosen=not is_default)
    return facts


def _fact(value: Any) -> Fact:
    text = _text(value)
    if not text:
        return Fact("", None)
    return Fact(text, by_value(value) or repr(value))


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, str):
        return value
    if isinstance(value, tuple | list):
        text = ", ".join(map(_text, value))
    elif isinstance(value, pd.Series | pd.DataFrame) or getattr(value, "ndim", 0) > 0:
        text = "array"
    else:
        text = getattr(value, "__name__", str(value))
    if len(text) > _LONGEST_CELL:
        return text[:_LONGEST_CELL] + "..."
    return text
