"""The studies that are timed, each with its baselines."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import own_code
from benchmarks.baselines import (
    arellano_bond,
    double_filter,
    invariant,
    iv_mean_group,
    nonlinear_gmm,
    pseudo,
    random_slopes,
    time_effects,
    trimming,
)

# The baselines compute the papers' variances, so the engine is asked for the same.
_FE = "fe:vcov=cluster"
_TMG = "tmg:variance=joint"


class Baseline(NamedTuple):
    """`arrays` turns the engine's data into what `draw` returns. `batch` replications are made per call."""

    draw: Callable[..., tuple[np.ndarray, ...]]
    estimate: Callable[..., np.ndarray]
    arrays: Callable[[Any], tuple[np.ndarray, ...]]
    batch: int = 1


class Case(NamedTuple):
    """`draws` counts the random numbers that the engine uses per replication, by distribution."""

    design: str | Callable[..., Any]
    settings: Mapping[str, Any]
    estimators: tuple[Any, ...]
    baselines: Mapping[str, Baseline]
    draws: Mapping[str, int]
    title: str = ""

    @property
    def name(self) -> str:
        sizes = (f"{name}={value}" for name, value in self.settings.items() if name in ("n", "T", "regressors"))
        return " ".join([self.title or self.design, *sizes]).replace("regressors", "k")


def _copies(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.array(array, order="C") for array in arrays)


def _both(
    module: Any, numpy_arrays: Callable[..., Any], numba_arrays: Callable[..., Any] | None = None, batch: int = 1
) -> dict[str, Baseline]:
    return {
        "NumPy": Baseline(module.draw_numpy, module.estimate_numpy, numpy_arrays, batch),
        "Numba": Baseline(module.draw_numba, module.estimate_numba, numba_arrays or numpy_arrays, batch),
    }


def _trimming(n: int, T: int, k: int) -> Case:
    baselines = _both(trimming, lambda p: _copies(p.y.T, p.x.T), lambda p: _copies(p.y, p.x))
    baselines["NumPy loop"] = baselines["NumPy"]._replace(estimate=trimming.estimate_loop)
    baselines["linearmodels"] = baselines["NumPy"]._replace(estimate=trimming.estimate_linearmodels)
    draws = {"normal": n * (2 + 3 * k + k * T), "exponential": n * T}
    return Case("pesaran-yang", {"n": n, "T": T, "regressors": k}, (_FE, "mg", _TMG), baselines, draws)


def double_filter_case(T: int, n: int = 200) -> Case:
    baselines = _both(double_filter, lambda p: _copies(*p.history.series))
    settings = {"n": n, "T": T, "model": "fixed_effects"}
    return Case(
        "hayakawa-qi-breitung", settings, (_FE, "hpj", "iv-l", "iv-b", "gmm-b"), baselines, {"normal": n * (2 * T + 4)}
    )


def iv_mean_group_case(T: int, n: int = 200) -> Case:
    baselines = _both(
        iv_mean_group, lambda p: _copies(*p.history.series), lambda p: _copies(*p.history.series.swapaxes(1, 2))
    )
    estimators = tuple(f"{name}:presample=4" for name in ("lsmg", "ivmg", "ivmg:average=true"))
    return Case("iv-mean-group", {"n": n, "T": T}, estimators, baselines, {"normal": n * (2 * T + 111), "uniform": n})


def _invariant(n: int, T: int) -> Case:
    baselines = _both(invariant, lambda p: _copies(p.y.T, p.x.T, p.invariant.T, p.instruments[:, 0].T))
    draws = {"normal": n * (11 + 3 * T), "exponential": 3 * n, "uniform": 4 * n}
    return Case(
        "pesaran-zhou",
        {"n": n, "T": T, "dgp": "B", "error_case": 2},
        ("fef-iv", "ht-modified:vcov=classical"),
        baselines,
        draws,
    )


def cell_arrays(data: Any) -> tuple[np.ndarray, ...]:
    return _copies(data.counts[None], np.stack([data.y, *data.x.transpose(2, 0, 1)])[None], data.cov.mean((0, 1))[None])


def _pseudo() -> Case:
    baselines = _both(pseudo, cell_arrays, batch=500)
    baselines["SciPy"] = Baseline(pseudo.draw_numpy, pseudo.estimate_scipy, cell_arrays)
    estimators = tuple(f"pseudo-factor:method=two_step:variance=pooled:starts=1:factors={L}" for L in (1, 2))
    return Case("juodis", {"n": 150}, estimators, baselines, {"normal": 382, "exponential": 100, "uniform": 50})


def _own_estimator(n: int, T: int, k: int) -> Case:
    baselines = _both(random_slopes, lambda p: _copies(p.y.T, p.x.T), lambda p: _copies(p.y, p.x.swapaxes(1, 2)))
    settings, draws = {"n": n, "T": T, "regressors": k}, {"normal": n * (1 + k) * (1 + T)}
    return Case(own_code.random_slopes, settings, (own_code.textbook_tmg,), baselines, draws, "own estimator")


def _arellano_bond(n: int, T: int) -> Case:
    baselines, draws = _both(arellano_bond, lambda p: _copies(p.history.series[0])), {"normal": n * (1 + T)}
    return Case(
        own_code.autoregression, {"n": n, "T": T}, (own_code.two_step_arellano_bond,), baselines, draws, "arellano-bond"
    )


def _time_effects(n: int, T: int) -> Case:
    baselines = _both(time_effects, lambda p: _copies(p.y.T, p.x[..., 0].T), lambda p: _copies(p.y, p.x[..., 0]))
    estimators = tuple(f"{name}:time_effects=true" for name in (_FE, _TMG, "gp"))
    settings = {"n": n, "T": T, "time_effects": True}
    return Case("pesaran-yang", settings, estimators, baselines, _trimming(n, T, 1).draws, "time effects and gp")


def _nonlinear_gmm(n: int, k: int, on_residuals: bool) -> Case:
    baselines = {
        name: Baseline(
            nonlinear_gmm.draw_numba if name == "Numba" else nonlinear_gmm.draw_numpy,
            partial(getattr(nonlinear_gmm, f"estimate_{name.lower()}"), two_stage=on_residuals),
            lambda data: _copies(*(array.T for array in data)),
        )
        for name in ("NumPy", "Numba", "SciPy", "statsmodels")
    }
    estimator = own_code.gmm_on_residuals if on_residuals else own_code.gmm_on_moments
    settings, draws = {"n": n, "regressors": k}, {"normal": 3 * n * k, "exponential": n}
    return Case(
        own_code.exponential_mean, settings, (estimator,), baselines, draws, estimator.__name__.replace("_", " ")
    )


# Those of the five papers.
FIRST_TEN = [
    *(_trimming(*sizes) for sizes in ((1000, 2, 1), (5000, 4, 1), (10000, 10, 1), (5000, 6, 3))),
    _invariant(1000, 5),
    *(make(T) for make in (double_filter_case, iv_mean_group_case) for T in (10, 100)),
    _pseudo(),
]
CASES = [
    *FIRST_TEN,
    _time_effects(5000, 4),
    *(_own_estimator(*sizes) for sizes in ((1000, 5, 1), (1000, 10, 4), (200, 50, 3))),
    *(_arellano_bond(*sizes) for sizes in ((100, 7), (500, 10), (500, 20))),
    *(_nonlinear_gmm(*sizes, form) for form in (True, False) for sizes in ((500, 2), (1000, 5), (2000, 15))),
]
