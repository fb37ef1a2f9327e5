"""What a study traces for one group of cells."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.xla import full_precision
from jaxpanel.core.declaration import parameters_of
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.truth import split_design_result
from jaxpanel.runtime.identity import combined
from jaxpanel.runtime.specs import Estimator, built_in_call, is_built_in, name_of
from jaxpanel.runtime.tracing import explained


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
        if None in parts or not self.estimators:
            return None
        return combined([], parts, self.traced, self.sampler, self.dtype).digest

    @contextmanager
    def scope(self) -> Iterator[None]:
        with jax.enable_x64(self.dtype == "float64"), random.sampler(self.sampler), full_precision():
            yield

    def arguments(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The seed, the replication's number and the traced settings."""
        seed = jax.ShapeDtypeStruct((2,), "uint32")
        rep = jax.ShapeDtypeStruct((), "uint32")
        values = jax.ShapeDtypeStruct((len(self.traced),), self.dtype)
        return seed, rep, values

    def draw(self, seed: Array, rep: Array, values: Array) -> tuple[Any, Any]:
        """The data and the truth of one replication."""
        settings = self.settings(values)
        if "fixed_key" in parameters_of(self.design):
            settings["fixed_key"] = keys.fixed_key(seed)
        key = keys.replication_key(seed, rep)
        with explained(f"The design {name_of(self.design)!r}", self.traced, own=is_built_in(self.design)):
            return split_design_result(self.design(key, **settings))
