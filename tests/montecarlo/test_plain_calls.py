"""A study gives what plain calls of its functions give."""

import importlib
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpanel as jp
from jaxpanel.runtime.backends import sizing


def sample(key):
    return 3 + jp.random.normal(key, (20,)), {"m": 3.0}


def estimates(study):
    return study.draws().pivot(index="rep", columns="estimator", values="estimate")


def test_an_array_is_read_as_it_was_at_that_line():
    buffer = np.zeros(3)

    def design(key, *, scale: int):
        rows = []
        for j in range(1, 3):
            buffer[:] = scale * j
            held = jnp.asarray(buffer)
            rows += [held, jax.jit(lambda: 0 + buffer)(), lax.fori_loop(0, 1, lambda _, row: row + buffer, 0 * held)]
        return (jnp.stack(rows), buffer), None

    def refilling(data):
        total = data[0][:, 0] @ 10.0 ** np.arange(6) + data[1][0] / 100
        buffer[:] = -1
        return jp.Estimate(total, names=["digits"])

    study = jp.simulate(design, [refilling], {"scale": [1, 3]}, reps=1)
    assert study.draws()["estimate"].tolist() == pytest.approx([222111.02, 666333.06], abs=1e-6)


def test_each_estimator_has_data_of_its_own_in_the_designs_order():
    weights = np.ones(2)

    def design(key):
        return {"y": jnp.full(2, 1.0), "x": [jnp.full(2, 2.0)], "w": weights, "r": SimpleNamespace(v=4.0)}, None

    def reading(data):
        y, (x,), w, record = data.values()
        return jp.Estimate(y[0] + 10 * x[0] + 100 * w[0] + 1000 * record.v, names=["digits"])

    def changing(data):
        result = reading(data)
        data["y"] -= 1
        data["x"].pop()
        data["w"] *= 0
        data["r"].v = 0
        return result

    study = jp.simulate(design, {"first": changing, "second": changing, "last": reading}, reps=1)
    assert study.draws()["estimate"].tolist() == [4121] * 3
    assert list(study.data(0)[0]) == ["y", "x", "w", "r"] and weights.tolist() == [1, 1]


def newton(square):
    """It never ends on a negative number."""
    return lax.while_loop(lambda root: abs(root * root - square) > 1e-9, lambda root: (root + square / root) / 2, 1.0)


def root_if_positive(x):
    return lax.cond(x.mean() > 0, newton, lambda _: 0.0, x.mean())


def roots_while_positive(x):
    """The inner loop would not end in a member of a batch that has left the outer one."""
    return lax.while_loop(lambda left: left > 0, lambda left: left - newton(left), x[0])


# Each takes eight numbers to eight numbers.
STEPS = [
    lambda x: x + root_if_positive(x),
    lambda x: x + roots_while_positive(x),
    lambda x: jp.over_units(root_if_positive)(x[:, None]) - x,
    lambda x: lax.scan(lambda last, row: (last / 2 + row,) * 2, 0.0, x, reverse=True)[1],
    lambda x: lax.fori_loop(0, (x > 0).sum(), lambda t, y: y.at[t].add(y[t + 0] / 2), x),
    lambda x: lax.switch((x[0] > 0) + (x[1] > 0).astype(int), [jnp.sin, jnp.flip, jnp.cumsum], x),
    lambda x: x + ((x.reshape(2, 4) > 0) @ (x[:4] > 0)).repeat(4),
    lambda x: x + ((50 * x).astype(jnp.int8).reshape(2, 4) @ jnp.full(4, 3, jnp.int8)).repeat(4) / 99,
    lambda x: x + ((9 * abs(x)).astype(jnp.uint32) ^ 5) % 3,
    lambda x: x + jnp.round(4 * x).astype(jnp.float32).reshape(4, 2).sum(1).repeat(2) / 8,
    lambda x: x[jnp.argsort(-x)] - x[(3 * abs(x)).astype(int) % 8] / 2,
    lambda x: jnp.where(x < 1, x[(8 * abs(x)).astype(int) * (x > 0)], x),
    lambda x: jnp.linalg.solve(jnp.outer(x, x)[:2, :2] + jnp.eye(2), x.reshape(2, 4)).ravel(),
    lambda x: x + jp.random.uniform(jax.random.clone(jax.random.fold_in(jax.random.key(1), x.argmax())), (8,)),
    lambda x: x - jnp.median(x) + jax.grad(lambda y: jnp.tanh(y @ y / 9))(x),
    lambda x: x + jnp.round(4 * x).astype(jnp.float16).sum() / 8 - jnp.round(x).astype(jnp.bfloat16),
    lambda x: (jnp.exp(1j * x).reshape(2, 4) @ (x[:4] + 1j)).imag.repeat(4) - x,
]


