"""Runs replications that hold plain Python, one by one, in a worker."""

import contextlib
import functools
import math
import pickle
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpanel.errors import InputError
from jaxpanel.montecarlo.plan.outputs import Draws, Output, unpack
from jaxpanel.montecarlo.plan.packing import pack
from jaxpanel.montecarlo.programs.host_stage import Stage
from jaxpanel.montecarlo.programs.hosting import caller_of, drawn_on_host, host_copy, reason_of
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.programs.xla_program import Computed, is_time_to_stop
from jaxpanel.runtime.backends.numpy.control import Stopped
from jaxpanel.runtime.backends.sizing import Hardware, Shape
from jaxpanel.runtime.calls.host import is_host
from jaxpanel.runtime.checks.frozen_draws import line_of_definition
from jaxpanel.runtime.specs import Estimator
from jaxpanel.runtime.watch import Watch
from jaxpanel.runtime.workers.python_code import parcel_of

_MOST_REASONS = 1000
# Between this process and a worker, which has fewer threads and may draw the last float32 digit differently.
_TOLERANCE = 1e-3


class HostProgram:
    """Runs as a `Program` does. It carries the user's functions as they are now, and the JAX part as it was traced."""

    shape = Shape(cells=1, batch=1, capacity=1)

    def __init__(
        self, replication: Replication, hardware: Hardware, lapack_is_safe: bool, work: tuple[int, int] | None
    ) -> None:
        """`work` is as in a `Stage`."""
        assert replication.hosted is not None
        inner, trials, self._tried_at = replication.hosted
        recipe = replication.recipe
        self.outputs = replication.outputs
        self.dtype = recipe.dtype
        self._trials = [(trial.rep, unpack(trial.outputs, trial.results[:, None])) for trial in trials]
        self._places = [line_of_definition(trial.estimator.function) for trial in trials]
        self._blames = [suspect.reason for suspect in inner.suspects.listed]
        self._stage = None
        if inner.outputs or not is_host(recipe.design):
            self._stage = Stage(inner, hardware.platform, lapack_is_safe, work)
        hosted = [(trial.estimator, trial.outputs) for trial in trials]
        functions = [estimator.function for estimator, _ in hosted]
        if is_host(recipe.design):
            functions.append(recipe.design)
        else:
            # A traced design is not sent, so that a worker needs nothing of what it reads.
            recipe = replace(recipe, design=_left_behind)
        try:
            self._code = parcel_of((replace(recipe, estimators=()), hosted, inner.template), functions)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            raise InputError(
                f"A function under jp.host cannot be sent to the workers: {error}. Open files, connections and locks "
                "inside it, not beside it."
            ) from error

    @functools.cached_property
    def _parts(self) -> Any:
        return self._code.opened()

    def compile(self, device: Any) -> None:
        if self._stage is not None:
            self._stage.prepare(device)

    def run(
        self,
        device: Any,
        seed: np.ndarray,
        values: np.ndarray,
        start: int,
        stop: int,
        seconds: float = math.inf,
        watch: Watch | None = None,
    ) -> Computed:
        recipe, hosted, _ = self._parts
        self.compile(device)
        watch = watch or Watch()
        settings = [recipe.settings(row.tolist()) for row in values]
        recorders = [_Recorder(estimator, outputs, settings, seed) for estimator, outputs in hosted]

        def replicate(rep: int, cell: int) -> np.ndarray:
            watch.note(cell, rep, rep + 1)
            arguments = seed, np.uint32(rep), values[cell].astype(self.dtype)
            packed, sample, blame = self._in_jax(device, watch, arguments, settings[cell])
            if blame:
                return np.concatenate([packed, *(record.failed(self._blames[blame - 1]) for record in recorders)])
            return np.concatenate([packed, *(record(sample, cell, rep) for record in recorders)])

        columns = []
        began = time.perf_counter()
        with jax.enable_x64(True), contextlib.suppress(Stopped):
            for rep in range(start, stop):
                cells = [replicate(rep, cell) for cell in range(len(values)) if not watch.is_stopped]
                if watch.is_stopped:
                    break
                columns.append(cells)
                if is_time_to_stop(began, seconds, len(columns), stop - start):
                    break
        python_outputs = tuple(output for record in recorders for output in record.outputs())
        jax_outputs = self.outputs[: len(self.outputs) - len(python_outputs)]
        outputs = jax_outputs + python_outputs
        results = np.reshape(columns, (len(columns), len(values), sum(output.width for output in outputs)))
        computed = Computed(np.moveaxis(results, 0, -1), outputs, sum(record.seconds for record in recorders))
        self._compare_with_trials(computed, values, start)
        return computed

    def _compare_with_trials(self, computed: Computed, values: np.ndarray, start: int) -> None:
        """Refuse an estimator that gives another estimate here than it gave the caller, in the same replication."""
        if self._tried_at is None:
            return
        for cell in np.flatnonzero((values == self._tried_at).all(1)):
            here = {draws.output.label: draws for draws in unpack(computed.outputs, computed.values[cell])}
            for (rep, tried), place in zip(self._trials, self._places, strict=True):
                if start <= rep < start + computed.values.shape[-1]:
                    for there in tried:
                        self._compare(here[there.output.label].at(np.array([rep - start])), there, rep, place)

    def _compare(self, here: Draws, there: Draws, rep: int, place: str) -> None:
        reason = here.output.reason(here.codes[0]) if here.failed[0] else ""
        if there.failed[0] or reason in self._blames:
            return
        ours = np.concatenate([here.estimate, here.se])
        theirs = np.concatenate([there.estimate, there.se])
        slack = _TOLERANCE * np.nanmax(np.abs(theirs), initial=0)
        if reason or not np.allclose(ours, theirs, rtol=0, atol=slack, equal_nan=True):
            failure = f" There it failed: {reason}" if reason else ""
            raise InputError(
                f"The estimator {here.output.label!r} ({place}) gives another result in a worker than in this process, "
                f"on the data of replication {rep}.{failure} If it draws from np.random, give it the keyword rng, and "
                "draw from that. If it relies on a package's settings, or on earlier calls, set those inside it."
            )

    def _in_jax(
        self, device: Any, watch: Watch, arguments: tuple[Any, ...], settings: Mapping[str, Any]
    ) -> tuple[Any, Any, int]:
        """The JAX estimators' results; the data and truth; and the suspect that reaches those, from 1, or 0."""
        recipe, _, template = self._parts
        if self._stage is not None and not is_host(recipe.design):
            packed, *arrays, blame = self._stage.run(device, watch, arguments)
            return packed, template.filled(arrays), int(blame)
        seed, rep, _ = arguments
        sample = drawn_on_host(recipe.design, settings, seed, int(rep))
        if self._stage is None:
            return np.zeros(0), sample, 0
        leaves, structure = jax.tree.flatten(sample)
        shapes = self._stage.arguments[len(arguments) :]
        if structure != template.structure or [np.shape(leaf) for leaf in leaves] != [shape for shape, _ in shapes]:
            raise InputError(
                f"The design's data have other shapes in replication {rep} than in the first, and JAX "
                "estimators need the same. Keep the shapes and mask missing rows, or mark every estimator by jp.host."
            )
        arrays = [
            np.asarray(leaf).astype(dtype, casting="same_kind") for leaf, (_, dtype) in zip(leaves, shapes, strict=True)
        ]
        return self._stage.run(device, watch, [*arguments, *arrays])[0], sample, 0


