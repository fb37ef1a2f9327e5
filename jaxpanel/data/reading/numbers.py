"""Numbers that are written as text. A column is read in the one notation that fits all its cells, or not at all."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpanel.errors import InputError, check_choice

DecimalMark = Literal[".", ","]
_SpaceMark = Literal[" ", "'"]
ThousandsMark = Literal[DecimalMark, _SpaceMark]

_CURRENCY = r"(?:[A-Z]{0,3}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč)"
_SIGN = rf" ?(?P<sign>%|{_CURRENCY}) ?"
_SPACES = "".join(get_args(_SpaceMark))
# Most columns show within so many cells that a pattern does not fit.
_FIRST_CELLS = 100


class Notation(NamedTuple):
    """What is known of how a table writes its numbers.

    decimal, thousands: the marks that the user has stated. point_is_decimal: whether 1.234 needs no such statement,
    as it does not in a frame that Python made.
    """

    decimal: str | None = None
    thousands: str | None = None
    point_is_decimal: bool = True

    def check(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, get_args(DecimalMark))
        if self.thousands is not None:
            check_choice("thousands mark", self.thousands, get_args(ThousandsMark))
            if self.thousands == self.decimal:
                raise InputError(f"decimal and thousands are both {self.decimal!r}. Give two marks, or only one.")

    def decimal_marks(self) -> list[str]:
        return [mark for mark in self.decimal or ".," if mark != self.thousands]


class AmbiguousNumbers(InputError):
    """Both a decimal point and a decimal comma fit a column, and they give other numbers."""


def read_numbers(cells: pa.Array, notation: Notation, name: str) -> np.ndarray | None:
    """Return floats, with NaN for a null; or None unless every other cell is a number. `name` is the column's."""
    floats = plain_floats(cells, notation)
    if floats is not None:
        return floats

    # A column of words need not be tidied whole to show what it is.
    first_cells = cells.slice(0, _FIRST_CELLS)
    if pc.all(looks_numeric(first_cells)).as_py() is False:
        return None
    digits, signs = _without_signs(_tidied(cells))
    has_percent = "%" in signs
    if len(signs - {""}) > 1 or (has_percent and "" in signs):
        return None

    marks = [mark for mark in notation.decimal_marks() if all_match(digits, _pattern(mark))]
    if not marks:
        return None
    if len(marks) == 2:
        _refuse_if_ambiguous(digits, notation, name)
    digits = pc.replace_substring_regex(digits, f"[{_thousands_marks(marks[0])}]", "")
    floats = _as_floats(digits, marks[0])
    return floats / 100 if has_percent else floats


def plain_floats(cells: pa.Array, notation: Notation) -> np.ndarray | None:
    """Read numbers as programs write them, quickly. Return None if these are not such, or may be ambiguous."""
    marks = notation.decimal_marks()
    has_commas = contains(cells.slice(0, _FIRST_CELLS), ",")
    decimal = "," if has_commas or marks == [","] else "."
    other = "." if decimal == "," else ","
    if decimal not in marks or (decimal == "," and contains(cells, ".")):
        return None
    try:
        _as_floats(cells.slice(0, _FIRST_CELLS), decimal)
        floats = _as_floats(cells, decimal)
    except pa.ArrowInvalid:
        return None
    is_settled = marks == [decimal] or (decimal == "." and notation.point_is_decimal)
    if not is_settled and contains(cells, decimal) and all_match(cells, _pattern(other)):
        return None
    return floats


def contains(cells: pa.Array, text: str) -> bool:
    """Whether any cell holds this text."""
    return any(pc.any(pc.match_substring(part, text)).as_py() for part in (cells.slice(0, _FIRST_CELLS), cells))


def _as_floats(digits: pa.Array, decimal: str) -> np.ndarray:
    with_points = digits if decimal == "." else pc.replace_substring(digits, ",", ".")
    return with_points.cast(pa.float64()).to_numpy(zero_copy_only=False)


def looks_numeric(cells: pa.Array) -> pa.Array:
    """Whether each cell is a number in some notation."""
    digits = pc.replace_substring_regex(_tidied(cells), _SIGN, "", max_replacements=1)
    return pc.match_substring_regex(_signed(digits), f"^(?:{_pattern('.')}|{_pattern(',')})$")


def has_amounts(cells: pa.Array) -> bool:
    """Whether any cell is a number with a percent or currency sign, as 12% and $5k are, and $0-$10 is not."""
    with_signs = cells.filter(pc.match_substring_regex(cells, _SIGN))
    return bool(pc.any(looks_numeric(pc.replace_substring_regex(with_signs, r"(\d) ?(?i:k|m|bn?)$", r"\1"))).as_py())


def has_decimal_commas(cells: pa.Array) -> bool:
    """Whether these are numbers that only a decimal comma fits."""
    by_comma = read_numbers(cells, Notation(decimal=","), "")
    by_point = read_numbers(cells, Notation(decimal="."), "")
    return by_comma is not None and by_point is None


def all_match(cells: pa.Array, pattern: str) -> bool:
    """Whether every cell that is not null matches the whole pattern."""
    for part in (cells.slice(0, _FIRST_CELLS), cells):
        if pc.all(pc.match_substring_regex(part, f"^(?:{pattern})$")).as_py() is False:
            return False
    return True


def _pattern(decimal: str) -> str:
    in_thousands = rf"[1-9]\d{{0,2}}(?:[{_thousands_marks(decimal)}]\d{{3}})+"
    if decimal == ".":
        in_thousands += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # India writes 12,34,567
    number = rf"(?:\d+|{in_thousands})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+]?(?:(?:{number})(?:[eE][-+]?\d+)?|(?i:inf|infinity))"


def _thousands_marks(decimal: str) -> str:
    return _SPACES + ("," if decimal == "." else ".")


def _tidied(cells: pa.Array) -> pa.Array:
    """Return the cells with ordinary digits, spaces, apostrophes and minus signs."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    cells = pc.utf8_normalize(cells, "NFKC")
    cells = pc.replace_substring(cells, "\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return pc.replace_substring_regex(cells, "[\N{MINUS SIGN}\N{EN DASH}]", "-")


def _without_signs(cells: pa.Array) -> tuple[pa.Array, set[str]]:
    """Return the cells without any percent or currency sign, and those signs; "" stands for a cell that has none."""
    if all_match(cells, r"[-+]?[\d.,' ]+(?:[eE][-+]?\d+)?"):
        return cells, {""}
    signs = pc.struct_field(pc.extract_regex(cells.drop_null(), _SIGN), "sign")
    digits = pc.replace_substring_regex(cells, _SIGN, "", max_replacements=1)
    return _signed(digits), set(signs.fill_null("").unique().to_pylist())


def _signed(digits: pa.Array) -> pa.Array:
    """Return the cells with a leading minus for an accountant's negative, which is written (1.5) or 1.5-."""
    return pc.replace_substring_regex(digits, r"^(?:\(([\d.,' ]+)\)|([\d.,' ]+)-)$", r"-\1\2")


def _refuse_if_ambiguous(digits: pa.Array, notation: Notation, name: str) -> None:
    marked = digits.filter(pc.match_substring_regex(digits, "," if notation.point_is_decimal else "[.,]"))
    if not len(marked):
        return
    cell = marked[0].as_py()
    mark = "," if "," in cell else "."
    raise AmbiguousNumbers(
        f"In the column {name}, {cell} could be {cell.replace(mark, '')} or {cell.replace(mark, '.')}, and no cell "
        f"shows which. For the first, read the file with thousands={mark!r} (--thousands {mark}); for the second, with "
        f"decimal={mark!r} (--decimal {mark})."
    )
