"""Columns that are nearly collinear, as the powers of a calendar year are. Sums of products lose their digits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxpanel.errors import listing
from jaxpanel.gmm.basis import ParameterBasis

# Above this least eigenvalue, a matrix of correlations is inverted to about nine digits.
_LEAST_EIGENVALUE = 1e-7
# What the earlier columns leave of a column, over the size of the terms that cancel to give it. Up to the first share
# it is rounding error. Up to the second, it has fewer than four digits.
REDUNDANT = 1e-14
LEAST_SHARE = 1e-12
# Sums of products square the share, so they need a larger one.
LEAST_SHARE_IN_PRODUCTS = 1e-5
# Coordinates are near zero at the estimate, so a search needs a tolerance that is not relative to them.
_LEAST_ROUNDING = 1e-11


def is_well_conditioned(products: np.ndarray) -> bool:
    """Return whether sums of products, or a covariance, can be inverted accurately, in whatever units."""
    squares = np.diag(products)
    if not (np.isfinite(products).all() and (squares > 0).all()):
        return False
    lengths = np.sqrt(squares)
    return bool(np.linalg.eigvalsh(products / lengths / lengths[:, None])[0] > _LEAST_EIGENVALUE)


class Factors(NamedTuple):
    """columns = orthonormal @ triangle. A redundant column has zeros in `orthonormal`, and 1 on the diagonal.

    Attributes:
        orthonormal: (n, q).
        triangle: (q, q), upper triangular.
        shares: What the earlier columns leave of each, over the size of the terms that cancel to give it.
        terms: Column j holds the sizes of those terms, one for each earlier column.
    """

    orthonormal: np.ndarray
    triangle: np.ndarray
    shares: np.ndarray
    terms: np.ndarray

    def first_within(self, low: float, high: float, names: Sequence[str]) -> str:
        """Return, as text, the first column with a share in this range and those that nearly reproduce it, if any."""
        places = np.flatnonzero((low <= self.shares) & (self.shares < high))
        if not len(places):
            return ""
        terms = self.terms[:, places[0]]
        partners = np.flatnonzero(terms > 1e-6 * terms.max())
        return listing([names[j] for j in (*partners, places[0])], 10)


def factorised(columns: np.ndarray) -> Factors:
    """Return the QR factors by Gram-Schmidt, which unlike LAPACK can skip a redundant column and keep the order."""
    q = columns.shape[1]
    lengths = np.linalg.norm(columns, axis=0)
    orthonormal = np.zeros(columns.shape, order="F")
    triangle = np.eye(q)
    shares = np.zeros(q)
    terms = np.zeros((q, q))
    for j in np.flatnonzero(lengths):
        earlier = orthonormal[:, :j]
        remainder = columns[:, j]
        for _ in range(2):  # the second pass removes the rounding error of the first
            loadings = earlier.T @ remainder
            remainder = remainder - earlier @ loadings
            triangle[:j, j] += loadings
        if j:
            terms[:j, j] = np.abs(linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
        length = np.linalg.norm(remainder)
        shares[j] = length / (lengths[j] + terms[:, j].sum())
        if shares[j] >= REDUNDANT:
            orthonormal[:, j] = remainder / length
            triangle[j, j] = length
    return Factors(orthonormal, triangle, shares, terms)


def orthogonal_basis(point: np.ndarray, slopes: np.ndarray, kept: np.ndarray) -> ParameterBasis:
    """Return coordinates around this point in which the (q, k) slopes are orthonormal. `kept` parameters stay put.

    With slopes = QR, the coordinates are R (theta - point). The kept ones come last, with the identity's rows for R's.
    """
    k = len(point)
    order = np.argsort(kept, kind="stable")
    triangle = np.where(kept[order, None], np.eye(k), factorised(slopes[:, order]).triangle)
    back = np.ix_(np.argsort(order), np.argsort(order))
    inverse = triangle[back]
    matrix = linalg.solve_triangular(triangle, np.eye(k))[back]
    # Move the origin to where the kept parameters are zero, so that their values are their coordinates.
    origin = point - matrix @ np.where(kept, point, 0)
    rounding = np.finfo(float).eps * (np.abs(point) + np.abs(origin)) @ np.linalg.norm(slopes, axis=0)
    return ParameterBasis(origin, matrix, inverse, np.asarray(rounding + _LEAST_ROUNDING))
