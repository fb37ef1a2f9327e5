"""A change of basis among a panel's columns, and the way back from its coefficients to those of the original terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.aligned import aligned_zeros
from jaxpanel.core.algebra.combinations import Combination
from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.panel import History, Panel
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.results import Estimate, Test
from jaxpanel.effects.filters import masked

CONSTANT = "const"
# A combination takes some twenty passes over its columns, so it is computed in pieces that stay in the cache.
_CELLS_AT_A_TIME = 8192


@dataclass(frozen=True)
class Basis:
    """Columns that stand in for some terms and instruments, under the same names. Arrays are NumPy's, or traced.

    Attributes:
        replaced: Each of those names, with the combination that takes its place.
        common_trend: Whether the coefficient `const` is that of a common trend, as in first differences.
        in_history: Whether the variables behind the replaced terms are replaced in the panel's history too.
        suffixes: A term's coefficients are called by its name and one of these, as in x and x.bar.
    """

    replaced: Mapping[str, Combination] = field(default_factory=dict)
    common_trend: bool = False
    in_history: bool = False
    suffixes: tuple[str, ...] = ("",)

    @property
    def partners(self) -> set[str]:
        """The terms that enter another column, and whose coefficients therefore differ in this basis."""
        return {other for name, parts in self.replaced.items() for other in parts.weights if other != name}

    def applied_to(self, data: Panel | PseudoPanel) -> Panel | PseudoPanel:
        if not self.replaced:
            return data
        return self._panel(data) if isinstance(data, Panel) else self._pseudo_panel(data)

    def restored(self, result: Estimate | Test) -> Estimate | Test:
        """A result that was computed in this basis, in the original terms. A test is the same in both."""
        if not self.replaced or isinstance(result, Test):
            return result
        back = self._way_back(result.names or ())
        changes = {"coef": _mapped(result.coef, back)}
        if result.cov is not None:
            changes["cov"] = _mapped(_mapped(result.cov, back).T, back)
        if result.influence is not None:
            changes["influence"] = _mapped(result.influence, back)
        if result.units is not None:
            changes["units"] = result.units._replace(coef=_mapped(result.units.coef, back))
        return replace(result, **changes)

    def changes_coefficients(self, names: Sequence[str]) -> np.ndarray:
        """For each of these coefficients, whether it differs from that of the original term."""
        return (self._way_back(names) != np.eye(len(names))).any(1)

    def _way_back(self, names: Sequence[str]) -> np.ndarray:
        """The matrix that turns coefficients in this basis into the original ones."""
        place = {name: position for position, name in enumerate(names)}
        back = np.eye(len(names))
        for suffix in self.suffixes:
            for name, combination in self.replaced.items():
                if name + suffix not in place:
                    continue
                column = place[name + suffix]
                for original, weight in combination.weights.items():
                    back[place[original + suffix], column] = weight
                # Without a constant among the coefficients, effects have taken the shift.
                if CONSTANT in place and not self.common_trend:
                    back[place[CONSTANT], column] = combination.constant
        return back

    def _panel(self, panel: Panel) -> Panel:
        columns = columns_of(panel)
        # An instrument that has a term's name says that the term is exogenous, and changes with it.
        regressors = self._block(panel.regressors, panel.names, columns, panel.observed)
        outside = self._block(panel.outside, panel.instrument_names, columns, panel.observed)
        present = None if panel.observed is None else panel.observed.any(0)
        invariant = self._block(panel.unit_regressors, panel.invariant_names, columns, present)
        history = panel.history
        if self.in_history and history is not None:
            history = self._history(history, panel.names)
        return replace(panel, regressors=regressors, outside=outside, unit_regressors=invariant, history=history)

    def _block(self, block: Any, names: Sequence[str], columns: Mapping[str, Any], present: Any) -> Any:
        """The block, (k, ...), with its replaced rows. Absent cells hold zeros, as they did."""
        if not self.replaced.keys() & set(names):
            return block
        if is_traced(block):
            return jnp.stack([self._traced_row(*row, columns, present) for row in zip(names, block, strict=True)])
        changed = aligned_zeros(*block.shape)
        for name, values, target in zip(names, np.asarray(block), changed, strict=True):
            if name in self.replaced:
                _fill(target, self.replaced[name], columns)
                if present is not None:
                    target[~np.asarray(present)] = 0
            else:
                target[...] = values
        return changed

    def _traced_row(self, name: str, values: Array, columns: Mapping[str, Any], present: Array | None) -> Array:
        if name not in self.replaced:
            return values
        return masked(jnp.broadcast_to(self.replaced[name].of(columns), values.shape), present)

    def _history(self, history: History, terms: Sequence[str]) -> History:
        names = [""] * len(history.names)
        for term, (source, lag) in zip(terms, history.terms, strict=True):
            if not lag:
                names[source] = term
        columns = dict(zip(names, history.series, strict=True))
        return replace(history, series=self._block(history.series, names, columns, None))

    def _pseudo_panel(self, data: PseudoPanel) -> PseudoPanel:
        names = data.names[data.y_lags :]
        regressors = self._block(data.regressors, names, columns_of(data), data.sizes > 0)
        # Covariances within cells have the outcome first, and take no notice of a constant.
        weights = replace(self, common_trend=True)._way_back(("", *names))
        spread = _arrays_of(data.spread).einsum("ia,ij...,jb->ab...", weights, data.spread, weights)
        return replace(data, regressors=regressors, spread=spread)


def columns_of(data: Panel | PseudoPanel) -> dict[str, Any]:
    """Every term and instrument by name, as an array that broadcasts to (T, n); and a common trend as `const`."""
    if isinstance(data, PseudoPanel):
        return dict(zip(data.names[data.y_lags :], data.regressors, strict=True))
    columns: dict[str, Any] = {CONSTANT: np.arange(data.T, dtype=float)[:, None]}
    if data.outside is not None:
        columns.update(zip(data.instrument_names, data.outside, strict=True))
    columns.update(zip(data.names, data.regressors, strict=True))
    if data.unit_regressors is not None:
        columns.update(zip(data.invariant_names, data.unit_regressors, strict=True))
    return columns


def _fill(target: np.ndarray, combination: Combination, columns: Mapping[str, Any]) -> None:
    parts = {name: np.broadcast_to(columns[name], target.shape).ravel() for name in combination.weights}
    cells = target.reshape(-1)
    for start in range(0, len(cells), _CELLS_AT_A_TIME):
        piece = slice(start, start + _CELLS_AT_A_TIME)
        cells[piece] = combination.of({name: values[piece] for name, values in parts.items()})


def _mapped(values: Any, back: np.ndarray) -> Any:
    """Apply the matrix along the last axis. A NaN reaches only the entries that depend on it."""
    arrays = _arrays_of(values)
    missing = arrays.isnan(values)
    product = arrays.where(missing, 0, values) @ back.T
    return arrays.where(missing @ (back.T != 0), np.nan, product)


def _arrays_of(values: Any) -> Any:
    return jnp if is_traced(values) else np
