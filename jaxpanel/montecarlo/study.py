"""A finished study, and the frames, tables and plots that it gives."""

import functools
import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, check_choice, check_count, check_level, counted, unknown, warn
from jaxpanel.montecarlo.analysis import definitions, intervals, summaries
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.cells import describe, labels_key
from jaxpanel.montecarlo.plan.grid import RESERVED
from jaxpanel.montecarlo.plan.outputs import Output, is_output_of
from jaxpanel.montecarlo.programs.experiment import Experiment, Traces
from jaxpanel.montecarlo.programs.hosting import draw_again
from jaxpanel.montecarlo.provenance.recomputing import Pair, differences
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.montecarlo.store.stored import Sample, StoredCell, label_of, matching, no_cell, read_cell, reasons_in
from jaxpanel.report.study_table import NumberFormat, Selection, study_table
from jaxpanel.report.table import Table
from jaxpanel.report.wording import Wording
from jaxpanel.report.wording import label as printed
from jaxpanel.runtime.workers.executors import open_workers

Where = Mapping[str, Any] | None
Chosen = str | Sequence[str] | None
Names = TypeVar("Names", bound=Sequence[str] | None)


class Provenance(NamedTuple):
    """Where a study's draws came from."""

    design: str
    built_in: bool
    seed: int
    sampler: str
    dtype: str
    stream_version: int


