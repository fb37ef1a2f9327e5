"""The panel that every estimator takes: (n, T, k) to its user, units last inside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpanel.core.columns import Column, column_of, columns_from
from jaxpanel.core.extras import Declaration, GoesBy, of_periods, read_declaration
from jaxpanel.core.precision import Float64Data, keeping_float64, warn_if_rounded
from jaxpanel.core.results import as_names
from jaxpanel.core.slicing import sliced
from jaxpanel.errors import InputError, check_count, listing, unknown, warn

Columns = ArrayLike | Mapping[str, ArrayLike]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """The variables behind a panel's terms over all P periods, the ones that lags used up included.

    series: (v, P, n), the outcome first. known: the same shape, or None if nothing is missing.
    terms: for each regressor, its variable's position and its lag.
    made_of: for each variable of a formula, the columns of the data that it reads, each with its lag or None.
    """

    series: Array
    known: Array | None
    names: tuple[str, ...] = field(metadata=_STATIC)
    terms: tuple[tuple[int, int], ...] = field(metadata=_STATIC)
    made_of: tuple[tuple[tuple[str, int | None], ...], ...] = field(default=(), metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Panel:
    """n units over T equally spaced periods. Build one with `Panel.from_arrays`.

    Read `y` (n, T), `x` (n, T, k), `invariant` (n, m), `instruments` (n, T, q), `mask` (n, T), `names`
    and `extras`. Cells outside the mask hold zeros; a balanced panel has no mask.
    The other fields are the same arrays with their axes reversed, as the built-in kernels read them.
    """

    outcome: Array
    regressors: Array
    unit_regressors: Array | None
    outside: Array | None
    observed: Array | None
    history: History | None
    extras: Any
    names: tuple[str, ...] = field(metadata=_STATIC)
    invariant_names: tuple[str, ...] = field(metadata=_STATIC)
    instrument_names: tuple[str, ...] = field(metadata=_STATIC)
    columns: dict[str, Column] | None = None
    extras_by: Declaration = field(default=None, metadata=_STATIC)

    # Python would else iterate by `__getitem__`.
    __iter__ = None

    @classmethod
    @keeping_float64
    def from_arrays(
        cls,
        y: ArrayLike,
        x: Columns | None = None,
        *,
        names: Sequence[str] | None = None,
        invariant: Columns | None = None,
        instruments: Columns | None = None,
        mask: ArrayLike | None = None,
        y_lags: int = 0,
        extras: Any = None,
        extras_by: GoesBy | Mapping[str, GoesBy] | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
    ) -> "Panel":
        """Make a panel from arrays with units first.

        x, invariant and instruments may each be a dict from names to single columns. NumPy data are kept in
        float64, as NumPy arrays where JAX would round them.

        Args:
            y: The outcome, (n, T).
            x: The regressors, (n, T, k), or (n, T) for one.
            names: Those of x's columns, optionally followed by those of `invariant`.
            invariant: Regressors that do not vary over time, (n, m).
            instruments: Outside instruments, (n, T, q), or (n, q) if they do not vary.
            mask: True where a row is observed, (n, T).
            y_lags: Uses up that many periods, and puts the terms lag(y), lag(y, 2), ... before x.
            extras: Any pytree, for your own estimators.
            extras_by: How they follow a slice, a resample and `y_lags`: by "unit", (n, ...); by "period", (T, ...);
                by "row", (n, T, ...); or by "nothing". Give one word for all, or a dict by the keys of `extras`.
            columns: Arrays by unit, (n,), or by row, (n, T), that the options `weights`, `cluster` and `absorb` name.
        """
        outcome = _floats(y).T
        if outcome.ndim != 2 or 0 in outcome.shape:
            raise InputError(f"y must have shape (n, T), units by periods, not {outcome.shape[::-1]}.")
        T, n = outcome.shape
        regressors, x_names = _varying("x", x, n, T)
        unit_regressors, z_names = _constant("invariant", invariant, n, "z")
        outside, w_names = _instruments(instruments, n, T)
        if names is not None:
            x_names, z_names = _share_names(as_names(names), x_names, z_names)

        observed = None
        if mask is not None:
            observed = jnp.asarray(mask).T.astype(bool)
            if observed.shape != (T, n):
                raise InputError(f"mask must have y's shape {(n, T)}, not {observed.shape[::-1]}.")
            outcome, regressors, outside = _blank(observed, outcome, regressors, outside)
            if unit_regressors is not None:
                unit_regressors = jnp.where(observed.any(0), unit_regressors, 0)
        panel = cls(outcome, regressors, unit_regressors, outside, observed, None, extras, x_names, z_names, w_names)
        panel = replace(panel, columns=columns_from(columns, n, T), extras_by=read_declaration(extras, extras_by, n, T))
        check_count("y_lags", y_lags, 0)
        if y_lags:
            panel = _with_lags(panel, y_lags)
        terms = panel.names + z_names
        if len(set(terms)) < len(terms):
            raise InputError(f"Each term needs a name of its own, but the names are {listing(terms)}.")
        return panel

    @property
    def y(self) -> Array:
        return _units_first(self.outcome, 2)

    @property
    def x(self) -> Array:
        return _units_first(self.regressors, 3)

    @property
    def invariant(self) -> Array | None:
        return None if self.unit_regressors is None else _units_first(self.unit_regressors, 2)

    @property
    def instruments(self) -> Array | None:
        return None if self.outside is None else _units_first(self.outside, 3)

    @property
    def mask(self) -> Array | None:
        return None if self.observed is None else _units_first(self.observed, 2)

    def __getitem__(self, index: Any) -> "Panel":
        """Some units, as in `panel[places]`; or a run of periods, as in `panel[:, :4]`; or both."""
        return sliced(self, index)

    def column(self, name: str) -> Array:
        """One of the further columns, (n, T). From `fit`, groups come as whole numbers from 0."""
        return jnp.broadcast_to(column_of(self, name, "an option").values, self.outcome.shape).T

    @property
    def n(self) -> int:
        return self.outcome.shape[-1]

    @property
    def T(self) -> int:
        return self.outcome.shape[-2]

    @property
    def k(self) -> int:
        return len(self.names)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Float64Panel(Panel, Float64Data):
    """What `Panel.from_arrays` makes of NumPy data outside JAX's 64-bit scope."""


