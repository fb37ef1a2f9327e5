"""Everything that depends on how XLA compiles. The platform is chosen at lowering, so all of it holds under any `jit`.

On a CPU, XLA fuses a cheap producer into each of its consumers and so computes it once per consumer. For random draws
and per-unit moments that costs several times the work, and `materialise` and `staged` prevent it. A GPU pays for every
kernel and every byte stored, so there they vanish. No result depends on any of this.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxpanel.core.traces.gating import gated
from jaxpanel.core.traces.retracing import remembered

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

# The most steps in one pass of a loop.
_CPU_UNROLL = 5
_GPU_UNROLL = 16
_EMITTERS = "xla_cpu_use_fusion_emitters"
_PASSES = "xla_disable_hlo_passes"
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
# XLA's own loop passes over a matrix once for each column that it sums, which is quick only in cache.
_MOST_IN_CACHE = 2**19
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA passes over a name that it does not know.
    _PASSES: ",".join(
        [
            "cse_barrier_expander",  # would remove the barriers of `materialise` before fusion
            "small-while-loop-hoisting",  # cannot compile a loop that holds such a barrier
            "cpu-parallel-task-assigner",  # splits loops over cores that already run replications of their own
        ]
    ),
    # The vector library gets products alone. A sum that XLA keeps is one loop with the arithmetic before it.
    _LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # JAX 0.10's older loop emitters compile these programs in half the time, and the code is no slower.
    _EMITTERS: False,
    # Splitting a program to compile it on several threads costs a fifth more, and the cores are busy anyway.
    "xla_cpu_parallel_codegen_split_count": 1,
    # Reuse buffers, which keeps a replication in cache and on one thread.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_GPU_OPTIONS: dict[str, Any] = {
    # Where units' results are divided by their mean, this pass tiles all the algebra before that as one kernel.
    # With four regressors it takes minutes to do so.
    _PASSES: "triton-softmax-rewriter",
}


def compiler_options(platform: str | None = None) -> dict[str, Any]:
    """Return those of our options that this JAX has, for an outermost `jax.jit`. JAX refuses them on an inner one."""
    platform = platform or default_device().platform
    if platform == "cpu":
        return dict(_known_cpu_options())
    return dict(_GPU_OPTIONS) if platform == "gpu" else {}


def default_device() -> Any:
    device_or_platform = jax.default_device.value
    if isinstance(device_or_platform, jax.Device):
        return device_or_platform
    return jax.local_devices(backend=device_or_platform)[0]


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    """Return the CPU options that this XLA accepts, found by compiling an empty program."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        nothing = jax.jit(lambda: None).lower()
    options = dict(_CPU_OPTIONS)
    while options:
        try:
            nothing.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in refused}
    return options


def compile_tuned(
    lowered: jax.stages.Lowered, platform: str | None = None, scatters: bool = False, largest_stored: int = 0
) -> jax.stages.Compiled:
    """Compile with our options, or without them if this XLA cannot do without a pass that they turn off."""
    platform = platform or default_device().platform
    options = _cpu_options_for(scatters, largest_stored) if platform == "cpu" else compiler_options(platform)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not options or is_out_of_memory(error):
            raise
    return lowered.compile()


def _cpu_options_for(scatters: bool, largest_stored: int) -> dict[str, Any]:
    options = compiler_options("cpu")
    if _PASSES in options and largest_stored <= _MOST_IN_CACHE and jax.config.values["jax_enable_x64"]:
        options[_PASSES] += ",tree_reduction_rewriter"  # makes three kernels of a sum, for digits that float32 needs
    else:
        options.pop(_LIBRARY, None)
    if scatters and _EMITTERS in options:
        options[_EMITTERS] = True  # the older ones take ten times as long to add by group
    return options


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def full_precision() -> AbstractContextManager[None]:
    """Outside this context a GPU multiplies float32 matrices in TF32, which has three digits."""
    return jax.default_matmul_precision("highest")


def in_full_precision(function: Function) -> Function:
    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        with full_precision():
            return function(*arguments, **options)

    return cast(Function, precise)


def by_platform(*operands: Any, cpu: Callable[..., Tree], gpu: Callable[..., Tree]) -> Tree:
    """Apply `cpu` to the operands on a CPU, and `gpu` on any other platform.

    Both must give the same result: the one by many small steps that stay in cache, the other by a few large ones.
    """
    return lax.platform_dependent(*operands, cpu=cpu, default=gpu)


def one_at_a_time(function: Function) -> Function:
    """On a CPU, have `vmap` loop over this function of arrays, as batched LAPACK can deadlock. It loses derivatives.

    The function must hold no NumPy array: a batched `cond` would batch that too, which JAX refuses here.
    """
    in_turn = sequential_vmap(function)

    @functools.wraps(function)
    def wrapped(*arrays: Array) -> Any:
        return by_platform(*arrays, cpu=in_turn, gpu=function)

    return cast(Function, wrapped)


