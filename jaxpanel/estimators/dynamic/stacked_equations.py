"""The transformed equations of difference GMM, any in levels below them, and the instruments of both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.regression import cross
from jaxpanel.core.algebra.sums import combine, sum_periods, total
from jaxpanel.core.panel import History, Panel, history_of, positions, require_varying
from jaxpanel.core.results import as_names
from jaxpanel.effects.filters import difference, forward_backward, full_mask, masked, raw_floor, within, without_noise
from jaxpanel.effects.period_dummies import indicators
from jaxpanel.errors import InputError, check_choice, listing
from jaxpanel.estimators.dynamic import lag_instruments
from jaxpanel.estimators.dynamic.instruments import Dummies, InstrumentMatrix, instruments

Names = str | Sequence[str]
InstrumentColumns = Literal["separate", "stacked"]

_MOST_INSTRUMENTS = 4000
_MOST_BEYOND_UNITS = 500
_MOST_ENTRIES = 4 * 10**8
ADVICE = "Use collapse=true, or limit the lags, as with lags=2."


class Specification(NamedTuple):
    """The options of `arellano_bond` and `blundell_bond` that shape the equations."""

    lags: Any
    endogenous: Names
    predetermined: Names
    gmm_instruments: Names
    collapse: bool
    time_effects: bool
    orthogonal: bool
    system: bool = False
    intercept: bool = False
    iv: str = "separate"
    levels_only: Names = ()
    difference_only: Names = ()


class EquationPart(NamedTuple):
    """Equations of one kind: variables (1 + k, R, n), y and then x; and where they are present, (R, n).

    dummies: any regressors that stand before x, and are not laid out. With them there are K.
    """

    variables: Array
    present: Array
    dummies: Dummies | None = None

    @property
    def x(self) -> Array:
        return self.variables[1:]

    def residuals(self, coef: Array) -> Array:
        return self._combined(1, -coef)

    def fitted(self, coef: Array) -> Array:
        return self._combined(0, coef)

    def scores(self, values: Array) -> Array:
        """Each X_i'v_i, (K, n)."""
        of_x = sum_periods(self.x * values)
        if self.dummies is None:
            return of_x
        return jnp.concatenate([self.dummies.scores(masked(values, self.present)), of_x])

    def squares(self) -> Array:
        """X'X."""
        dummies = self.dummies
        if dummies is None:
            return cross(self.x, self.x)
        mixed = dummies.cross(self.x)
        return jnp.block([[dummies.times(dummies), mixed], [mixed.T, cross(self.x, self.x)]])

    def _combined(self, of_y: int, coef: Array) -> Array:
        """of_y times y, plus the regressors times `coef`."""
        n_dummies = len(coef) - len(self.x)
        combined = combine(jnp.append(of_y, coef[n_dummies:]), self.variables)
        if self.dummies is None:
            return combined
        return combined + self.dummies.combine(coef[:n_dummies])


class Equations(NamedTuple):
    """parts: the T - 1 transformed equations, then any T in levels.

    differences: the first differences, whatever the transformation. observed: the rows that they are made of, (T, n).
    subsets: by a stat's name, its label and the (L,) flags of the instruments that it tests.
    """

    parts: tuple[EquationPart, ...]
    z: InstrumentMatrix
    differences: EquationPart
    observed: Array
    T: int
    orthogonal: bool
    names: tuple[str, ...]
    dummies: int
    subsets: dict[str, tuple[str, np.ndarray]]
    notes: tuple[str, ...]
    cautions: dict[str, bool]

    def moments(self, weights: Array | None = None) -> Array:
        """Z'y, then Z'X: (L, 1 + K). Any weights are by unit."""
        products = self.z.cross(
            [part.variables if weights is None else part.variables * weights for part in self.parts]
        )
        dummies = [part.dummies for part in self.parts if part.dummies is not None]
        if not dummies:
            return products
        with_dummies = self.z.cross_dummies(dummies, 1.0 if weights is None else weights)
        return jnp.concatenate([products[:, :1], with_dummies, products[:, 1:]], 1)


def transformation(T: int, orthogonal: bool) -> np.ndarray:
    """(T - 1, T): first differences, or a complete unit's forward orthogonal deviations."""
    if not orthogonal:
        return np.diff(np.eye(T), axis=0)
    later = np.arange(T - 1, 0, -1)[:, None]
    return (np.eye(T - 1, T) - np.triu(np.ones((T - 1, T)), 1) / later) * np.sqrt(later / (later + 1))


