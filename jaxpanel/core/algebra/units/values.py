"""What `over_units` holds in place of each array of one unit's algebra."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.xla import materialise


@dataclass(eq=False)
class Value:
    """An array with a further, last axis of units if it `varies`.

    Attributes:
        array: One unit's array, or all units' if it `varies`.
        varies: Whether it differs between units.
        is_stored: Whether it has been materialised, so that reading it again computes nothing.
        source: For a view of another value, such as a transpose: that value, and how to take the view.
        pivots: For a matrix that has been eliminated, those whose product is its determinant.
    """

    array: Any
    varies: bool
    is_stored: bool = False
    source: tuple["Value", Callable[[Array], Array]] | None = None
    pivots: list[Array] | None = None
    _stored: "Value | None" = field(default=None, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.array)[:-1] if self.varies else jnp.shape(self.array)

    @property
    def one_unit(self) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(self.array)
        return jax.ShapeDtypeStruct(self.shape, kind.dtype, weak_type=kind.weak_type)

    def by_unit(self, n: int | None = None) -> Array:
        """Return the array with an axis of units. Unless `n` is given, a shared value's has length 1."""
        if self.varies:
            return self.array
        column = jnp.expand_dims(self.array, -1)
        return column if n is None else jnp.broadcast_to(column, (*self.shape, n))

    def view(self, take: Callable[[Array], Array]) -> "Value":
        return Value(take(self.array), True, self.is_stored, (self, take))

    def stored(self) -> "Value":
        """Return the same value, computed once however often it is read. A view shares its source's storage."""
        if self.is_stored or not self.varies or not jnp.issubdtype(self.array.dtype, jnp.number):
            return self
        if self._stored is None:
            if self.source is None:
                array = materialise(self.array)
            else:
                viewed, take = self.source
                array = take(viewed.stored().array)
            self._stored = Value(array, True, is_stored=True)
        return self._stored
