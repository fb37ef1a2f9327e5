"""A category's contrasts, and the level that the user chose as its base."""

import ast
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.formula.comparisons import Operand, by_calendar
from jaxpanel.data.formula.expressions import Variable, shift_of
from jaxpanel.data.formula.variables import Category
from jaxpanel.data.rows import Rows, column
from jaxpanel.errors import InputError, listing


class Base(NamedTuple):
    """`stated`: the formula names the level. If not, it is the first of an ordered categorical's that occurs."""

    level: Any
    stated: bool


def contrasts_of(category: Category) -> Any:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    contrasts = category.contrasts
    if contrasts is None:
        return TreatmentContrasts()
    if isinstance(contrasts, type):
        return contrasts()
    if not isinstance(contrasts, Contrasts):
        return CustomContrasts(contrasts)
    if isinstance(contrasts, TreatmentContrasts):
        for code, label in (category.labels or {}).items():
            if label == contrasts.base:
                return replace(contrasts, base=code)
    return contrasts


def with_base_as_a_level(category: Category, rows: Rows) -> Category:
    """Return the category with its base spelt as its level is. A period may be named in any spelling."""
    base = getattr(contrasts_of(category), "base", None) if category.contrasts is not None else None
    if not isinstance(base, str | int) or base in category.levels:
        return category
    matches = by_calendar(ast.Eq, Operand(pd.Series(category.levels), rows), Operand(base, rows), f"The base {base!r}")
    if matches is None or matches.sum() != 1:
        return category
    return replace(category, contrasts=replace(category.contrasts, base=category.levels[matches.argmax()]))


def is_ordered(tree: ast.expr, frame: pd.DataFrame) -> bool:
    """Whether a factor is an ordered categorical of the data, inside any `C` and lags."""
    match tree:
        case Variable():
            dtype = column(frame, tree.typed).dtype
            return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)
        case ast.Call(ast.Name("C"), [inner, *_]):
            return is_ordered(inner, frame)
    shift = shift_of(tree)
    return shift is not None and is_ordered(shift[1], frame)


def base_of(name: str, tree: ast.expr, category: Category, ordered: bool, occurring: list[Any]) -> Base | None:
    """Return the chosen base, or None. One that the formula states must be among the `occurring` levels."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    contrasts = contrasts_of(category)
    if not isinstance(contrasts, TreatmentContrasts):
        return None
    names_base = contrasts.base is not TreatmentContrasts().base
    lists_levels = any(isinstance(node, ast.keyword) and node.arg == "levels" for node in ast.walk(tree))
    if not names_base and not lists_levels:
        return Base(contrasts.get_drop_field(occurring, False), stated=False) if ordered else None

    level = contrasts.get_drop_field(category.levels, False)
    if level not in occurring:
        labels = category.labels or {}
        choices = (repr(labels.get(other, _as_typed(other))) for other in occurring)
        raise InputError(
            f"The base {labels.get(level, level)!r} of {name} does not occur in the rows that are in the sample and "
            f"have every term. Choose one that does: {listing(choices)}."
        )
    return Base(level, stated=True)


def _as_typed(level: object) -> object:
    return label_text(level) if isinstance(level, pd.Timestamp | pd.Period) else level_name(level)


def level_name(level: object) -> object:
    """Return a level for a column's name. A whole number reads the same as an integer and as a float."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level
