"""For each built-in estimator, the columns that may be combined without changing what it estimates.

`fit` uses this to give a kernel well-conditioned columns. An estimator that is not listed sees its columns as they are.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxpanel import estimators
from jaxpanel.core.declaration import Options, endogenous_in, has_intercept, has_time_effects, option_defaults
from jaxpanel.core.panel import Panel, history_of
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.results import as_names
from jaxpanel.estimators.dynamic.lag_instruments import lag_ranges
from jaxpanel.estimators.invariant.first_step import default_endogenous
from jaxpanel.estimators.shared.basis import CONSTANT

Names = tuple[str, ...]


class Removed(NamedTuple):
    """What an estimator takes out of a column: effects, the mean, unit trends, or all that varies `within` units."""

    units: bool = False
    periods: bool = False
    mean: bool = False
    trends: bool = False
    within: bool = False


class Block(NamedTuple):
    """Columns that enter one regression.

    Attributes:
        removed: What is taken out of them first.
        free: Those that may be combined with each other.
        takers: Those that may take free ones in, and enter no other.
        fixed: Those that stay themselves.
        shifts: Whether a free column or a taker may also take a constant in.
    """

    removed: Removed
    free: Names
    takers: Names = ()
    fixed: Names = ()
    shifts: bool = True

    def as_it_is(self) -> "Block":
        return Block(self.removed, (), (), (*self.free, *self.takers, *self.fixed), False)

    def with_taker(self, name: str) -> "Block":
        """The block in which this column enters no other, and so keeps its own coefficient."""
        if name not in self.free:
            return self
        return self._replace(free=_without(self.free, [name]), takers=(name, *self.takers))


@dataclass(frozen=True)
class Mixing:
    """One estimator's declaration, for a panel and its options. The last three attributes are those of a `Basis`.

    Attributes:
        terms: The regressors, in a block for each regression.
        instruments: The outside instruments, after the exogenous terms that they may take in.
        centres: Whether the kernel takes a column's mean out before it forms products.
        uncentred: Terms that enter in levels beside columns much like them, such as their own lags.
        level_instruments: Whether the terms' levels, with no constant, are the instruments.
        by_unit: Whether each unit has a regression of its own.
        by_term: Whether the result has figures for single terms, besides the coefficients and their covariance.
    """

    terms: tuple[Block, ...]
    instruments: Block | None = None
    centres: bool = True
    uncentred: Names = ()
    level_instruments: bool = False
    by_unit: bool = False
    by_term: bool = False
    common_trend: bool = False
    in_history: bool = False
    suffixes: Names = ("",)

    def as_it_is(self) -> "Mixing":
        """For a call whose columns cannot be changed."""
        instruments = self.instruments and self.instruments.as_it_is()
        return replace(self, terms=tuple(block.as_it_is() for block in self.terms), instruments=instruments)


Declaration = Callable[[Any, Options], Mixing]


def mixing_of(function: Callable[..., Any], data: Panel | PseudoPanel, options: Options) -> Mixing | None:
    """The declaration of a built-in, or of the function inside its `jp.estimator`. Other functions have none."""
    for built_in, declare in _DECLARATIONS.items():
        if function is built_in or function is vars(built_in)["__wrapped__"]:
            return declare(data, {**option_defaults(function), **options})
    return None


def _without(names: Sequence[str], others: Collection[str]) -> Names:
    return tuple(name for name in names if name not in others)


def _among(names: Sequence[str], others: Collection[str]) -> Names:
    return tuple(name for name in names if name in others)


def _outside(panel: Panel) -> Names:
    return _without(panel.instrument_names, (*panel.names, *panel.invariant_names))


def _within(options: Options) -> Removed:
    return Removed(units=True, periods=has_time_effects(options), trends=bool(options.get("trend")))


def _lags_of_outcome(panel: Panel) -> Names:
    if panel.history is None:
        return ()
    return tuple(name for name, (source, _) in zip(panel.names, panel.history.terms, strict=True) if source == 0)


def _least_squares(panel: Panel, options: Options, removed: Removed, shifts: bool, leading: Names = ()) -> Mixing:
    """Or 2SLS. An endogenous term enters no other, so that its first stage stays its own."""
    names = (*leading, *panel.names, *panel.invariant_names)
    endogenous = _among(names, endogenous_in(options))
    exogenous = _without(names, endogenous)
    instruments = Block(removed, (*exogenous, *_outside(panel)), shifts=shifts) if endogenous else None
    terms = Block(removed, exogenous, endogenous, shifts=shifts)
    return Mixing((terms,), instruments, by_term=bool(options.get("wild")))


def _fixed_effects(panel: Panel, options: Options) -> Mixing:
    return _least_squares(panel, options, _within(options), shifts=True)


def _differences(panel: Panel, options: Options) -> Mixing:
    has_trend = has_intercept(options) and not has_time_effects(options)
    leading = (CONSTANT,) if has_trend else ()
    return replace(_least_squares(panel, options, _within(options), True, leading), common_trend=True)


def _levels(panel: Panel, options: Options) -> Mixing:
    constant = has_intercept(options) or bool(options.get("absorb"))
    # Without a constant, the time effects are levels, which a shift would change.
    mixing = _least_squares(panel, options, Removed(periods=has_time_effects(options), mean=constant), constant)
    if has_time_effects(options) and not constant:
        return replace(mixing, uncentred=panel.names)
    return mixing


def _between(panel: Panel, options: Options) -> Mixing:
    constant = has_intercept(options)
    return _least_squares(panel, options, Removed(mean=constant, within=True), constant)


def _hausman(panel: Panel, options: Options) -> Mixing:
    return Mixing((Block(_within(options), panel.names), Block(Removed(mean=True), panel.invariant_names)))


def _net_of_unit_effects(panel: Panel, options: Options) -> Mixing:
    """For estimators that see only deviations within units. Their cautions read the lag's own coefficient."""
    lags = _lags_of_outcome(panel)
    return Mixing((Block(_within(options), _without(panel.names, lags), fixed=lags),))