def history_of(panel: Panel) -> History:
    """The panel's history; without lags, that is the panel itself."""
    if panel.history is not None:
        return panel.history
    series = jnp.concatenate([panel.outcome[None], panel.regressors])
    known = None if panel.observed is None else jnp.broadcast_to(panel.observed, series.shape)
    return History(series, known, ("y", *panel.names), tuple((j + 1, 0) for j in range(panel.k)))


def positions(wanted: str | Sequence[str], names: Sequence[str], kind: str = "regressor") -> list[int]:
    """Where each wanted name stands among `names`."""
    for name in as_names(wanted):
        if name not in names:
            raise unknown(kind, name, names)
    return [names.index(name) for name in dict.fromkeys(as_names(wanted))]


def require(panel: Any, estimator: str, periods: int = 1, why: str = "") -> None:
    """Refuse what is not a panel, has no regressor, or has too few periods for this estimator."""
    if not isinstance(panel, Panel):
        raise InputError(
            f"{estimator} takes a Panel, not {type(panel).__name__}. Build one with Panel.from_arrays(y, x)."
        )
    if not panel.names and not panel.invariant_names:
        raise InputError(f"{estimator} needs at least one regressor, and this panel has none. Add one.")
    if periods > panel.T:
        lagged = " after lags" if panel.history is not None else ""
        raise InputError(
            f"{estimator} needs at least {periods} periods{why}, but the panel has T = {panel.T}{lagged}. "
            "Use more periods, or a model that asks for fewer."
        )


def require_varying(panel: Any, estimator: str, periods: int = 1, why: str = "") -> None:
    require(panel, estimator, periods, why)
    if not panel.k:
        raise InputError(f"{estimator} needs a regressor that varies over time. For the others, use fef.")


def require_unit_slopes(panel: Any, estimator: str) -> None:
    require_varying(panel, estimator)
    require(panel, estimator, panel.k + 1, " (one more than the regressors, so that each unit has slopes of its own)")


def _units_first(array: Array, rank: int) -> Array:
    # Axes in front of these belong to a vmap that returned the panel.
    lead = array.ndim - rank
    return array.transpose((*range(lead), *range(array.ndim - 1, lead - 1, -1)))


def _floats(values: Any) -> Array:
    warn_if_rounded(values)
    return jnp.asarray(values, dtype=float)


def _blank(observed: Array, *arrays: Any) -> list[Any]:
    return [None if array is None else jnp.where(observed, array, 0) for array in arrays]


def _default_names(prefix: str, count: int) -> tuple[str, ...]:
    return (prefix,) if count == 1 else tuple(f"{prefix}{j + 1}" for j in range(count))


def _is_empty(columns: Columns | None) -> bool:
    return columns is None or (isinstance(columns, Mapping) and not columns)


