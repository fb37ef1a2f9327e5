"""What kernels return: `Estimate` from an estimator, `Test` from a hypothesis test."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.details import UnitEstimates
from jaxpanel.core.diagnostics import Label, split_labels
from jaxpanel.core.foreign_arrays import by_labels, unmasked
from jaxpanel.core.precision import has_float64
from jaxpanel.errors import InputError, check_level

Result = TypeVar("Result")
_STATIC = {"static": True}
_BY_COEFFICIENT = ("coef", "cov", "interval", "df")


def _pytree(kind: type[Result]) -> type[Result]:
    """Register a result with JAX, which rebuilds it from any leaves at all, and so must pass over `__init__`."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    static = [entry.name for entry in fields if entry.metadata.get("static")]
    dynamic = [entry.name for entry in fields if entry.name not in static]

    def flatten(result: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        values = [getattr(result, name) for name in dynamic]
        keys = map(jax.tree_util.GetAttrKey, dynamic)
        return list(zip(keys, values, strict=True)), tuple(getattr(result, name) for name in static)

    def unflatten(fixed: tuple[Any, ...], values: Any) -> Any:
        result = object.__new__(kind)
        vars(result).update(zip((*static, *dynamic), (*fixed, *values), strict=True))
        return result

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    return kind


@_pytree
@dataclass(frozen=True)
class Estimate:
    """What an estimator returns. Only `coef` is needed.

    A pandas Series or DataFrame is read by its labels, which must be the coefficients' names. An entry that numpy.ma
    has masked is NaN.

    Attributes:
        coef: The coefficients, (k,).
        cov: Their covariance, (k, k), if known.
        names: One per coefficient; by default the panel's.
        interval: The estimator's own confidence limits, (low, high), each (k,) and perhaps infinite. A study takes
            size, coverage, length and power from them. A fit prints them in a note.
        interval_level: The level of that interval: 0.05 for 95%. A study judges it at no other.
        stats: Scalar diagnostics by name, each a number or a `Diagnostic`. They reach a study's draws and summary,
            and a fit's `stats`. Read back, every entry is a number.
        ok: False when this sample gives no usable estimate. Any fault makes it false.
        faults: Why there may be no estimate: each key is a sentence with a cause and its cure, each value a flag.
            A fit raises the first that is true; a study counts the replication as failed for that reason.
        cautions: Sentences and flags, as in `faults`, that a fit warns of while it keeps the estimate. `{name}` in a
            sentence stands for that entry of the fit's `stats`. A study does not compute them.
        notes: Sentences for a fit's summary that do not depend on the data's values, such as a list of instruments.
        collinear: (k,), true for each coefficient whose column the earlier ones reproduce, once transformed. After a
            fault, `fit` leaves such dummies out and tries again, and names any other term.
        fit_stats: As `stats`, but reported by a fit alone, so that a study does not pay for them.
        residuals: (n, T), for `FitResult.residuals`.
        used: (n, T), true for the rows behind the estimate; by default all observed rows.
        units: Each unit's own coefficients.
        time_effects: Period effects, as an estimate of their own.
        clustered: Whether `cov` rests on the spread over units, so that a fit warns when there are few.
        influence: Each unit's share of the estimation error, (n, k), or each row's, (n, T, k). With it the estimator
            takes the option `cluster`, and by row also `vcov="robust"` and `vcov="driscoll-kraay"`.
            Without `cov`, it gives one that is clustered by unit.
        variance: What the summary calls the covariance.
        missing_se: Why a variance may be NaN or negative, with the cure. A fit then keeps the estimates, and gives
            those terms no standard error; a study counts the replication as failed for that reason.
        effective_clusters: (k,), how many clusters of equal weight each coefficient's variance is worth.
        df: The degrees of freedom of its t tests and intervals. Without them, the normal distribution is used.
            A study also takes one for each coefficient, (k,).
        in_levels: Whether the outcome less `residuals` is its fitted value. Differences and deviations are not.
    """

    coef: Any
    cov: Any = None
    _: KW_ONLY
    names: Sequence[str] | None = field(default=None, metadata=_STATIC)
    interval: Any = None
    interval_level: float = field(default=0.05, metadata=_STATIC)
    stats: Mapping[str, Any] = field(default_factory=dict)
    ok: Any = True
    faults: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = field(default=(), metadata=_STATIC)
    collinear: Any = None
    fit_stats: Mapping[str, Any] = field(default_factory=dict)
    residuals: Any = None
    used: Any = None
    units: UnitEstimates | None = None
    time_effects: "TimeEffects | None" = None
    clustered: bool = field(default=True, metadata=_STATIC)
    influence: Any = None
    variance: str = field(default="", metadata=_STATIC)
    missing_se: str = field(default="", metadata=_STATIC)
    effective_clusters: Any = None
    df: Any = None
    in_levels: bool = field(default=True, metadata=_STATIC)
    _labels: tuple[tuple[str, Label], ...] = field(default=(), repr=False, metadata=_STATIC)

    def __post_init__(self) -> None:
        state = vars(self)
        for name in (*_BY_COEFFICIENT, "influence"):
            state[name] = unmasked(state[name])
        if self.names is not None:
            state["names"] = as_names(self.names)
        if self.cov is None and self.influence is not None:
            by_unit = self.influence.sum(1) if self.influence.ndim == 3 else self.influence
            state["cov"] = by_unit.T @ by_unit
        state.update(by_labels({name: state[name] for name in _BY_COEFFICIENT}, self.names))
        check_level(self.interval_level)
        state["interval_level"] = float(self.interval_level)
        state["notes"] = as_names(self.notes)
        if not isinstance(self.units, UnitEstimates | None):
            raise InputError(
                "units takes the units' own coefficients as jp.UnitEstimates(coef), with coef of shape (n, k)."
            )
        if not isinstance(self.time_effects, TimeEffects | None):
            raise InputError("time_effects must say which periods they belong to. Use jp.TimeEffects(coef, cov).")
        _settle(self, "stats", "fit_stats")

    @property
    def se(self) -> Any:
        """The standard errors, (k,); NaN without a covariance, and where a variance is negative."""
        if self.cov is None:
            return jnp.full(jnp.shape(self.coef), jnp.nan)
        if is_traced(self.cov) or has_float64():
            return jnp.sqrt(jnp.diagonal(jnp.asarray(self.cov), axis1=-2, axis2=-1))
        # Outside the 64-bit scope, JAX cannot compute with a float64 array that was made inside it.
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diagonal(np.asarray(self.cov), axis1=-2, axis2=-1))


