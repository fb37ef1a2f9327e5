"""Turns a kernel's arrays into a `FitResult`, with labels, counts and notes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.core.diagnostics import Diagnostic, Label, plain_stats, split_labels, summary_lines, worded
from jaxpanel.core.results import Estimate, Test, labels_of
from jaxpanel.data.model import NO_EQUATION, NO_LAG
from jaxpanel.data.rows import Rows
from jaxpanel.data.selection import OUTSIDE
from jaxpanel.errors import counted, listing, warn
from jaxpanel.fitting.result import COUNT_LABELS, FitResult


def make_result(
    estimator: str,
    formula: str,
    result: Estimate | Test,
    rows: Rows,
    used: np.ndarray,
    dropped: Mapping[str, int],
    diagnostics: Mapping[str, Diagnostic],
) -> FitResult:
    """Label a kernel's result and further `diagnostics`, and say what was left out of it."""
    dropped = {reason: count for reason, count in dropped.items() if count}
    counts = _sample_counts(rows, used, dropped)
    stats, labels = _stats_and_labels(result, {**diagnostics, **counts})

    notes = [note for note in (*getattr(result, "notes", ()), rows.calendar.note) if note]
    if isinstance(result, Estimate) and result.interval is not None:
        limits = zip(result.names or (), *result.interval, strict=True)
        intervals = [f"{term} [{low:.4g}, {high:.4g}]" for term, low, high in limits]
        notes.append(f"The estimator's own intervals: {listing(intervals, 50)}.")
    if dropped:
        note = _note_on_dropped(dropped, counts["units_dropped"])
        notes.append(note)
        if _is_unexpected_loss(dropped, counts["units_dropped"]):
            warn(note)
    unavailable = [line.label for line in summary_lines(stats, labels) if line.value is None]
    if unavailable:
        notes.append(f"Unavailable on these data: {', '.join(unavailable)}.")

    params, cov = _params_and_cov(result)
    return FitResult(
        estimator=estimator,
        formula=formula,
        params=params,
        cov=cov,
        stats=stats,
        used=pd.Series(used, rows.frame.index, name="used"),
        dropped=dropped,
        notes=tuple(notes),
        labels=labels,
        variance=_variance_label(result, counts["n_units"]),
    )


def with_notes(result: FitResult, *notes: str) -> FitResult:
    return replace(result, notes=(*result.notes, *notes))


def with_cautions(result: FitResult, cautions: Mapping[str, Any]) -> FitResult:
    """Warn of each caution whose flag is true, and return the result with those among its notes."""
    raised = [worded(sentence, result.stats) for sentence, flag in cautions.items() if flag]
    for caution in raised:
        warn(caution)
    return with_notes(result, *raised)


def _sample_counts(rows: Rows, used: np.ndarray, dropped: Mapping[str, int]) -> dict[str, int]:
    unit_of_used_rows = rows.unit if used.all() else rows.unit[used]
    n_units = int(np.count_nonzero(np.bincount(unit_of_used_rows)))
    return {
        "n_units": n_units,
        "n_obs": int(used.sum()),
        "units_dropped": len(rows.units) - n_units,
        "rows_dropped": sum(dropped.values()),
    }


def _stats_and_labels(result: Estimate | Test, further: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the result's diagnostics and the `further` ones as plain values, and what a summary calls them."""
    if isinstance(result, Test):
        reported = {
            "statistic": Diagnostic(result.label or "Statistic", result.statistic),
            "p_value": Diagnostic("p-value", result.p_value),
            **result.stats,
        }
    else:
        reported = {**result.stats, **result.fit_stats}
    figures, attached_labels = split_labels({**reported, **further})
    count_labels = {name: Label(text) for name, text in COUNT_LABELS.items()}
    labels = attached_labels | labels_of(result) | count_labels
    stats = plain_stats(figures, labels)
    return stats, {name: label.text for name, label in labels.items() if name in figures}


def _note_on_dropped(dropped: Mapping[str, int], units_dropped: int) -> str:
    amount = counted(sum(dropped.values()), "row")
    if units_dropped:
        amount += f" and {counted(units_dropped, 'whole unit')}"
    reasons = "; ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
    return f"Dropped {amount}: {reasons}."


def _is_unexpected_loss(dropped: Mapping[str, int], units_dropped: int) -> bool:
    """Return whether more was dropped than `where` asks for, and than the first rows that lags always cost."""
    if units_dropped and OUTSIDE not in dropped:
        return True
    return any(reason not in (NO_LAG, NO_EQUATION, OUTSIDE) for reason in dropped)


def _params_and_cov(result: Estimate | Test) -> tuple[pd.Series, pd.DataFrame]:
    """Return the coefficients and their covariance by term. Both are empty for a test."""
    if isinstance(result, Test):
        terms = pd.Index([], dtype=str)
        return pd.Series((), terms, float, "estimate"), pd.DataFrame(np.nan, terms, terms)
    terms = pd.Index(list(result.names or ()), dtype=str)
    cov = np.nan if result.cov is None else result.cov
    return pd.Series(result.coef, terms, float, "estimate"), pd.DataFrame(cov, terms, terms)


def _variance_label(result: Estimate | Test, n_units: int) -> str:
    if isinstance(result, Test) or result.cov is None:
        return ""
    if result.variance:
        return result.variance
    if result.clustered:
        return f"clustered by unit ({n_units:,} clusters)"
    return "the estimator's own"
