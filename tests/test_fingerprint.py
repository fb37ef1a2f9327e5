"""A compiled program or a stored result is reused only if this hash is equal."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxpanel.montecarlo.fingerprint import fingerprint


def reading(value):
    return lambda x: x * value


class Scale:
    def __init__(self, by):
        self.by = by

    def __call__(self, x):
        return self.by * x


@pytest.mark.parametrize(
    "make",
    [
        reading,
        Scale,
        lambda v: Scale(v).__call__,
        lambda v: partial(jnp.round, decimals=v),
        lambda v: jax.jit(reading(v)),
        lambda v: jax.vmap(jnp.sum, in_axes=v),
        lambda v: reading(range(v)),
        lambda v: reading(Path(str(v))),
        lambda v: reading(np.full(5000, v)),
        lambda v: reading(jax.random.key(v)),
        lambda v: reading(SimpleNamespace(a=[{"b": v}])),
        lambda v: reading(pd.Series([v])),
        lambda v: reading([np.sin, np.cos, jnp.tan][v]),
    ],
)
def test_equal_for_equal_values_and_different_for_others(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))
