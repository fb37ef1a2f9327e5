"""Each distribution's time per draw in a study, on one core, beside jax.random's and NumPy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxpanel as jp
from benchmarks.per_row import microseconds
from benchmarks.timing import machine, pin_to_one_core, seconds, show

DRAWS = 10_000
# The name, the parameters, and NumPy's name if it has one.
LAWS: list[tuple[str, tuple[Any, ...], str]] = [
    ("normal", (), "standard_normal"),
    ("gamma", (2.5,), "standard_gamma"),
    ("beta", (2.0, 3.0), "beta"),
    ("bernoulli", (0.3,), ""),
    ("poisson", (3.0,), "poisson"),
    ("poisson", (40.0,), "poisson"),
    ("multivariate_normal", (np.zeros(3), np.eye(3) + 0.5), "multivariate_normal"),
    ("permutation", (), "permutation"),
]


def in_a_study(draw: Callable[..., Any], *arguments: Any) -> float:
    def read_all(values: Any) -> jp.Estimate:
        return jp.Estimate((1.0 * values * values[::-1]).sum())

    return microseconds(lambda key: (draw(key, *arguments), {"b": 0.0}), read_all, {})


def main() -> None:
    print(machine(), end="\n\n")
    pin_to_one_core()
    rng, rows = np.random.default_rng(0), []
    for name, parameters, in_numpy in LAWS:
        size = DRAWS if name == "permutation" else (DRAWS,)
        times = [in_a_study(getattr(module, name), *parameters, size) for module in (jp.random, jax.random)]
        plain = getattr(rng, in_numpy) if in_numpy else lambda p, size: rng.random(size) < p
        times.append(1e6 * seconds(partial(plain, *parameters, size), 50))
        label = " ".join([name, *(f"{value:g}" for value in parameters if np.ndim(value) == 0)])
        rows.append([label, 1e3 * times[0] / DRAWS, *(other / times[0] for other in times[1:])])
    show("Nanoseconds per draw, and the others' times as multiples", ["law", "jp.random", "jax.random", "NumPy"], rows)


if __name__ == "__main__":
    main()
