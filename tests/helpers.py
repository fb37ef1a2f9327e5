import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.runtime.backends.choice import using
from jaxpanel.runtime.backends.kernel import Kernel

ROOT = Path(__file__).parents[1]
# Reference results, and data that may not be redistributed.
OUTSIDE = Path(os.environ.get("JAXPANEL_TEST_FILES", ROOT.parent / "shared"))
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it relies on a CPU's pace, or on its last digits")


def outside_file(name):
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is not part of the project; set JAXPANEL_TEST_FILES to a folder that holds it")
    return OUTSIDE / name


def run(function, data, **options):
    """A kernel's result as NumPy arrays, compiled as a fit compiles it."""
    with using("xla"):
        return Kernel(partial(function, **options), data, checked=False)(data)


def close(actual, expected, rtol=1e-8, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def same_estimate(result, coef, cov, rtol=1e-8):
    assert result.ok
    close(result.coef, coef, rtol)
    close(result.cov, cov, rtol, rtol * np.abs(np.diag(cov)).min())


def static_arrays(n, T, k, seed=0):
    """y (n, T) and x (n, T, k) with unit effects, period effects, and slopes tied to the spread of x."""
    rng = np.random.default_rng(seed)
    spread = rng.uniform(0.2, 2, (n, 1, k))
    x = rng.normal(1, 1, (n, 1, k)) + spread * rng.normal(size=(n, T, k)) + 0.3 * rng.normal(size=(T, k))
    y = (
        x[:, :, 0].mean(1, keepdims=True)
        + (x * (0.5 + 0.4 * spread)).sum(2)
        + rng.normal(size=T)
        + rng.normal(size=(n, T))
    )
    return y, x


def dynamic_arrays(n, periods, k, seed=0):
    rng = np.random.default_rng(seed)
    effect, y, x = rng.normal(size=n), np.zeros((n, periods + 10)), np.zeros((n, periods + 10, k))
    for t in range(1, periods + 10):
        x[:, t] = 0.6 * x[:, t - 1] + 0.3 * effect[:, None] + rng.normal(size=(n, k))
        y[:, t] = 0.5 * y[:, t - 1] + x[:, t].sum(1) + effect + rng.normal(size=n)
    return y[:, 10:], x[:, 10:]


def random_mask(n, T, share=0.15, seed=1):
    return np.random.default_rng(seed).uniform(size=(n, T)) > share


def long_frame(y, x, mask=None):
    n, T, k = x.shape
    columns = {"id": np.repeat(np.arange(n), T), "year": np.tile(2000 + np.arange(T), n), "y": y.ravel()}
    frame = pd.DataFrame(columns | {f"x{j + 1}": x[:, :, j].ravel() for j in range(k)})
    return frame if mask is None else frame[mask.ravel()].reset_index(drop=True)


def fit(formula, frame, estimator="fe", **options):
    return jp.fit(formula, frame, unit="id", time="year", estimator=estimator, **options)


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