def _trimmed(panel: Panel, options: Options) -> Mixing:
    """A determinant is the same in any basis whose columns take in only earlier ones."""
    if options.get("restrictions") is not None:
        return _net_of_unit_effects(panel, options).as_it_is()
    focal = _among(panel.names, as_names(options.get("subset") or ()))
    if not focal:
        return _net_of_unit_effects(panel, options)
    controls = Block(_within(options), _without(panel.names, focal), fixed=focal)
    return Mixing((controls,))


def _graham_powell(panel: Panel, options: Options) -> Mixing:
    mixing = _net_of_unit_effects(panel, options)
    # With no spare period, the time effects weight the units by their raw regressors.
    if has_time_effects(options) and panel.k + 1 == panel.T:
        return mixing.as_it_is()
    return mixing


def _common_effects(panel: Panel, options: Options) -> Mixing:
    """The period means reproduce whatever time effects would."""
    return Mixing((Block(Removed(units=True, periods=True), panel.names),), suffixes=("", ".bar"))


def _time_invariant(panel: Panel, options: Options) -> Mixing:
    """Invariant terms are regressed across units. Only a term that the estimator can instrument may be endogenous."""
    named: Sequence[str] = ()
    if "endogenous" in options:
        named = default_endogenous(panel) if options["endogenous"] is None else as_names(options["endogenous"])
    across = Removed(mean=True, within=True)
    blocks = []
    for names, removed in ((panel.names, _within(options)), (panel.invariant_names, across)):
        endogenous = _among(names, named)
        exogenous = _without(names, named)
        block = Block(removed, exogenous, endogenous)
        blocks.append(block._replace(shifts=bool(options.get("intercept", True))))
    return Mixing(tuple(blocks), Block(across, _outside(panel)))


def _level_instruments(panel: Panel, options: Options) -> Mixing:
    """Levels are instruments with no constant beside them, so a shift would change the estimate."""
    (block,) = _net_of_unit_effects(panel, options).terms
    mixing = Mixing((block._replace(shifts=False),))
    if has_time_effects(options):
        return mixing
    if "lags" not in options:
        return replace(mixing, level_instruments=True)
    return replace(mixing, uncentred=panel.names if options["lags"] > 1 else ())


def _running_means(panel: Panel, options: Options) -> Mixing:
    if has_time_effects(options):
        return _net_of_unit_effects(panel, options)
    lags = _lags_of_outcome(panel)
    return Mixing((Block(Removed(), _without(panel.names, lags), (), lags, False),), uncentred=panel.names)


def _lagged_regressors(panel: Panel, options: Options) -> Mixing:
    """These read the history, where a variable can be replaced only if it stands for one current term."""
    terms = dict(zip(panel.names, history_of(panel).terms, strict=True))
    lagged = {source for source, lag in terms.values() if lag}
    fixed = tuple(name for name, (source, _) in terms.items() if source in lagged)
    block = Block(_within(options), _without(panel.names, fixed), fixed=fixed)
    return Mixing((block,), by_term=True, in_history=True)