def _varying(label: str, columns: Columns | None, n: int, T: int, prefix: str = "x") -> tuple[Array, tuple[str, ...]]:
    """Return the argument called `label` as (k, T, n), with its columns' names."""
    if _is_empty(columns):
        return jnp.zeros((0, T, n)), ()
    if isinstance(columns, Mapping):
        parts = [_varying(f"{label}[{name!r}]", column, n, T)[0] for name, column in columns.items()]
        return _one_each(label, parts), as_names(list(columns))
    array = _floats(columns)
    if array.shape[:2] != (n, T) or array.ndim > 3:
        raise InputError(
            f"{label} must have shape (n, T, k) = ({n}, {T}, k) to go with y, not {array.shape}. "
            "Put units first, then periods, then columns."
        )
    array = array.T if array.ndim == 3 else array.T[None]
    return array, _default_names(prefix, array.shape[0])


def _constant(label: str, columns: Columns | None, n: int, prefix: str) -> tuple[Any, tuple[str, ...]]:
    """Return the argument called `label` as (m, n), with its columns' names; None if it has none."""
    if _is_empty(columns):
        return None, ()
    if isinstance(columns, Mapping):
        parts = [_constant(f"{label}[{name!r}]", column, n, prefix)[0] for name, column in columns.items()]
        return _one_each(label, parts), as_names(list(columns))
    array = _floats(columns)
    if array.shape[:1] != (n,) or array.ndim > 2:
        raise InputError(f"{label} must have one row per unit, shape ({n}, m), not {array.shape}.")
    array = array.T if array.ndim == 2 else array[None]
    return array, _default_names(prefix, array.shape[0])


def _one_each(label: str, parts: list[Array]) -> Array:
    if any(part.shape[0] != 1 for part in parts):
        raise InputError(f"Each entry of the dict {label} must be a single column. Give each its own name.")
    return jnp.concatenate(parts)


def _instruments(columns: Any, n: int, T: int) -> tuple[Array | None, tuple[str, ...]]:
    if _is_empty(columns):
        return None, ()
    if isinstance(columns, Mapping):
        columns = {
            name: jnp.broadcast_to(_floats(column)[:, None], (n, T)) if np.shape(column) == (n,) else column
            for name, column in columns.items()
        }
    elif np.ndim(columns) < 3:
        constant, names = _constant("instruments", columns, n, "w")
        if len(names) == T > 1:
            warn(
                f"instruments has shape ({n}, {T}), and is read as {T} instruments that do not vary over time. For one "
                "that does, pass z[:, :, None]. A dict of columns by name says which you mean."
            )
        return jnp.broadcast_to(constant[:, None], (len(names), T, n)), names
    return _varying("instruments", columns, n, T, "w")


def _share_names(
    names: tuple[str, ...], x_names: tuple[str, ...], z_names: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of x and of the invariant terms, with the user's `names` in place of these defaults."""
    k = len(x_names)
    if len(names) not in (k, k + len(z_names)):
        raise InputError(
            f"names has {len(names)} entries, but x has {k} columns. Give one name per column of x, "
            "then optionally one per invariant column; lags of y name themselves."
        )
    return names[:k], names[k:] or z_names


def _with_lags(panel: Panel, lags: int) -> Panel:
    if lags >= panel.T:
        raise InputError(f"y_lags={lags} uses up all {panel.T} periods. Supply more periods or fewer lags.")
    windows = [slice(lags - lag, panel.T - lag) for lag in range(lags + 1)]
    lagged = [panel.outcome[None, window] for window in windows[1:]]
    regressors = jnp.concatenate([*lagged, panel.regressors[:, lags:]])
    outcome = panel.outcome[lags:]
    observed = None
    outside = None if panel.outside is None else panel.outside[:, lags:]
    if panel.observed is not None:
        observed = jnp.stack([panel.observed[window] for window in windows]).all(0)
        outcome, regressors, outside = _blank(observed, outcome, regressors, outside)
    past = history_of(panel)
    return replace(
        panel,
        outcome=outcome,
        regressors=regressors,
        outside=outside,
        observed=observed,
        history=replace(past, terms=tuple((0, lag) for lag in range(1, lags + 1)) + past.terms),
        names=lag_names(lags) + panel.names,
        columns=jax.tree.map(lambda values: values[lags - panel.T :], panel.columns),
        extras=of_periods(panel.extras, panel.extras_by, slice(lags, None), periods=set()),
    )


def lag_names(lags: int) -> tuple[str, ...]:
    return tuple("lag(y)" if lag == 1 else f"lag(y, {lag})" for lag in range(1, lags + 1))
