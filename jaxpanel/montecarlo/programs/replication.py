"""One replication of a design and its estimators, traced, with the identity of each."""

import pickle
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache, cached
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.algebra.xla import materialise
from jaxpanel.core.sharing import sharing
from jaxpanel.core.traces.recording import garbage_left_alone, record
from jaxpanel.core.trees import in_key_orders, key_orders, map_in_order
from jaxpanel.forks import refuse_if_forked
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.outputs import DESIGN, Output
from jaxpanel.montecarlo.plan.packing import pack
from jaxpanel.montecarlo.plan.recipe import Recipe
from jaxpanel.montecarlo.plan.samples import Template, drawn_and_fixed, is_intact, own_copy, template_of
from jaxpanel.montecarlo.plan.truth import check_truth
from jaxpanel.montecarlo.programs import mistakes
from jaxpanel.runtime.backends import disk_cache
from jaxpanel.runtime.backends.choice import plan_of
from jaxpanel.runtime.backends.kernel import Kernel
from jaxpanel.runtime.backends.numpy.plan import Plan, Work
from jaxpanel.runtime.backends.xla.pipeline import Compilable
from jaxpanel.runtime.backends.xla.traits import Traits
from jaxpanel.runtime.checks.frozen_draws import GeneratorLog, global_generator_kept
from jaxpanel.runtime.checks.reused_keys import ESTIMATOR_SCOPE, refuse_reused_keys
from jaxpanel.runtime.checks.rounding import refuse_rounded_constants
from jaxpanel.runtime.checks.suspects import Suspects, with_suspects
from jaxpanel.runtime.identity import Identity, combined
from jaxpanel.runtime.specs import Estimator, is_built_in
from jaxpanel.runtime.tracing import calls_host, jax_settings


class Trial(NamedTuple):
    """An estimator under `jp.host`, and what it gave in this process: its outputs, and their packed results."""

    estimator: Estimator
    outputs: tuple[Output, ...]
    rep: int
    results: np.ndarray


class Hosted(NamedTuple):
    """Of a replication with plain Python: the part in JAX, and a trial of each other estimator.

    tried_at: the traced settings of the trials. None if the design would not give their data again.
    """

    in_jax: "Replication"
    trials: tuple[Trial, ...]
    tried_at: np.ndarray | None


class Replication(NamedTuple):
    """data_size: the numbers drawn. traced: None if the rest came from disk, where the program is likely to be too.

    The reasons of the `suspects` are the last of each output's.
    program_key: equal for two replications just if one program serves both. reusable: another trace can have it.
    work: what NumPy would have to do, if that is known without the trace.
    """

    recipe: Recipe
    traced: ClosedJaxpr | None
    compilable: Compilable
    outputs: tuple[Output, ...]
    data_size: int
    design: Identity
    estimators: Mapping[str, Identity]
    template: Template
    suspects: Suspects
    program_key: str
    reusable: bool
    work: Work | None = None
    hosted: Hosted | None = None

    @property
    def traits(self) -> Traits:
        return self.compilable.traits._replace(in_python=self.hosted is not None)

    @property
    def closed(self) -> ClosedJaxpr:
        """From `Recipe.arguments` to the packed results, then each output's, and then the design's arrays."""
        return trace(self.recipe).closed if self.traced is None else self.traced

    def packed_and(self, others: Sequence[Any] = ()) -> ClosedJaxpr:
        """Return the trace with all its steps, but with the packed results and these values as its only outputs."""
        closed = self.closed
        outputs = [closed.jaxpr.outvars[0], *others]
        unnamed = closed.jaxpr.debug_info.with_unknown_names()
        return closed.replace(jaxpr=closed.jaxpr.replace(outvars=outputs, debug_info=unnamed))

    @property
    def identity(self) -> Identity:
        return combined([self.design, *self.estimators.values()], self.recipe.dtype)


# The programs in which no mistake was found.
_checked: LRUCache[Identity, None] = LRUCache(4096)
_checked_lock = threading.Lock()


@garbage_left_alone()
def replication_of(recipe: Recipe, example: Any = None) -> Replication:
    """Users' functions are traced on every call. The first time that they give a program, it is checked for mistakes.

    `example` is as in `trace`.
    """
    refuse_if_forked()
    call = recipe.call
    if call is not None:
        known = _of_built_ins(recipe, call)
        # An array among the first caller's settings may have changed since.
        return known._replace(recipe=recipe)
    first_log = GeneratorLog()
    first = trace(recipe, example, first_log)
    if first.identity in _checked and not any(first_log.moved.values()):
        return first
    # A built-in draws nothing from NumPy, and tracing it is most of the time.
    users = tuple(estimator for estimator in recipe.estimators if not is_built_in(estimator.function))
    second_log = GeneratorLog(shaken=True)
    with global_generator_kept():
        second = trace(replace(recipe, estimators=users, whole=False), example, second_log)
    mistakes.refuse_frozen_draws(first, second, (first_log, second_log))
    with recipe.scope():
        refuse_reused_keys(first.closed)
        refuse_rounded_constants(first.closed)
    if first.identity.complete:
        with _checked_lock:
            _checked[first.identity] = None
    return first


