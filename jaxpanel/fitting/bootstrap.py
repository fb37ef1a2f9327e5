"""The unit bootstrap, as a design that the Monte Carlo engine runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

from jaxpanel import random
from jaxpanel.errors import InputError
from jaxpanel.montecarlo.simulate import simulate
from jaxpanel.montecarlo.specs import Estimator


@dataclass(frozen=True)
class Resample:
    """Draws whole units with replacement. The truth is the estimate on the original data."""

    data: Any
    truth: Mapping[str, float]

    def __call__(self, key: Array) -> tuple[Any, Mapping[str, float]]:
        n = self.data.outcome.shape[-1]
        units = (random.uniform(key, (n,)) * n).astype(int)
        return jax.tree.map(lambda array: jnp.take(array, units, axis=-1, mode="clip"), self.data), self.truth


def bootstrap_draws(
    data: Any, estimator: Estimator, params: pd.Series, reps: int, seed: int, options: Mapping[str, Any]
) -> pd.DataFrame:
    """One row per resample that did not fail, one column per term."""
    design = Resample(data, {str(term): float(value) for term, value in params.items()})
    study = simulate(
        design, {estimator.label: partial(estimator.function, **estimator.options)}, None, reps, seed, **options
    )
    draws = study.draws().query("not failed").pivot(index="rep", columns="parameter", values="estimate")
    if len(draws) < 2:
        raise InputError("Fewer than two resamples gave an estimate. Use more replications, or a simpler model.")
    return draws[list(params.index)].rename_axis(columns=None)