def equations(panel: Panel, name: str, options: Specification) -> Equations:
    require_varying(panel, name, 2)
    check_choice("iv", options.iv, get_args(InstrumentColumns))
    panel = _with_further_variables(panel, as_names(options.gmm_instruments))
    history = history_of(panel)
    T = panel.T
    n = panel.n
    system = options.system
    ranges, cautions = lag_instruments.lag_ranges(
        panel, history, options.lags, options.endogenous, options.predetermined, options.gmm_instruments
    )
    exogenous = [j for j, (source, _) in enumerate(history.terms) if source not in ranges]
    standard_names = [*(panel.names[j] for j in exogenous), *panel.instrument_names]
    standard_columns = panel.regressors[np.array(exogenous, int)]
    if panel.outside is not None:
        standard_columns = jnp.concatenate([standard_columns, panel.outside])
    uses = _uses(panel, history, ranges, standard_names, options)
    dummies = _count_dummies(T, options)
    constants = dummies + bool(options.intercept)
    lagged = lag_instruments.count_columns(ranges, uses.lagged, history.series.shape[1], T, options.collapse)
    _check_size(
        name,
        lagged,
        lagged + len(uses.standard) + constants,
        panel.k + constants,
        T - 1 + T * system,
        n,
        options.collapse,
    )

    pattern = np.vstack([indicators(T, T - dummies).T, np.ones((int(bool(options.intercept)), T))])
    balanced = panel.observed is None
    observed = full_mask(panel.observed, (T, n))
    # Orthogonal deviations of a dummy depend on each unit's gaps, and so must be laid out.
    shared = constants if dummies and (balanced or not options.orthogonal) else 0
    deterministic = jnp.broadcast_to(jnp.asarray(pattern[shared:])[..., None], (constants - shared, T, n))

    def part_of(values: Array, present: Array, pattern: np.ndarray) -> EquationPart:
        return EquationPart(values, present, Dummies(pattern, present, balanced) if shared else None)

    def transformed(values: Array, orthogonal: bool = options.orthogonal) -> EquationPart:
        changes, present = deviations(values, observed) if orthogonal else difference(values, panel.observed)
        changes = without_noise(changes, total(raw_floor(values)))
        return part_of(changes, full_mask(present, (T - 1, n)), pattern @ transformation(T, orthogonal).T)

    levels = jnp.concatenate([panel.outcome[None], masked(deterministic, panel.observed), panel.regressors])
    parts: tuple[EquationPart, ...] = (transformed(levels),)
    if system:
        parts += (part_of(levels, observed, pattern),)
    # A standard instrument's place among the constants and the others, and the parts that it serves.
    candidates = jnp.concatenate([deterministic, standard_columns])
    served = [(j, (not system, system)) for j in range(constants)] + [(constants + j, use) for j, use in uses.standard]
    standard = []
    for part in range(len(parts)):
        places = np.array([place for place, (_, use) in enumerate(served) if use[part] and place >= shared], int)
        columns = candidates[np.array([served[place][0] - shared for place in places], int)]
        standard.append((columns if part else transformed(columns).variables, places))
    pool, table, origins = lag_instruments.lag_columns(history, ranges, uses.lagged, T, options.collapse, system)
    present = tuple(None if panel.observed is None else part.present for part in parts)
    names = [""] * dummies
    if options.intercept:
        names.append("const")
    return Equations(
        parts,
        instruments(standard, pool, table, present, parts[-1].dummies),
        transformed(levels, False) if options.orthogonal else parts[0],
        observed,
        T,
        options.orthogonal,
        (*names, *panel.names),
        dummies,
        _subsets(history, origins, len(served), range(dummies, constants)),
        _described(history, ranges, uses, standard_names, options),
        cautions,
    )


def _count_dummies(T: int, options: Specification) -> int:
    if not options.time_effects:
        return 0
    # The first period is the base, unless there are equations in levels and no constant to stand for it.
    return T if options.system and not options.intercept else T - 1


def _with_further_variables(panel: Panel, names: tuple[str, ...]) -> Panel:
    """Move the named outside instruments into the history, unless a formula has put those variables there."""
    history = history_of(panel)
    wanted = [name for name in names if name not in (*history.names, *panel.names)]
    if not wanted:
        return panel
    moved = np.array(positions(wanted, panel.instrument_names, "instrument"))
    assert panel.outside is not None
    earlier = ((0, 0), (history.series.shape[1] - panel.T, 0), (0, 0))
    seen = jnp.broadcast_to(True if panel.observed is None else panel.observed, panel.outside[moved].shape)
    known = jnp.ones(history.series.shape, bool) if history.known is None else history.known
    history = replace(
        history,
        series=jnp.concatenate([history.series, jnp.pad(panel.outside[moved], earlier)]),
        known=jnp.concatenate([known, jnp.pad(seen, earlier)]),
        names=(*history.names, *wanted),
        made_of=history.made_of and (*history.made_of, *[()] * len(wanted)),
    )
    others = tuple(name for name in panel.instrument_names if name not in wanted)
    return replace(panel, history=history, outside=jnp.delete(panel.outside, moved, 0), instrument_names=others)