@cached(LRUCache(48), key=lambda recipe, call: (call, jax_settings()), condition=threading.Condition())
def _of_built_ins(recipe: Recipe, call: str) -> Replication:
    if recipe.sampler != "fast":  # JAX's own draws depend on settings that another thread would not trace under
        return trace(recipe)

    def dump(replication: Replication) -> bytes:
        left_out = dict.fromkeys(("recipe", "traced", "compilable"))
        return pickle.dumps(_with_work(replication)._asdict() | left_out)

    def load(content: bytes) -> Replication:
        kept = Replication(**pickle.loads(content))
        with recipe.scope():
            compilable = Compilable(lambda: trace(recipe).closed, kept.suspects, kept.program_key, traits_last=True)
        return kept._replace(recipe=recipe, compilable=compilable)

    return disk_cache.kept(call, lambda: trace(recipe), dump, load)


def _with_work(replication: Replication) -> Replication:
    """So that another process can choose XLA, and load the program, without tracing."""
    plan = plan_of(replication.program_key, replication.packed_and)
    return replication._replace(work=plan.work if isinstance(plan, Plan) else None)


def trace(recipe: Recipe, example: Any = None, log: GeneratorLog | None = None) -> Replication:
    """With an `example` of the data and the truth, their arrays are further arguments, and the design is not called."""
    body = _Body(recipe, key_orders(example), log)
    with recipe.scope():
        closed, _ = record(body, *recipe.arguments(), example)
        if recipe.call is None:
            closed, suspects = with_suspects(closed)
        else:
            suspects = Suspects()
    if example is None:
        mistakes.refuse_sorted_truth(recipe.design, closed, body.template.names, body.named_by_truth)
    reasons = tuple(suspect.reason for suspect in suspects.listed)
    outputs = tuple(output._replace(reasons=output.reasons + reasons) for output in body.outputs)
    identities, checks = suspects.identities_in(closed)
    # The trace returns the packed results, each output's by itself, and then the design's arrays.
    of_outputs = identities[1 : 1 + len(outputs)]
    of_design = identities[1 + len(outputs) :]
    estimators = {
        output.label: combined([identity], output.columns) for output, identity in zip(outputs, of_outputs, strict=True)
    }
    design = combined(of_design, body.fixed, recipe.traced)
    whole = combined([design, *estimators.values(), checks], recipe.dtype)
    reusable = whole.complete and not calls_host(closed.jaxpr)
    key = whole.digest if reusable else uuid.uuid4().hex
    with recipe.scope():
        compilable = Compilable(lambda: closed, suspects, key, traits_last=recipe.call is not None)
    return Replication(
        recipe, closed, compilable, outputs, body.size, design, estimators, body.template, suspects, key, reusable
    )


class _Body:
    """The function that is traced. It keeps what it learns of the design and of the outputs."""

    def __init__(self, recipe: Recipe, example_orders: Any, log: GeneratorLog | None) -> None:
        self._recipe = recipe
        self._example_orders = example_orders
        self._log = log
        self.outputs: list[Output] = []
        self.named_by_truth: list[str] = []

    def __call__(self, seed: Array, rep: Array, values: Array, example: Any) -> list[Array]:
        recipe = self._recipe
        if example is None:
            with self._noting(DESIGN, recipe.design, recipe.static):
                data, truth = recipe.draw(seed, rep, values)
        else:
            data, truth = in_key_orders(example, self._example_orders)
        self.template = template_of(data, truth)
        drawn, self.fixed = drawn_and_fixed(*own_copy((data, truth)))
        self.size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(data))
        # However the design built its arrays, the estimators find them stored, with units last.
        data = map_in_order(materialise, data)
        with sharing():
            vectors = self._estimate(data, truth, seed, rep, values)
        check_truth(data, truth, self.outputs, recipe.whole)
        return [jnp.concatenate(vectors or [jnp.zeros(0)]), *vectors, *drawn]

    def _estimate(self, data: Any, truth: Any, seed: Array, rep: Array, values: Array) -> list[Array]:
        vectors = []
        given = own_copy(data)
        for number, estimator in enumerate(self._recipe.estimators):
            key = keys.estimator_key(seed, rep, estimator.label) if estimator.takes_key else None
            scope = jax.named_scope(f"{ESTIMATOR_SCOPE}{number}")
            with scope, self._noting(estimator.label, estimator.function, estimator.options):
                returned = estimator(given, key, self._recipe.settings(values))
            outputs, packed = pack(data, truth, estimator, returned)
            self.outputs += outputs
            self.named_by_truth += mistakes.named_by_truth(data, truth, returned, outputs)
            vectors += packed
            # Estimators share their work only while they get the very same data.
            if not is_built_in(estimator.function) and not is_intact(given, data):
                given = own_copy(data)
        return vectors

    def _noting(self, name: str | None, function: Callable[..., Any], options: Any) -> AbstractContextManager[None]:
        if self._log is None or is_built_in(function):
            return nullcontext()
        return self._log.noting(name, function, options)


def redraw(recipe: Recipe, seed: np.ndarray, rep: int, values: np.ndarray) -> tuple[tuple[Any, Any], Identity]:
    """One replication's data and truth as NumPy arrays, and the identity of the design that drew them."""
    seen: dict[str, Any] = {}

    def draw(seed: Array, rep: Array, values: Array) -> list[Array]:
        seen["result"] = recipe.draw(seed, rep, values)
        drawn, seen["fixed"] = drawn_and_fixed(*seen["result"])
        return drawn

    with recipe.scope():
        # Unchecked, since these are the data by which a user looks into a replication that failed.
        kernel = Kernel(draw, *recipe.arguments(), checked=False)
        drawn = kernel(seed, np.uint32(rep), values.astype(recipe.dtype))
    sample = template_of(*seen["result"]).filled(map(np.array, drawn))
    return sample, combined(kernel.outputs, seen["fixed"], recipe.traced)
