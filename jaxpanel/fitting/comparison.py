"""Several fits side by side."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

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

# A row below the terms: its label, and a cell for each fit.
_Row = tuple[str, Sequence[Any]]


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
    names, fits = _names_and_fits(results)
    wording = _Wording({} if labels is None else labels)
    headings = _headings(names, wording)
    terms = _term_rows(fits, wording)
    rows = [
        *_stat_rows(fits, stats, wording),
        *_specification_rows(fits, names, wording),
        (wording.of("units"), [fit.n_units for fit in fits]),
        (wording.of("rows"), [fit.n_obs for fit in fits]),
    ]

    notes = [_variance_note(fits, headings)]
    if any(fit.std_errors.isna().any() for fit in fits):
        notes.append(_NO_STANDARD_ERROR)
    sample_letters = _sample_letters(fits)
    if len(set(sample_letters)) > 1:
        rows.append((wording.of("sample"), sample_letters))
        notes.append(_OTHER_ROWS)
        warn(_OTHER_ROWS)

    outcomes = [fit._origin.model.outcome for fit in fits if fit._origin is not None]
    wording.warn_of_unused(also_known=outcomes)
    return comparison_table(headings, terms, rows, notes, digits, stars)


def _names_and_fits(results: Sequence[Any]) -> tuple[list[str], list[FitResult]]:
    """Read the positional arguments of `compare`. A fit is named by its key in a dict, or else by its estimator."""
    is_one_collection = len(results) == 1 and not isinstance(results[0], FitResult)
    collection = results[0] if is_one_collection else results
    fits = list(collection.values() if isinstance(collection, Mapping) else collection)
    if not fits or not all(isinstance(fit, FitResult) for fit in fits):
        raise InputError("compare takes results of jp.fit: several, a list of them, or a dict by heading.")
    if isinstance(collection, Mapping):
        return [str(heading) for heading in collection], fits
    return [fit.estimator for fit in fits], fits


class _Wording:
    """The user's labels, matched whatever their spacing, and the names that have been looked up so far."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        if not isinstance(labels, Mapping):
            raise InputError("labels is a dict from a name to its text, such as {'log_wage': 'Log of the wage'}.")
        self._labels = labels
        self._by_key = {same_term(str(name)): str(text) for name, text in labels.items()}
        self._seen: dict[str, str] = {}

    def of(self, *spellings: str) -> str:
        """Return the label of any of these spellings of one name, or else the first spelling."""
        spelling_by_key = {same_term(spelling): spelling for spelling in spellings}
        self._seen |= spelling_by_key
        for key in spelling_by_key:
            if key in self._by_key:
                return self._by_key[key]
        return spellings[0]

    def warn_of_unused(self, also_known: Iterable[str]) -> None:
        """Warn of a label whose name was never looked up, and is not among `also_known`."""
        known = self._seen | {same_term(name): name for name in also_known}
        unused = [name for name in self._labels if same_term(str(name)) not in known]
        if unused:
            warn(f"A label is not used. {unknown('name', unused[0], filter(None, known.values()))}")


def _headings(names: Sequence[str], wording: _Wording) -> list[str]:
    """Return the columns' headings, numbered if any two would be alike."""
    headings = [wording.of(name) for name in names]
    if len(set(headings)) == len(headings):
        return headings
    return [f"({number}) {heading}" for number, heading in enumerate(headings, start=1)]


class _Term(NamedTuple):
    """One term across the fits: how they spell it, and each one's row of `tidy()`, or None if it lacks the term."""

    spellings: list[str]
    estimates: list[Any]


def _term_rows(fits: Sequence[FitResult], wording: _Wording) -> list[TermRow]:
    """Return a row for each term, under its label or its first spelling."""
    terms = _match_terms(fits)
    texts = [wording.of(*term.spellings) for term in terms]
    if len(set(texts)) < len({term.spellings[0] for term in terms}):
        raise InputError("Two terms would have the same label. Give each its own.")
    return [TermRow(text, term.estimates) for text, term in zip(texts, terms, strict=True)]