@_pytree
@dataclass(frozen=True)
class TimeEffects(Estimate):
    """Period effects, for `Estimate.time_effects`. A study knows them as phi_1, phi_2, ... by their period.

    Attributes:
        periods: Each effect's position among the panel's T periods, from 0; by default 0, 1, 2, ...
    """

    _: KW_ONLY
    periods: Sequence[int] = field(default=(), metadata=_STATIC)

    def __post_init__(self) -> None:
        periods = tuple(map(int, self.periods)) or tuple(range(np.shape(self.coef)[-1]))
        vars(self).update(periods=periods, names=[f"phi_{period + 1}" for period in periods])
        super().__post_init__()


@_pytree
@dataclass(frozen=True)
class Test:
    """What a hypothesis test returns. `stats`, `ok`, `faults` and `cautions` are as in `Estimate`.

    Attributes:
        statistic: The test statistic.
        p_value: Its p-value.
        label: What a summary calls the test.
    """

    __test__ = False  # not a pytest class, for users who import it into their tests

    statistic: Any
    p_value: Any
    _: KW_ONLY
    label: str = field(default="", metadata=_STATIC)
    stats: Mapping[str, Any] = field(default_factory=dict)
    ok: Any = True
    faults: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[str, Any] = field(default_factory=dict)
    _labels: tuple[tuple[str, Label], ...] = field(default=(), repr=False, metadata=_STATIC)

    def __post_init__(self) -> None:
        vars(self).update(statistic=unmasked(self.statistic), p_value=unmasked(self.p_value))
        _settle(self, "stats")

    def __str__(self) -> str:
        figures = {"statistic": self.statistic, "p": self.p_value, **self.stats}
        if any(is_traced(value) or value is None or np.ndim(value) for value in (self.ok, *figures.values())):
            return repr(self)
        if not self.ok:
            return repr(self)
        listed = ", ".join(f"{name} = {float(value):.6g}" for name, value in figures.items())
        return f"{self.label or 'Test'}: {listed}"


def _settle(result: Estimate | Test, *stat_fields: str) -> None:
    """Take the labels out of the stats, and let the faults decide `ok`."""
    state = vars(result)
    labels = dict(result._labels)
    for name in stat_fields:
        state[name], new_labels = split_labels(state[name] or {})
        labels |= new_labels
    state["_labels"] = tuple(labels.items())
    for name in ("faults", "cautions"):
        if not isinstance(state[name] or {}, Mapping):
            raise InputError(f"{name} is a dict from a sentence to its flag, such as {{'Too few units.': n < 10}}.")
        # JAX sorts a plain dict by key, and the order says what to report first.
        state[name] = OrderedDict(state[name] or {})
    # A masked flag becomes NaN, which is a true fault and a false `ok`.
    for name in (*stat_fields, "faults", "ok"):
        state[name] = unmasked(state[name])
    ok = state["ok"]
    if isinstance(ok, float) or getattr(getattr(ok, "dtype", None), "kind", "") == "f":
        state["ok"] = abs(ok) > 0  # NaN would count as true
    for flag in result.faults.values():
        arrays = jnp if isinstance(flag, Array) or isinstance(state["ok"], Array) else np
        state["ok"] = arrays.logical_and(state["ok"], arrays.logical_not(flag))


def labels_of(result: Estimate | Test) -> dict[str, Label]:
    return dict(result._labels)


def after_periods(result: Estimate, skipped: int) -> Estimate:
    """An estimate made without the panel's first periods, with its rows put back in their places."""
    residuals, used = (jnp.pad(rows, ((0, 0), (skipped, 0))) for rows in (result.residuals, result.used))
    return dataclasses.replace(result, residuals=residuals, used=used)


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(str(name) for name in names)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """For a number, its name. For an array, b[0], b[1], ... or b[0,0], b[0,1], ..."""
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [name]


def no_fault(faults: Mapping[str, Any]) -> Array:
    """Whether none of these faults is true."""
    sound = jnp.asarray(True)
    for flag in faults.values():
        sound &= ~jnp.asarray(flag)
    return sound
