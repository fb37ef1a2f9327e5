"""The function that is compiled: a traced replication, looped over batches of replications and a block of cells."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxpanel.core.algebra.units.mapping import over_units
from jaxpanel.core.algebra.xla import materialise
from jaxpanel.montecarlo.plan.outputs import Output
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.runtime.backends.safeguards import Safeguarded
from jaxpanel.runtime.backends.sizing import Shape
from jaxpanel.runtime.backends.xla.pipeline import Route
from jaxpanel.runtime.backends.xla.storing import with_storage
from jaxpanel.runtime.watch import is_on

# In place of a row's first code: a stopped chunk did not reach it; or a meaningless value may have reached its results.
NOT_REACHED = -1.0
IN_DOUBT = -2.0


def code_places(outputs: Sequence[Output]) -> np.ndarray:
    """Return the place of each output's failure code among the packed results."""
    return np.cumsum([0, *(output.width for output in outputs)])[:-1]


def blamed(replication: Replication, safeguarded: Safeguarded, arguments: Sequence[Any]) -> list[Array]:
    """Evaluate a trace that gives the replication's packed results, and perhaps then the design's arrays.

    Return the same, with each output failed where a suspect reaches it; and last, the number of the suspect that
    reaches those arrays, from 1, or 0.
    """
    starts = code_places(replication.outputs)

    def results_in(outputs: list[Array]) -> list[list[Array]]:
        packed, *drawn = outputs
        figures = [packed[start : start + own.width] for start, own in zip(starts, replication.outputs, strict=True)]
        return [*([own] for own in figures), drawn]

    (packed, *drawn), blame = safeguarded.with_blame(arguments, results_in)
    if blame is None:
        return [packed, *drawn, jnp.int32(0)]
    for place, output in enumerate(replication.outputs):
        own_reasons = len(output.reasons) - len(replication.suspects.listed)
        is_blamed = (np.arange(len(packed)) == starts[place]) & (blame[place] > 0)
        packed = jnp.where(is_blamed, own_reasons + blame[place], packed)
    return [packed, *drawn, blame[-1]]


def packed_results(replication: Replication, safeguarded: Safeguarded, blaming: bool) -> Callable[..., Array]:
    """Return a function of `Recipe.arguments`, for a trace that gives the packed results alone."""

    def replicate(*arguments: Array) -> Array:
        if blaming:
            return blamed(replication, safeguarded, arguments)[0]
        (packed,), in_doubt = safeguarded.quickly(arguments)
        return packed if in_doubt is None else jnp.where(in_doubt & (np.arange(len(packed)) == 0), IN_DOUBT, packed)

    return replicate


def chunk(
    replication: Replication,
    shape: Shape,
    route: Route,
    blaming: bool,
    seed: Array,
    first: Array,
    count: Array,
    values: Array,
    switch: Array,
) -> Array:
    """`count` replications, in whole batches, for a block of cells: (capacity, cells, width).

    With `blaming`, it finds out which results a meaningless value reaches. Without that it is quicker, to compile too,
    and marks the replications that are `IN_DOUBT`.
    """
    replicate = packed_results(replication, replication.compilable.prepared(route, switch, wanted=[0]), blaming)
    width = sum(output.width for output in replication.outputs)

    def cells(rep: Array) -> Array:
        # What the traced settings do not touch, the draws above all, is computed once for the block.
        return _each(lambda cell: replicate(seed, rep, cell), values)

    def batch(offset: Array | int) -> Array:
        # Replication r is always in lane r mod batch, so that its rounding does not depend on where a chunk starts.
        lanes = jnp.arange(shape.batch, dtype=jnp.uint32)
        reps = first + offset + (lanes + shape.batch - first % shape.batch) % shape.batch
        if replication.traits.may_never_end:
            # The last batch is not filled up with replications that nobody asked for.
            reps = jnp.minimum(reps, first + count - 1)
        return over_units(cells)(reps) if shape.lanes else _each(cells, reps)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, results = state
        offset = index * shape.batch
        return index + 1, lax.dynamic_update_slice_in_dim(results, materialise(batch(offset)), offset, 0)

    def goes_on(state: tuple[Array, Array]) -> Array:
        is_due = state[0] * shape.batch < count
        return is_due & is_on(switch, state[0]) if replication.traits.may_never_end else is_due

    def loop() -> Array:
        empty = jnp.full((shape.capacity, shape.cells, width), NOT_REACHED, float)
        return lax.while_loop(goes_on, step, (jnp.uint32(0), empty))[1]

    if shape.capacity == shape.batch:
        return batch(0)
    return jaxpr_as_fun(with_storage(jax.make_jaxpr(loop)()))()[0]


def _each(function: Callable[[Array], Array], rows: Array) -> Array:
    return function(rows[0])[None] if len(rows) == 1 else jax.vmap(function)(rows)