@dataclass(frozen=True, repr=False)
class Study:
    """What `simulate`, `load` and `combine` return. Results in a folder are read one cell at a time."""

    _columns: tuple[str, ...]
    _cells: list[StoredCell]
    _store: Store
    _experiment: Experiment | None
    _provenance: Provenance
    # If it was combined: those studies, each with the number that its first replication has here.
    _sources: tuple[tuple["Study", int], ...] = ()

    def summary(
        self,
        level: float = 0.05,
        *,
        null: Where = None,
        failures: str = "own",
        quantiles: Sequence[float] = (),
        custom: Mapping[str, Callable[[pd.DataFrame], Any]] | None = None,
        versus: str | None = None,
        where: Where = None,
        estimators: Chosen = None,
    ) -> pd.DataFrame:
        """One row per cell, estimator, parameter and statistic, with its Monte Carlo standard error.

        Args:
            level: That of every test and interval. An estimator's own interval at another level gives NaN.
            null: Settings that make a cell the null, such as `{"psi": 0}`. It adds power and size-adjusted power.
            failures: "own" leaves out each estimator's own failed replications, "any" those in which any failed.
            quantiles: Of the estimates. 0.05 adds the statistic q5.
            custom: Statistics of your own, by name. Each is a function of the frame that `draws` gives for one cell,
                estimator and parameter, without the failures. Its error comes from resampling that frame's rows.
            versus: An estimator to compare the others with, replication by replication. It adds rmse_diff and so on.
            where: Only the cells with these settings, each a value or a list.
            estimators: Only these, in this order.
        """
        request, rows = summaries.read_request(level, quantiles, custom), []
        if versus is not None:
            check_choice("estimator in versus", versus, self._outputs())
        null_of = self._null_finder(null) if null else None
        read_null = functools.lru_cache(16)(lambda j: read_cell(self._store, self._cells[j], failures))
        for cell, every, chosen in self._samples(where, estimators, failures):
            baseline = {} if null_of is None else read_null(null_of(cell))
            for label in chosen:
                found = list(summaries.summarise(every[label], request))
                if label in baseline:
                    found += summaries.power_rows(every[label], baseline[label], level)
                if versus in every and label != versus:
                    found += summaries.difference_rows(every[label], every[versus], request)
                rows += [(*self._labels(cell), label, *row) for row in found]
        frame = pd.DataFrame(rows, columns=[*self._columns, "estimator", *summaries.Row._fields])
        if versus is not None and not frame["statistic"].str.endswith("_diff").any():
            warn(f"No estimator here shares a parameter, its truth and replications with {versus!r}. None is compared.")
        return frame

    def draws(self, **where: Any) -> pd.DataFrame:
        """One row per replication, estimator and parameter; keywords such as n=100 select cells.

        A failed replication has `failed` true and no estimate. Diagnostics are further columns, as are the ends of an
        estimator's own interval, `conf_low` and `conf_high`. A test has an `estimate`, its statistic, and a `p_value`.
        """
        return self._draws(where)

    def failures(self, *, each: bool = False) -> pd.DataFrame:
        """One row for each cell and estimator with failures: how many `failed`, their `reason`, and their `reps`.

        With `each`, one row per failed replication, with its `rep` and its own `reason`.
        """
        rows: list[tuple[Any, ...]] = []
        for cell in self._cells:
            for label, reasons in reasons_in(self._store, cell).items():
                head = (*self._labels(cell), label)
                if each:
                    rows += [(*head, rep, reasons[rep]) for rep in sorted(reasons)]
                    continue
                counts = Counter(reasons.values()).most_common()
                texts = [
                    reason if len(counts) == 1 else f"{counted(count, 'time')}: {reason}"
                    for reason, count in counts[:12]
                ]
                texts += [f"And {len(counts) - 12:,} other reasons."] * (len(counts) > 12)
                rows.append((*head, len(reasons), " ".join(texts), sorted(reasons)))
        reason, reps = (f"failed_{name}" if name in self._columns else name for name in ("reason", "reps"))
        own = ["rep", reason] if each else ["failed", reason, reps]
        return pd.DataFrame(rows, columns=[*self._columns, "estimator", *own])

    def power_curve(
        self,
        offsets: Sequence[float] | None = None,
        level: float = 0.05,
        *,
        failures: str = "own",
        where: Where = None,
        estimators: Chosen = None,
    ) -> pd.DataFrame:
        """How often each estimator rejects "parameter = truth + offset", raw and adjusted for size.

        The default offsets span four times the typical standard error on each side. The keywords are `summary`'s.
        """
        check_level(level)
        rows = []
        for cell, every, chosen in self._samples(where, estimators, failures):
            testable = [
                (sample, j, name)
                for sample in map(every.__getitem__, chosen)
                for j, name in enumerate(sample.draws.output.parameters)
                if intervals.is_testable(sample.draws, j) and intervals.has_truth(sample.draws, j) and sample.kept.any()
            ]
            for sample, j, name in testable:
                typical = np.median([summaries.typical_error(s, i) for s, i, other in testable if other == name])
                for offset in np.arange(-20, 21) / 5 * typical if offsets is None else offsets:
                    head = (*self._labels(cell), sample.draws.output.label, name, float(offset))
                    rows += [(*head, *row[1:]) for row in summaries.curve_rows(sample, j, offset, level)]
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
        digits: int | Mapping[str, int] = 3,
        scale: float | Mapping[str, float] = 1,
        mcse: bool = False,
        labels: Mapping[Any, str] | None = None,
        math: bool = False,
        title: str = "",
        **summary_options: Any,
    ) -> Table:
        """The summary laid out for reading, with `to_latex()`, `to_markdown()`, `to_html()` and `to_text()`.

        Args:
            rows: Settings, "estimator", "parameter" or "statistic". Anything else that varies is added to these.
            columns: Likewise.
            statistics: Those to show, in this order.
            parameters: Only these.
            digits: Decimals, for all statistics or by statistic.
            scale: A factor, such as 100, for all statistics or by statistic. A note says so.
            mcse: Show the Monte Carlo errors, in parentheses.
            labels: Your own text for any estimator, setting, value, parameter or statistic.
            math: Typeset what stands between dollar signs in `labels`. All other text stays text.
            title: A line above the table; in LaTeX, a comment.
            **summary_options: Those of `summary`. Its `where` and `estimators` choose what the table holds.
        """
        options = _with_quantiles(summary_options, statistics)
        summary = self.summary(**options)
        if statistics is None:
            requested = [*map(summaries.quantile_name, options["quantiles"]), *(options.get("custom") or ())]
            statistics = summaries.default_statistics(summary, requested)
        selection = Selection(_as_names(rows), _as_names(columns), _as_names(statistics), _as_names(parameters))
        number_format = NumberFormat(definitions.display_of, digits, scale, mcse)
        return study_table(summary, self._columns, selection, number_format, self._wording(labels, math), title)

    def plot(
        self, kind: str = "bias", *, parameter: str | None = None, x: str | None = None, ax: Any = None, **where: Any
    ) -> Any:
        """Draw "power" curves, the sampling "distribution", or any statistic over the grid; returns the axes.

        Args:
            kind: With `null`, "power" is the statistic of that name.
            parameter: By default the first.
            x: The setting on the horizontal axis.
            ax: Draw on these axes.
            **where: Settings, as in n=100, select cells. Other keywords are options. `facet`, one or two settings,
                makes a panel for each value, and returns an array of axes. `labels` and `math` are as in `table`, and
                any option of `summary` serves. Beside the option `where`, no keyword is read as a setting.
        """
        from jaxpanel.report import study_plots

        settings, options = {name for cell in self._cells for name in cell.labels}, dict(where)
        if "where" not in options or "where" in settings:
            options["where"] = {name: options.pop(name) for name in list(options) if name in settings}
        facets, wording = (
            options.pop("facet", ()),
            self._wording(options.pop("labels", None), options.pop("math", False)),
        )
        layout = study_plots.Layout(
            self._columns, [facets] if isinstance(facets, str) else facets, parameter, wording, ax
        )
        curves, level = kind == "power" and not options.get("null"), options.get("level", 0.05)
        source: Any = self.power_curve if curves else self._draws if kind == "distribution" else self.summary
        known = list(inspect.signature(source).parameters)
        for name in options.keys() - known:
            raise unknown(f"setting, or option of a plot of {kind},", name, [*self._columns, "facet", "labels", *known])
        if curves:
            return study_plots.power_curves(source(**options), layout, level)
        if kind == "distribution":
            return study_plots.distributions(source(**options), layout)
        summary = source(**_with_quantiles(options, kind))
        return study_plots.over_grid(summary, layout, kind, definitions.display_of(kind), x, level)

    def data(self, rep: int, **where: Any) -> tuple[Any, Any]:
        """Draw one replication again: the design's data and truth, as NumPy arrays. Keywords pick the cell.

        It is refused if the design, or a value that it reads, has changed since the study ran.
        """
        check_count("rep", rep, 0)
        stored, *more = matching(self._cells, where, self._columns)
        if more:
            raise InputError(
                f"{len(more) + 1} cells match. Pick one: data({rep}, {describe(stored.labels, self._columns)})."
            )
        for source, first in sorted(self._sources, key=lambda each: (-each[1], each[0]._experiment is None)):
            if first <= rep and (
                own := [c for c in source._cells if labels_key(c.labels) == labels_key(stored.labels)]
            ):
                return replace(source, _cells=own).data(rep - first)
        if (experiment := self._experiment) is None:
            raise InputError(
                "This folder's data cannot be drawn again from here: it was made by a design of your own, or "
                "by another version of the random stream. Call simulate with that design and out= this folder."
            )
        values = experiment.values([stored.cell.settings])[0]
        drawn, design = draw_again(experiment.recipe(stored.cell), keys.seed_words(experiment.seed), rep, values)
        changed = stored.design not in (None, design)
        if not changed and not design.complete:
            with open_workers(1, None) as workers:
                part = stored.cell.part(self._store.estimators(stored.ids[0]))
                changed = any(
                    differences(Runner(Traces(experiment), workers), self._store, [Pair(part, stored.ids[0])])
                )
        if changed:
            raise InputError(
                "The design, or a value that it reads, has changed since this study ran, so it would draw other data. "
                "Undo the change, or run the study again."
            )
        return drawn

    def __str__(self) -> str:
        return str(self.table())

    def __repr__(self) -> str:
        return f"<Study of {len(self._cells)} cells, up to {max(cell.reps for cell in self._cells):,} replications>"

    def _repr_html_(self) -> str:
        return self.table().to_html()

    def _labels(self, cell: StoredCell) -> list[Any]:
        return [cell.labels.get(name) for name in self._columns]

    def _records(self) -> list[Output]:
        chunks = (chunk for cell in self._cells for key in cell.ids for chunk in self._store.chunks[key][:1])
        return list(dict.fromkeys(output for chunk in chunks for output in chunk.outputs))

    def _outputs(self) -> list[str]:
        return list(dict.fromkeys(output.label for output in self._records()))

    def _wording(self, labels: Mapping[Any, str] | None, math: bool) -> Wording:
        names = [name for own in self._records() for name in (own.label, *own.parameters, *own.stats)]
        values = [printed(value) for cell in self._cells for value in self._labels(cell)]
        return Wording(labels or {}, math, [*sorted(definitions.RESERVED_NAMES), *names, *values])

    def _samples(
        self, where: Where, estimators: Chosen, failures: str
    ) -> Iterator[tuple[StoredCell, dict[str, Sample], list[str]]]:
        """Each chosen cell, all its results, and the labels of the chosen ones."""
        check_choice("failures", failures, ("own", "any"))
        known, chosen = self._outputs(), []
        for name in [estimators] if isinstance(estimators, str) else estimators or ():
            chosen += [name] if name in known else [label for label in known if is_output_of(label, name)] or [name]
            check_choice("estimator", chosen[-1], known)
        for cell in matching(self._cells, where or {}, self._columns):
            every = read_cell(self._store, cell, failures)
            yield cell, every, [label for label in dict.fromkeys(chosen or every) if label in every]

    def _draws(self, where: Where = None, estimators: Chosen = None, failures: str = "own") -> pd.DataFrame:
        frames = []
        for cell, every, chosen in self._samples(where, estimators, failures):
            for label in chosen:
                draws, numbers, kept = every[label]
                head = {**dict(zip(self._columns, self._labels(cell), strict=True)), "rep": numbers, "estimator": label}
                for j, name in enumerate(draws.output.parameters):
                    columns = summaries.columns_of(draws, j, cell.labels) | {"failed": ~kept}
                    frames.append(pd.DataFrame(head | {"parameter": name} | columns))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=[*self._columns, *RESERVED[:7]])

    def _null_finder(self, null: Mapping[str, Any]) -> Callable[[StoredCell], int]:
        """A function from a cell to the place of its null cell."""
        labels = {name: label_of(self._cells, name, value) for name, value in null.items()}
        places = {labels_key(cell.labels): j for j, cell in enumerate(self._cells)}

        def find(cell: StoredCell) -> int:
            if (key := labels_key(wanted := {**cell.labels, **labels})) not in places:
                raise no_cell(wanted, self._columns)
            return places[key]

        return find


def _as_names(names: Names) -> Names | list[str]:
    """Let one name stand for a list of one."""
    return [names] if isinstance(names, str) else names


def _with_quantiles(options: Mapping[str, Any], statistics: Any) -> dict[str, Any]:
    """A quantile that is asked for by its name, such as q5, need not be listed too."""
    names = [statistics] if isinstance(statistics, str) else statistics or ()
    named = [float(name[1:]) / 100 for name in names if re.fullmatch(r"q\d\d?(\.\d+)?", name) and float(name[1:])]
    return {**options, "quantiles": [*np.atleast_1d(options.get("quantiles", ())).tolist(), *named]}
