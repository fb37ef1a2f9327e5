"""Finds the columns that effects or earlier columns reproduce: to leave out the dummies, and to name the rest."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formula.columns import Columns
from jaxpanel.data.independence import ColumnSpan
from jaxpanel.data.model import Model
from jaxpanel.data.normalisation import Reason, refuse_arbitrary_coefficients
from jaxpanel.data.sweeps import Sweep, sweep_of
from jaxpanel.errors import listing

# A column is absorbed when the time effects leave less than this share of what the unit effects do.
_LEFT = 1e-11


class RemovedEffects(NamedTuple):
    unit: bool
    time: bool


def invariant_terms(model: Model) -> tuple[str, ...]:
    """Return the regressors that are constant within every unit, up to rounding."""
    return _constant_within(model.rows.unit, model)


def period_terms(model: Model) -> tuple[str, ...]:
    """Return the regressors that are constant within every period, up to rounding."""
    return _constant_within(model.rows.period, model)


def period_dummies(model: Model) -> tuple[str, ...]:
    """Return the dummies that depend on the period alone, if they tell all periods apart, as C(year) does."""
    about = model.regressors.about
    dummies = tuple(name for name in period_terms(model) if about[name].dummy)
    periods = len(np.unique(model.rows.step[model.complete]))
    return dummies if len(dummies) >= periods - 1 else ()


def _constant_within(groups: np.ndarray, model: Model) -> tuple[str, ...]:
    # Most terms show that they vary within the first few rows.
    suspects = _constant_on(np.flatnonzero(model.complete[:1000]), groups, model, list(model.regressors))
    if not suspects:
        return ()
    return tuple(_constant_on(np.flatnonzero(model.complete), groups, model, suspects))


def _constant_on(rows: np.ndarray, groups: np.ndarray, model: Model, names: list[str]) -> list[str]:
    """Return the named regressors that, on these rows, are equal to one row of the same group."""
    group_of_row = groups[rows]
    some_row = np.zeros(group_of_row.max(initial=0) + 1, int)
    some_row[group_of_row] = rows
    twins = some_row[group_of_row]
    constant = []
    for name in names:
        values = model.regressors[name]
        theirs = values[twins]
        if (np.abs(values[rows] - theirs) <= 1e-13 * np.abs(theirs)).all():
            constant.append(name)
    return constant


def redundant_columns(model: Model, names: Sequence[str], effects: RemovedEffects) -> dict[str, Reason]:
    """Return the columns that the effects and earlier columns reproduce, in one pass over each and one product."""
    unit = model.rows.unit[model.complete] if effects.unit else None
    period = model.rows.period[model.complete] if effects.time else None
    return redundant_under(model, names, sweep_of(unit, period, model.intercept), absorbed_by(effects))


def redundant_under(model: Model, names: Sequence[str], sweep: Sweep, absorbed: Reason) -> dict[str, Reason]:
    """Return the redundant columns under any `sweep` of the complete rows. One that it wipes out is `absorbed`."""
    columns = _CompleteRows(model, names)
    span = ColumnSpan(columns, sweep, partial(made_from_the_same, model), _LEFT)
    for name in in_order_of_keeping(model, names):
        span.add(name)
    reasons = {}
    for name, partners in span.dependent.items():
        weights = tuple(span.relations[name].weights.get(partner, 0.0) for partner in partners)
        reasons[name] = collinear_with(partners)._replace(weights=weights)
    for name in span.absorbed:
        reasons[name] = absorbed if columns[name].any() else Reason("always zero")
    return {name: reasons[name] for name in names if name in reasons}


def in_order_of_keeping(model: Model, names: Sequence[str]) -> list[str]:
    """Return the names in an order such that, of collinear columns, the last is the one to leave out.

    It is the formula's, as in fixest and Stata, but for two kinds. A chosen base comes last of all. The main effects
    that `*` brought follow those that were typed, the largest first, so that C(year) keeps its dummies and `post` goes.
    """
    about = model.regressors.about
    sizes = Counter(about[name].term.key for name in names)

    def rank(name: str) -> tuple[int, int, int]:
        term = about[name].term
        bases = about[name].factors_at_base
        if len(term.factors) > 1:
            return bases, 2, 0
        if term.typed:
            return bases, 0, 0
        return bases, 1, -sizes[term.key]

    return sorted(names, key=rank)


def absorbed_by(effects: RemovedEffects) -> Reason:
    removed = " and ".join(kind for kind, present in effects._asdict().items() if present)
    return Reason(f"absorbed by the {removed} effects" if removed else "absorbed by the intercept")


def collinear_with(partners: tuple[str, ...]) -> Reason:
    return Reason(f"collinear with {listing(partners, 6)}", partners)


def made_from_the_same(model: Model, name: str, others: Sequence[str]) -> bool:
    """Whether the formula computes a column from all the variables that it computes those others from."""
    about = {**model.instruments.about, **model.regressors.about}
    variables = set(about[name].lineage.uses)
    return all(set(about[other].lineage.uses) <= variables for other in others if other in about)


class _CompleteRows(Mapping[str, np.ndarray]):
    """Some of a model's regressors on its complete rows. Each is computed when it is read, to save memory."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self._regressors = model.regressors
        self._names = names
        self._rows = slice(None) if model.complete.all() else model.complete

    def __getitem__(self, name: str) -> np.ndarray:
        return self._regressors[name][self._rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def without_redundant(model: Model, reasons: Mapping[str, Reason]) -> Model:
    """Leave out the dummies and the main effects among these. A term that was typed keeps its place if all would go."""
    about = model.regressors.about
    surviving = {column.term.key for name, column in about.items() if name not in reasons}
    gone = {
        name: reason
        for name, reason in reasons.items()
        if about[name].optional and (not about[name].term.typed or about[name].term.key in surviving)
    }
    if not gone or len(gone) == len(about):
        return model
    refuse_arbitrary_coefficients(gone, about)
    kept = sorted((name for name in about if name not in gone), key=lambda name: about[name].place)
    return replace(
        model,
        regressors=Columns({name: about[name] for name in kept}),
        endogenous=tuple(name for name in model.endogenous if name not in gone),
        omitted=model.omitted | {name: reason.text for name, reason in gone.items()},
    )


def named_for_a_refusal(reasons: Mapping[str, Reason]) -> str:
    problems = "; ".join(f"{name} is {reason.text}" for name, reason in list(reasons.items())[:5])
    if len(reasons) > 5:
        problems += f"; and {len(reasons) - 5} more"
    return f"{problems}. Drop {'it' if len(reasons) == 1 else 'those terms'} from the formula."
