"""Compiles the benchmark's studies for an H100 without one, and prints what each batch would launch and store.

This shows kernels and memory. It shows no speed and no result. XLA's CUDA plugin is installed into a folder of its own
on first use (0.6 GB, Linux only), and stays off the import path, so that JAX does not look for a card.
"""

import argparse
import math
import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.timing import show, traced

# NVIDIA's figures for the H100 SXM, in the form of XLA's GpuTargetConfigProto.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3352 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
    **dict.fromkeys(("driver_version", "runtime_version", "compile_time_toolkit_version"), '"13.0.0"'),
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
TOOLKIT = ("nvidia-cuda-nvcc==13.0.*", "nvidia-nvvm==13.0.*", "nvidia-cuda-runtime==13.0.*")
_LAUNCH = re.compile(r"= (\(.*?\)|\S+) (?:fusion|custom-call|sort|copy)\(")


class Study(NamedTuple):
    design: Any
    settings: dict[str, Any]
    estimators: tuple[str, ...]


class Cost(NamedTuple):
    """Of one batch. kernels: fusions, copies, sorts and library calls; in a loop, they and their bytes count once."""

    batch: int
    kernels: int
    loops: int
    written_mb: float  # per replication
    peak_gb: float


# What `--check` allows: kernels, loops, and megabytes written per replication. They are about a tenth above the
# figures on the JAX of constraints.txt, which later versions better. Lower them as the engine improves.
LIMITS: dict[str, tuple[int, int, float]] = {
    "pesaran-yang n=5000 T=4 k=1": (33, 0, 1.3),
    "own design n=5000 T=4": (31, 0, 1.2),
    "gp with time effects n=5000 T=2": (43, 0, 1.4),
    "own estimator n=1000 T=10 k=4": (47, 0, 1.8),
    "hayakawa-qi-breitung n=200 T=10": (120, 0, 0.6),
    "arellano-bond n=200 T=25": (135, 4, 19.0),
    "juodis, four starts": (205, 4, 0.14),
    "gmm on residuals n=1000 k=5": (310, 10, 1.4),
}


def studies() -> dict[str, Study]:
    from benchmarks.cases import CASES
    from benchmarks.own_code import plain_design

    found = {case.name: Study(case.design, dict(case.settings), case.estimators) for case in CASES}
    return found | {
        "own design n=5000 T=4": Study(plain_design, dict(CASES[1].settings), CASES[1].estimators),
        "gp with time effects n=5000 T=2": Study("pesaran-yang", {"n": 5000}, ("gp:time_effects=true",)),
        "arellano-bond n=200 T=25": Study("hayakawa-qi-breitung", {"n": 200, "T": 25}, ("arellano-bond:steps=2",)),
        "juodis, four starts": Study("juodis", {}, ("pseudo-factor:variance=pooled",)),
    }


def absent_h100(folder: Path) -> Any:
    """A device that can be compiled for. Call this before anything has used JAX."""
    plugin = folder / "jax_plugins/xla_cuda13/xla_cuda_plugin.so"
    if not plugin.exists():
        packages = [*(f"jax-cuda13-{part}=={metadata.version('jaxlib')}" for part in ("pjrt", "plugin")), *TOOLKIT]
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, *packages], check=True
        )
    toolkit = folder / "nvidia/cu13"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    os.environ["PATH"] = os.pathsep.join([str(toolkit / "bin"), os.environ["PATH"]])
    import jax
    from jax._src.xla_bridge import register_plugin
    from jax.experimental.topologies import get_topology_desc

    jax.devices()  # once the CPU has started, a plugin is only registered
    _register_factorisations(folder, register_plugin("cuda", library_path=str(plugin)))
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    card = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{fields}}}'
    return get_topology_desc("h100", "cuda", target_config=card, topology="1x1x1").devices[0]


def _register_factorisations(folder: Path, plugin: Any) -> None:
    """The compiler refuses a call of cuSOLVER that it does not know, even one that will never run."""
    sys.path.append(str(folder))
    try:
        from jax_cuda13_plugin import _linalg, _solver, cuda_plugin_extension
    finally:
        sys.path.pop()
    for name, handler in (_linalg.registrations() | _solver.registrations()).items():
        cuda_plugin_extension.register_custom_call_target(plugin, name, handler, "CUDA", 1)


def compiled_for(device: Any, memory: int, study: Study, dtype: str) -> tuple[Any, int]:
    """The engine's own program, shrunk as a run would shrink it; and its batch."""
    import jax

    from jaxpanel.core.algebra.xla import compiler_options
    from jaxpanel.montecarlo.programs.xla_program import Program
    from jaxpanel.runtime.backends import sizing

    hardware = sizing.Hardware("cuda", memory, is_accelerator=True)
    replication, _ = traced(study.design, study.estimators, study.settings, dtype)
    shape = sizing.choose_shape(replication.data_size, 1, replication.traits, hardware, 10**6)
    place = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "card"), jax.sharding.PartitionSpec())
    while True:
        compiled = Program(replication, shape, hardware).lower("cuda", place).compile(compiler_options("gpu"))
        needed = sizing.compiled_bytes(compiled)
        if (smaller := sizing.shrunk(shape, needed, hardware)) is None:
            sizing.refuse_if_too_large(needed, hardware, study.settings)
            return compiled, shape.batch
        shape = smaller


def cost_of(compiled: Any, batch: int) -> Cost:
    from jaxpanel.runtime.backends.sizing import compiled_bytes

    text = compiled.as_text()
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    launched = "\n".join(body for body in text.split("\n\n") if body.strip().split(" ")[0] not in fused)
    results = _LAUNCH.findall(launched)
    arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", " ".join(results))
    written = sum(int(bits or 8) / 8 * math.prod(map(int, filter(None, sizes.split(",")))) for bits, sizes in arrays)
    return Cost(batch, len(results), text.count(" while("), written / batch / 1e6, compiled_bytes(compiled) / 1e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="only the studies whose name holds this")
    parser.add_argument("--memory", type=float, default=16, help="the card's GB, of which JAX takes three quarters")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--check", action="store_true", help="only the studies that have limits; fail past one")
    parser.add_argument(
        "--cuda", type=Path, default=Path(f"build/cuda-{metadata.version('jaxlib')}"), help="for the plugin"
    )
    parser.add_argument("--save", type=Path, help="a folder for the compiled programs, as text")
    given = parser.parse_args()
    device, costs, known = absent_h100(given.cuda.resolve()), {}, studies()
    for name in LIMITS if given.check else [name for name in known if given.only in name]:
        compiled, batch = compiled_for(device, int(0.75e9 * given.memory), known[name], given.dtype)
        costs[name] = cost_of(compiled, batch)
        if given.save:
            (given.save / f"{name}.txt").write_text(compiled.as_text())
    header = ["study", "batch", "kernels", "loops", "MB written per replication", "peak GB"]
    title = f"One batch on an H100 with {given.memory:g} GB, jax {metadata.version('jax')}"
    show(title, header, [[name, *cost] for name, cost in costs.items()])
    if given.check:
        past = [
            name for name, most in LIMITS.items() if any(a > b for a, b in zip(costs[name][1:4], most, strict=True))
        ]
        sys.exit(f"Past the limits on kernels, loops or bytes: {'; '.join(past)}" if past else None)


if __name__ == "__main__":
    main()
