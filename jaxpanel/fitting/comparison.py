"""Several fits side by side."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.core.diagnostics import FIT_STATISTICS
from jaxpanel.data.formula.text import same_term
from jaxpanel.errors import InputError, listing, unknown, warn
from jaxpanel.fitting.differences import difference_rows, effect_rows, letter
from jaxpanel.fitting.result import FitResult
from jaxpanel.report.fit_table import TermRow, comparison_table
from jaxpanel.report.table import Table

_OTHER_ROWS = "The columns were fitted on different rows; those with the same sample letter share theirs."
_NO_STANDARD_ERROR = "n/a: there is no such standard error; the fit's own summary has the details."


def compare(
    *results: FitResult | Sequence[FitResult] | Mapping[str, FitResult],
    stats: Sequence[str] = (),
    digits: int = 4,
    stars: bool = False,
    labels: Mapping[str, str] | None = None,
) -> Table:
    """A table with one column per fit. It shows their effects, R-squared and clusters, and whatever they differ in.

    Args:
        *results: Fits, a list of them, or a dict by heading.
        stats: Further rows, such as "j_p_value".
        digits: The decimals to show.
        stars: Mark p-values below 0.1, 0.05 and 0.01.
        labels: The text to show for a term, an outcome, a heading, a stat or any other row.
    """
    given: Any = results[0] if len(results) == 1 and not isinstance(results[0], FitResult) else results
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, FitResult) for fit in fits):
        raise InputError("compare takes results of jp.fit: several, a list of them, or a dict by heading.")
    wording = _Wording({} if labels is None else labels)
    names = [str(heading) for heading in given] if isinstance(given, Mapping) else [fit.estimator for fit in fits]
    headings = [wording.of(name) for name in names]
    if len(set(headings)) < len(headings):
        headings = [f"({j + 1}) {heading}" for j, heading in enumerate(headings)]
    terms = _term_rows(fits, wording)

    differences = difference_rows(fits)
    if names == [fit.estimator for fit in fits]:
        differences.pop("estimator", None)
    specification = [*differences.items(), *effect_rows(fits).items()]
    rows: list[tuple[str, Sequence[Any]]] = [*_stat_rows(fits, stats, wording)]
    rows += [(wording.of(name), [wording.of(cell) for cell in cells]) for name, cells in specification]
    rows.append((wording.of("units"), [fit.n_units for fit in fits]))
    rows.append((wording.of("rows"), [fit.n_obs for fit in fits]))

    notes = [_variance_note(fits, headings)]
    if any(fit.std_errors.isna().any() for fit in fits):
        notes.append(_NO_STANDARD_ERROR)
    samples = [_sample(fit) for fit in fits]
    distinct = list(dict.fromkeys(samples))
    if len(distinct) > 1:
        rows.append((wording.of("sample"), [letter(distinct.index(sample)) for sample in samples]))
        notes.append(_OTHER_ROWS)
        warn(_OTHER_ROWS)
    wording.warn_of_unused(fit._origin.model.outcome for fit in fits if fit._origin is not None)
    return comparison_table(headings, terms, rows, notes, digits, stars)


class _Wording:
    """The user's labels, matched whatever their spacing, and the names that they were asked for."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        if not isinstance(labels, Mapping):
            raise InputError("labels is a dict from a name to its text, such as {'log_wage': 'Log of the wage'}.")
        self._labels = labels
        self._by_key = {same_term(str(name)): str(text) for name, text in labels.items()}
        self._seen: dict[str, str] = {}

    def of(self, *spellings: str) -> str:
        """The label of any of these spellings, or else the first of them."""
        keys = {same_term(spelling): spelling for spelling in spellings}
        self._seen |= keys
        return next((self._by_key[key] for key in keys if key in self._by_key), spellings[0])

    def warn_of_unused(self, also_known: Iterable[str]) -> None:
        known = self._seen | {same_term(name): name for name in also_known}
        unused = [name for name in self._labels if same_term(str(name)) not in known]
        if unused:
            warn(f"A label is not used. {unknown('name', unused[0], filter(None, known.values()))}")


def _term_rows(fits: Sequence[FitResult], wording: _Wording) -> list[TermRow]:
    """A row for each term, under its first spelling."""
    spellings: list[list[str]] = []
    cells: list[list[Any]] = []
    row_of: dict[Hashable, int] = {}
    for j, fit in enumerate(fits):
        for estimate in fit.tidy().itertuples():
            name = str(estimate.term)
            keys = [same_term(name), _meaning(fit, name)]
            free = [row_of[key] for key in keys if key in row_of and cells[row_of[key]][j] is None]
            row = free[0] if free else len(cells)
            if not free:
                spellings.append([])
                cells.append([None] * len(fits))
            spellings[row].append(name)
            cells[row][j] = estimate
            for key in keys:
                row_of.setdefault(key, row)
    texts = [wording.of(*names) for names in spellings]
    if len(set(texts)) < len({names[0] for names in spellings}):
        raise InputError("Two terms would have the same label. Give each its own.")
    return [TermRow(text, estimates) for text, estimates in zip(texts, cells, strict=True)]


def _meaning(fit: FitResult, name: str) -> Hashable:
    if fit._origin is not None and name in fit._origin.model.regressors:
        return fit._origin.model.regressors.about[name].key
    return same_term(name)


def _stat_rows(fits: Sequence[FitResult], stats: Sequence[str], wording: _Wording) -> list[tuple[str, list[Any]]]:
    known = list(dict.fromkeys(name for fit in fits for name in fit.stats))
    for name in stats:
        if name not in known:
            raise unknown("stat", name, known)
    rows: dict[str, list[Any]] = {}
    for name in dict.fromkeys([*stats, *(name for name in FIT_STATISTICS if name in known)]):
        usual = " / ".join(dict.fromkeys(fit.labels.get(name, name) for fit in fits if name in fit.stats))
        label = wording.of(usual, name)
        if label in rows:
            label = f"{label} ({name})"
        rows[label] = [fit.stats.get(name, "") for fit in fits]
    return list(rows.items())


def _variance_note(fits: Sequence[FitResult], headings: Sequence[str]) -> str:
    by_variance: dict[str, list[str]] = {}
    for heading, fit in zip(headings, fits, strict=True):
        by_variance.setdefault(fit.variance or "none", []).append(heading)
    if len(by_variance) == 1:
        return f"They are {next(iter(by_variance))}."
    return "; ".join(f"{listing(columns)}: {variance}" for variance, columns in by_variance.items()) + "."


def _sample(fit: FitResult) -> bytes:
    """Equal for fits on the same units and periods, in whatever order."""
    used = fit.used.to_numpy()
    if fit._origin is None:
        return np.sort(pd.util.hash_pandas_object(fit.used.index[used]).to_numpy()).tobytes()
    rows = fit._origin.model.rows
    labels = pd.DataFrame({"unit": rows.units[rows.unit[used]], "period": rows.periods[rows.period[used]]})
    return np.sort(pd.util.hash_pandas_object(labels, index=False).to_numpy()).tobytes()
