"""Arrays that say more than their numbers do, which a plain conversion would lose."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxpanel.errors import InputError, listing


def unmasked(values: Any) -> Any:
    """The same arrays, or containers of them, with NaN for each entry that numpy.ma has masked."""

    def filled(value: Any) -> Any:
        if not isinstance(value, np.ma.MaskedArray):
            return value
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data

    return jax.tree.map(filled, values)


def text_labels(value: Any) -> tuple[str, ...] | None:
    """The index of a pandas object, if it holds names."""
    if _is_pandas(value) and all(isinstance(label, str) for label in value.index):
        return tuple(value.index)
    return None


def by_labels(parts: Mapping[str, Any], names: Sequence[str] | None) -> dict[str, Any]:
    """An estimate's `coef` and the parts that go with it, with every pandas axis in the order of the names.

    Without names, the order is that of `coef`.
    """
    coef = parts["coef"]
    ordered = dict(parts)
    if _is_pandas(coef):
        coef_order = [str(label) for label in coef.index]
        ordered = jax.tree.map(lambda value: _reordered(value, coef_order), ordered)
        names = names or text_labels(coef)
    if names is None:
        return ordered
    ordered = jax.tree.map(lambda value: _reordered(value, names), ordered)
    coef_moved = _is_pandas(coef) and not coef.index.equals(ordered["coef"].index)
    for part, values in ordered.items():
        for value in jax.tree.leaves(values, _is_plain_list):
            _check_labels(part, value, names, coef_moved)
    return ordered


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and not any(map(_is_pandas, value))


def _reordered(value: Any, names: Sequence[str]) -> Any:
    for axis, index in enumerate(value.axes if _is_pandas(value) else ()):
        labels = [str(label) for label in index]
        if sorted(labels) == sorted(set(names)):
            value = value.take([labels.index(name) for name in names], axis=axis)
    return value


def _check_labels(part: str, value: Any, names: Sequence[str], coef_moved: bool) -> None:
    if coef_moved and not _is_pandas(value) and np.size(value) > 1:
        raise InputError(
            f"The labels of coef are in another order than the names ({listing(names)}), and {part} has no labels to "
            f"say which order it follows. Label {part} too, or put coef in the order of the names."
        )
    for index in value.axes if _is_pandas(value) else ():
        has_text = any(isinstance(label, str) for label in index)
        if (has_text or coef_moved) and [str(label) for label in index] != list(names):
            raise InputError(
                f"The labels of {part} ({listing(index)}) do not match the coefficients' names ({listing(names)}). "
                "Rename them; or, if they are in the same order, drop the labels with .to_numpy()."
            )
