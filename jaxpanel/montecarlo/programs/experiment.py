"""What is the same in every cell of a study, and the traces of its cells."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from jaxpanel import random
from jaxpanel.errors import check_choice
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.cells import Cell, value_key
from jaxpanel.montecarlo.plan.recipe import Recipe
from jaxpanel.montecarlo.programs.hosting import hosted_replication
from jaxpanel.montecarlo.programs.replication import Replication, replication_of
from jaxpanel.random.distributions import Sampler
from jaxpanel.runtime.calls.host import is_host

Precision = Literal["float64", "float32"]
# By its name, or as a type such as np.float32.
PrecisionSpec = Precision | type[float] | type[np.floating[Any]] | np.dtype[np.floating[Any]]


@dataclass(frozen=True)
class Experiment:
    design: Callable[..., Any]
    traced: tuple[str, ...]
    seed: int
    sampler: str
    dtype: str

    def values(self, cells: Sequence[Mapping[str, Any]]) -> np.ndarray:
        return np.array([[settings[name] for name in self.traced] for settings in cells], float)

    def recipe(self, cell: Cell) -> Recipe:
        static = {name: value for name, value in cell.settings.items() if name not in self.traced}
        return Recipe(self.design, static, self.traced, cell.estimators, self.sampler, self.dtype, cell.whole)


def new_experiment(
    design: Callable[..., Any], traced: tuple[str, ...], seed: int, sampler: Sampler, dtype: PrecisionSpec
) -> Experiment:
    precision = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice("dtype", precision, get_args(Precision))
    check_choice("sampler", sampler, random.SAMPLERS)
    keys.seed_words(seed)
    return Experiment(design, traced, seed, sampler, precision)


class Traces:
    """The traces of one run. Users' code is traced once, and held, so that an edit during the run cannot reach it."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._held: dict[Hashable, Replication] = {}

    def key(self, cell: Cell) -> Hashable:
        """Equal for cells that differ only in traced settings."""
        static = [(name, value) for name, value in cell.settings.items() if name not in self.experiment.traced]
        # 1 and 1.0 are the same cell, but not the same argument.
        settings = frozenset((name, type(value), value_key(value)) for name, value in static)
        return tuple(map(id, cell.estimators)), settings

    def of(self, cell: Cell) -> Replication:
        key = self.key(cell)
        if key in self._held:
            return self._held[key]
        experiment = self.experiment
        recipe = experiment.recipe(cell)
        functions = [recipe.design, *(estimator.function for estimator in recipe.estimators)]
        if any(map(is_host, functions)):
            values = experiment.values([cell.settings])[0]
            replication = hosted_replication(recipe, keys.seed_words(experiment.seed), values)
        else:
            replication = replication_of(recipe)
        if replication.recipe.call is None:
            self._held[key] = replication
        return replication
