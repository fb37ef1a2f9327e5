"""Replications in which the design or some estimators are plain Python, and so run one by one."""

import copy
import functools
import math
import pickle
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxpanel.core.declaration import parameters_of
from jaxpanel.core.xla import compile_tuned
from jaxpanel.errors import InputError, warn
from jaxpanel.montecarlo import keys
from jaxpanel.montecarlo.outputs import Output, check_truth, pack, split_design_result
from jaxpanel.montecarlo.program import Computed, is_time_to_stop
from jaxpanel.montecarlo.replication import Hosted, Recipe, Replication, redraw, replication_of, trace
from jaxpanel.runtime import shipping
from jaxpanel.runtime.host import is_host
from jaxpanel.runtime.identity import Identity
from jaxpanel.runtime.sizing import Hardware, Shape
from jaxpanel.runtime.specs import Estimator, name_of
from jaxpanel.runtime.tracing import place_of

_UNKNOWN = Identity("", complete=False)
_MOST_TRIALS, _MOST_REASONS, _LONGEST_REASON = 20, 1000, 300


def hosted_replication(recipe: Recipe, seed: np.ndarray, values: np.ndarray) -> Replication:
    """Traces what is JAX, and tries the rest once to see what it returns. The JAX estimators' outputs come first."""
    in_jax = replace(recipe, estimators=tuple(e for e in recipe.estimators if not is_host(e.function)), whole=False)
    settings = recipe.settings(values.tolist())

    @functools.cache
    def sample(rep: int) -> tuple[Any, Any]:
        return draw_again(recipe, seed, rep, values)[0]

    if is_host(recipe.design):
        _warn_unless_repeatable(recipe, sample(0), draw_again(recipe, seed, 0, values)[0])
        found = trace(in_jax, _numbers_only(sample(0)) if in_jax.estimators else ((), {}))
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(sample(0)))
        found = found._replace(design=_UNKNOWN, data_size=size)
    else:
        found = replication_of(in_jax)
    with jax.enable_x64(True):
        hosted = [(e, _tried(e, sample, settings, seed)) for e in recipe.estimators if is_host(e.function)]
    added = tuple(output for _, outputs in hosted for output in outputs)
    check_truth(*sample(0), found.outputs + added, recipe.whole)
    traits = copy.copy(found.traits)
    traits.in_python = True
    return found._replace(
        recipe=recipe,
        outputs=found.outputs + added,
        traits=traits,
        estimators={**found.estimators, **dict.fromkeys((output.label for output in added), _UNKNOWN)},
        hosted=Hosted(found, tuple(hosted)),
    )


def draw_again(recipe: Recipe, seed: np.ndarray, rep: int, values: np.ndarray) -> tuple[tuple[Any, Any], Identity]:
    """As `redraw`, for any design."""
    if not is_host(recipe.design):
        return redraw(recipe, seed, rep, values)
    with jax.enable_x64(True):
        return _drawn(recipe.design, recipe.settings(values.tolist()), seed, rep), _UNKNOWN


def _drawn(design: Callable[..., Any], settings: Mapping[str, Any], seed: np.ndarray, rep: int) -> tuple[Any, Any]:
    fixed = {"fixed_key": keys.fixed_generator(seed)} if "fixed_key" in parameters_of(design) else {}
    try:
        returned = design(keys.replication_generator(seed, rep), **settings, **fixed)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The design {name_of(design)!r} failed in replication {rep}{place_of(error)}: {_reason(error)} Only an "
            "estimator may fail. A design under jp.host gets a NumPy Generator, as in rng.normal(size=n)."
        ) from error
    data, truth = split_design_result(returned, np)
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, data), truth


def _warn_unless_repeatable(recipe: Recipe, first: Any, second: Any) -> None:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=False)
    if any(np.asarray(a).tobytes() != np.asarray(b).tobytes() for a, b in pairs if np.asarray(a).dtype.kind == "f"):
        warn(
            f"The design {name_of(recipe.design)!r} gives other data from the same generator, as it does if it draws "
            "from np.random itself. The study cannot then be repeated or resumed. Draw from its first argument."
        )


