"""The types of the arrays that users pass. It imports no JAX, so that `data` may use it."""

from collections.abc import Sequence
from typing import Any, Protocol


class AnyArray(Protocol):
    """An array of JAX or NumPy, a series or frame of pandas or polars, or whatever else NumPy converts."""

    def __array__(self) -> Any: ...


# A plain number, or one that is traced.
Scalar = float | AnyArray
Vector = AnyArray | Sequence[Scalar]
Matrix = AnyArray | Sequence[Vector]
# Each union has one Sequence. Given two, mypy takes a list of mixed entries for a list of objects, and refuses it.
VectorOrMatrix = AnyArray | Sequence[Scalar | Vector]
Numbers = float | VectorOrMatrix