def repeat(start: int, stop: int, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """`lax.fori_loop`. A GPU launches kernels in every pass of a loop, so there a short one is written out."""

    def loop(state: Tree) -> Tree:
        return lax.fori_loop(start, stop, step, state)

    if stop - start > _GPU_UNROLL:
        return loop(state)
    return by_platform(state, cpu=loop, gpu=functools.partial(lax.fori_loop, start, stop, step, unroll=True))


def recur(step: Callable[[Array, Array], Array], start: Array, rows: Array) -> Array:
    """Return every v_t = step(v_(t-1), rows[t]), stacked. Each pass of a long loop takes several steps."""

    def advance(last: Array, row: Array) -> tuple[Array, Array]:
        value = step(last, row)
        return value, value

    def scan(start: Array, rows: Array, unroll: int) -> Array:
        _, values = lax.scan(advance, start, rows, unroll=unroll)
        return values

    cpu_unroll = 1
    if len(rows) > _GPU_UNROLL:
        # A divisor of the length, since on a CPU steps that are left over would cost a copy of the whole.
        cpu_unroll = max(m for m in range(1, _CPU_UNROLL + 1) if len(rows) % m == 0)
    return by_platform(
        start, rows, cpu=functools.partial(scan, unroll=cpu_unroll), gpu=functools.partial(scan, unroll=_GPU_UNROLL)
    )


def map_rows(function: Callable[[Array], Tree], rows: Array, most: int | None = None) -> Tree:
    """`jax.vmap`, over at `most` so many rows at once. A CPU takes each in turn: a batched loop waits for all."""
    if len(rows) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(rows[0]))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(rows[0])
    traced_once = jaxpr_as_fun(gated(closed))
    in_turn = functools.partial(lax.map, traced_once)
    fits_at_once = not most or len(rows) <= most
    batched = jax.vmap(traced_once) if fits_at_once else functools.partial(in_turn, batch_size=most)
    leaves = by_platform(rows, cpu=in_turn, gpu=batched)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _hint(name: str, on_cpu: Callable[[Array], Array], cacheable: bool) -> Primitive:
    """Return an identity that lowers to `on_cpu` on a CPU, and to nothing elsewhere.

    It traces far sooner than `by_platform`.
    """
    primitive = Primitive(name)
    primitive.def_impl(lambda value: value)
    primitive.def_abstract_eval(lambda value: value)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda context, value: [value], cacheable=cacheable)
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu", cacheable=cacheable)
    return primitive


barrier = _hint("cpu_barrier", lax.optimization_barrier, cacheable=True)
# It marks the operation that made its operand, which a cached lowering cannot see.
_keep_call = _hint("cpu_stage", functools.partial(set_xla_metadata, inlineable="false"), cacheable=False)


def materialise(tree: Tree) -> Tree:
    """On a CPU, have each array computed once and stored. This binds only under `compiler_options`."""
    # One barrier per leaf, so that a leaf which nobody reads is still never computed.
    return jax.tree.map(lambda leaf: barrier.bind(leaf) if is_traced(leaf) else leaf, tree)


def transposed(array: Any) -> Array:
    """Return the transpose, laid out so in memory.

    Unless it is flattened on the way, XLA keeps the old order and copies for every reader.
    """
    return materialise(jnp.asarray(array).T.ravel()).reshape(array.shape[::-1])


def staged(
    name: str,
    result: Callable[..., tuple[tuple[int, ...], Any]],
    ranks: tuple[int, ...],
    function: Callable[..., Array],
    on_cpu: Callable[..., Array] | None = None,
) -> Primitive:
    """Return a primitive for a long function of integer arrays: one step of a trace, which a CPU fuses with nothing.

    Args:
        name: The primitive's name.
        result: Gives the result's shape and type from the operands' shapes.
        ranks: Each operand's number of axes. Further, leading axes are batch axes.
        function: What the step computes.
        on_cpu: The same by another route, if that is quicker on a CPU.
    """
    primitive = Primitive(name)

    def typed(*operands: Any, **options: Any) -> Any:
        batch = operands[0].ndim - ranks[0]
        shape, dtype = result(*(operand.shape[batch:] for operand in operands), **options)
        return jax.core.ShapedArray((*operands[0].shape[:batch], *shape), dtype)

    def batched(operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
        size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
        leading = (batching.bdim_at_front(operand, axis, size) for operand, axis in zip(operands, axes, strict=True))
        return primitive.bind(*leading, **options), 0

    def over_batch(route: Callable[..., Array], *operands: Array, **options: Any) -> Array:
        route = functools.partial(route, **options)
        for _ in range(operands[0].ndim - ranks[0]):
            route = jax.vmap(route)
        return route(*operands)

    def kept_whole(*operands: Array, **options: Any) -> Array:
        return _keep_call.bind(jax.jit(functools.partial(over_batch, on_cpu or function, **options))(*operands))

    @functools.lru_cache(256)
    def jitted(**options: Any) -> Callable[..., Array]:
        return jax.jit(functools.partial(primitive.bind, **options))

    def eagerly(*operands: Array, **options: Any) -> Array:
        with remembered(), jax.disable_jit(False):
            return jitted(**options)(*operands)

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(typed)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(functools.partial(over_batch, function), multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(kept_whole, multiple_results=False), "cpu")
    return primitive


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