def _gmm(panel: Panel, options: Options, removed: Removed, shifts: bool) -> Mixing:
    """Only terms that instrument themselves, and in the same equations, may be combined."""
    history = history_of(panel)
    ranges, _ = lag_ranges(
        panel, history, options["lags"], options["endogenous"], options["predetermined"], options["gmm_instruments"]
    )
    restricted = {*as_names(options.get("levels_only", ())), *as_names(options.get("difference_only", ()))}
    restricted |= set(as_names(options.get("period_dummies") or ()))
    instrumented = []
    fixed = []
    for name, (source, _) in zip(panel.names, history.terms, strict=True):
        if source in ranges:
            instrumented.append(name)
        if source in ranges or name in restricted or history.names[source] in restricted:
            fixed.append(name)
    exogenous = _without(panel.names, fixed)
    outside = _without(_outside(panel), restricted | set(as_names(options["gmm_instruments"])))
    terms = Block(removed, exogenous, fixed=tuple(fixed), shifts=shifts)
    instruments = Block(removed, (*exogenous, *outside), shifts=shifts) if outside else None
    return Mixing((terms,), instruments, uncentred=tuple(instrumented))


def _difference_gmm(panel: Panel, options: Options) -> Mixing:
    return _gmm(panel, options, _within(options), shifts=True)


def _system_gmm(panel: Panel, options: Options) -> Mixing:
    constant = has_intercept(options)
    mixing = _gmm(panel, options, Removed(periods=has_time_effects(options), mean=constant), constant)
    return replace(mixing, centres=False)


def _cohort_means(data: PseudoPanel, options: Options) -> Mixing:
    effects = options.get("effects", 0)
    removed = Removed(units=effects > 0, periods=effects == 2)
    return Mixing((Block(removed, data.names[data.y_lags :], shifts=effects > 0),), centres=False)


def _cohort_factors(data: PseudoPanel, options: Options) -> Mixing:
    """The search for a minimum starts from points that depend on the basis."""
    return _cohort_means(data, options).as_it_is()


def _by_unit(declare: Declaration) -> Declaration:
    return lambda panel, options: replace(declare(panel, options), by_unit=True)


_DECLARATIONS: dict[Callable[..., Any], Declaration] = {
    estimators.pooled: _levels,
    estimators.between: _between,
    estimators.fe: _fixed_effects,
    estimators.re: _levels,
    estimators.fd: _differences,
    estimators.mg: _by_unit(_net_of_unit_effects),
    estimators.tmg: _by_unit(_trimmed),
    estimators.gp: _by_unit(_graham_powell),
    estimators.cce_mg: _by_unit(_common_effects),
    estimators.cce_pooled: _by_unit(_common_effects),
    estimators.fef: _time_invariant,
    estimators.fef_iv: _time_invariant,
    estimators.fevd: _time_invariant,
    estimators.ht: _time_invariant,
    estimators.ht_modified: _time_invariant,
    estimators.iv_l: _level_instruments,
    estimators.gmm_l: _level_instruments,
    estimators.iv_b: _net_of_unit_effects,
    estimators.gmm_b: _net_of_unit_effects,
    estimators.hpj: _net_of_unit_effects,
    estimators.bod: _running_means,
    estimators.bcbod: _running_means,
    estimators.bcfe: _net_of_unit_effects,
    estimators.arellano_bond: _difference_gmm,
    estimators.blundell_bond: _system_gmm,
    estimators.lsmg: _by_unit(_net_of_unit_effects),
    estimators.ivmg: _by_unit(_lagged_regressors),
    estimators.iv_pooled: _lagged_regressors,
    estimators.pseudo_linear: _cohort_means,
    estimators.pseudo_factor: _cohort_factors,
    estimators.hill: _by_unit(_net_of_unit_effects),
    estimators.hausman: _hausman,
    estimators.hausman_tmg: _by_unit(_trimmed),
    estimators.cd: _net_of_unit_effects,
    estimators.pesaran_yamagata: _by_unit(_net_of_unit_effects),
    estimators.wooldridge: _differences,
    estimators.pseudo_wald: _cohort_factors,
    estimators.pseudo_hausman: _cohort_factors,
}
