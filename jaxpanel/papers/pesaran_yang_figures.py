"""Pesaran and Yang's power curves: Figures 1, 2 and S.1 to S.15."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from jaxpanel.papers.paper import PowerFigure

_BASE = {"n": 10000, "psi": 0.5, "variances": "stand_in", "factor": "authors"}
_BESIDE_FE = {"FE": "fe", "MG": "mg", "TMG": "tmg"}
_BESIDE_GP = {"TMG": "tmg", "GP": "gp", "MG": "mg"}
_TIME_EFFECTS = {"TMG-TE": "tmg:time_effects=true", "GP-TE": "gp:time_effects=true"}
_TMG = {f"TMG, alpha = {alpha}": f"tmg:alpha={alpha}" for alpha in ("1/3", "0.35", "1/2")}
_GP = {f"GP, alpha = {alpha}": f"gp:alpha={alpha}" for alpha in ("0.175", "1/4", "1/3")}


def _slope(
    estimators: Mapping[str, str], periods: Sequence[int], across: Mapping[str, Sequence[Any]], **fixed: Any
) -> PowerFigure:
    panels = {"T": periods, **across}
    cells = [_BASE | fixed | dict(zip(panels, values, strict=True)) for values in itertools.product(*panels.values())]
    return PowerFigure("the mean slope of the first regressor", cells, estimators, tuple(panels), "x1")


def _beside_fe(regressors: int, *periods: int) -> PowerFigure:
    return _slope(_BESIDE_FE, periods, {"psi": (0.0, 0.5)}, regressors=regressors)


def _thresholds(*names: str, **others: str) -> PowerFigure:
    """The captions give neither n nor T. These are the T that the text names for Figure S.3."""
    return _slope({name: (_TMG | _GP)[name] for name in names} | others, (2, 3, 4), {"n": (1000, 10000)})


def _time_effect(period: int, *periods: int) -> PowerFigure:
    cells = [_BASE | {"T": T, "regressors": T - 1, "time_effects": True} for T in periods]
    return PowerFigure(f"the time effect of period {period}", cells, _TIME_EFFECTS, ("T",), f"phi_{period}")


FIGURES = {
    "1": _beside_fe(1, 2, 3, 4),
    "2": _slope(_BESIDE_GP, (2, 3, 4, 5), {}),
    "S.1": _beside_fe(1, 5, 6, 8),
    "S.2": _slope(_BESIDE_FE, (2, 3, 4, 5, 6, 8), {"heteroskedasticity": ("a", "b")}, psi=0.0),
    "S.3": _thresholds("TMG, alpha = 1/3", **{"TMG, alpha estimated": "tmg:alpha=hill"}),
    "S.4": _thresholds("TMG, alpha = 0.35", "GP, alpha = 0.175"),
    "S.5": _thresholds("TMG, alpha = 1/3", "GP, alpha = 1/3"),
    "S.6": _thresholds(*_TMG),
    "S.7": _thresholds(*_GP),
    "S.8": _beside_fe(2, 3, 4, 5),
    "S.9": _beside_fe(2, 6, 7, 8),
    "S.10": _beside_fe(3, 4, 5, 6),
    "S.11": _beside_fe(3, 7, 8, 9),
    "S.12": _slope(_BESIDE_GP, (3, 4, 5, 6), {}, regressors=2),
    "S.13": _slope(_BESIDE_GP, (4, 5, 6, 7), {}, regressors=3),
    "S.14": _time_effect(1, 2, 3, 4),
    "S.15": _time_effect(2, 3, 4),
}
