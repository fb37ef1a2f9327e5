"""The text that stands for a name or a value in a study's tables and plots."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.errors import InputError, unknown, warn


def label(value: Any) -> str:
    """Return a value as it is printed. A missing one is blank."""
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)


def labels(values: pd.Series) -> pd.Series:
    """Return each value's label, with all its digits if fewer would not tell it from another."""
    distinct = values.dropna().unique()
    are_told_apart = len(set(map(label, distinct))) == len(distinct)
    write = label if are_told_apart else str
    return values.map(write, na_action="ignore").astype(object).fillna("")


class Wording(NamedTuple):
    """The user's text for names and values. Call it with one, as printed, to get what to show.

    Attributes:
        labels: The text, by name or value.
        math: Whether what stands between dollar signs in that text is mathematics.
        elsewhere: What else the study has that a label may name, so that one dict serves all its tables and plots.
    """

    labels: Mapping[Any, str] = MappingProxyType({})
    math: bool = False
    elsewhere: Sequence[str] = ()

    def __call__(self, printed: str) -> str:
        for name, text in self.labels.items():
            if label(name) == printed:
                return str(text)
        return printed

    @property
    def mathematics(self) -> list[str]:
        """The pieces to typeset, with their dollar signs."""
        if not self.math:
            return []
        return [piece for text in self.labels.values() for piece in re.findall(r"\$[^$]+\$", str(text))]

    def check(self, frame: pd.DataFrame, columns: Sequence[str]) -> None:
        """Warn of a label that names nothing, and refuse labels that would confuse two values of a column."""
        if not isinstance(self.labels, Mapping):
            raise InputError("labels is a dict from a name or a value to its text, such as {'fe': 'Fixed effects'}.")
        if not self.labels:
            return
        values_by_column = {column: list(dict.fromkeys(labels(frame[column]))) for column in columns}
        all_values = [value for values in values_by_column.values() for value in values]
        known = dict.fromkeys(name for name in [*columns, *all_values, *self.elsewhere] if name)
        unused = [name for name in self.labels if label(name) not in known]
        if unused:
            warn(f"A label is not used. {unknown('name', unused[0], known)}")
        for column, values in values_by_column.items():
            if len({self(value) for value in values}) < len(values):
                raise InputError(f"Two values of {column} would have the same label. Give each its own.")
        if self.math and any(str(text).count("$") % 2 for text in self.labels.values()):
            raise InputError("With math=True, the dollar signs of a label must come in pairs.")
