"""`jp.within` gives the residuals of a regression on all the dummies."""

import itertools

import numpy as np
import pytest

import jaxpanel as jp
from tests.helpers import close, random_mask, run, static_arrays

N, T = 14, 6
Y, X = static_arrays(N, T, 1)
RNG = np.random.default_rng(0)
WEIGHTS = RNG.uniform(0.5, 2, (N, T)) * (RNG.random((N, T)) > 0.05)
JOBS = RNG.integers(4, size=(N, T))
UNITS, PERIODS = np.indices((N, T))
OPTIONS = {"time_effects": True, "trend": True, "absorb": "job", "weights": "w"}
CASES = [(), ("trend",), ("time_effects",), ("time_effects", "trend"), ("weights",), tuple(OPTIONS)]


def dummies(codes):
    return codes.reshape(-1, 1) == np.unique(codes)


@pytest.mark.parametrize("chosen, gaps", list(itertools.product(CASES, [False, True])), ids=str)
def test_it_gives_the_residuals_from_the_dummies(chosen, gaps, x64):
    mask = random_mask(N, T, 0.1) if gaps else None
    columns = {"x": X[..., 0], "by unit": 1e3 + UNITS / 7}
    panel = jp.Panel.from_arrays(
        Y, columns, instruments=X**2, invariant=Y[:, 0], mask=mask, columns={"job": JOBS, "w": WEIGHTS}
    )
    net = run(jp.within, panel, **{name: OPTIONS[name] for name in chosen})

    blocks = {
        "time_effects": dummies(PERIODS),
        "trend": dummies(UNITS) * PERIODS.reshape(-1, 1),
        "absorb": dummies(JOBS),
    }
    effects = np.hstack([dummies(UNITS), *(blocks[name] for name in chosen if name in blocks)])
    weight = (WEIGHTS if "weights" in chosen else np.ones((N, T))) * (mask if gaps else 1)
    root = np.sqrt(weight).ravel()
    for ours, values in ((net.y, Y), (net.x[..., 0], X), (net.instruments, X**2)):
        coef = np.linalg.lstsq(effects * root[:, None], values.ravel() * root)[0]
        close(ours.ravel(), (values.ravel() - effects @ coef) * (root > 0), atol=1e-7)
    assert not net.x[..., 1].any() and net.invariant is None
    assert (weight > 0).all() if net.mask is None else (net.mask == (weight > 0)).all()


def test_a_direct_call_keeps_float64_and_a_negative_weight_gives_nan():
    panel = jp.Panel.from_arrays(1e6 + Y, X)
    close(jp.within(panel).y, Y - Y.mean(1, keepdims=True), atol=1e-9)
    assert np.isnan(jp.within(panel, weights=WEIGHTS - 1).y).all()