def _numbers_only(sample: Any) -> Any:
    """As arrays, since a plain number that was left as it is would be the same in every replication."""
    for leaf in jax.tree.leaves(sample):
        if not isinstance(leaf, np.ndarray | np.generic | float | int) or np.asarray(leaf).dtype.kind not in "biufc":
            raise InputError(
                f"The design's data hold a {type(leaf).__name__}, which a JAX estimator cannot take. Return a "
                "jp.Panel or arrays of numbers, or mark every estimator by jp.host."
            )
    return jax.tree.map(np.asarray, sample[0]), sample[1]


def _tried(
    estimator: Estimator, sample: Callable[[int], Any], settings: Mapping[str, Any], seed: np.ndarray
) -> tuple[Output, ...]:
    """Its outputs, from the first replication in which it raises no exception."""
    call, errors = _caller(estimator, settings, seed), []
    for rep in range(_MOST_TRIALS):
        data, truth = sample(rep)
        try:
            result = call(_own_copy(data), rep)
        except Exception as error:
            errors.append(error)
        else:
            return pack(data, truth, [(estimator, result)], np)[0]
    raise InputError(
        f"The estimator {estimator.label!r} failed in each of the first {_MOST_TRIALS} replications"
        f"{place_of(errors[0])}: {_reason(errors[0])} Check that line. A panel's y is (n, T) and its x is (n, T, k)."
    ) from errors[0]


def _caller(estimator: Estimator, settings: Mapping[str, Any], seed: np.ndarray) -> Callable[[Any, int], Any]:
    call, later = estimator.bound(settings), list(parameters_of(estimator.function))[1:]
    streams = [name for name in ("rng", "key") if name in later and name not in estimator.options]
    return lambda data, rep: call(
        data, **{name: keys.estimator_generator(seed, rep, estimator.label) for name in streams}
    )


def _own_copy(data: Any) -> Any:
    """In float64. One estimator may write to its data without the next one's seeing that."""

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic):
            return leaf.astype(float if leaf.dtype.kind == "f" else leaf.dtype)
        return copy.deepcopy(leaf)

    return jax.tree.map(copied, data)


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_LONGEST_REASON]}".rstrip(".: ") + "."


class HostProgram:
    """Runs as a `Program` does. It carries the user's functions as they are now, and the JAX part as it was traced."""

    shape = Shape(cells=1, batch=1, capacity=1)

    def __init__(self, replication: Replication, hardware: Hardware) -> None:
        assert replication.hosted is not None
        (inner, hosted), recipe = replication.hosted, replication.recipe
        self.outputs, self.dtype = replication.outputs, recipe.dtype
        self._stage = _exported(inner, hardware.platform) if inner.outputs or not is_host(recipe.design) else None
        self._compiled: dict[Any, Any] = {}
        # A traced design is not sent, so that a worker needs nothing of what it reads.
        sent = replace(recipe, design=recipe.design if is_host(recipe.design) else print, estimators=())
        functions = [sent.design] * is_host(sent.design) + [estimator.function for estimator, _ in hosted]
        try:
            self._code = shipping.pickled_with_code((sent, hosted, inner.template), functions)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"A function under jp.host cannot be sent to the workers: {error}. Open files, connections and locks "
                "inside it, not beside it."
            ) from error

    @functools.cached_property
    def _parts(self) -> Any:
        return pickle.loads(self._code)

    def compile(self, device: Any) -> Any:
        if self._stage is not None and device not in self._compiled:
            function, shapes = self._stage
            with jax.default_device(device), jax.enable_x64(self.dtype == "float64"):
                lowered = jax.jit(function).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
                self._compiled[device] = compile_tuned(lowered, device.platform)
        return self._compiled.get(device)

    def run(
        self, device: Any, seed: np.ndarray, values: np.ndarray, start: int, stop: int, seconds: float = math.inf
    ) -> Computed:
        (recipe, hosted, _), stage = self._parts, self.compile(device)
        settings = [recipe.settings(own.tolist()) for own in values]
        recorders = [_Recorder(estimator, outputs, settings, seed) for estimator, outputs in hosted]
        columns, began = [], time.perf_counter()
        with jax.enable_x64(True):
            for rep in range(start, stop):
                cells = []
                for cell, own in enumerate(values):
                    packed, sample = self._in_jax(stage, (seed, np.uint32(rep), own.astype(self.dtype)), settings[cell])
                    cells.append(np.concatenate([packed, *(record(sample, cell, rep) for record in recorders)]))
                columns.append(cells)
                if is_time_to_stop(began, seconds, len(columns), stop - start):
                    break
        outputs = tuple(output for record in recorders for output in record.outputs())
        outputs = self.outputs[: len(self.outputs) - len(outputs)] + outputs
        return Computed(np.moveaxis(np.array(columns, float), 0, -1), outputs, sum(r.seconds for r in recorders))

    def _in_jax(self, stage: Any, arguments: tuple[Any, ...], settings: Mapping[str, Any]) -> tuple[np.ndarray, Any]:
        """The JAX estimators' results, and the data and truth."""
        recipe, _, template = self._parts
        if not is_host(recipe.design):
            with jax.enable_x64(self.dtype == "float64"):
                packed, *arrays = map(np.asarray, stage(*arguments))
            return packed, template.filled(arrays)
        sample = _drawn(recipe.design, settings, arguments[0], int(arguments[1]))
        if self._stage is None:
            return np.zeros(0), sample
        leaves, structure = jax.tree.flatten(sample)
        shapes = self._stage[1][len(arguments) :]
        if structure != template.structure or [np.shape(leaf) for leaf in leaves] != [shape for shape, _ in shapes]:
            raise InputError(
                f"The design's data have other shapes in replication {arguments[1]} than in the first, and JAX "
                "estimators need the same. Keep the shapes and mask missing rows, or mark every estimator by jp.host."
            )
        arrays = [
            np.asarray(leaf).astype(dtype, casting="same_kind") for leaf, (_, dtype) in zip(leaves, shapes, strict=True)
        ]
        with jax.enable_x64(self.dtype == "float64"):
            return np.asarray(stage(*arguments, *arrays)[0]), sample


