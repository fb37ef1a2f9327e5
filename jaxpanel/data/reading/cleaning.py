"""Turns a grid of cells, from a text file or a sheet, into a frame: finds the header, missing values and numbers."""

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, counted, listing, warn

MISSING = ("", ".", "NA", "N/A", "n/a", "na", "n.a.", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "None", "<NA>", "..")
YEAR = r"(?:18|19|20|21)\d\d"
_TAIL = r"(?:[eE][-+]?\d+)?"
_WITH_POINT = rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_TAIL}|[-+]?(?i:inf|infinity)"
_WITH_COMMA = rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d*)?|,\d+){_TAIL}|[-+]?(?i:inf|infinity)"
_TRUTH = {"true": 1.0, "false": 0.0}


def table_from_cells(
    cells: pd.DataFrame, name: str, separator: str = ",", numbers: pd.DataFrame | None = None
) -> pd.DataFrame:
    """`cells` holds text only, with "" where there is nothing. `numbers` has those of them that were never text."""
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    filled = cells != ""
    cells, filled = cells[filled.any(axis=1)], filled[filled.any(axis=1)]
    if len(cells) < 2:
        raise InputError(f"{name} has no rows of data. It needs a header row and one row per unit and period.")
    # Title lines have few cells; the header is the first line that is about as full as the data.
    widths = filled.iloc[:200].sum(axis=1)
    comments = cells.iloc[:200, 0].str.startswith("# ")
    position = int(((widths >= max(min(2, widths.max()), 0.7 * widths.median())) & ~comments).argmax())
    header, body, filled = cells.iloc[position], cells.iloc[position + 1 :], filled.iloc[position + 1 :]
    if body.empty or (looks_numeric(header[header != ""]).all() and not _is_run_of_years(header[header != ""])):
        raise InputError(f"{name} needs a header row of column names, followed by rows of data. Add the names.")

    named = (header != "").to_numpy().nonzero()[0][-1] + 1
    spill = filled.iloc[:, named:].any(axis=1)
    if numbers is not None and spill.any():
        # In a sheet no cell can have slipped. An empty column sets notes apart from the table.
        edge = named + int(np.append(filled.iloc[:, named:].any().to_numpy(), False).argmin())
        if notes := int(filled.iloc[:, edge:].to_numpy().sum()):
            warn(f"{name} has {counted(notes, 'cell')} beside the table, under no heading, which were passed over.")
        named, body = edge, body[filled.iloc[:, :edge].any(axis=1)]
    elif spill.all() and not filled.iloc[:, named + 1 :].any(axis=None) and body.iloc[:, 0].is_unique:
        header, named = header.shift(fill_value=""), named + 1  # R writes row names without a heading
    elif spill.any():
        raise InputError(
            f"In {name}, {counted(int(spill.sum()), 'line')} ({listing(body.index[spill], 5)}) hold more "
            "cells than the "
            f"header's {named}. Put quotation marks around text that contains {separator!r}, or name every column."
        )
    repeated = body.iloc[:, named - 1] == header.iloc[named - 1]
    repeated &= (body[repeated] == header).all(axis=1).reindex(body.index, fill_value=False)
    if repeated.any():
        warn(f"{name} repeats its header on {counted(int(repeated.sum()), 'line')}, which were passed over.")
    body = body[~repeated]

    texts = [_without_missing(body.iloc[:, j]) for j in range(named)]
    known = [pd.Series(np.nan, body.index) if numbers is None else numbers.iloc[:, j][body.index] for j in range(named)]
    readings = [_readings(text[own.isna()]) for text, own in zip(texts, known, strict=True)]
    comma_only, point_only = ((False, True) in readings), ((True, False) in readings)
    commas = (comma_only != point_only and comma_only) or (not comma_only and not point_only and separator != ",")
    columns = []
    for text, own, reading in zip(texts, known, readings, strict=True):
        if own.isna().all() or not any(reading) or text.dropna().str.fullmatch("-?[0-9]+").all():
            columns.append(_typed(text, *reading, commas, comma_only))
        else:
            columns.append(own.fillna(pd.to_numeric(_typed(text.mask(own.notna()), *reading, commas, comma_only))))
    frame = pd.concat(columns, axis=1)
    return frame.set_axis([label or f"column_{j + 1}" for j, label in enumerate(header.iloc[:named])], axis=1)


def _is_run_of_years(header: pd.Series) -> bool:
    return len(header) > 1 and header.str.fullmatch(YEAR).all() and header.is_monotonic_increasing and header.is_unique


def looks_numeric(text: pd.Series) -> pd.Series:
    plain = _plain(text)
    return plain.str.fullmatch(_WITH_POINT) | plain.str.fullmatch(_WITH_COMMA)


def _plain(text: pd.Series) -> pd.Series:
    """With ordinary digits, spaces and minus signs; accountants write a negative as (1.5) or 1.5-."""
    if text.str.contains("[^ -~]|[-)]$").any():
        text = text.str.normalize("NFKC").str.replace("\u2212", "-")
        for negative in (r"^\(([\d.,' ]+)\)$", r"^([\d.,' ]+)-$"):
            text = text.str.replace(negative, r"-\1", regex=True)
    return text


def _without_missing(text: pd.Series) -> pd.Series:
    missing = text.isin(MISSING)
    # Among two-letter codes, NA is Namibia.
    if (text == "NA").any() and not missing.all() and text[~missing].str.fullmatch("[A-Z]{2}").all():
        missing &= text != "NA"
    return text.mask(missing)


def _readings(text: pd.Series) -> tuple[bool, bool]:
    """Whether every value is a number with a decimal point, and with a decimal comma."""
    values = _plain(text.dropna())
    return bool(values.str.fullmatch(_WITH_POINT).all()), bool(values.str.fullmatch(_WITH_COMMA).all())


def _typed(text: pd.Series, with_point: bool, with_comma: bool, commas: bool, commas_seen: bool) -> pd.Series:
    values = text.dropna()
    if not with_point and not with_comma:
        return text.str.lower().map(_TRUTH) if values.str.lower().isin(_TRUTH).all() else text
    if values.str.fullmatch("-?[0-9]+").all():
        # Codes stay text where numbers would merge them: 007 and 7, or digits past a float's precision.
        if values.str.len().gt(15).any() or (
            values.str.match(r"0\d").any() and values.nunique() > values.astype(float).nunique()
        ):
            return text
        return text.astype("int64" if len(values) == len(text) else float)
    # So do months written as 2001.1 and 2001.10.
    if values.str.fullmatch(rf"{YEAR}\.(?:[1-9]|1[0-2])").all() and values.nunique() > values.astype(float).nunique():
        return text
    if with_point and with_comma:
        # 1.234 or 1,234 alone could be either: follow the other columns, then the separator.
        with_point = not (commas and (commas_seen or values.str.contains(",").any()))
    digits = _plain(text).str.replace("[, ']" if with_point else "[. ']", "", regex=True)
    return digits.str.replace(",", ".").astype(float)
