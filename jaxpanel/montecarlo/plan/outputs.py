"""What a study records of each estimator, and how those numbers lie in one replication's vector of results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.diagnostics import T_DF

# Among estimators' labels, the design goes by one that none of them can have.
DESIGN = None
_UNRECORDED = "Not recorded: the replication was stored before reasons were."


class Output(NamedTuple):
    """What one estimator records. A test has one unnamed parameter, and its p-value is its first stat.

    reasons: why a replication can fail. Its first number is 0 if it did not, else its reason's place here, from 1.
    interval_level: that of the estimator's own intervals, if it has any.
    """

    label: str
    is_test: bool
    parameters: tuple[str, ...]
    has_se: bool
    stats: tuple[str, ...]
    reasons: tuple[str, ...] = ()
    interval_level: float = 0.05

    @property
    def columns(self) -> tuple[Any, ...]:
        """What the numbers mean."""
        return self.is_test, self.parameters, self.has_se, self.stats, self.interval_level

    def reason(self, code: float) -> str:
        return self.reasons[int(code) - 1] if self.reasons else _UNRECORDED

    @property
    def width(self) -> int:
        """The count of its numbers: a failure code; each parameter's estimate, se and truth; and the stats."""
        return 1 + 3 * len(self.parameters) + len(self.stats)


class Draws(NamedTuple):
    """One estimator in one cell: failure codes (R,); estimate, se and truth (p, R); stats (s, R)."""

    output: Output
    codes: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    truth: np.ndarray
    stats: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return self.codes != 0

    @property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """The stats, without those that hold intervals."""
        ends = {end for name in self.output.parameters for end in interval_stats(name)}
        return {name: row for name, row in zip(self.output.stats, self.stats, strict=True) if name not in ends}

    def interval(self, j: int) -> list[np.ndarray] | None:
        """The low and high ends of parameter j's, if the estimator has its own."""
        ends = interval_stats(self.output.parameters[j])
        if not set(ends) <= set(self.output.stats):
            return None
        return [self.stats[self.output.stats.index(end)] for end in ends]

    def df(self, j: int) -> np.ndarray | None:
        """The degrees of freedom of parameter j's t distribution, if it has one."""
        diagnostics = self.diagnostics
        return diagnostics.get(df_stat(self.output.parameters[j]), diagnostics.get(T_DF))

    def at(self, replications: np.ndarray) -> "Draws":
        """Return only these replications, given as flags or as places."""
        if replications.dtype == bool and replications.all():
            return self
        return Draws(self.output, *(array[..., replications] for array in self[1:]))


def interval_stats(parameter: str) -> tuple[str, str]:
    """Return the names of the stats that hold the ends of a parameter's own interval."""
    return f"conf_low({parameter})", f"conf_high({parameter})"


def df_stat(parameter: str) -> str:
    """Return the name of the stat that holds a parameter's own degrees of freedom."""
    return f"{T_DF}({parameter})"


def is_output_of(output: str, estimator: str) -> bool:
    """An estimator that returns a dict has an output for each entry."""
    return output == estimator or output.startswith(f"{estimator}: ")


def unpack(outputs: Sequence[Output], values: np.ndarray) -> list[Draws]:
    """Split a cell's (width, R) results by estimator."""
    draws = []
    start = 0
    for output in outputs:
        p = len(output.parameters)
        codes, *rest = np.split(values[start : start + output.width], [1, 1 + p, 1 + 2 * p, 1 + 3 * p])
        draws.append(Draws(output, codes[0], *rest))
        start += output.width
    return draws
