"""The instruments Z of difference and system GMM, as the products that the estimators need of them.

Most of Z is zero and the rest repeats a few series, so it is never laid out. The equations come in one or two parts:
the transformed ones, and any in levels. A block of columns serves one part, whose R rows it multiplies: `cross` sums
Z_i'V_i for (K, R, n) values, `scores` gives each Z_i'e_i for (R, n) errors, `combine` each Z_i w, and `row_sums` the
(L, R) sums over units under (R, n) weights. Values, errors and weights are zero in the rows that a unit lacks.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.banded import banded_product, bands
from jaxpanel.core.algebra.regression import cross
from jaxpanel.core.algebra.sums import add_up, combine, gram, sum_axis, sum_periods, total
from jaxpanel.core.algebra.xla import repeat
from jaxpanel.effects.filters import masked

_ROWS_AT_ONCE, _FEW_COLUMNS = 8, 8


class Dense(NamedTuple):
    """Columns that are given whole, (L, R, n)."""

    values: Array

    def cross(self, values: Array) -> Array:
        return cross(self.values, values)

    def scores(self, errors: Array) -> Array:
        return sum_periods(self.values * errors)

    def combine(self, weights: Array) -> Array:
        return combine(weights, self.values)

    def row_sums(self, weights: Array) -> Array:
        return total(self.values * weights)


class Dummies(NamedTuple):
    """Columns that all units share, such as period dummies: pattern (L, R), in the rows that are present, (R, n)."""

    pattern: np.ndarray
    present: Array
    balanced: bool

    def cross(self, values: Array) -> Array:
        return self._pattern @ total(values).T

    def scores(self, errors: Array) -> Array:
        return banded_product(self.pattern, errors)

    def combine(self, weights: Array) -> Array:
        return jnp.where(self.present, (weights @ self._pattern)[:, None], 0)

    def row_sums(self, weights: Array) -> Array:
        return self._pattern * total(weights)

    def times(self, other: "Dense | Dummies | Lags", weights: Array | float = 1.0) -> Array:
        """The sum of w_i W_i'D_i, where W is the other, in the same rows."""
        return other.row_sums(jnp.where(self.present, weights, 0.0)) @ self._pattern.T

    def products(self, covariance: np.ndarray, other: "Dummies | Lags") -> Array:
        """The sum of W_i'HD_i, where W is the other."""
        R, n = len(covariance), self.present.shape[1]
        if self.balanced:
            return other.row_sums(jnp.ones((R, n))) @ jnp.asarray(covariance @ self.pattern.T, float)
        terms = []
        for offset, band in bands(covariance).items():
            partners = np.clip(np.arange(R) + offset, 0, len(self.present) - 1)
            paired = masked(self.present[partners].astype(float), other.present)
            terms.append(other.row_sums(paired) @ jnp.asarray(band[:, None] * self.pattern.T[partners], float))
        return add_up(terms)

    @property
    def _pattern(self) -> Array:
        return jnp.asarray(self.pattern, float)


