"""A finished study, and the frames, tables and plots that it gives."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, check_choice, check_count, check_level, counted, unknown, warn
from jaxpanel.montecarlo.analysis import definitions, summaries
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
from jaxpanel.report.display import DIFFERENCE_SUFFIX
from jaxpanel.report.study_table import NumberFormat, TableSelection, study_table
from jaxpanel.report.table import Table
from jaxpanel.report.wording import Wording
from jaxpanel.report.wording import label as printed
from jaxpanel.runtime.workers.executors import open_workers

# Settings that pick cells, each with a value or a list of them.
Where = Mapping[str, Any] | None
Estimators = str | Sequence[str] | None
Names = TypeVar("Names", bound=Sequence[str] | None)

_MOST_REASONS = 12


class Provenance(NamedTuple):
    """Where a study's draws came from."""

    design: str
    built_in: bool
    seed: int
    sampler: str
    dtype: str
    stream_version: int


class _CellResults(NamedTuple):
    """A cell, the results of all its estimators by label, and the labels of those that were asked for."""

    cell: StoredCell
    samples: dict[str, Sample]
    selected: list[str]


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
        estimators: Estimators = None,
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
        request = summaries.read_request(level, quantiles, custom)
        if versus is not None:
            check_choice("estimator in versus", versus, self._outputs())
        null_samples_of = self._null_reader(null, failures)
        rows = []
        for cell, samples, selected in self._results(where, estimators, failures):
            null_samples = null_samples_of(cell)
            for label in selected:
                figures = list(summaries.summarise(samples[label], request))
                if label in null_samples:
                    figures += summaries.power_rows(samples[label], null_samples[label], level)
                if versus in samples and label != versus:
                    figures += summaries.difference_rows(samples[label], samples[versus], request)
                rows += [(*self._setting_labels(cell), label, *figure) for figure in figures]
        frame = pd.DataFrame(rows, columns=[*self._columns, "estimator", *summaries.Row._fields])
        if versus is not None and not frame["statistic"].str.endswith(DIFFERENCE_SUFFIX).any():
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
                head = (*self._setting_labels(cell), label)
                if each:
                    rows += [(*head, rep, reasons[rep]) for rep in sorted(reasons)]
                else:
                    rows.append((*head, len(reasons), _tally(reasons.values()), sorted(reasons)))
        # A setting may have either name.
        reason_column = "failed_reason" if "reason" in self._columns else "reason"
        reps_column = "failed_reps" if "reps" in self._columns else "reps"
        details = ["rep", reason_column] if each else ["failed", reason_column, reps_column]
        return pd.DataFrame(rows, columns=[*self._columns, "estimator", *details])

    def power_curve(
        self,
        offsets: Sequence[float] | None = None,
        level: float = 0.05,
        *,
        failures: str = "own",
        where: Where = None,
        estimators: Estimators = None,
    ) -> pd.DataFrame:
        """How often each estimator rejects "parameter = truth + offset", raw and adjusted for size.

        The default offsets span four times the typical standard error on each side. The keywords are `summary`'s.
        """
        check_level(level)
        rows = []
        for cell, samples, selected in self._results(where, estimators, failures):
            points = summaries.curve_points([samples[label] for label in selected], offsets, level)
            rows += [(*self._setting_labels(cell), *point) for point in points]
        return pd.DataFrame(rows, columns=[*self._columns, *summaries.CurvePoint._fields])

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
        selection = TableSelection(_as_names(rows), _as_names(columns), _as_names(statistics), _as_names(parameters))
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

        options = self._settings_as_where(where)
        facets = _as_names(options.pop("facet", ()))
        wording = self._wording(options.pop("labels", None), options.pop("math", False))
        layout = study_plots.PlotLayout(self._columns, facets, parameter, wording, ax)
        level = options.get("level", 0.05)
        if kind == "power" and not options.get("null"):
            self._check_plot_options(kind, options, self.power_curve)
            return study_plots.power_curves(self.power_curve(**options), layout, level)
        if kind == "distribution":
            self._check_plot_options(kind, options, self._draws)
            return study_plots.distributions(self._draws(**options), layout)
        self._check_plot_options(kind, options, self.summary)
        summary = self.summary(**_with_quantiles(options, kind))
        return study_plots.over_grid(summary, layout, kind, definitions.display_of(kind), x, level)

    def data(self, rep: int, **where: Any) -> tuple[Any, Any]:
        """Draw one replication again: the design's data and truth, as NumPy arrays. Keywords pick the cell.

        It is refused if the design, or a value that it reads, has changed since the study ran.
        """
        check_count("rep", rep, 0)
        stored, *other_matches = matching(self._cells, where, self._columns)
        if other_matches:
            example = f"data({rep}, {describe(stored.labels, self._columns)})"
            raise InputError(f"{len(other_matches) + 1} cells match. Pick one: {example}.")
        for source, first_rep in self._sources_latest_first():
            same_cells = [cell for cell in source._cells if labels_key(cell.labels) == labels_key(stored.labels)]
            if first_rep <= rep and same_cells:
                return replace(source, _cells=same_cells).data(rep - first_rep)

        experiment = self._experiment
        if experiment is None:
            raise InputError(
                "This folder's data cannot be drawn again from here: it was made by a design of your own, or "
                "by another version of the random stream. Call simulate with that design and out= this folder."
            )
        values = experiment.values([stored.cell.settings])[0]
        drawn, design = draw_again(experiment.recipe(stored.cell), keys.seed_words(experiment.seed), rep, values)
        has_changed = stored.design not in (None, design)
        if not has_changed and not design.complete:
            # The identity does not cover all that this design reads, so only its results can tell.
            has_changed = self._recomputes_differently(experiment, stored)
        if has_changed:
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

    def _setting_labels(self, cell: StoredCell) -> list[Any]:
        """Return the cell's entries in the columns that tell cells apart."""
        return [cell.labels.get(name) for name in self._columns]

    def _records(self) -> list[Output]:
        """Return what each estimator records, as the first chunk of each cell describes it."""
        outputs: list[Output] = []
        for cell in self._cells:
            for key in cell.ids:
                for first_chunk in self._store.chunks[key][:1]:
                    outputs += first_chunk.outputs
        return list(dict.fromkeys(outputs))

    def _outputs(self) -> list[str]:
        """Return the labels of all results. An estimator that returns a dict has one for each entry."""
        return list(dict.fromkeys(output.label for output in self._records()))

    def _wording(self, labels: Mapping[Any, str] | None, math: bool) -> Wording:
        """Return the user's labels, with everything in the study that they may name."""
        names = [name for output in self._records() for name in (output.label, *output.parameters, *output.stats)]
        values = [printed(value) for cell in self._cells for value in self._setting_labels(cell)]
        return Wording(labels or {}, math, elsewhere=[*sorted(definitions.RESERVED_NAMES), *names, *values])

    def _results(self, where: Where, estimators: Estimators, failures: str) -> Iterator[_CellResults]:
        """Read the cells that `where` picks, one at a time."""
        check_choice("failures", failures, ("own", "any"))
        wanted = self._output_labels(estimators)
        for cell in matching(self._cells, where or {}, self._columns):
            samples = read_cell(self._store, cell, failures)
            selected = [label for label in wanted or samples if label in samples]
            yield _CellResults(cell, samples, selected)

    def _output_labels(self, estimators: Estimators) -> list[str]:
        """Return the labels of the results that these names stand for: each its own, or all entries of its dict."""
        known = self._outputs()
        labels = []
        for name in _as_names(estimators) or ():
            entries = [label for label in known if is_output_of(label, name)]
            if name in known:
                labels.append(name)
            elif entries:
                labels += entries
            else:
                raise unknown("estimator", name, known)
        return list(dict.fromkeys(labels))

    def _draws(self, where: Where = None, estimators: Estimators = None, failures: str = "own") -> pd.DataFrame:
        frames = []
        for cell, samples, selected in self._results(where, estimators, failures):
            settings = dict(zip(self._columns, self._setting_labels(cell), strict=True))
            for label in selected:
                sample = samples[label]
                for j, name in enumerate(sample.draws.output.parameters):
                    head = settings | {"rep": sample.numbers, "estimator": label, "parameter": name}
                    results = summaries.columns_of(sample.draws, j, cell.labels) | {"failed": ~sample.kept}
                    frames.append(pd.DataFrame(head | results))
        if not frames:
            return pd.DataFrame(columns=[*self._columns, *RESERVED[:7]])
        return pd.concat(frames, ignore_index=True)

    def _null_reader(self, null: Where, failures: str) -> Callable[[StoredCell], dict[str, Sample]]:
        """Return a function from a cell to the results in its null cell, by estimator; without `null`, to none."""
        if not null:
            return lambda cell: {}
        null_labels = {name: label_of(self._cells, name, value) for name, value in null.items()}
        place_of = {labels_key(cell.labels): place for place, cell in enumerate(self._cells)}

        # Many cells share a null.
        @functools.lru_cache(16)
        def read(place: int) -> dict[str, Sample]:
            return read_cell(self._store, self._cells[place], failures)

        def null_samples_of(cell: StoredCell) -> dict[str, Sample]:
            labels = {**cell.labels, **null_labels}
            if labels_key(labels) not in place_of:
                raise no_cell(labels, self._columns)
            return read(place_of[labels_key(labels)])

        return null_samples_of

    def _settings_as_where(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Return a plot's keywords with those that name settings gathered under `where`, unless that is given."""
        settings = {name for cell in self._cells for name in cell.labels}
        if "where" in keywords and "where" not in settings:
            return dict(keywords)
        where = {name: value for name, value in keywords.items() if name in settings}
        options = {name: value for name, value in keywords.items() if name not in settings}
        return options | {"where": where}

    def _check_plot_options(self, kind: str, options: Iterable[str], source: Callable[..., pd.DataFrame]) -> None:
        """Refuse an option that `source`, the method that gives the plot's numbers, does not take."""
        accepted = list(inspect.signature(source).parameters)
        for name in options:
            if name not in accepted:
                choices = [*self._columns, "facet", "labels", *accepted]
                raise unknown(f"setting, or option of a plot of {kind},", name, choices)

    def _sources_latest_first(self) -> list[tuple["Study", int]]:
        """Return `_sources` by falling first replication. Of those that tie, one that still has its design leads."""

        def rank(entry: tuple[Study, int]) -> tuple[int, bool]:
            source, first_rep = entry
            return -first_rep, source._experiment is None

        return sorted(self._sources, key=rank)

    def _recomputes_differently(self, experiment: Experiment, stored: StoredCell) -> bool:
        """Run some of a cell's replications again, and say whether their results differ from the stored ones."""
        part_id = stored.ids[0]
        with open_workers(1, None) as workers:
            part = stored.cell.part(self._store.estimators(part_id))
            runner = Runner(Traces(experiment), workers)
            return any(differences(runner, self._store, [Pair(part, part_id)]))


def _as_names(names: Names) -> Names | list[str]:
    """Let one name stand for a list of one."""
    return [names] if isinstance(names, str) else names


def _tally(reasons: Iterable[str]) -> str:
    """Return the reasons for some failures as one text. If they differ, the commonest come first, each counted."""
    counts = Counter(reasons)
    if len(counts) == 1:
        return next(iter(counts))
    sentences = [f"{counted(count, 'time')}: {reason}" for reason, count in counts.most_common(_MOST_REASONS)]
    if len(counts) > _MOST_REASONS:
        sentences.append(f"And {len(counts) - _MOST_REASONS:,} other reasons.")
    return " ".join(sentences)


def _with_quantiles(options: Mapping[str, Any], statistics: Sequence[str] | None) -> dict[str, Any]:
    """Return the options of `summary`, with `quantiles` extended by any that `statistics` names, such as q5."""
    quantiles = np.atleast_1d(options.get("quantiles", ())).tolist()
    for name in _as_names(statistics) or ():
        probability = summaries.quantile_probability(name)
        if probability is not None:
            quantiles.append(probability)
    return {**options, "quantiles": quantiles}
