"""Rewrites X'X for two long columns as the built-in kernels write it. XLA's library pads such a product to a tile."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.algebra.sums import gram
from jaxpanel.core.algebra.xla import transposed
from jaxpanel.core.traces.rewriting import replaced

# Measured: at four columns the library is ahead again.
_MOST_ENTRIES, _LEAST_TERMS = 6, 128


def with_thin_products(closed: ClosedJaxpr) -> ClosedJaxpr:
    return replaced(closed, _is_thin, lambda equation: functools.partial(_product, equation))


def _is_thin(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    arrays: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    (summed, _), _ = equation.params["dimension_numbers"]
    if len(summed) != 1 or any(array.ndim != 2 or array.dtype != "float64" for array in arrays):
        return False
    return 0 < arrays[-1].size <= _MOST_ENTRIES and arrays[0].shape[summed[0]] >= _LEAST_TERMS


def _product(equation: JaxprEqn, *factors: Array) -> Array:
    summed, _ = equation.params["dimension_numbers"]
    return gram(*(transposed(jnp.moveaxis(factor, axis, 0)) for factor, (axis,) in zip(factors, summed, strict=True)))
