"""What every registered estimator promises: properties on seeded data, and JAX's transformations."""

from functools import partial

import chex
import jax
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.core.declaration import needs_of
from jaxpanel.estimators.registry import REGISTRY
from tests.helpers import close, dynamic_arrays, random_mask

pytestmark = pytest.mark.usefixtures("x64")

N, PERIODS = 60, 10
NEEDS = {name: needs_of(function) for name, function in REGISTRY.items()}
PANEL_NAMES = [name for name, entry in NEEDS.items() if entry.layout != "cells"]
LAGGED = {name for name in PANEL_NAMES if NEEDS[name].layout == "calendar"} - {"fd"}
# These use levels, or estimate the unit effects' mean.
SEE_UNIT_EFFECTS = {
    "pooled",
    "between",
    "re",
    "hausman",
    "iv-l",
    "gmm-l",
    "bod",
    "bcbod",
    "arellano-bond",
    "blundell-bond",
}
SEE_UNIT_EFFECTS |= {name for name, entry in NEEDS.items() if entry.invariant == "separates"}
OPTIONS = {
    "arellano-bond": {"collapse": True, "steps": 2},
    "blundell-bond": {"collapse": True},
    "ivmg": {"average": True, "lags": 2},
}


def figures(name, y, x, z, mask=None):
    """The estimate and its standard errors, or the statistic and its p-value; and the flag."""
    separate = {"invariant": z[:, :1], "instruments": z[:, 1:]} if NEEDS[name].invariant == "separates" else {}
    panel = jp.Panel.from_arrays(y, None if name == "bcfe" else x, mask=mask, y_lags=int(name in LAGGED), **separate)
    result = REGISTRY[name](panel, **OPTIONS.get(name, {}))
    pair = (result.statistic[None], result.p_value[None]) if isinstance(result, jp.Test) else (result.coef, result.se)
    return jax.numpy.stack(pair), result.ok


def quickly(function):
    """These arrays are tiny, so all the time goes into compiling."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def sample():
    y, x = dynamic_arrays(N, PERIODS, 1)
    z = x.mean(1) + np.random.default_rng(9).normal(size=(N, 2))
    return y, x, z


@pytest.mark.parametrize("name", PANEL_NAMES)
@pytest.mark.slow
def test_invariances(name):
    y, x, z = sample()
    rng = np.random.default_rng(1)
    order, shifts = rng.permutation(N), 5 * rng.normal(size=(2, N, 1))
    variants = [
        (y, x, z),
        (y[order], x[order], z[order]),
        (y, x * 1e9, z),
        (y, x * 1e-9, z),
        (y + shifts[0], x + shifts[1][..., None], z),
    ]
    chex.clear_trace_counter()
    compiled = quickly(jax.vmap(chex.assert_max_traces(lambda *arrays: figures(name, *arrays), 1)))
    compiled(*map(np.stack, zip(*variants[::-1], strict=True)))
    (base, reordered, larger, smaller, shifted), ok = map(
        np.asarray, compiled(*map(np.stack, zip(*variants, strict=True)))
    )
    assert ok.all()
    close(reordered, base)
    position = (
        None
        if base.shape[1] == 1
        and name in ("bcfe", "hill", "cd", "hausman", "hausman-tmg", "wooldridge", "pesaran-yamagata")
        else min(1 + (name == "blundell-bond"), base.shape[1] - 1)
    )
    for scaled, factor in ((larger, 1e9), (smaller, 1e-9)):
        close(scaled * np.where(np.arange(base.shape[1]) == position, factor, 1), base, 1e-6)
    assert np.allclose(shifted, base, rtol=1e-7) != (name in SEE_UNIT_EFFECTS)


@pytest.mark.parametrize("name", PANEL_NAMES)
@pytest.mark.slow
def test_masked_units_are_dropped_units_and_gradients_stay_finite(name):
    y, x, z = sample()
    x[3] = 0.25  # a stayer
    mask = np.ones((N, PERIODS), bool)
    mask[:2] = False

    def loss(y, x, mask):
        values, ok = figures(name, y, x, z, mask)
        return values[0].sum(), (values, ok)

    compiled = quickly(jax.grad(loss, (0, 1), has_aux=True))
    gradients, (masked, ok) = compiled(np.where(mask, y, np.nan), x, mask)
    assert ok and all(np.isfinite(gradient).all() for gradient in gradients)
    close(masked, quickly(partial(figures, name))(y[2:], x[2:], z[2:])[0], 1e-7)
    gaps = random_mask(N, PERIODS, 0.03)
    gradients, (with_gaps, ok) = compiled(y, x, gaps)
    assert ok == (name != "bcfe") and all(np.isfinite(gradient).all() for gradient in gradients)
    close(compiled(np.where(gaps, y, 1e6), np.where(gaps[..., None], x, -7.0), gaps)[1][0], with_gaps)
