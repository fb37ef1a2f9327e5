"""Tells, column by column, what earlier columns leave of it, and replaces one that they nearly reproduce by the rest.

Products of columns lose twice as many digits as the columns have in common, and year**4 has ten in common with the
lower powers. So the products only propose weights. The remainder itself is computed from the original values, without
cancellation, and the weights are corrected until that remainder stands apart from the earlier columns.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxpanel.core.algebra.combinations import Combination, weighted_sum
from jaxpanel.data.sweeps import Sweep

# A column is replaced when the others leave less than this share of its sum of squares.
ILL_CONDITIONED = 1e-4
# A remainder below this share of the sum of squares of the values that it came from may be their rounding.
ROUNDING = 1e-24
# Below this share of a column's variation, a remainder may be the rounding of a file with six or seven digits.
_FILE_ROUNDING = 1e-12
# The least share that products of columns can tell from zero.
_RESOLUTION = 1e-14
_MOST_CORRECTIONS = 4

# Whether a column is computed from the same variables as these others, as year**3 is.
Related = Callable[[str, Sequence[str]], bool]


class Overlap(NamedTuple):
    """The share of a column's sum of squares that earlier ones leave, and those of them that matter."""

    share: float
    partners: tuple[str, ...]


class ColumnSpan:
    """The columns that were added so far, net of effects, in a basis that is as well conditioned as is allowed.

    Attributes:
        absorbed: The columns that the effects reproduce.
        dependent: Those that earlier columns reproduce, each with its partners.
        relations: For each of those, the combination with its partners of which nothing is left.
        replaced: Those that were replaced, each with its combination.
        overlaps: Those that are independent, but still ill conditioned.
    """

    def __init__(
        self, columns: Mapping[str, np.ndarray], sweep: Sweep, related: Related, absorbed_share: float = 1e-20
    ) -> None:
        """A column is absorbed if `sweep` leaves less than `absorbed_share` of what its first step does."""
        self.absorbed: list[str] = []
        self.dependent: dict[str, tuple[str, ...]] = {}
        self.relations: dict[str, Combination] = {}
        self.replaced: dict[str, Combination] = {}
        self.overlaps: dict[str, Overlap] = {}
        self._columns = columns
        self._sweep = sweep
        self._related = related
        self._raw_squares: dict[str, float] = {}
        self._net_squares: dict[str, float] = {}
        self._means: dict[str, float] = {}
        self._indicators: dict[str, bool] = {}
        self._row_of: dict[str, int] = {}
        # One row for each column that is not absorbed, net of effects; scaled to length 1 by `_lengths`.
        self._directions = np.empty((0, 0))
        self._lengths = np.empty(len(columns))
        for name in columns:
            self._read(name, absorbed_share)
        self._directions = self._directions[: len(self._row_of)]
        self._products = self._directions @ self._directions.T
        # The independent columns in the order in which they came, and Cholesky's factor of their products.
        self._basis: list[str] = []
        self._basis_rows: list[int] = []
        self._factor = np.zeros_like(self._products)

    @property
    def rank(self) -> int:
        return len(self._basis)

    def variation_share(self, name: str) -> float:
        """Return the share of a column's raw sum of squares that the effects leave."""
        return self._net_squares[name] / self._raw_squares[name]

    def add(self, name: str, may_take: int | None = None, centred: bool = False) -> None:
        """Add a column, which may be combined with the first `may_take` independent ones; by default with all.

        If it is to be `centred`, it loses its mean even where no other column resembles it.
        """
        if name in self.absorbed:
            return
        row = self._row_of[name]
        allowed = self.rank if may_take is None else may_take
        coordinates = self._coordinates(self._products[row], self.rank)
        if _share_left(coordinates[:allowed]) < ILL_CONDITIONED:
            if not self._replace(name, coordinates[:allowed]):
                return
            coordinates = self._coordinates(self._products[row], self.rank)
        elif centred:
            self.replaced[name] = Combination({name: 1.0}, -self._means[name])
        share = _share_left(coordinates)
        if share < ILL_CONDITIONED:
            overlap = Overlap(share, self._partners(coordinates))
            self.overlaps[name] = overlap
            if share < _RESOLUTION:
                return
        self._factor[self.rank, : self.rank] = coordinates
        self._factor[self.rank, self.rank] = np.sqrt(share)
        self._basis.append(name)
        self._basis_rows.append(row)

    def _read(self, name: str, absorbed_share: float) -> None:
        values = self._columns[name]
        centred = self._sweep.centre(values)
        net = self._sweep.finish(centred)
        raw_squares = float(values @ values)
        net_squares = float(net @ net)
        self._raw_squares[name] = raw_squares
        self._net_squares[name] = net_squares
        if net_squares <= max(absorbed_share * (centred @ centred), ROUNDING * raw_squares):
            self.absorbed.append(name)
            return
        self._means[name] = float(values.mean()) if self._sweep.removes_constant else 0.0
        if not self._row_of:
            self._directions = np.empty((len(self._columns), len(net)))
        row = len(self._row_of)
        self._row_of[name] = row
        self._lengths[row] = np.sqrt(net_squares)
        np.divide(net, self._lengths[row], out=self._directions[row])

    def _coordinates(self, products: np.ndarray, count: int) -> np.ndarray:
        """Return a direction's coordinates in an orthonormal basis of the first `count` columns.

        `products` are the direction's with every column.
        """
        if not count:
            return np.zeros(0)
        known = products[self._basis_rows[:count]]
        return linalg.solve_triangular(self._factor[:count, :count], known, lower=True, check_finite=False)

    def _slopes(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the slopes, on the basis columns' directions, of the direction with these coordinates."""
        factor = self._factor[: len(coordinates), : len(coordinates)]
        return linalg.solve_triangular(factor, coordinates, trans="T", lower=True, check_finite=False)

    def _partners(self, coordinates: np.ndarray) -> tuple[str, ...]:
        slopes = self._slopes(coordinates)
        return tuple(self._basis[place] for place in np.flatnonzero(np.abs(slopes) > 1e-5))

    def _replace(self, name: str, coordinates: np.ndarray) -> bool:
        """Put its remainder in the column's place. If there is none, note its partners and return false."""
        row = self._row_of[name]
        partners = self._partners(coordinates)
        combination = Combination({name: 1.0})
        length = self._lengths[row]
        # Dummies that look redundant are so, and there may be hundreds of them.
        if _share_left(coordinates) < 1e-11 and all(map(self._is_indicator, (name, *partners))):
            self.dependent[name] = partners
            self.relations[name] = self._corrected(combination, coordinates, length)
            return False
        for _ in range(_MOST_CORRECTIONS):
            combination = self._corrected(combination, coordinates, length)
            values = combination.of(self._columns)
            remainder = self._sweep(values)
            length = np.sqrt(remainder @ remainder)
            if length**2 <= ROUNDING * (values @ values) or not self._is_real(name, combination, length):
                break
            direction = remainder / length
            products = self._directions @ direction
            coordinates = self._coordinates(products, len(coordinates))
            if _share_left(coordinates) > 100 * ILL_CONDITIONED:
                products[row] = 1.0
                self._directions[row] = direction
                self._lengths[row] = length
                self._products[row] = products
                self._products[:, row] = products
                self.replaced[name] = combination
                return True
        self.dependent[name] = self._main_parts(combination, 1e-10 * self._net_squares[name])
        self.relations[name] = combination
        return False

    def _corrected(self, combination: Combination, coordinates: np.ndarray, length: float) -> Combination:
        """Return the combination less its regression on the earlier columns, but for those that add next to nothing."""
        slopes = self._slopes(coordinates)
        remainder = np.sqrt(max(_share_left(coordinates), _RESOLUTION))
        weights = dict(combination.weights)
        for place in np.flatnonzero(np.abs(slopes) > min(0.1, len(slopes) ** -0.5) * remainder):
            partner = self._basis[place]
            slope = slopes[place] * length / self._lengths[self._basis_rows[place]]
            parts = self.replaced.get(partner, Combination({partner: 1.0}))
            for original, weight in parts.weights.items():
                weights[original] = float(weights.get(original, 0.0) - slope * weight)
        mean = weighted_sum((weight, self._means[original]) for original, weight in weights.items())
        return Combination(weights, -mean)

    def _is_real(self, name: str, combination: Combination, length: float) -> bool:
        """Whether a remainder of this length is information, rather than the rounding of the data."""
        squares = length**2
        parts = sum(weight**2 * self._raw_squares[original] for original, weight in combination.weights.items())
        above_rounding = squares > ROUNDING * parts
        if above_rounding and squares > _FILE_ROUNDING * self._net_squares[name]:
            return True
        partners = self._main_parts(combination, 1e6 * squares)
        if above_rounding and self._related(name, partners):
            return True
        # Whole numbers were never rounded, so the only limit is that of the weighted sum.
        return squares > 1e-40 * parts and all(_is_whole(self._columns[column]) for column in (name, *partners))

    def _main_parts(self, combination: Combination, least_squares: float) -> tuple[str, ...]:
        """Return the other columns that add more than this sum of squares to a combination."""
        weights = combination.weights
        others = (other for other in self._basis if other in weights)
        return tuple(other for other in others if weights[other] ** 2 * self._net_squares[other] > least_squares)

    def _is_indicator(self, name: str) -> bool:
        if name not in self._indicators:
            values = self._columns[name]
            self._indicators[name] = bool(((values == 0) | (values == 1)).all())
        return self._indicators[name]


def _share_left(coordinates: np.ndarray) -> float:
    return float(1 - coordinates @ coordinates)


def _is_whole(values: np.ndarray) -> bool:
    """Return whether all are whole numbers that were never rounded. Beyond 2**53 every float64 is whole."""
    return bool((np.abs(values) < 2**53).all() and (values == np.rint(values)).all())
