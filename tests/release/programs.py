"""Programs of a user's, which `record.py` ran with a release and the tests run again. Do not change them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxpanel as jp

WEIGHTS = np.linspace(0.5, 1.5, 4)


def design(key, *, n: int = 30, slope: float = 1.0, shape=jnp.tanh):
    x_key, error_key = jp.random.split(key)
    x = shape(jp.random.normal(x_key, (n, 4))) * WEIGHTS
    return jp.Panel.from_arrays(slope * x + jp.random.t(error_key, 5, (n, 4)), x, names=["x"]), {"x": slope}


def halved(panel, key):
    """Least squares on a random half of the units. It fails now and then."""
    kept = jp.random.uniform(key, (panel.n, 1)) < 0.5
    x = panel.x[:, :, 0] * kept
    return jp.Estimate((x * panel.y).sum() / (x * x).sum(), 0.1, stats={"kept": kept.sum()}, ok=kept.sum() > 13)


def faulty(panel):
    return jp.Estimate(panel.y.mean(), faults={"The first outcome is negative.": panel.y[0, 0] < 0})


SHAPES = [lambda v: v, lambda v: v**3]
# By folder, a call that takes `reps` and `out`.
STUDIES = {
    "built_in": partial(jp.simulate, "pesaran-yang", ["fe", "tmg", "hausman-tmg"], {"n": 40, "psi": [0, 0.5]}, seed=5),
    "own_design": partial(jp.simulate, design, ["fe", halved], {"slope": [0, 1]}, seed=2),
    "alike": partial(jp.simulate, design, ["fe"], {"shape": SHAPES}),
    "faulty": partial(jp.simulate, design, [faulty]),
    "paper": partial(jp.replicate, "pesaran-zhou", "B1", where={"n": 500, "T": 3}),
}


def gappy(key):
    x, errors = jp.random.normal(key, (2, 40, 9))
    mask = jp.random.uniform(key, (40, 9)) > 0.05
    return jp.Panel.from_arrays(x + errors + 3 * x[:, :1], x, mask=mask), {"x": 1.0}


def wrapped(panel):
    return jp.estimators.tmg(panel, time_effects=True)


def calibrated(**options):
    return jp.calibrate(jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year"), **options)


# Studies whose figures were later corrected: the design, the estimator and the grid.
CORRECTED = {
    "tmg": (lambda: "pesaran-yang", "tmg:time_effects=true", {"n": 40, "T": 3}),
    "wrapped": (lambda: "pesaran-yang", wrapped, {"n": 40, "T": 3}),
    "cce": (lambda: gappy, "cce-pooled", None),
    "j": (lambda: "hayakawa-qi-breitung", "arellano-bond", {"n": 40, "T": 3}),
    "calibrated": (calibrated, "fe", None),
}
DESIGNS = {
    "pesaran-yang": {"n": 6, "T": 3, "x_process": "ar1_interactive", "serial": True, "variances": "fixed"},
    "pesaran-zhou": {"n": 6, "dgp": "C", "error_case": 3},
    "hayakawa-qi-breitung": {"n": 6, "T": 3, "model": "trend"},
    "iv-mean-group": {"n": 6, "T": 3},
    "juodis": {"T": 2, "cohorts": 3, "factors": 2},
}


def every_distribution(key, *, fixed_key):
    draw, (first, second) = jp.random, jp.random.split(key)
    again = jax.random.clone
    parts = [draw.uniform(first, (2, 3)), draw.normal(again(first), (3,)), draw.exponential(second, (3,))]
    parts += [draw.chisquare(again(second), 3, (2,)), draw.chisquare(again(second), 0.7, (2,))]
    parts += [draw.t(draw.fold_in(key, 7), 4, (2,))]
    return [*parts, draw.normal(fixed_key, (2,)), jax.random.normal(key, (2,))], None


def first_number(data, key):
    return jp.Estimate(jnp.stack([jax.tree.leaves(data)[0].ravel()[0], jp.random.normal(key)]), names=["data", "own"])


def draws(name):
    """All the numbers of one replication, and what the estimators saw of the first three."""
    if name == "bootstrap":
        fit = jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year")
        return fit.bootstrap(20, seed=3).std_errors.tolist()
    design, grid = (name, DESIGNS[name]) if name in DESIGNS else (every_distribution, None)
    study = jp.simulate(design, [first_number], grid, 3, 2**40 + 9, sampler="jax" if name == "jax" else "fast")
    numbers = [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(study.data(2)[0])]
    return [*np.concatenate(numbers).tolist(), *study.draws()["estimate"]]


DRAWS = [*DESIGNS, "fast", "jax", "bootstrap"]


def two_step_mean(panel):
    rows = panel.y[:, 0], panel.x[:, :, 0]
    return jp.gmm.solve(lambda theta, d: d[0] - theta.x * d[1][:, 0], rows, {"x": 0.0}, instruments=rows[1])


# Studies of c8f2489 under defaults that later changed: the design, the estimators and the grid.
OLD_DEFAULTS = {
    "static": ("pesaran-yang", ["fe", "fd", "re", "hausman", "mg:time_effects=true", "tmg"], {"n": 40, "T": 2}),
    "invariant": ("pesaran-zhou", ["fef", "ht"], {"n": 40, "T": 3}),
    "dynamic": ("hayakawa-qi-breitung", ["arellano-bond", "blundell-bond"], {"n": 40, "T": 3}),
    "pseudo": ("juodis", ["pseudo-linear"], {"T": 3}),
    "gmm": (design, [two_step_mean], None),
}