class Uses(NamedTuple):
    """Whether an instrument serves the transformed equations, and those in levels.

    standard: for each column of an instrument that is taken as it is, its position and use. lagged: by variable.
    """

    standard: list[tuple[int, tuple[bool, bool]]]
    lagged: dict[int, tuple[bool, bool]]


def _uses(
    panel: Panel, history: History, ranges: lag_instruments.Ranges, standard_names: list[str], options: Specification
) -> Uses:
    levels = set(as_names(options.levels_only))
    changes = set(as_names(options.difference_only))
    known = (*history.names, *panel.names, *panel.instrument_names)
    positions(sorted(levels | changes), known, "instrument")
    source_of = {name: source for name, (source, _) in zip(panel.names, history.terms, strict=True)}

    def use(*names: str) -> tuple[bool, bool]:
        if levels & set(names) and changes & set(names):
            raise InputError(f"{names[0]} is in both levels_only and difference_only. Leave it out of one.")
        return not levels & set(names), options.system and not changes & set(names)

    columns = []
    for j, name in enumerate(standard_names):
        both = use(name, *([history.names[source_of[name]]] if name in source_of else []))
        apart = all(both) and options.iv == "separate"
        columns += [(j, (False, True)), (j, (True, False))] if apart else [(j, both)]
    lagged = {
        source: use(history.names[source], *(n for n in source_of if source_of[n] == source)) for source in ranges
    }
    return Uses(sorted(columns, key=lambda column: column[1][0]), lagged)


def deviations(values: Array, observed: Array) -> tuple[Array, Array]:
    """Forward orthogonal deviations. Each stands a period late, where the difference with its instruments would."""
    forward = forward_backward(within(values, observed), observed, False)[0]
    return forward.values[..., :-1, :], forward.present[:-1]


def _check_size(name: str, lagged: int, columns: int, parameters: int, rows: int, n: int, collapse: bool) -> None:
    if not lagged or columns < parameters:
        raise InputError(
            f"{name} has {columns} instruments ({lagged} of them lags) for {parameters} coefficients. "
            "Use more periods, or a range of lags that the panel reaches."
        )
    # A lag that is not collapsed has one entry per unit.
    entries = (columns * rows - (0 if collapse else lagged * (rows - 1))) * n
    if columns > min(_MOST_INSTRUMENTS, max(n, _MOST_BEYOND_UNITS)) or entries > _MOST_ENTRIES:
        raise InputError(
            f"{name} would use {columns:,} instruments for {n:,} units, in arrays of "
            f"{(entries + columns**2) * 8 / 1e9:.2g} GB: too many to estimate with. {ADVICE}"
        )


def _subsets(
    history: History, origins: list[tuple[int, bool]], standard: int, constant: range
) -> dict[str, tuple[str, np.ndarray]]:
    sources = np.array([-1] * standard + [source for source, _ in origins])
    in_levels = np.array([False] * standard + [level for _, level in origins])
    subsets = {"levels": ("the lagged differences for the levels", in_levels)}
    subsets |= {f"gmm({history.names[s]})": (f"the lags of {history.names[s]}", sources == s) for s, _ in origins}
    subsets["iv"] = ("the other instruments", (sources < 0) & ~np.isin(np.arange(len(sources)), constant))
    return {name: subset for name, subset in subsets.items() if subset[1].any()}


def _described(
    history: History, ranges: lag_instruments.Ranges, uses: Uses, standard_names: list[str], options: Specification
) -> tuple[str, ...]:
    def lags(source: int, in_levels: bool) -> str:
        name = history.names[source]
        low, high = ranges[source]
        if in_levels:
            return f"diff({name}), lag {max(low, 1) - 1}"
        last = "on" if high >= history.series.shape[1] - 1 else f"to {high}"
        return f"{name}, lag {low}" if low == high else f"{name}, lags {low} {last}"

    form = "collapsed" if options.collapse else "by period"
    kinds = ["deviations" if options.orthogonal else "differences"]
    if options.system:
        kinds.append("levels")
    lines = []
    for in_levels, kind in enumerate(kinds):
        lagged = "; ".join(lags(source, bool(in_levels)) for source, use in uses.lagged.items() if use[in_levels])
        plain = list(dict.fromkeys(standard_names[j] for j, use in uses.standard if use[in_levels]))
        if in_levels == options.system:
            if options.time_effects:
                plain.append("period dummies")
            if options.intercept:
                plain.append("const")
        line = f"Instruments for the {kind}, {form}: {lagged or 'no lags'}."
        if plain:
            line += f" In {kind}: {listing(plain, 20)}."
        lines.append(line)
    return tuple(lines)
