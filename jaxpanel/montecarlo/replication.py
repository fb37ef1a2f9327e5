"""One replication of a design and its estimators, traced, with the identity of each."""

import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxpanel import random
from jaxpanel.core.declaration import parameters_of
from jaxpanel.core.sharing import sharing
from jaxpanel.core.xla import full_precision, is_traced, materialise
from jaxpanel.errors import InputError, warn
from jaxpanel.montecarlo import keys
from jaxpanel.montecarlo.outputs import Output, check_truth, pack, split_design_result
from jaxpanel.runtime import disk_cache
from jaxpanel.runtime.identity import Identity, by_value, combined, identities
from jaxpanel.runtime.kernels import Kernel
from jaxpanel.runtime.recent import Recent
from jaxpanel.runtime.specs import Estimator, built_in_call, is_built_in, name_of
from jaxpanel.runtime.tracing import Traits, explained, jax_settings


@dataclass(frozen=True)
class Recipe:
    """What to trace: a design at fixed `static` settings, the names of its `traced` ones, and its estimators."""

    design: Callable[..., Any]
    static: Mapping[str, Any]
    traced: tuple[str, ...]
    estimators: tuple[Estimator, ...]
    sampler: str
    dtype: str
    whole: bool = True

    def settings(self, values: Any) -> dict[str, Any]:
        return {**self.static, **dict(zip(self.traced, values, strict=True))}

    @property
    def call(self) -> str | None:
        """A name for a recipe of built-ins with plain options, which always traces alike; else None."""
        parts = [built_in_call(self.design, self.static), *(estimator.call for estimator in self.estimators)]
        return (
            None
            if None in parts or not self.estimators
            else combined([], parts, self.traced, self.sampler, self.dtype).digest
        )

    @contextmanager
    def scope(self) -> Iterator[None]:
        with jax.enable_x64(self.dtype == "float64"), random.sampler(self.sampler), full_precision():
            yield

    def arguments(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The seed, the replication's number and the traced settings."""
        shapes = (((2,), "uint32"), ((), "uint32"), ((len(self.traced),), self.dtype))
        return tuple(jax.ShapeDtypeStruct(*shape) for shape in shapes)

    def draw(self, seed: Array, rep: Array, values: Array) -> tuple[Any, Any]:
        """The data and the truth of one replication."""
        settings = self.settings(values)
        if "fixed_key" in parameters_of(self.design):
            settings["fixed_key"] = keys.fixed_key(seed)
        key = keys.replication_key(seed, rep)
        with explained(f"The design {name_of(self.design)!r}", self.traced, own=is_built_in(self.design)):
            return split_design_result(self.design(key, **settings))


class Template(NamedTuple):
    """A design's result without its arrays, whose places hold None. names: the truth's, in their own order."""

    structure: Any
    leaves: list[Any]
    names: tuple[str, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        return self.in_order(*self.structure.unflatten([next(given) if leaf is None else leaf for leaf in self.leaves]))

    def in_order(self, data: Any, truth: Any) -> tuple[Any, Any]:
        """JAX sorts a dict by key, but the truth's order may name an estimator's coefficients."""
        return data, {name: truth[name] for name in self.names} if self.names else truth


def _template_of(result: Any) -> Template:
    (leaves, structure), names = jax.tree.flatten(result), tuple(result[1]) if isinstance(result[1], dict) else ()
    return Template(structure, [None if _is_array(leaf) else leaf for leaf in leaves], names)


class Hosted(NamedTuple):
    """Of a replication with plain Python: the part in JAX, and the other estimators with their outputs."""

    in_jax: "Replication"
    estimators: tuple[tuple[Estimator, tuple[Output, ...]], ...]


class Replication(NamedTuple):
    """data_size: the numbers drawn. traced: None if the rest came from disk, where the program is likely to be too."""

    recipe: Recipe
    traced: ClosedJaxpr | None
    outputs: tuple[Output, ...]
    data_size: int
    traits: Traits
    design: Identity
    estimators: Mapping[str, Identity]
    template: Template | None = None
    hosted: Hosted | None = None

    @property
    def closed(self) -> ClosedJaxpr:
        """From `Recipe.arguments` to the packed results, which are the first of its outputs."""
        return trace(self.recipe).closed if self.traced is None else self.traced

    @property
    def identity(self) -> Identity:
        return combined([self.design, *self.estimators.values()], self.recipe.dtype)


_built_in: Recent[Replication] = Recent(48)
_repeatable: Recent[Replication | None] = Recent(4096)


def replication_of(recipe: Recipe) -> Replication:
    """Users' functions are traced on every call, and twice the first time that they give a program."""
    if (call := recipe.call) is not None:
        return _built_in.get((call, jax_settings()), lambda: _of_built_ins(recipe, call))
    first = trace(recipe)
    if first.identity not in _repeatable:
        first = _checked_against(first, trace(recipe))
        if first.identity.complete:
            _repeatable.get(first.identity, lambda: None)
    return first


def _of_built_ins(recipe: Recipe, call: str) -> Replication:
    if recipe.sampler != "fast":  # JAX's own draws depend on settings that another thread would not trace under
        return trace(recipe)
    return disk_cache.kept(
        call,
        lambda: trace(recipe),
        lambda found: pickle.dumps(found[2:]),
        lambda content: Replication(recipe, None, *pickle.loads(content)),
    )


def trace(recipe: Recipe, example: Any = None) -> Replication:
    """With an `example` of the data and the truth, their arrays are further arguments, and the design is not called."""
    seen: dict[str, Any] = {}

    def replicate(seed: Array, rep: Array, values: Array, given: Any) -> list[Array]:
        data, truth = recipe.draw(seed, rep, values) if given is None else _template_of(example).in_order(*given)
        seen["template"] = _template_of((data, truth))
        drawn, seen["fixed"] = _drawn_and_fixed(data, truth)
        seen["size"] = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(data))
        # However the design built its arrays, the estimators find them stored, with units last.
        data, results = materialise(data), []
        with sharing():
            for estimator in recipe.estimators:
                key = keys.estimator_key(seed, rep, estimator.label) if estimator.takes_key else None
                results.append((estimator, estimator(data, key, recipe.settings(values))))
        seen["outputs"], vectors = pack(data, truth, results)
        check_truth(data, truth, seen["outputs"], recipe.whole)
        return [jnp.concatenate(vectors or [jnp.zeros(0)]), *vectors, *drawn]

    with recipe.scope():
        closed = jax.make_jaxpr(replicate)(*recipe.arguments(), example)
    outputs, found = seen["outputs"], identities(closed)[1:]
    estimators = {output.label: combined([own], output.columns) for output, own in zip(outputs, found, strict=False)}
    design = combined(found[len(outputs) :], seen["fixed"], recipe.traced)
    return Replication(
        recipe, closed, outputs, seen["size"], Traits(closed.jaxpr), design, estimators, seen["template"]
    )


def redraw(recipe: Recipe, seed: np.ndarray, rep: int, values: np.ndarray) -> tuple[tuple[Any, Any], Identity]:
    """One replication's data and truth as NumPy arrays, and the identity of the design that drew them."""
    seen: dict[str, Any] = {}

    def draw(seed: Array, rep: Array, values: Array) -> list[Array]:
        seen["result"] = recipe.draw(seed, rep, values)
        drawn, seen["fixed"] = _drawn_and_fixed(*seen["result"])
        return drawn

    with recipe.scope():
        kernel = Kernel(draw, *recipe.arguments())
        drawn = kernel(seed, np.uint32(rep), values.astype(recipe.dtype))
    return _template_of(seen["result"]).filled(drawn), combined(kernel.outputs, seen["fixed"], recipe.traced)


def _is_array(leaf: Any) -> bool:
    return is_traced(leaf) or (isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind in "biufc")


def _drawn_and_fixed(data: Any, truth: Any) -> tuple[list[Array], tuple[Any, ...]]:
    """A design's arrays, and a description of the rest of what it returns: the structure, names and plain values."""
    leaves, structure = jax.tree.flatten((data, truth))
    plain = [by_value(leaf) for leaf in leaves if not _is_array(leaf)]
    return list(filter(_is_array, leaves)), (re.sub(r" at 0x\w+", "", str(structure)), plain)


def _checked_against(first: Replication, second: Replication) -> Replication:
    """What differs between two traces was drawn or counted while tracing, and would be frozen into the program."""
    if first.design != second.design:
        raise InputError(
            f"The design {name_of(first.recipe.design)!r} gives other constants each time that it is called, as it "
            "does if it draws from NumPy (np.random) or Python's random. Those numbers would be drawn once, and "
            "repeated in every replication. Draw with jp.random or jax.random from the design's key. To hold "
            "regressors fixed, draw them from fixed_key, outside the design, or from a generator that is seeded "
            "inside it, such as np.random.default_rng(0). To draw with NumPy, mark the design by jp.host."
        )
    estimators = dict(first.estimators)
    for label, identity in first.estimators.items():
        if identity != second.estimators[label]:
            warn(
                f"The estimator {label!r} has other constants each time that it is called, as it does if it or the "
                "design draws from NumPy (np.random). Every replication gets the same ones. For fresh draws, give it "
                "the keyword key, and use jp.random."
            )
            estimators[label] = identity._replace(complete=False)
    return first._replace(estimators=estimators)
