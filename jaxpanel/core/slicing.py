"""Some of a panel's units or periods, with all that goes by them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.core import extras
from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.traces.marks import meaningless_where
from jaxpanel.errors import InputError

if TYPE_CHECKING:
    from jaxpanel.core.panel import Panel


def sliced(panel: "Panel", index: Any) -> "Panel":
    """Return `panel[units]` or `panel[units, periods]`."""
    if isinstance(index, tuple) and len(index) != 2:
        raise InputError("A panel has two axes, units and periods, as in panel[:50, 2:].")
    units, periods = index if isinstance(index, tuple) else (index, slice(None))
    panel = _of_periods(panel, _window(periods, panel.T))
    if isinstance(units, slice) and units == slice(None):
        return panel
    if not is_traced(units):
        return units_taken(panel, _known_places(units, panel.n))
    if units.ndim != 1 or units.dtype.kind not in "iu":
        raise InputError(
            "Units that depend on the data must be given by their places, as a vector of whole numbers, since shapes "
            "cannot depend on the data. To leave out units by a condition, use a mask or weights."
        )
    places = jnp.where(units < 0, units + panel.n, units)
    is_outside = ((places < 0) | (places >= panel.n)).any()
    rule = f"A unit's place must lie below the panel's n, {panel.n}"
    return units_taken(panel, jnp.clip(meaningless_where(is_outside, places, rule), 0, panel.n - 1))


def units_taken(data: Any, places: Any) -> Any:
    """Return the units at these places, which must be in range, of a panel or of other data with their units last."""

    def take(array: Any, axis: int) -> Any:
        # NumPy keeps float64 where JAX would round it.
        arrays = np if isinstance(array, np.ndarray) and isinstance(places, np.ndarray) else jnp
        return arrays.take(array, places, axis, mode="clip")

    if getattr(data, "extras", None) is None:
        return jax.tree.map(lambda array: take(array, -1), data)
    taken = extras.of_units(data.extras, data.extras_by, lambda leaf: take(leaf, 0), data.n, _lengths_of_time(data))
    return replace(units_taken(replace(data, extras=None), places), extras=taken)


def _known_places(units: Any, n: int) -> np.ndarray:
    try:
        places = np.arange(n)[units if isinstance(units, slice) else np.asarray(units)]
    except IndexError as error:
        raise InputError(f"The panel has {n} units, which this index does not fit: {error}.") from None
    if places.ndim != 1 or not len(places):
        raise InputError("A panel's slice needs a list of one unit or more. For unit 3 alone, write panel[[3]].")
    return places


def _window(periods: Any, T: int) -> slice:
    chosen = range(T)[periods] if isinstance(periods, slice) else range(0)
    if not chosen or chosen.step != 1:
        raise InputError(
            f"Choose periods by a slice without a step, such as panel[:, 2:], that holds some of the {T}. Lags and "
            "trends rely on their spacing. To leave out others, use a mask."
        )
    return slice(chosen.start, chosen.stop)


def _of_periods(panel: "Panel", window: slice) -> "Panel":
    if window.stop - window.start == panel.T:
        return panel

    def cut(array: Any) -> Any:
        """A column by unit has one row."""
        return array if array is None or array.shape[-2] == 1 else array[..., window, :]

    history = panel.history
    if history is not None:
        # It keeps as many periods before the first as it had.
        presample = history.series.shape[-2] - panel.T
        history = jax.tree.map(lambda array: array[..., window.start : presample + window.stop, :], history)
    return replace(
        panel,
        outcome=cut(panel.outcome),
        regressors=cut(panel.regressors),
        outside=cut(panel.outside),
        observed=cut(panel.observed),
        history=history,
        columns=jax.tree.map(cut, panel.columns),
        extras=extras.of_periods(panel.extras, panel.extras_by, window, _lengths_of_time(panel)),
    )


def _lengths_of_time(panel: "Panel") -> set[int]:
    """With and without the periods that lags used up."""
    return {panel.T} if panel.history is None else {panel.T, panel.history.series.shape[-2]}