def _match_terms(fits: Sequence[FitResult]) -> list[_Term]:
    """Bring together the fits' terms that are spelt alike or mean the same. Two terms of one fit stay apart."""
    terms = []
    term_by_key: dict[Hashable, _Term] = {}
    for column, fit in enumerate(fits):
        for estimate in fit.tidy().itertuples():
            name = str(estimate.term)
            keys = [same_term(name), _meaning(fit, name)]
            matches = [term_by_key[key] for key in keys if key in term_by_key]
            vacant = [term for term in matches if term.estimates[column] is None]
            if vacant:
                term = vacant[0]
            else:
                term = _Term(spellings=[], estimates=[None] * len(fits))
                terms.append(term)
            term.spellings.append(name)
            term.estimates[column] = estimate
            for key in keys:
                term_by_key.setdefault(key, term)
    return terms


def _meaning(fit: FitResult, name: str) -> Hashable:
    """Return a key that is equal for terms that are the same regressor, however their formulas wrote it."""
    if fit._origin is not None and name in fit._origin.model.regressors:
        return fit._origin.model.regressors.about[name].key
    return same_term(name)


def _stat_rows(fits: Sequence[FitResult], stats: Sequence[str], wording: _Wording) -> list[_Row]:
    """Return a row for each stat that was asked for, and then for each usual one that some fit has."""
    available = list(dict.fromkeys(name for fit in fits for name in fit.stats))
    for name in stats:
        if name not in available:
            raise unknown("stat", name, available)
    usual = [name for name in FIT_STATISTICS if name in available]
    rows: dict[str, Sequence[Any]] = {}
    for name in dict.fromkeys([*stats, *usual]):
        fits_labels = dict.fromkeys(fit.labels.get(name, name) for fit in fits if name in fit.stats)
        label = wording.of(" / ".join(fits_labels), name)
        if label in rows:
            label = f"{label} ({name})"
        rows[label] = [fit.stats.get(name, "") for fit in fits]
    return list(rows.items())


def _specification_rows(fits: Sequence[FitResult], names: Sequence[str], wording: _Wording) -> list[_Row]:
    """Return rows for what the fits differ in, and for their effects. `names` are those of the columns."""
    differences = difference_rows(fits)
    if list(names) == [fit.estimator for fit in fits]:
        # The headings say it already.
        differences.pop("estimator", None)
    rows = [*differences.items(), *effect_rows(fits).items()]
    return [(wording.of(name), [wording.of(cell) for cell in cells]) for name, cells in rows]


def _variance_note(fits: Sequence[FitResult], headings: Sequence[str]) -> str:
    """Return the sentence that says which standard errors each column has."""
    headings_by_variance: dict[str, list[str]] = {}
    for heading, fit in zip(headings, fits, strict=True):
        headings_by_variance.setdefault(fit.variance or "none", []).append(heading)
    if len(headings_by_variance) == 1:
        return f"They are {next(iter(headings_by_variance))}."
    clauses = [f"{listing(columns)}: {variance}" for variance, columns in headings_by_variance.items()]
    return "; ".join(clauses) + "."


def _sample_letters(fits: Sequence[FitResult]) -> list[str]:
    """Return a letter for each fit, which is the same for fits on the same rows."""
    fingerprints = [_sample_fingerprint(fit) for fit in fits]
    distinct = list(dict.fromkeys(fingerprints))
    return [letter(distinct.index(fingerprint)) for fingerprint in fingerprints]


def _sample_fingerprint(fit: FitResult) -> bytes:
    """Return bytes that are equal for fits on the same units and periods, in whatever order."""
    used = fit.used.to_numpy()
    if fit._origin is None:
        hashes = pd.util.hash_pandas_object(fit.used.index[used])
    else:
        rows = fit._origin.model.rows
        labels = pd.DataFrame({"unit": rows.units[rows.unit[used]], "period": rows.periods[rows.period[used]]})
        hashes = pd.util.hash_pandas_object(labels, index=False)
    return np.sort(hashes.to_numpy()).tobytes()
