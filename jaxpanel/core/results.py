"""What kernels return: `Estimate` from an estimator, `Test` from a hypothesis test."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """Coefficients of shape (k,) and, if known, their (k, k) covariance.

    names: one per coefficient; by default the panel's.
    stats: scalar diagnostics. They reach a study's draws and summary, and a fit's `stats`.
    ok: false when this sample gives no usable estimate. Kernels never raise on data.
    faults: why `ok` may be false: each key is a sentence with a cause and its cure, each value a flag.
    time_effects: period effects, as an estimate of their own, named phi_1, phi_2, ...
    details: arrays that only `fit` reads: `residuals` and `used`, (T, n); `unit_coef` and `unit_se`,
        (k, n); `unit_used` and `unit_weight`, (n,).
    """

    coef: Any
    cov: Any = None
    _: KW_ONLY
    names: Sequence[str] | None = field(default=None, metadata={"static": True})
    stats: Mapping[str, Any] = field(default_factory=dict)
    ok: Any = True
    faults: Mapping[str, Any] = field(default_factory=dict)
    time_effects: "Estimate | None" = None
    details: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.names is not None:
            object.__setattr__(self, "names", as_names(self.names))
        _keep_order(self)

    @property
    def se(self) -> Array:
        if self.cov is None:
            return jnp.full(jnp.shape(self.coef), jnp.nan)
        return jnp.sqrt(jnp.diagonal(jnp.asarray(self.cov), axis1=-2, axis2=-1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Test:
    """A test statistic and its p-value. The other fields are as in `Estimate`."""

    __test__ = False  # not a pytest class, for users who import it into their tests

    statistic: Any
    p_value: Any
    _: KW_ONLY
    stats: Mapping[str, Any] = field(default_factory=dict)
    ok: Any = True
    faults: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _keep_order(self)


def _keep_order(result: Estimate | Test) -> None:
    # JAX sorts a plain dict by key; the order of faults says which cause to report first.
    object.__setattr__(result, "stats", OrderedDict(result.stats or {}))
    object.__setattr__(result, "faults", OrderedDict(result.faults or {}))


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(str(name) for name in names)


def no_fault(faults: Mapping[str, Any]) -> Array:
    """The `ok` flag that goes with these faults."""
    sound = jnp.asarray(True)
    for flag in faults.values():
        sound &= ~jnp.asarray(flag)
    return sound


def chi2_p_value(statistic: Array, df: Any) -> Array:
    """The upper tail of a chi-squared; NaN without degrees of freedom."""
    half = jnp.maximum(statistic, 0) / 2
    if isinstance(df, int) and 0 < df <= 100:
        # The finite sum for whole df compiles in a fraction of the time of the incomplete gamma's loops.
        odd = df % 2
        root = jnp.sqrt(half)
        tail = special.erfc(root) if odd else jnp.zeros_like(half)
        term = jnp.exp(-half) * (root * 2 / jnp.pi**0.5 if odd else 1)
        for j in range(1, df // 2 + 1):
            tail, term = tail + term, term * half / (j + odd / 2)
        return tail
    df = jnp.asarray(df, half.dtype)
    return jnp.where(df > 0, special.gammaincc(jnp.maximum(df, 1) / 2, half), jnp.nan)


def normal_p_value(statistic: Array) -> Array:
    """Two-sided."""
    return special.erfc(jnp.abs(statistic) / 2**0.5)
