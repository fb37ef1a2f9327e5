"""What a user may state about a file, and what a frame remembers of the file that it came from."""

import codecs
from collections.abc import Iterable
from typing import Any, NamedTuple, TypedDict

import pandas as pd

from jaxpanel.data.reading.numbers import DecimalMark, Notation, ThousandsMark
from jaxpanel.errors import InputError

MissingMarks = str | float | Iterable[str | float]

_LABELS = "value_labels"
_NOTATION = "notation"


class ReadKeywords(TypedDict, total=False):
    """The keywords of `read`, for a function that passes them on."""

    sheet: str | int | None
    labels: bool
    decimal: DecimalMark | None
    thousands: ThousandsMark | None
    encoding: str | None
    missing: MissingMarks | None


class ReadOptions(NamedTuple):
    """As `read` documents them."""

    sheet: str | int | None = None
    labels: bool = False
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    missing: Any = None

    def checked(self) -> "ReadOptions":
        """Check the options, and return them with `missing` as a tuple of texts."""
        self.notation().check()
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except (LookupError, TypeError):
                raise InputError(f"Unknown encoding {self.encoding!r}. Give one such as 'cp1250'.") from None
        if self.missing is None:
            return self
        is_list = isinstance(self.missing, Iterable) and not isinstance(self.missing, str)
        marks = self.missing if is_list else [self.missing]
        return self._replace(missing=tuple(str(mark).strip() for mark in marks))

    def notation(self) -> Notation:
        return Notation(self.decimal, self.thousands, point_is_decimal=False)

    def allow_only(self, allowed: Iterable[str], file: str, kind: str) -> None:
        for name, value in self._asdict().items():
            if name not in allowed and value is not self._field_defaults[name]:
                raise InputError(f"{file} is {kind}, so {name} does not apply to it. Leave {name} out.")


def with_notation(frame: pd.DataFrame, notation: Notation) -> pd.DataFrame:
    """Record the notation in the frame, since columns that stayed text may yet be read as numbers."""
    if any(pd.api.types.is_string_dtype(dtype) for dtype in frame.dtypes):
        frame.attrs[_NOTATION] = notation._asdict()
    return frame


def has_notation(frame: pd.DataFrame) -> bool:
    return _NOTATION in frame.attrs


def notation_of(frame: pd.DataFrame) -> Notation:
    return Notation(**frame.attrs.get(_NOTATION, {}))


def set_value_labels(frame: pd.DataFrame, labels: dict[Any, dict[int, str]]) -> None:
    frame.attrs[_LABELS] = labels


def value_labels(frame: pd.DataFrame) -> dict[Any, dict[int, str]]:
    """By column, each code's label, if the frame was read with them."""
    return frame.attrs.get(_LABELS, {})


def keep_labels_only(frame: pd.DataFrame) -> None:
    """Reduce the frame's `attrs` to its notation, and the value labels of the columns that it has."""
    present = {*frame.columns, *frame.index.names}
    labels = {name: labels for name, labels in value_labels(frame).items() if name in present}
    frame.attrs = {_LABELS: labels, _NOTATION: notation_of(frame)._asdict()}
