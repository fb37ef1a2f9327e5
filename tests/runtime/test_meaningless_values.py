"""A read out of range, or a draw with a wrong parameter, fails just the replications whose results it reaches."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpanel as jp

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")
REPS = 24


def design(key):
    """In about half of the replications, unit 0 has the index 6, one past the end."""
    x_key, index_key = jp.random.split(key)
    index = jnp.arange(5).at[0].set(5 + jp.random.bernoulli(index_key))
    return {"x": 2 + jp.random.uniform(x_key, (5, 6)), "index": index}, None


def by_unit(x, index):
    return x[np.arange(5), index]


def total_while_inside(x, index):
    return lax.while_loop(lambda t: (t < 6) & (x[0, t] > 0), lambda t: t + 1, index[0])


REACHING = {
    "plain": lambda x, index: by_unit(x, index).mean(),
    "compared": lambda x, index: (by_unit(x, index) > 2.5).mean(),
    "whole numbers": lambda x, index: jnp.arange(6)[index].sum(),
    "large units": lambda x, index: (jnp.array([5e4, 0, 0, 0, 0, 0])[index[0]] > 1e4).sum(),
    "JAX's bounds": lambda x, index: jax.random.randint(jax.random.key(0), (), index[0], 6),
    "a correlation": lambda x, index: jnp.sqrt(1 - jnp.linspace(0, 0.9, 6)[index] ** 2).sum(),
    "flags": lambda x, index: (x[0] > 0)[index].sum(),
    "below": lambda x, index: x[0, -1 - index[0]],
    "mapped": lambda x, index: jax.vmap(lambda row, t: row[t])(x, index).sum(),
    "over units": lambda x, index: jp.over_units(lambda row, t: row[t])(x, index).sum(),
    "in a loop": lambda x, index: jax.jit(lambda: lax.fori_loop(0, 5, lambda i, s: s + x[i, index[i]], 0.0))(),
    "taken": lambda x, index: jnp.take_along_axis(x, index[:, None], 1).sum(),
    "masked wrongly": lambda x, index: jnp.where(index <= 6, by_unit(x, index), 0).sum(),
    "a probability": lambda x, index: jp.random.bernoulli(jax.random.key(0), index / 5).sum(),
    "JAX's probability": lambda x, index: jax.random.bernoulli(jax.random.key(0), index / 5).sum(),
    "a mean": lambda x, index: jp.random.poisson(jax.random.key(0), 5.0 - index).sum(),
    "bounds": lambda x, index: jp.random.uniform(jax.random.key(0), minval=index, maxval=5).sum(),
    "a root": lambda x, index: jp.designs.autoregression(index / 5.5, x, "stationary").sum(),
}
HARMLESS = {
    "masked": lambda x, index: jnp.where(index < 6, jnp.log(by_unit(x, index)), 0).sum(),
    "masked later": lambda x, index: jnp.where(index < 6, jnp.cumsum(x.T[index], 1)[:, -1], 0).sum(),
    "times zero": lambda x, index: ((index < 6) * jnp.log(by_unit(x, index))).sum(),
    "cut off": lambda x, index: by_unit(x, index)[1:].sum(),
    "not taken": lambda x, index: lax.cond(index[0] < 6, lambda: x[0, index[0]], lambda: 0.0),
    "NaN left out": lambda x, index: jnp.nanmean(jnp.take(x[0], index)),
    "a loop's test": total_while_inside,
    "a masked mean": lambda x, index: jnp.where(index < 6, jp.random.poisson(jax.random.key(0), 5.0 - index), 0).sum(),
}


def as_estimator(function):
    return lambda data: jp.Estimate(1.0 * function(**data), names=["v"])


@pytest.fixture(scope="module", params=["numpy", "xla"])
def study(request):
    estimators = {name: as_estimator(function) for name, function in (REACHING | HARMLESS).items()}
    return jp.simulate(design, estimators, reps=REPS, backend=request.param)


@pytest.fixture(scope="module")
def samples(study):
    return [study.data(rep)[0] for rep in range(REPS)]


@pytest.mark.parametrize("name", REACHING)
def test_a_value_that_reaches_a_result_fails_its_replication_and_names_its_line(study, samples, name):
    outside = [rep for rep, data in enumerate(samples) if data["index"][0] == 6]
    failures = study.failures(each=True).query("estimator == @name")
    assert 0 < len(outside) < REPS
    assert failures["rep"].tolist() == outside
    lines = [inspect.getsourcelines(REACHING[name])[1], inspect.getsourcelines(by_unit)[1] + 1]
    assert failures["reason"].str.contains(f"test_meaningless_values.py, line (?:{lines[0]}|{lines[1]}),").all()


def test_a_masked_value_changes_nothing(study, samples, x64):
    plain = jax.jit(lambda data: [function(**data) for function in HARMLESS.values()])
    draws = study.draws().pivot(index="rep", columns="estimator", values="estimate")[list(HARMLESS)]
    assert set(study.failures()["estimator"]).isdisjoint(HARMLESS)
    np.testing.assert_allclose(draws, [plain(data) for data in samples], rtol=1e-12)


@pytest.mark.long
def test_data_that_hold_such_a_value_fail_a_host_estimator(samples):
    def reading(key):
        return by_unit(**design(key)[0]), {"m": 2.5}

    study = jp.simulate(reading, {"host": jp.host(lambda values: jp.Estimate(values.mean()))}, reps=REPS)
    failures = study.failures(each=True)
    assert failures["rep"].tolist() == [rep for rep, data in enumerate(samples) if data["index"][0] == 6]
    assert failures["reason"].str.contains("An index is out of range").all()


def test_a_fit_is_refused():
    def last_period(panel):
        return jp.Estimate(panel.y[:, panel.T].mean())

    with pytest.raises(jp.InputError, match=f"out of range at .*line {inspect.getsourcelines(last_period)[1] + 1}"):
        jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year", estimator=last_period)
