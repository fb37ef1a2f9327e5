"""Ids that differ only in case or a final mark, such as USA and usa: they may be one unit, or two."""

import numpy as np
import pandas as pd

from jaxpanel.data.rows import Rows
from jaxpanel.errors import InputError, listing


def refuse_lookalikes(rows: Rows) -> None:
    """Refuse units or periods that are spelt almost alike, unless the rows show them to be different."""
    _refuse_among(rows.units, rows.unit, rows.period, rows)
    _refuse_among(rows.periods, rows.period, rows.unit, rows)


def _refuse_among(labels: pd.Index, codes: np.ndarray, other_codes: np.ndarray, rows: Rows) -> None:
    spellings = _loose_spellings(labels)
    if spellings is None:
        return
    alike = pd.Index(spellings).duplicated(keep=False)
    # Two labels with a row each in one period are two units. That shows nothing where a cell has many rows.
    if rows.periods.name is not None and rows.is_unique:
        concerned = rows.placed & alike[codes]
        row_spellings = spellings[codes[concerned]]
        cells = pd.MultiIndex.from_arrays([row_spellings, other_codes[concerned]])
        seen_together = np.isin(spellings, row_spellings[cells.duplicated()])
        # If most such labels are different, the column tells ids apart by case.
        if 2 * seen_together.sum() >= alike.sum():
            return
        alike &= ~seen_together
    shown = labels[alike][np.argsort(spellings[alike], kind="stable")]
    raise InputError(
        f"In {labels.name}, {listing(map(repr, shown), 4)} differ only in case or a final mark. If they are the same, "
        "spell them alike. If not, rename them or number them, as pandas.factorize does."
    )


def _loose_spellings(labels: pd.Index) -> np.ndarray | None:
    """Return a number for each label, which those share that differ only in case or a final mark; None if none do."""
    if not (pd.api.types.is_string_dtype(labels.dtype) or isinstance(labels, pd.CategoricalIndex)):
        return None
    loose = [label.lower().rstrip(".,;") if isinstance(label, str) else label for label in labels.tolist()]
    spellings, distinct = pd.factorize(pd.Series(loose, dtype=object))
    return spellings if len(distinct) < len(labels) else None
