"""Every estimator on a device beside the CPU, on the same data."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax

from benchmarks import own_code
from jaxpanel import Test
from jaxpanel.core.algebra.xla import compile_tuned, full_precision
from jaxpanel.core.declaration import parameters_of
from jaxpanel.designs import DESIGNS
from jaxpanel.montecarlo.plan import grid
from jaxpanel.runtime import limits, specs

TOLERANCE = 1e-9
DATA_SETS = 8
# A design, estimators and settings. Together they use every design and every estimator.
STUDIES = [
    (
        "pesaran-yang",
        ["tmg:alpha=hill", "gp:time_effects=true", "hill", "hausman-tmg:time_effects=true"],
        {"x_process": "ar1_interactive"},
    ),
    ("pesaran-yang", ["pooled", "between", "fe", "re", "fd", "mg", "cce-mg", "cce-pooled", "hausman", "cd"], {"T": 6}),
    (
        "pesaran-yang",
        ["pesaran-yamagata", "wooldridge", "pooled:absorb=unit,time:cluster=unit,time", "fe:wild=99"],
        {"T": 6, "n": 40},
    ),
    ("pesaran-zhou", ["fef", "fef-iv", "fevd", "ht", "ht-modified"], {"dgp": "HT"}),
    (
        "hayakawa-qi-breitung",
        ["iv-l", "gmm-l", "iv-b", "gmm-b", "hpj", "bod", "bcbod", "bcfe", "arellano-bond:steps=2", "blundell-bond"],
        {},
    ),
    ("iv-mean-group", ["lsmg", "ivmg:average=true", "iv-pooled", "ivmg:time_effects=true"], {}),
    ("juodis", ["pseudo-linear", "pseudo-factor", "pseudo-wald:method=two_step", "pseudo-hausman"], {}),
]
GMM = (own_code.exponential_mean, [own_code.gmm_on_residuals, own_code.gmm_on_moments], {"n": 500, "regressors": 5})


class Agreement(NamedTuple):
    """gap: the largest over estimates, standard errors and statistics, as a share of the figure or of its error."""

    estimator: str
    gap: float
    same_flags: bool


@contextlib.contextmanager
def gpu_routes() -> Iterator[None]:
    """What is traced in this block takes a GPU's routes on any device."""
    with mock.patch.object(lax, "platform_dependent", lambda *operands, cpu, default: default(*operands)):
        yield


def agreements(device: Any) -> list[Agreement]:
    """If the device is itself a CPU, it is made to take a GPU's routes."""
    cpu = jax.local_devices(backend="cpu")[0]
    found = []
    with ThreadPoolExecutor(limits.cores()) as pool:
        for design, estimators, cell in [*STUDIES, GMM]:
            data = drawn(design, cell, cpu)
            for estimator in specs.resolve_estimators(estimators, {}):
                here = pool.submit(_figures, _lowered(estimator, data, cpu), data, cpu)
                with gpu_routes() if device == cpu else contextlib.nullcontext():
                    there = pool.submit(_figures, _lowered(estimator, data, device), data, device)
                found.append((estimator.label, here, there))
    return [compared(label, here.result(), there.result()) for label, here, there in found]


def drawn(design: Any, cell: dict[str, Any], cpu: Any) -> Any:
    design = DESIGNS.get(design, design)
    settings = grid.expand(design, [cell]).cells[0]
    with jax.enable_x64(True), jax.default_device(cpu):
        fixed = {"fixed_key": jax.random.key(1)} if "fixed_key" in parameters_of(design) else {}
        draw = jax.jit(jax.vmap(lambda key: design(key, **settings, **fixed)[0]))
        return jax.device_get(draw(jax.random.split(jax.random.key(0), DATA_SETS)))


def figures_of(estimator: specs.Estimator, data: Any) -> tuple[Any, ...]:
    result = estimator(data, None)
    if isinstance(result, Test):
        return result.statistic, 1.0, result.ok
    return result.coef, result.se, result.ok


def _lowered(estimator: specs.Estimator, data: Any, device: Any) -> jax.stages.Lowered:
    with jax.enable_x64(True), jax.default_device(device), full_precision():
        return jax.jit(jax.vmap(partial(figures_of, estimator))).lower(data)


def _figures(lowered: jax.stages.Lowered, data: Any, device: Any) -> Any:
    with jax.enable_x64(True), jax.default_device(device):
        return jax.device_get(compile_tuned(lowered, device.platform)(data))


def compared(label: str, here: Any, there: Any) -> Agreement:
    ok = here[2]
    values, errors = (np.stack([here[j][ok], there[j][ok]]) for j in (0, 1))
    scale = np.fmax(np.abs(values[0]), errors[0])
    gaps = np.abs([values[1] - values[0], errors[1] - errors[0]]) / scale
    # An estimator without a standard error has NaN on both sides.
    gaps[1][np.isnan(errors).all(0)] = 0
    return Agreement(label, gaps.max() if ok.any() else np.nan, bool((ok == there[2]).all()))
