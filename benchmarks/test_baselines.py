"""A benchmark is fair only if its baselines compute what the engine does."""

import numpy as np
import pytest

import jaxpanel as jp
from benchmarks.baselines import invariant
from benchmarks.cases import CASES
from benchmarks.own_code import plain_design
from jaxpanel.montecarlo.plan import keys
from tests.helpers import close

DISTINCT = [CASES[j] for j in (0, 3, 4, 5, 7, 9, 10, 11, 12, 14, 18, 20)]


@pytest.mark.parametrize("case", DISTINCT, ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_baselines_give_the_engines_estimates_and_draw_from_its_law(case, monkeypatch):
    # The one design that holds draws fixed must hold the same ones on both sides.
    monkeypatch.setattr(
        invariant, "LOADINGS", 1 + np.asarray(jp.random.uniform(keys.fixed_key(keys.seed_words(0)), (2, 5)), float)
    )
    study = jp.simulate(case.design, case.estimators, case.settings, reps=200)
    draws = study.draws()
    ours = draws[["estimate", "se"]].to_numpy().reshape(len(case.estimators), -1, 200, 2).transpose(2, 0, 3, 1)
    data, rng = study.data(0)[0], np.random.default_rng(0)
    for name, baseline in case.baselines.items():
        theirs = baseline.estimate(*baseline.arrays(data)).reshape(-1, *ours.shape[2:])
        # The second factor is one too many in that design, so its optimum is flat.
        compared = 1 if case.design == "juodis" else len(theirs)
        # General optimisers stop early at their defaults.
        digits = 1e-4 if case.design == "juodis" else 1e-3 if name in ("SciPy", "statsmodels") else 1e-7
        close(theirs[:compared], ours[0, :compared], digits)
        if name in ("NumPy", "Numba"):
            own = np.array([baseline.estimate(*baseline.draw(rng, **case.settings)) for _ in range(200)]).reshape(
                ours.shape
            )
            spread = np.subtract(*np.nanpercentile(ours, [75, 25], axis=0))
            assert (np.abs(np.median(own, 0) - np.nanmedian(ours, 0)) < 0.5 * spread).all()


def test_the_plain_design_is_the_built_in_one():
    settings = {"n": 300, "T": 5, "regressors": 2}
    plain, built_in = (
        jp.simulate(design, ["fe"], settings, 1000).summary() for design in (plain_design, "pesaran-yang")
    )
    rows = plain["statistic"].isin(["bias", "rmse", "mean_se"])
    assert ((plain["value"] - built_in["value"]).abs() < 4 * np.hypot(plain["mcse"], built_in["mcse"]))[rows].all()