def random_estimator(steps, rng):
    plain = [STEPS[j] for j in steps]
    wrappers = [
        lambda step: step,
        jax.jit,
        lambda step: lambda x: lax.fori_loop(0, 2, lambda _, y: step(y), x),
        lambda step: lambda x: lax.cond(x[2] > 0, step, lambda y: -y, x),
    ]
    wrapped = [wrappers[rng.integers(len(wrappers))](step) for step in plain]

    def estimator(x):
        for step in wrapped:
            x = step(x)
        return jp.Estimate(x, names=list("abcdefgh"))

    return estimator


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [*(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3)), 3])
def test_random_estimators_give_what_plain_calls_give(seed, monkeypatch, x64):
    """Each seed takes another route: compiled side by side, by vmap as on a GPU, and one by one; and NumPy."""
    shape = [sizing.Shape(1, 8, 16, lanes=True), sizing.Shape(2, 8, 8), sizing.Shape(1, 1, 16), None][seed]
    monkeypatch.setattr(sizing, "choose_shape", lambda *_: shape)
    rng = np.random.default_rng(seed)
    # NumPy has no rule for the types of the last two steps.
    groups = np.array_split(rng.permutation(len(STEPS) - (0 if shape else 2)), 6)
    estimators = {str(steps): random_estimator(steps, rng) for steps in groups}

    def design(key, *, shift: float = 0.0):
        return shift + jp.random.uniform(key, (8,), minval=-2, maxval=2), None

    backend = "xla" if shape else "numpy"
    study = jp.simulate(design, estimators, {"shift": [0, 0.5]}, reps=19, seed=seed, backend=backend)
    plain = jax.jit(lambda x: jnp.concatenate([estimator(x).coef for estimator in estimators.values()]))
    assert study.failures().empty
    for rep in range(19):
        found = study.draws(shift=0.5).query("rep == @rep")["estimate"]
        np.testing.assert_allclose(found, plain(study.data(rep, shift=0.5)[0]), rtol=1e-8, atol=1e-8)


@pytest.mark.long
def test_host_workers_have_the_callers_modules_folder_and_environment(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = tmp_path / "my_rules.py"
    text = "import functools\nSHIFT = 0\n@functools.cache\ndef estimate(): return SHIFT + {}\n"
    text += "def note(value):\n    global LAST\n    LAST = value\n"
    source.write_text(text.format(0))
    rules = importlib.import_module("my_rules")

    def importing(values):
        import my_rules

        my_rules.note(values[0])
        return jp.Estimate(my_rules.estimate() + (values[0] != my_rules.LAST))

    def surrounded(values):
        import os

        return jp.Estimate(int(os.environ.get("MY_SHIFT", 0)) + os.path.exists("my_rules.py"))

    estimators = [jp.host(lambda values: jp.Estimate(rules.estimate())), jp.host(importing), jp.host(surrounded)]
    try:
        assert (estimates(jp.simulate(sample, estimators, reps=4)) == 0).all(axis=None)
        source.write_text(text.format(50))
        importlib.reload(rules)
        rules.SHIFT = 2
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MY_SHIFT", "51")
        assert (estimates(jp.simulate(sample, estimators, reps=4)) == 52).all(axis=None)
    finally:
        del sys.modules["my_rules"]


@pytest.mark.long
def test_a_host_function_that_a_worker_cannot_repeat_is_refused(monkeypatch):
    outside = np.random.default_rng(0)
    monkeypatch.setattr(np, "euler_gamma", 9.0)
    for function in (lambda: np.random.normal(), lambda: outside.normal(), lambda: np.euler_gamma):
        with pytest.raises(jp.InputError, match=r"test_plain_calls.py, line \d+\) gives another result in a worker"):
            jp.simulate(sample, {"e": jp.host(lambda values, function=function: jp.Estimate(function()))}, reps=4)
    with pytest.raises(jp.InputError, match="made outside it"):
        jp.simulate(jp.host(lambda rng: (outside.normal(size=3), {"m": 0.0})), [lambda x: jp.Estimate(x.mean())])