def _exported(inner: Replication, platform: str) -> tuple[shipping.Exported, list[tuple[Any, Any]]]:
    """The trace, giving the packed results and any data that it draws; and its arguments' shapes and types."""
    closed, draws = inner.closed, not is_host(inner.recipe.design)
    shapes = [(aval.shape, aval.dtype) for aval in closed.in_avals]

    def stage(*arguments: Any) -> list[Any]:
        packed, *rest = jaxpr_as_fun(closed)(*arguments)
        return [packed, *rest[len(inner.outputs) :] * draws]

    with inner.recipe.scope():
        found = shipping.exported(stage, [jax.ShapeDtypeStruct(*shape) for shape in shapes], platform)
    if found is None:
        raise InputError("A study with jp.host cannot also hold JAX callbacks. Mark that function by jp.host instead.")
    return found, shapes


class _Recorder:
    """Calls one estimator through a chunk, and numbers its reasons for failing as they come."""

    def __init__(
        self, estimator: Estimator, expected: tuple[Output, ...], cells: list[dict[str, Any]], seed: np.ndarray
    ) -> None:
        self.estimator, self.expected, self.seconds = estimator, expected, 0.0
        self._calls = [_caller(estimator, settings, seed) for settings in cells]
        self._codes: dict[str, int] = {}

    def __call__(self, sample: tuple[Any, Any], cell: int, rep: int) -> np.ndarray:
        data, truth = sample
        own, began = _own_copy(data), time.perf_counter()
        try:
            try:
                result = self._calls[cell](own, rep)
            finally:
                self.seconds += time.perf_counter() - began
            outputs, vectors = pack(data, truth, [(self.estimator, result)], np)
        except Exception as error:
            return self._failed(_reason(error))
        if [(o.label, o.columns) for o in outputs] != [(o.label, o.columns) for o in self.expected]:
            return self._failed("It returned other parameters or stats than in its first replication.")
        for output, vector in zip(outputs, vectors, strict=True):
            vector[0] = vector[0] and self._code(output.reason(vector[0]))
        return np.concatenate(vectors)

    def outputs(self) -> list[Output]:
        return [output._replace(reasons=tuple(self._codes)) for output in self.expected]

    def _failed(self, reason: str) -> np.ndarray:
        return np.concatenate([np.r_[self._code(reason), np.full(o.width - 1, np.nan)] for o in self.expected])

    def _code(self, reason: str) -> int:
        if reason not in self._codes and len(self._codes) >= _MOST_REASONS:
            reason = "One of too many different reasons to record."
        return self._codes.setdefault(reason, len(self._codes) + 1)