class Lags(NamedTuple):
    """Column l holds the series pool[table[l, r]] in row r. pool (m, n) ends in zeros; present is (R, n), or None."""

    pool: Array
    table: np.ndarray
    present: Array | None

    @property
    def by_period(self) -> bool:
        """Whether each column has one entry, as it does unless the instruments are collapsed."""
        return bool(((self.table < len(self.pool) - 1).sum(1) == 1).all())

    def cross(self, values: Array) -> Array:
        K, R, n = values.shape
        products = gram(values.reshape(K * R, n), self.pool).reshape(K, R, -1)
        if self.by_period:
            return products[:, self.table.argmin(1), self.table.min(1)].T
        return sum_axis(products[:, np.arange(R)[:, None], self.table.T], 1).T

    def scores(self, errors: Array) -> Array:
        if self.by_period:
            return self.pool[self.table.min(1)] * errors[self.table.argmin(1)]
        spare = -len(errors) % _ROWS_AT_ONCE
        places = jnp.asarray(np.pad(self.table.T, ((0, spare), (0, 0)), constant_values=len(self.pool) - 1))

        def add_rows(step: Array, scores: Array) -> Array:
            rows = [step * _ROWS_AT_ONCE + j for j in range(_ROWS_AT_ONCE)]
            return scores + add_up(self.pool[places[row]] * errors[row] for row in rows)

        return repeat(0, len(places) // _ROWS_AT_ONCE, add_rows, jnp.zeros((len(self.table), errors.shape[1])))

    def combine(self, weights: Array) -> Array:
        columns, rows = np.nonzero(self.table < len(self.pool) - 1)
        owners = np.full((self.table.shape[1], len(self.pool)), len(weights))
        owners[rows, self.table[columns, rows]] = columns
        return masked(jnp.append(weights, 0)[owners] @ self.pool, self.present)

    def row_sums(self, weights: Array) -> Array:
        return gram(weights, self.pool)[np.arange(len(weights)), self.table]

    def products(self, covariance: np.ndarray, other: "Lags") -> Array:
        """The sum of Z_i'HW_i, where W is the other. In a balanced panel each term is a product of two series."""
        if self.by_period and other.by_period:
            if self.present is None or other.present is None:
                products = gram(self.pool, other.pool)[self.table.min(1)][:, other.table.min(1)]
            else:
                products = gram(self.scores(self.present), other.scores(other.present))
            return products * jnp.asarray(covariance, products.dtype)[self.table.argmin(1)][:, other.table.argmin(1)]
        if self.present is not None or other is not self or len(self.table) > 2 * self.pool.shape[1]:
            return cross(self.whole().values, banded_product(covariance, other.whole().values))
        mixtures, mixed = self._times(covariance)
        (left, right), table = np.tril_indices(len(self.table)), jnp.asarray(self.table * len(mixtures), jnp.int32)
        terms = (gram(self.pool) @ mixtures.T).ravel()[table[left] + jnp.asarray(mixed, jnp.int32)[right]]
        pairs = np.zeros((len(self.table),) * 2, int)
        pairs[left, right] = pairs[right, left] = np.arange(len(left))
        return total(terms)[pairs]

    def _times(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """HZ, as the few distinct mixtures of the series that it holds, (u, m), and a table of them, (L, R)."""
        offsets, weights = zip(*bands(covariance).items(), strict=True)
        sources = np.stack([np.roll(self.table, -offset, 1) for offset in offsets], -1)
        recipes = np.concatenate([sources, np.broadcast_to(np.transpose(weights), sources.shape)], -1)
        distinct, table = np.unique(recipes.reshape(self.table.size, -1), axis=0, return_inverse=True)
        mixtures, (places, shares) = np.zeros((len(distinct), len(self.pool))), np.split(distinct, 2, 1)
        np.add.at(mixtures, (np.arange(len(distinct))[:, None], places.astype(int)), shares)
        return mixtures, table.reshape(self.table.shape)

    def whole(self) -> Dense:
        return Dense(masked(self.pool[self.table], self.present))


_KINDS = (Dense, Dummies, Lags)


class InstrumentBlock(NamedTuple):
    """Some columns for one part of the equations, and their places in Z."""

    columns: Dense | Dummies | Lags
    part: int
    places: np.ndarray


class InstrumentMatrix(NamedTuple):
    """Z, with `size` columns. Each method takes or gives one array for each part of the equations."""

    blocks: tuple[InstrumentBlock, ...]
    size: int
    present: tuple[Array | None, ...]

    def cross(self, values: Sequence[Array]) -> Array:
        """The sum of Z_i'V_i, (L, K)."""
        return self._placed(self.blocks, [block.columns.cross(values[block.part]) for block in self.blocks])

    def cross_dummies(self, dummies: Sequence[Dummies], weights: Array | float = 1.0) -> Array:
        """The sum of w_i Z_i'D_i, (L, K)."""
        return self._placed(self.blocks, [dummies[block.part].times(block.columns, weights) for block in self.blocks])

    def scores(self, errors: Sequence[Array]) -> list[Array]:
        """Each Z_i'e_i, (L, n)."""
        by_part = [[block for block in self.blocks if block.part == part] for part in range(len(errors))]
        return [
            self._placed(blocks, [block.columns.scores(part_errors) for block in blocks] or [part_errors[:0]])
            for blocks, part_errors in zip(by_part, errors, strict=True)
        ]

    def combine(self, weights: Array) -> list[Array]:
        """Each Z_i w, (R, n)."""
        terms = [(block.part, block.columns.combine(weights[block.places])) for block in self.blocks]
        return [
            sum((term for served, term in terms if served == part), jnp.zeros(())) for part in range(len(self.present))
        ]

    def products(self, covariances: Sequence[Sequence[np.ndarray]]) -> Array:
        """The sum of Z_i'HZ_i, (L, L), given H between each two parts."""
        by_pair: dict[tuple[int, int], Array] = {}
        # Blocks come in the order of _KINDS, which leaves few kinds of pair.
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(self.blocks), 2):
            covariance = covariances[b.part][a.part]
            if not covariance.any():
                by_pair[j, i] = jnp.zeros((len(b.places), len(a.places)))
            elif isinstance(a.columns, Dense):
                by_pair[j, i] = b.columns.cross(
                    masked(banded_product(covariance, a.columns.values), self.present[b.part])
                )
            elif isinstance(a.columns, Dummies):
                assert not isinstance(b.columns, Dense)
                by_pair[j, i] = a.columns.products(covariance, b.columns)
            else:
                assert isinstance(b.columns, Lags)
                by_pair[j, i] = b.columns.products(covariance, a.columns)
            by_pair.setdefault((i, j), by_pair[j, i].T)
        count = range(len(self.blocks))
        return self._placed(self.blocks, [self._placed(self.blocks, [by_pair[i, j] for i in count]).T for j in count])

    def _placed(self, blocks: Sequence[InstrumentBlock], arrays: Sequence[Array]) -> Array:
        """Rows by block, as rows by column of Z. A column that serves both parts gets the sum of two."""
        places = np.array([place for block in blocks for place in block.places], int)
        stacked = jnp.concatenate(arrays)
        if len(set(places)) < len(places):
            return jnp.zeros((self.size, *stacked.shape[1:]), stacked.dtype).at[places].add(stacked)
        origins = np.full(self.size, len(places))
        origins[places] = np.arange(len(places))
        if len(places) < self.size:
            stacked = jnp.concatenate([stacked, jnp.zeros((1, *stacked.shape[1:]), stacked.dtype)])
        return stacked if np.array_equal(origins, np.arange(len(stacked))) else stacked[origins]


def instruments(
    standard: Sequence[tuple[Array, np.ndarray]],
    pool: Array,
    table: np.ndarray,
    present: tuple[Array | None, ...],
    dummies: Dummies | None,
) -> InstrumentMatrix:
    """Z holds any dummies for the last part; each part's standard columns, (S, R, n), at their places; and the lags."""
    blocks = [] if dummies is None else [InstrumentBlock(dummies, len(standard) - 1, np.arange(len(dummies.pattern)))]
    taken = [block.places for block in blocks] + [places for _, places in standard]
    first_lag = max(max(places, default=-1) for places in taken) + 1
    rows = np.cumsum([0, *(values.shape[1] for values, _ in standard)])
    for part, (values, places) in enumerate(standard):
        blocks.append(InstrumentBlock(Dense(masked(values, present[part])), part, places))
        part_table = table[:, rows[part] : rows[part + 1]]
        nonzero = np.flatnonzero((part_table < len(pool) - 1).any(1))
        needed, entries = np.unique(np.append(part_table[nonzero], len(pool) - 1), return_inverse=True)
        lags = Lags(pool[needed], entries[:-1].reshape(len(nonzero), part_table.shape[1]), present[part])
        # A few collapsed columns, as those for the levels are, cost less whole.
        few = not lags.by_period and len(nonzero) <= _FEW_COLUMNS
        blocks.append(InstrumentBlock(lags.whole() if few else lags, part, first_lag + nonzero))
    blocks = sorted((block for block in blocks if len(block.places)), key=lambda b: _KINDS.index(type(b.columns)))
    return InstrumentMatrix(tuple(blocks), first_lag + len(table), present)
