"""Runs the cells behind a paper's figure, and draws it."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, listing, unknown
from jaxpanel.montecarlo.simulate import simulate
from jaxpanel.montecarlo.study import Study
from jaxpanel.papers.paper import Paper, PowerFigure, estimator
from jaxpanel.report.table import terminal_width


@dataclass(frozen=True, repr=False, eq=False)
class ReplicatedFigure:
    """frame: each curve's points, as from `Study.power_curve`. study: the simulations behind them."""

    frame: pd.DataFrame
    study: Study
    notes: Sequence[str]
    _figure: PowerFigure

    def plot(self, *, figure: Any = None) -> Any:
        """Draw it, on a new matplotlib figure by default; returns the panels' axes."""
        from jaxpanel.report import study_plots

        layout = study_plots.PlotLayout(self._figure.facets, self._figure.facets, self._figure.parameter, figure=figure)
        return study_plots.power_curves(self.frame, layout, 0.05)

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(note, terminal_width()) for note in self.notes)


def replicate_figure(
    paper: Paper,
    name: str,
    where: Mapping[str, Any],
    overrides: Mapping[str, Any],
    reps: int | None,
    seed: int,
    **run_options: Any,
) -> ReplicatedFigure:
    figure = paper.plots[name]
    if reps is None:
        reps = paper.reps
    cells = list(figure.cells)
    for setting, wanted in where.items():
        if setting not in figure.facets:
            raise unknown("panel setting", setting, figure.facets)
        values = listing(dict.fromkeys(cell[setting] for cell in cells))
        cells = [cell for cell in cells if cell[setting] in np.atleast_1d(wanted).tolist()]
        if not cells:
            raise InputError(f"No panel has {setting}={wanted}. Its values are {values}; for another, use --set.")
    grid = [{**cell, **overrides} for cell in cells]
    estimators = {label: _as_published(label, spec) for label, spec in figure.estimators.items()}
    study = simulate(paper.design, estimators, grid, reps, seed, **run_options)
    curves = _rows(study.power_curve(), "power", figure)
    biases = _rows(study.summary(), "median_bias", figure)
    # One range for all panels, which holds a biased estimator's trough too.
    reach = max(curves["offset"].max(), 1.6 * biases["value"].abs().max())
    frame = _rows(study.power_curve(list(np.arange(-80, 81) / 80 * reach)), "power", figure)
    sizes = listing(dict.fromkeys(f"{cell['n']:,}" for cell in grid))
    notes = [
        f"{paper.citation}, Figure {name}: the power of tests of {figure.title}, at n = {sizes}.",
        "The curves are drawn from the caption and the text, and are not compared with the printed ones.",
        *paper.notes(overrides),
        f"{reps:,} replications per cell, seed {seed}.",
    ]
    return ReplicatedFigure(frame.reset_index(drop=True), study, notes, figure)


def _rows(frame: pd.DataFrame, statistic: str, figure: PowerFigure) -> pd.DataFrame:
    return frame[(frame["statistic"] == statistic) & (frame["parameter"] == figure.parameter)]


def _as_published(label: str, spec: str) -> partial[Any]:
    resolved = estimator(label, spec)
    return partial(resolved.function, **resolved.options)
