"""Bootstraps of every kind, whose standard errors a seed must keep. Run under a release, this prints them."""

import json
import warnings

import numpy as np
import pandas as pd

import jaxpanel as jp


def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 6), "t": np.tile(np.arange(6), 40), "x": rng.normal(size=240)})
    return data.assign(y=data["x"] + rng.normal(size=240), state=np.sqrt(data["id"] * 3) // 1, job=data.index % 11)


def after_a_fit(**options):
    return jp.fit("y ~ x", frame(), unit="id", time="t", **options).bootstrap(20, seed=3).std_errors["x"]


def after_gmm(block=None, **options):
    def residuals(theta, data):
        return data["y"] - theta.b * data["x"]

    result = jp.fit_gmm(residuals, frame(), {"b": 0.0}, instruments=["x"], **options)
    return result.bootstrap(20, seed=3, block=block).std_errors["b"]


def in_a_study(as_panel):
    def design(key):
        y = jp.random.uniform(key, (15, 3))
        return jp.Panel.from_arrays(y) if as_panel else y, {"m": 0.5}

    def mean(data):
        return jp.Estimate((data.y if as_panel else data).mean())

    return jp.simulate(design, [jp.bootstrap(mean, 39)], reps=2, seed=3).draws()["se"][1]


KINDS = {
    "units": after_a_fit,
    "clusters of units": lambda: after_a_fit(cluster="state"),
    "clusters of rows": lambda: after_a_fit(cluster="job"),
    "GMM, rows": after_gmm,
    "GMM, clusters": lambda: after_gmm(unit="id", time="t", cluster="state"),
    "GMM, blocks": lambda: after_gmm(2, unit="id", time="t"),
    "a study's panel": lambda: in_a_study(True),
    "a study's rows": lambda: in_a_study(False),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({name: float(standard_error()) for name, standard_error in KINDS.items()}, indent=1))
