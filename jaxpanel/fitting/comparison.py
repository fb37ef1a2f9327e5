"""Several fits side by side."""

import string
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.core.declaration import ABSORB, named_columns
from jaxpanel.core.diagnostics import FIT_STATISTICS
from jaxpanel.errors import InputError, listing, unknown, warn
from jaxpanel.fitting.origin import effects_of
from jaxpanel.fitting.result import FitResult
from jaxpanel.report.fit_table import comparison_table
from jaxpanel.report.table import Table


def compare(
    *results: FitResult | Sequence[FitResult] | Mapping[str, FitResult],
    stats: Sequence[str] = (),
    digits: int = 4,
    stars: bool = False,
) -> Table:
    """A table with one column per fit, from fits, a list of them, or a dict by heading.

    It shows their effects, R-squared and clusters; `stats` adds rows, such as "j_p_value".
    Columns that were fitted on different rows are flagged.
    """
    given: Any = results[0] if len(results) == 1 and not isinstance(results[0], FitResult) else results
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, FitResult) for fit in fits):
        raise InputError("compare takes results of jp.fit: several, a list of them, or a dict by heading.")
    headings = [str(heading) for heading in given] if isinstance(given, Mapping) else [fit.estimator for fit in fits]
    if len(set(headings)) < len(headings):
        headings = [f"({j + 1}) {heading}" for j, heading in enumerate(headings)]
    known = list(dict.fromkeys(name for fit in fits for name in fit.stats))
    for name in stats:
        if name not in known:
            raise unknown("stat", name, known)

    rows: dict[str, list[Any]] = {}
    for name in dict.fromkeys([*stats, *(name for name in FIT_STATISTICS if name in known)]):
        label = " / ".join(dict.fromkeys(fit.labels.get(name, name) for fit in fits if name in fit.stats))
        rows[f"{label} ({name})" if label in rows else label] = [fit.stats.get(name, "") for fit in fits]
    effects = [_effects(fit) for fit in fits]
    for effect in dict.fromkeys(effect for own in effects for effect in own):
        rows[f"{effect} effects"] = ["yes" if effect in own else "no" for own in effects]
    rows |= {"units": [fit.n_units for fit in fits], "rows": [fit.n_obs for fit in fits]}
    by_variance: dict[str, list[str]] = {}
    for heading, fit in zip(headings, fits, strict=True):
        by_variance.setdefault(fit.variance or "none", []).append(heading)
    kinds = [kind if len(by_variance) == 1 else f"{listing(own)}: {kind}" for kind, own in by_variance.items()]
    samples, notes = (
        [_sample(fit) for fit in fits],
        [f"They are {'; '.join(kinds)}." if len(kinds) == 1 else f"{'; '.join(kinds)}."],
    )
    if len(distinct := list(dict.fromkeys(samples))) > 1:
        rows["sample"] = [string.ascii_uppercase[distinct.index(sample) % 26] for sample in samples]
        notes.append("The columns were fitted on different rows; those with the same sample letter share theirs.")
        warn(notes[-1])
    return comparison_table(
        {heading: fit.tidy() for heading, fit in zip(headings, fits, strict=True)}, rows, notes, digits, stars
    )


def _effects(fit: FitResult) -> list[str]:
    if fit._origin is None:
        return []
    chosen = fit._origin.estimator
    removed, absorbed = effects_of(chosen), named_columns(chosen.function, chosen.options).get(ABSORB, ())
    return [*["unit"] * removed.unit, *["time"] * removed.time, *absorbed]


def _sample(fit: FitResult) -> bytes:
    """Equal for fits on the same units and periods, in whatever order."""
    used = fit.used.to_numpy()
    if fit._origin is None:
        return np.sort(pd.util.hash_pandas_object(fit.used.index[used]).to_numpy()).tobytes()
    rows = fit._origin.model.rows
    labels = pd.DataFrame({"unit": rows.units[rows.unit[used]], "period": rows.periods[rows.period[used]]})
    return np.sort(pd.util.hash_pandas_object(labels, index=False).to_numpy()).tobytes()
