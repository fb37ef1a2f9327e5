"""Finds the columns that effects or earlier columns reproduce: to leave out the dummies, and to name the rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jaxpanel.data.formula.columns import Columns
from jaxpanel.data.model import Model
from jaxpanel.errors import listing, warn

# A column is redundant when less than this share of its sum of squares is left.
_LEFT = 1e-11


class Effects(NamedTuple):
    unit: bool
    time: bool


class Reason(NamedTuple):
    """What a column is, as in "absorbed by the unit effects"; and the columns that it is collinear with."""

    text: str
    partners: tuple[str, ...] = ()


def invariant_terms(model: Model) -> tuple[str, ...]:
    """The regressors that are constant within every unit, up to rounding."""
    # Most terms show that they vary within the first few rows.
    suspects = _invariant_on(model, np.flatnonzero(model.complete[:1000]), list(model.regressors))
    return tuple(_invariant_on(model, np.flatnonzero(model.complete), suspects) if suspects else ())


def _invariant_on(model: Model, chosen: np.ndarray, names: list[str]) -> list[str]:
    unit = model.rows.unit[chosen]
    some_row = np.zeros(len(model.rows.units), int)
    some_row[unit] = chosen
    twin, constant = some_row[unit], []
    for name in names:
        values = model.regressors[name]
        if (np.abs(values[chosen] - (theirs := values[twin])) <= 1e-13 * np.abs(theirs)).all():
            constant.append(name)
    return constant


def redundant_columns(model: Model, names: Sequence[str], effects: Effects) -> dict[str, Reason]:
    """In the order of the formula, as in fixest and Stata. It takes one pass over each column, and one product."""
    centre, remove_periods = _filters(model, effects)
    removed = " and ".join(["unit"] * effects.unit + ["time"] * effects.time)
    absorbed = Reason(f"absorbed by the {removed} effects" if removed else "absorbed by the intercept")
    net, found = np.empty((len(names), np.count_nonzero(model.complete))), {}
    kept: list[str] = []
    for name in names:
        values = model.regressors[name] if model.complete.all() else model.regressors[name][model.complete]
        centred = centre(values)
        own = remove_periods(centred)
        if (size := own @ own) <= max(_LEFT * (centred @ centred), 1e-24 * (values @ values)):
            found[name] = absorbed if values.any() else Reason("always zero")
        else:
            np.multiply(own, size**-0.5, out=net[len(kept)])
            kept.append(name)
    found |= _collinear(net[: len(kept)] @ net[: len(kept)].T, kept)
    return {name: found[name] for name in names if name in found}


def _collinear(products: np.ndarray, names: list[str]) -> dict[str, Reason]:
    """Cholesky's factorisation of a correlation matrix, passing over each column that the earlier ones explain."""
    factor, found = np.zeros_like(products), {}
    basis: list[int] = []
    for j, name in enumerate(names):
        rank = len(basis)
        rest = products[j:, j] - factor[j:, :rank] @ factor[j, :rank]
        if rest[0] > _LEFT:
            factor[j:, rank] = rest / np.sqrt(rest[0])
            basis.append(j)
            continue
        weights = linalg.solve_triangular(
            factor[basis, :rank], factor[j, :rank], trans="T", lower=True, check_finite=False
        )
        partners = tuple(names[basis[i]] for i in np.flatnonzero(np.abs(weights) > 1e-5))
        found[name] = Reason(f"collinear with {listing(partners, 6)}", partners)
    return found


def _filters(model: Model, effects: Effects) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
    """Two steps that together remove the effects exactly: a demeaning, and then any period effects that it leaves."""
    unit, period = model.rows.unit[model.complete], model.rows.period[model.complete]
    groups = unit if effects.unit else period if effects.time else np.zeros(len(unit), int)
    sizes = np.maximum(np.bincount(groups), 1)

    def centre(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(groups, values) / sizes)[groups] if any(effects) or model.intercept else values

    if not all(effects):
        return centre, lambda values: values
    period = (np.cumsum(np.bincount(period) > 0) - 1)[period]
    seen = sparse.csr_array((np.ones(len(unit)), (unit, period)))
    inverse = linalg.pinvh(
        np.diag(np.bincount(period)) - (seen.T @ (seen / sizes[:, None])).toarray(), atol=1e-9, rtol=1e-12
    )

    def remove_periods(centred: np.ndarray) -> np.ndarray:
        phi = inverse @ np.bincount(period, centred)
        return centred - phi[period] + (seen @ phi / sizes)[unit]

    return centre, remove_periods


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
    for name, reason in gone.items():
        if tied := [other for other in reason.partners if not about[other].optional]:
            warn(
                f"{name} was left out, being {reason.text}. The coefficient of {listing(tied)} depends on which "
                "of them is left out, and has no meaning of its own."
            )
            break
    return replace(
        model,
        regressors=Columns({name: column for name, column in about.items() if name not in gone}),
        endogenous=tuple(name for name in model.endogenous if name not in gone),
        omitted=model.omitted | {name: reason.text for name, reason in gone.items()},
    )


def named_for_a_refusal(reasons: Mapping[str, Reason]) -> str:
    problems = "; ".join(f"{name} is {reason.text}" for name, reason in list(reasons.items())[:5])
    problems += f"; and {len(reasons) - 5} more" * (len(reasons) > 5)
    return f"{problems}. Drop {'it' if len(reasons) == 1 else 'those terms'} from the formula."
