"""Other coordinates for a search, in which nearly collinear parameters are far from collinear."""

from typing import Any, NamedTuple

from jax import Array


class ParameterBasis(NamedTuple):
    """The parameters are origin + matrix @ coordinates. A parameter with bounds must be its own coordinate.

    Attributes:
        origin: (k,).
        matrix: (k, k).
        inverse: The inverse of `matrix`, (k, k).
        rounding: The error of the moments, in standard errors, that comes from the large terms which cancel in them.
    """

    origin: Any
    matrix: Any
    inverse: Any
    rounding: Any

    def parameters(self, coordinates: Array) -> Array:
        """Return the parameters at these coordinates, (k,)."""
        return self.origin + self.matrix @ coordinates

    def coordinates(self, parameters: Array) -> Array:
        """Return the coordinates of one point, (k,), or of several, (s, k)."""
        return (parameters - self.origin) @ self.inverse.T

    def covariance(self, of_coordinates: Array) -> Array:
        """Return the parameters' covariance, given that of the coordinates."""
        return self.matrix @ of_coordinates @ self.matrix.T
