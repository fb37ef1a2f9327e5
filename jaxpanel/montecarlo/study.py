"""A finished study, and the frames, tables and plots that it gives."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, check_choice, check_count, unknown
from jaxpanel.montecarlo import keys, statistics
from jaxpanel.montecarlo.cells import Cell, describe, numbered, shown, value_key
from jaxpanel.montecarlo.experiment import Experiment, Traces
from jaxpanel.montecarlo.grid import RESERVED, stat_column
from jaxpanel.montecarlo.outputs import Draws
from jaxpanel.montecarlo.recomputing import Pair, differences
from jaxpanel.montecarlo.replication import redraw
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.report.study_table import study_table
from jaxpanel.report.table import Table
from jaxpanel.runtime.executors import open_workers
from jaxpanel.runtime.identity import Identity


class StoredCell(NamedTuple):
    """A cell, the ids under which its results are stored, and its number of replications.

    design: the identity of what drew its data, unless that is built in and cannot change.
    """

    cell: Cell
    ids: tuple[str, ...]
    reps: int
    design: Identity | None = None

    @property
    def labels(self) -> Mapping[str, Any]:
        return self.cell.labels


@dataclass(frozen=True, repr=False)
class Study:
    """What `simulate` and `load` return. Results in a folder are read one cell at a time."""

    _columns: tuple[str, ...]
    _cells: list[StoredCell]
    _store: Store
    _experiment: Experiment | None

    def summary(
        self, level: float = 0.05, *, null: Mapping[str, Any] | None = None, failures: str = "own"
    ) -> pd.DataFrame:
        """One row per cell, estimator, parameter and statistic, with its Monte Carlo standard error.

        Args:
            level: That of every test; coverage is of the matching interval.
            null: Settings that make a cell the null, such as `{"psi": 0}`. It adds power and size-adjusted power.
            failures: "own" leaves out each estimator's own failed replications, "any" those in which any failed.
        """
        _check_level(level)
        rows = []
        for cell in self._cells:
            baseline = (
                {d.output.label: (d, kept) for d, kept in self._kept(self._null_of(cell, null), failures)}
                if null
                else {}
            )
            for draws, kept in self._kept(cell, failures):
                found = list(statistics.summarise(draws, kept, level))
                if draws.output.label in baseline:
                    found += statistics.power_rows(draws, kept, *baseline[draws.output.label], level)
                rows += [(*self._labels(cell), draws.output.label, *row) for row in found]
        return pd.DataFrame(rows, columns=[*self._columns, "estimator", *statistics.Row._fields])

    def draws(self, **where: Any) -> pd.DataFrame:
        """One row per replication, estimator and parameter; keywords such as n=100 select cells.

        A failed replication has `failed` true and no estimate. Diagnostics are further columns, and a
        test's statistic stands under `estimate`, beside its `p_value`.
        """
        frames = []
        for cell in self._matching(where):
            for numbers, draws in self._read(cell):
                names = [stat_column(name, cell.labels) for name in draws.output.stats]
                for j, parameter in enumerate(draws.output.parameters):
                    frames.append(
                        pd.DataFrame(
                            {
                                **dict(zip(self._columns, self._labels(cell), strict=True)),
                                "rep": numbers,
                                "estimator": draws.output.label,
                                "parameter": parameter,
                                "estimate": np.where(draws.failed, np.nan, draws.estimate[j]),
                                "se": np.where(draws.failed, np.nan, draws.se[j]),
                                "truth": draws.truth[j],
                                "failed": draws.failed,
                                **dict(zip(names, draws.stats, strict=True)),
                            }
                        )
                    )
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=[*self._columns, *RESERVED[:7]])

    def failures(self, *, each: bool = False) -> pd.DataFrame:
        """One row for each cell and estimator with failures: how many `failed`, their `reason`, and their `reps`.

        With `each`, one row per failed replication, with its `rep` and its own `reason`.
        """
        rows: list[tuple[Any, ...]] = []
        for cell in self._cells:
            for label, reasons in self._failed(cell).items():
                head = (*self._labels(cell), label)
                if each:
                    rows += [(*head, rep, reasons[rep]) for rep in sorted(reasons)]
                    continue
                counts = Counter(reasons.values()).most_common()
                text = " ".join(
                    reason if len(counts) == 1 else f"{count:,} times: {reason}" for reason, count in counts
                )
                rows.append((*head, len(reasons), text, sorted(reasons)))
        reason, reps = (f"failed_{name}" if name in self._columns else name for name in ("reason", "reps"))
        own = ["rep", reason] if each else ["failed", reason, reps]
        return pd.DataFrame(rows, columns=[*self._columns, "estimator", *own])

    def power_curve(self, offsets: Sequence[float] | None = None, level: float = 0.05) -> pd.DataFrame:
        """How often each estimator rejects "parameter = truth + offset", raw and adjusted for size.

        The default offsets span four times the typical standard error on each side.
        """
        _check_level(level)
        rows = []
        for cell in self._cells:
            testable = [
                (draws, kept, j)
                for draws, kept in self._kept(cell, "own")
                for j in range(len(draws.truth))
                if draws.output.has_se and statistics.has_truth(draws, j) and kept.any()
            ]
            for draws, kept, j in testable:
                name = draws.output.parameters[j]
                typical = [np.median(d.se[i][k]) for d, k, i in testable if d.output.parameters[i] == name]
                under_null = statistics.distance(draws, j, draws.truth[j])[kept]
                critical = statistics.critical_value(level, draws, kept)
                for offset in np.arange(-20, 21) / 5 * np.median(typical) if offsets is None else offsets:
                    evidence = statistics.distance(draws, j, draws.truth[j] + offset)[kept]
                    head = (*self._labels(cell), draws.output.label, name, float(offset))
                    rows.append((*head, "power", *statistics.rate(evidence > critical)))
                    rows.append((*head, "size_adjusted_power", *statistics.adjusted_power(evidence, under_null, level)))
        return pd.DataFrame(
            rows, columns=[*self._columns, "estimator", "parameter", "offset", "statistic", "value", "mcse"]
        )

    def table(
        self,
        rows: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        statistics: Sequence[str] | None = None,
        *,
        parameters: Sequence[str] | None = None,
        digits: int = 3,
        mcse: bool = False,
        **summary_options: Any,
    ) -> Table:
        """The summary laid out for reading, with `to_latex()`, `to_markdown()` and `to_text()`.

        Anything that varies and is in neither `rows` nor `columns` is added to the rows.
        """
        summary = self.summary(**summary_options)
        return study_table(summary, self._columns, rows, columns, statistics, parameters, digits, mcse)

    def plot(
        self, kind: str = "bias", *, parameter: str | None = None, x: str | None = None, ax: Any = None, **where: Any
    ) -> Any:
        """Draw "power" curves, the sampling "distribution", or any statistic over the grid; returns the axes.

        `x` is the setting on the horizontal axis; other keywords select cells.
        """
        from jaxpanel.report import plots

        part = Study(self._columns, self._matching(where), self._store, self._experiment)
        if kind == "power":
            return plots.power_curves(part.power_curve(), self._columns, parameter, ax)
        if kind == "distribution":
            return plots.distributions(part.draws(), self._columns, parameter, ax)
        return plots.over_grid(part.summary(), self._columns, kind, parameter, x, ax)

    def data(self, rep: int, **where: Any) -> tuple[Any, Any]:
        """Draw one replication again: the design's data and truth, as NumPy arrays. Keywords pick the cell.

        It is refused if the design, or a value that it reads, has changed since the study ran.
        """
        check_count("rep", rep, 0)
        cells = self._matching(where)
        if len(cells) > 1:
            raise InputError(
                f"{len(cells)} cells match. Pick one: data({rep}, {describe(cells[0].labels, self._columns)})."
            )
        if self._experiment is None:
            raise InputError(
                "This folder's data cannot be drawn again from here: it was made by a design of your own, or "
                "by another version of the random stream. Call simulate with that design and out= this folder."
            )
        stored, experiment = cells[0], self._experiment
        values = experiment.values([stored.cell.settings])[0]
        drawn, design = redraw(experiment.recipe(stored.cell), keys.seed_words(experiment.seed), rep, values)
        changed = stored.design not in (None, design)
        if not changed and not design.complete:
            with open_workers(1, None) as workers:
                runner = Runner(Traces(experiment), workers)
                changed = any(differences(runner, self._store, [Pair(stored.cell, stored.ids[0])]))
        if changed:
            raise InputError(
                "The design, or a value that it reads, has changed since this study ran, so it would draw other data. "
                "Undo the change, or run the study again."
            )
        return drawn

    def __str__(self) -> str:
        return self.table().to_text()

    def __repr__(self) -> str:
        return f"<Study of {len(self._cells)} cells, up to {max(cell.reps for cell in self._cells):,} replications>"

    def _repr_html_(self) -> str:
        return self.table().to_html()

    def _labels(self, cell: StoredCell) -> list[Any]:
        return [cell.labels.get(name) for name in self._columns]

    def _read(self, cell: StoredCell) -> Iterator[tuple[np.ndarray, Draws]]:
        seen = set()
        for key in cell.ids:
            numbers, every = self._store.read(key, cell.reps)
            yield from ((numbers, draws) for draws in every if draws.output.label not in seen)
            seen |= {draws.output.label for draws in every}

    def _kept(self, cell: StoredCell, failures: str) -> list[tuple[Draws, np.ndarray]]:
        check_choice("failures", failures, ("own", "any"))
        every = list(self._read(cell))
        if failures == "own" or not every:
            return [(draws, ~draws.failed) for _, draws in every]
        spoilt = np.concatenate([numbers[draws.failed] for numbers, draws in every])
        return [(draws, ~np.isin(numbers, spoilt)) for numbers, draws in every]

    def _failed(self, cell: StoredCell) -> dict[str, dict[int, str]]:
        """By estimator, the reason of each failed replication."""
        found: dict[str, dict[int, str]] = {}
        for key in filter(self._store.chunks.get, cell.ids):
            own: dict[str, dict[int, str]] = {output.label: {} for output in self._store.chunks[key][0].outputs}
            for label, reason, reps in self._store.failures(key, cell.reps):
                own[label] |= dict.fromkeys(reps.tolist(), reason)
            found = found | {label: reasons for label, reasons in own.items() if label not in found}
        return {label: reasons for label, reasons in found.items() if reasons}

    def _matching(self, where: Mapping[str, Any]) -> list[StoredCell]:
        return self._with_labels({name: self._label_of(name, value) for name, value in where.items()})

    def _with_labels(self, labels: Mapping[str, Any]) -> list[StoredCell]:
        cells = [c for c in self._cells if all(c.labels.get(name) == label for name, label in labels.items())]
        if not cells:
            wanted = describe(labels, [name for name in labels if name in self._columns] or labels)
            raise InputError(f"The study has no cell with {wanted}. Add that cell to the grid, or pick another.")
        return cells

    def _label_of(self, name: str, value: Any) -> Any:
        """A value of the grid has its own label, even among others that print alike."""
        holders = [stored.cell for stored in self._cells if name in stored.labels]
        if not holders:
            raise unknown("setting", name, self._cells[0].labels)
        value = value.item() if isinstance(value, np.generic) else value
        if (label := shown(value)) is value:
            return label
        key = value_key(value)
        for cell in holders:
            if value_key(cell.settings[name]) == key:
                return cell.labels[name]
        if any(cell.labels[name] == numbered(label, 2) for cell in holders):
            raise InputError(
                f"Several values of {name} print as {label}. Pick one by its label, such as {numbered(label, 2)!r}."
            )
        return label

    def _null_of(self, cell: StoredCell, null: Mapping[str, Any]) -> StoredCell:
        return self._with_labels(
            {**cell.labels, **{name: self._label_of(name, value) for name, value in null.items()}}
        )[0]


def _check_level(level: float) -> None:
    if not 0 < level <= 0.5:
        raise InputError(f"level is that of a test, such as 0.05 (which gives 95% coverage), not {level}.")