def _left_behind(key: Any) -> Any:
    raise AssertionError("A worker runs the design's trace, and never its code.")


class _Recorder:
    """Calls one estimator through a chunk, and numbers its reasons for failing as they come."""

    def __init__(
        self, estimator: Estimator, expected: tuple[Output, ...], cells: list[dict[str, Any]], seed: np.ndarray
    ) -> None:
        self.estimator = estimator
        self.expected = expected
        self.seconds = 0.0
        self._calls = [caller_of(estimator, settings, seed) for settings in cells]
        self._codes: dict[str, int] = {}

    def __call__(self, sample: tuple[Any, Any], cell: int, rep: int) -> np.ndarray:
        data, truth = sample
        given = host_copy(data)
        began = time.perf_counter()
        try:
            try:
                result = self._calls[cell](given, rep)
            finally:
                self.seconds += time.perf_counter() - began
            outputs, vectors = pack(data, truth, self.estimator, result, np)
        except Exception as error:
            return self.failed(reason_of(error))
        if [(o.label, o.columns) for o in outputs] != [(o.label, o.columns) for o in self.expected]:
            return self.failed("It returned other parameters or stats than in its first replication.")
        for output, vector in zip(outputs, vectors, strict=True):
            # From the code among this replication's reasons to that among the chunk's.
            if vector[0]:
                vector[0] = self._code(output.reason(vector[0]))
        return np.concatenate(vectors)

    def outputs(self) -> list[Output]:
        return [output._replace(reasons=tuple(self._codes)) for output in self.expected]

    def failed(self, reason: str) -> np.ndarray:
        return np.concatenate([np.r_[self._code(reason), np.full(o.width - 1, np.nan)] for o in self.expected])

    def _code(self, reason: str) -> int:
        if reason not in self._codes and len(self._codes) >= _MOST_REASONS:
            reason = "One of too many different reasons to record."
        return self._codes.setdefault(reason, len(self._codes) + 1)
