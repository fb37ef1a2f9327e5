"""Everything that depends on how XLA compiles for a CPU. Recheck it after a JAX upgrade.

XLA fuses a cheap producer into each of its consumers and so computes it once per consumer. For random
draws and per-unit moments that costs several times the work. `materialise` and `stage` prevent it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(
        [
            "cse_barrier_expander",  # would remove the barriers of `materialise` before fusion
            "small-while-loop-hoisting",  # cannot compile a loop that holds such a barrier
            "cpu-parallel-task-assigner",  # splits loops over cores that already run replications of their own
        ]
    ),
    # The older loop emitters compile these programs in half the time, and the code is no slower.
    "xla_cpu_use_fusion_emitters": False,
    # Splitting a program to compile it on several threads costs a fifth more, and the cores are busy anyway.
    "xla_cpu_parallel_codegen_split_count": 1,
    # Reuse buffers, which keeps a replication in cache and on one thread.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def compiler_options(platform: str | None = None) -> dict[str, Any]:
    """Options for an outermost `jax.jit`; JAX refuses them on an inner one."""
    return dict(_CPU_OPTIONS) if (platform or jax.default_backend()) == "cpu" else {}


def materialise(tree: Tree) -> Tree:
    """Have each array computed once and stored. On a CPU this binds only under `compiler_options`."""
    # One barrier per leaf, so that a leaf which nobody reads is still never computed.
    return jax.tree.map(lambda leaf: lax.optimization_barrier(leaf) if is_traced(leaf) else leaf, tree)


def stage(jitted: Callable[..., jax.Array], *args: Any) -> jax.Array:
    """Call a jitted function as a unit that XLA fuses with nothing, under anybody's `jit`."""
    return set_xla_metadata(jitted(*args), inlineable="false")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
