"""What the checks on a user's trace cost: each study with them and without, in turn, on one core."""

import gc
import itertools
import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxpanel as jp
from benchmarks.timing import compile_everything, machine, pin_to_one_core, show
from jaxpanel.runtime.checks.suspects import Suspects

N, T = 500, 8
COLD_ROUNDS, WARM_ROUNDS = 3, 5
_names = itertools.count()


def linear(key: jax.Array) -> tuple[jp.Panel, None]:
    x_key, error_key = jp.random.split(key)
    x = jp.random.normal(x_key, (N, T))
    return jp.Panel.from_arrays(x + jp.random.normal(error_key, (N, T)), x), None


def dynamic(key: jax.Array) -> tuple[jp.Panel, None]:
    shocks = jp.random.normal(key, (N, T + 1)).T
    y = lax.fori_loop(1, T + 1, lambda t, y: y.at[t].set(0.5 * y[t - 1] + shocks[t]), shocks)
    return jp.Panel.from_arrays(y.T, y_lags=1), None


def binary(key: jax.Array) -> tuple[jp.Panel, None]:
    x_key, choice_key = jp.random.split(key)
    x = jp.random.normal(x_key, (N, T))
    return jp.Panel.from_arrays(1.0 * jp.random.bernoulli(choice_key, jax.nn.sigmoid(x)), x), None


def staggered(key: jax.Array, by_product: bool) -> tuple[jp.Panel, None]:
    """Units that are never treated have the period 999, and what is read for them is masked."""
    adoption_key, panel_key = jp.random.split(key)
    panel, _ = linear(panel_key)
    adoption = jnp.where(jp.random.bernoulli(adoption_key, 0.5, (N,)), 3, 999)
    read = panel.x[np.arange(N), adoption, 0]
    at_adoption = (adoption < T) * read if by_product else jnp.where(adoption < T, read, 0)
    return jp.Panel.from_arrays(panel.y + at_adoption[:, None] * (np.arange(T) > 3), panel.x), None


def within(panel: jp.Panel) -> jax.Array:
    return jp.estimators.fe(panel).coef[0]


def resampled(panel: jp.Panel) -> jax.Array:
    units = (jp.random.uniform(jax.random.key(0), (20, N)) * N).astype(int)
    return (panel.x[..., 0] * panel.y).mean(1)[units].mean(1).std()


def logit(panel: jp.Panel) -> jax.Array:
    def newton(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        chance = jax.nn.sigmoid(state[0] * x)
        step = ((panel.y - chance) * x).sum() / (chance * (1 - chance) * x * x).sum()
        return state[0] + step, step

    x = panel.x[..., 0]
    return lax.while_loop(lambda state: abs(state[1]) > 1e-8, newton, (0.0, 1.0))[0]


STUDIES = {
    "FE": (linear, within),
    "A loop over periods": (dynamic, within),
    "Resampling by index": (linear, resampled),
    "A traced probability, FE": (binary, within),
    "A traced probability, Newton's loop": (binary, logit),
    "An index out of range, masked": (lambda key: staggered(key, False), within),
    "The same, masked by a product": (lambda key: staggered(key, True), within),
}


@contextmanager
def without_checks() -> Iterator[None]:
    """The second trace of a new program stays, which finds draws from NumPy in a design."""
    stand_ins = {
        "montecarlo.programs.replication.with_suspects": lambda closed: (closed, Suspects()),
        "montecarlo.programs.replication.refuse_reused_keys": lambda closed: None,
        "montecarlo.programs.replication.refuse_rounded_constants": lambda closed: None,
        "montecarlo.programs.replication._Body._noting": lambda *arguments: nullcontext(),
        "core.traces.gating.is_users": lambda equation: False,
        "core.traces.recording._Copies.of": lambda copies, array: array,
    }
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(mock.patch(f"jaxpanel.{name}", stand_in))
        yield


def new_study(design: Any, figure: Any, checked: bool) -> Callable[[int], float]:
    """Return a function from a number of replications to CPU seconds. A new name makes it a new program."""
    names = [f"b{next(_names)}"]

    def timed(reps: int) -> float:
        with nullcontext() if checked else without_checks():
            began = time.process_time()
            jp.simulate(design, {"e": lambda panel: jp.Estimate(figure(panel), names=names)}, reps=reps, workers=1)
            return time.process_time() - began

    return timed


def ratio(pairs: list[list[Callable[[int], float]]], reps: int) -> tuple[float, float]:
    """Return the median seconds with the checks, and their median ratio to those without."""
    times = [(checked(reps), plain(reps)) for checked, plain in pairs]
    return statistics.median(first for first, _ in times), statistics.median(first / second for first, second in times)


def main() -> None:
    os.environ["JAXPANEL_CACHE_DIR"] = ""
    pin_to_one_core()
    # A full collection takes as long as a warm study, and would fall on either side by chance.
    gc.disable()
    print(machine(), end="\n\n")
    rows = []
    for name, (design, figure) in STUDIES.items():
        new_study(design, figure, True)(1)
        pairs = [[new_study(design, figure, checked) for checked in (True, False)] for _ in range(COLD_ROUNDS)]
        cold = ratio(pairs, 1)
        rows.append([name, *cold, *ratio(pairs[:1] * 3 * WARM_ROUNDS, 1000), *ratio(pairs[:1] * WARM_ROUNDS, 20_000)])
    header = ["study", "first result, s", "ratio", "1,000 warm, s", "ratio", "20,000 warm, s", "ratio"]
    show("With the checks, and as a multiple of the time without them", header, rows)


if __name__ == "__main__":
    compile_everything()
    main()
