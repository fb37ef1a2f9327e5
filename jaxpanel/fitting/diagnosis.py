"""Finds, in the long data, the terms behind a failure, so that the message can name them."""

import numpy as np

from jaxpanel.errors import listing
from jaxpanel.fitting.model import Model


def invariant_terms(model: Model) -> tuple[str, ...]:
    """The regressors that are constant within every unit, up to rounding."""
    chosen = np.flatnonzero(model.complete)
    unit, constant = model.rows.unit[chosen], []
    some_row = np.zeros(len(model.rows.units), int)
    some_row[unit] = chosen
    for name, values in model.regressors.items():
        # Most terms show that they vary within the first few rows.
        if all(np.allclose(values[chosen[:size]], values[some_row[unit[:size]]], 1e-13, 0) for size in (1000, None)):
            constant.append(name)
    return tuple(constant)


def collinear_terms(model: Model, unit_effects: bool, time_effects: bool) -> str:
    """A sentence on the terms that earlier ones and the effects reproduce; empty if there is none."""
    rows, chosen = model.rows, model.complete
    groups = [rows.unit[chosen]] * unit_effects + [rows.period[chosen]] * time_effects
    groups = groups or [np.zeros(chosen.sum(), int)] * model.intercept
    effects = " and ".join(["unit"] * unit_effects + ["time"] * time_effects)
    effects = f"the {effects} effects" if effects else "the intercept"
    names: list[str] = []
    basis: list[np.ndarray] = []
    problems = []
    for name, values in model.regressors.items():
        centred = _demean(values[chosen], groups[:1])
        net = _demean(centred, groups) if len(groups) > 1 else centred
        size = np.linalg.norm(net)
        if size <= max(1e-6 * np.linalg.norm(centred), 1e-12 * np.linalg.norm(values[chosen])):
            problems.append(f"{name} is absorbed by {effects}" if groups else f"{name} is always zero")
            continue
        weights = np.linalg.lstsq(np.array(basis).T, net / size)[0] if basis else np.zeros(0)
        if basis and np.linalg.norm(net / size - weights @ np.array(basis)) < 3e-6:
            problems.append(f"{name} is collinear with {listing(np.array(names)[np.abs(weights) > 1e-5], 6)}")
        else:
            names.append(name)
            basis.append(net / size)
    return (
        f"{'; '.join(problems[:5])}. Drop {'it' if len(problems) == 1 else 'those terms'} from the formula."
        if problems
        else ""
    )


def _demean(values: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """By alternating projections when there are two groupings."""
    for _ in range(500):
        before = values
        for codes in groups:
            values = values - (np.bincount(codes, values) / np.maximum(np.bincount(codes), 1))[codes]
        if len(groups) < 2 or np.linalg.norm(values - before) <= 1e-9 * np.linalg.norm(before):
            break
    return values
