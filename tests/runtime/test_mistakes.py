"""The mistakes that a study finds in a trace, before anything is compiled."""

import inspect
import random as python_random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpanel as jp
from jaxpanel.core.traces.recording import record
from jaxpanel.designs import DESIGNS
from jaxpanel.montecarlo.plan.cells import new_cell
from jaxpanel.montecarlo.programs.experiment import Traces, new_experiment
from jaxpanel.runtime.checks.reused_keys import refuse_reused_keys
from jaxpanel.runtime.checks.suspects import with_suspects
from jaxpanel.runtime.specs import resolve_estimators

normal, split, fold_in = jp.random.normal, jp.random.split, jp.random.fold_in


def sample(key):
    return normal(key, (20,)), {"m": 0.0}


def mean(values):
    return jp.Estimate(jnp.mean(values), names=["m"])


def checked(design, estimators=(mean,), dtype="float64"):
    """What `simulate` does before it compiles."""
    experiment = new_experiment(design, (), 0, "fast", dtype)
    return Traces(experiment).of(new_cell({}, resolve_estimators(estimators, {})))


def check_keys(draws):
    refuse_reused_keys(record(draws, jax.random.key(0))[0])


def line_of(function, offset=0):
    return f"test_mistakes.py, line {inspect.getsourcelines(function)[1] + offset}"


def scanned(step, key, rows=None, length=5):
    return lax.scan(step, key, rows, length=length)[1]


def advancing(key, _):
    key, own = split(key)
    return key, normal(own)


def twice(draw):
    return lambda key: draw(key) + draw(key)


def either(key):
    return lax.cond(jp.random.bernoulli(key), lambda: normal(key), lambda: 2 * normal(key))


REUSED = {
    "shapes differ": lambda key: normal(key, (3,)).sum() + normal(key, (9, 2)),
    "JAX's, of two distributions": lambda key: jax.random.normal(key) + jax.random.uniform(key),
    "split twice": lambda key: normal(split(key)[1]) + normal(jax.random.split(key, 3)[1]),
    "split and folded": lambda key: normal(split(key)[0]) + normal(jax.random.fold_in(key, 0)),
    "one seed": lambda key: normal(jax.random.key(1)) + normal(jax.random.PRNGKey(1)),
    "jitted": twice(jax.jit(normal)),
    "gamma": twice(partial(jp.random.gamma, a=2.0)),
    "JAX's gamma": twice(partial(jax.random.gamma, a=2.0)),
    "JAX's poisson": twice(partial(jax.random.poisson, lam=2.0)),
    "permutation": twice(partial(jp.random.permutation, x=5)),
    "a block": twice(partial(jp.designs.observed, n=3, T=4, gaps=0.5)),
    "read by a scan": lambda key: scanned(lambda _, __: (0, normal(key)), 0),
    "never advanced": lambda key: scanned(lambda key, _: (key, normal(split(key)[1])), key),
    "a scan's last row": lambda key: scanned(lambda _, k: (0, normal(k)), 0, split(key, 5)) + normal(fold_in(key, 4)),
    "a while loop": lambda key: lax.while_loop(lambda x: x < 1, lambda x: x + normal(key) ** 2, 0.0),
    "after a branch": lambda key: lax.cond(jp.random.bernoulli(key), lambda: normal(key), lambda: 0.0) + normal(key),
    "within a branch": lambda key: lax.cond(jp.random.bernoulli(key), twice(normal), lambda _: 0.0, key),
    "a mapped branch": lambda key: jax.vmap(REUSED["within a branch"])(split(key, 3)),
    "i + t": lambda key: jax.vmap(lambda i: normal(fold_in(key, i)))((jnp.arange(3)[:, None] + jnp.arange(3)).ravel()),
    "t % 4": lambda key: lax.fori_loop(0, 30, lambda t, x: x + normal(fold_in(key, t % 4)), 0.0),
    "over units": lambda key: jp.over_units(twice(normal))(split(key, 4)),
    "within one clone": lambda key: twice(normal)(jax.random.clone(key)),
}
SOUND = {
    "two distributions": lambda key: normal(key) + jp.random.uniform(key) + jp.random.t(key, 2.5),
    "a key and its parts": lambda key: jax.random.normal(key) + sum(map(jax.random.normal, split(key))),
    "cloned": twice(lambda key: normal(jax.random.clone(key))),
    "cloned in a loop": lambda key: scanned(lambda _, __: (0, normal(jax.random.clone(key))), 0),
    "unused": lambda key: (normal(key), normal(key))[0],
    "advanced": lambda key: scanned(advancing, key),
    "folded": lambda key: lax.fori_loop(0, 9, lambda t, x: x + normal(fold_in(key, t)), 0.0),
    "indexed": lambda key: lax.fori_loop(0, 9, lambda t, x: x + normal(split(key, 9)[t]), 0.0),
    "folded by data": lambda key: jax.vmap(lambda i: normal(fold_in(key, i)))(jp.random.permutation(key, 7)),
    "either branch": either,
    "in one pass only": lambda key: lax.map(lambda t: lax.cond(t == 1, normal, lambda _: 0.0, key), jnp.arange(5)),
    "at first": lambda key: lax.fori_loop(0, 20, lambda t, x: lax.cond(t == 0, lambda: normal(key), lambda: x), 0.0),
    "mapped branches": lambda key: jax.vmap(either)(split(key, 3)),
    "branches over units": lambda key: jp.over_units(either)(split(key, 3)),
    "checkpointed": lambda key: jax.value_and_grad(jax.checkpoint(lambda b: jnp.sin(b * normal(key))))(1.0),
    "two methods": lambda key: jax.random.poisson(split(key)[0], 3.0) + jax.random.binomial(split(key)[1], 9, 0.5),
    "those over units": lambda key: jp.over_units(lambda key: jax.random.poisson(key, 3.0))(split(key, 3)),
    "another generator": lambda key: sum(map(jax.random.normal, jax.random.split(jax.random.key(0, impl="rbg")))),
}


@pytest.mark.parametrize("draws", REUSED.values(), ids=REUSED)
def test_draws_that_read_the_same_words_are_refused(draws):
    with pytest.raises(jp.InputError, match=r"test_mistakes.py, line \d+.* one key.*jax.random.clone"):
        check_keys(draws)


def test_sound_uses_of_keys_are_not():
    for name, draws in SOUND.items():
        assert check_keys(draws) is None, name


def test_both_lines_are_named_though_a_helper_draws():
    def shocks(key):
        return normal(key, (20,))

    def design(key):
        x = shocks(key)
        return x + shocks(key), None

    with pytest.raises(jp.InputError, match=f"at {line_of(design, 1)}, and at {line_of(design, 2)},"):
        checked(design)


def test_estimators_may_share_a_fixed_key_with_each_other_but_not_with_the_design():
    def jittered(values):
        return mean(values + normal(jax.random.key(0), (20,)))

    assert len(checked(sample, {"a": jittered, "b": jittered}).outputs) == 2
    with pytest.raises(jp.InputError, match="one key"):
        checked(lambda key: (normal(key, (20,)) + normal(jax.random.key(0), (20,)), None), [jittered])
    with pytest.raises(jp.InputError, match="one key"):
        checked(sample, {"a": lambda values, *, key: mean(values + twice(normal)(key))})


def test_simulated_moments_repeat_their_draws_on_purpose():
    def fitted(draw):
        def estimator(values, *, key):
            return jp.gmm.solve(lambda theta, y: y - draw(key, theta[0]).mean(), values, [1.0], method="one_step")

        return checked(sample, [estimator])

    assert fitted(lambda key, shape: jp.random.gamma(key, jnp.exp(shape), (5,))).outputs
    with pytest.raises(jp.InputError, match="one key"):
        fitted(lambda key, shift: shift + twice(normal)(key))


SETTINGS = {
    "pesaran-yang": {"x_process": "ar1", "serial": True, "heteroskedasticity": "b"},
    "pesaran-zhou": {"dgp": "B"},
    "juodis": {"factors": 2},
}


@pytest.mark.parametrize("sampler", ["fast", "jax"])
def test_no_built_in_design_reads_a_word_twice(sampler):
    for name, design in DESIGNS.items():

        def draws(key, name=name, design=design):
            fixed = {"fixed_key": fold_in(key, 99)} if "fixed_key" in inspect.signature(design).parameters else {}
            return design(key, **fixed, **SETTINGS.get(name, {}))

        with jp.random.sampler(sampler):
            assert check_keys(draws) is None, name


OUTSIDE = np.random.default_rng(0)


def seeding(values):
    np.random.seed(0)
    return mean(values + np.random.normal())


@pytest.mark.parametrize(
    "noise",
    [np.random.normal, python_random.random, lambda: np.random.default_rng().normal(), lambda: np.random.rand() < 2],
)
def test_an_estimator_that_draws_outside_jax_is_refused(noise):
    def noisy(values):
        return mean(values + noise())

    with pytest.raises(jp.InputError, match=f"'noisy' has other constants.*({line_of(noisy)}|{line_of(noisy, 1)})"):
        checked(sample, [seeding, noisy])


def test_a_generator_counts_only_if_it_is_seeded_inside():
    def seeded(values):
        return mean(values + np.random.default_rng(0).normal())

    assert len(checked(sample, [seeded, seeding]).outputs) == 2
    with pytest.raises(jp.InputError, match="np.random"):
        checked(sample, {"rarely": lambda values: mean(values + (OUTSIDE.random() < 1e-9))})


def test_the_checks_leave_numpys_global_generator_alone():
    np.random.seed(5)
    checked(sample, {"new": lambda values: mean(values + 0.123)})
    assert np.random.rand() == np.random.RandomState(5).rand()


NOISE = np.random.default_rng(1).normal(size=(40, 3))


@pytest.mark.parametrize(
    "values, is_lost",
    [
        (1e6 + 0.1 * NOISE, True),
        (1e10 + NOISE, True),
        (NOISE + np.array([0, 0, 1e7]), True),
        (1e7 * (2 + NOISE[:, :1]) + NOISE, True),
        (1e3 + NOISE, False),
        (np.diff(np.linspace(0, 1, 21, dtype="float32")), False),
        (1e6 + np.arange(40), False),
        (np.array([1e10, 1e10]), False),
        (np.where(NOISE > 0, np.nan, NOISE), False),
    ],
)
def test_float32_constants_whose_spread_was_rounded_away(values, is_lost):
    rounded = jnp.asarray(values, "float32")

    def design(key):
        return rounded + normal(key), None

    assert checked(design, dtype="float32").outputs
    if is_lost:
        with pytest.raises(jp.InputError, match=f"{line_of(design, 1)}, is float32"):
            checked(design)
        with pytest.raises(jp.InputError, match="returns is float32"):
            checked(jp.host(lambda rng: (np.asarray(rounded), None)))
    else:
        assert checked(design).outputs


def test_coefficients_are_not_matched_by_position_to_a_dict_that_jit_sorted():
    def design(key):
        return normal(key, (9, 2)), {"beta": 1.0, "rho": 5.0}

    def means(values, names=None):
        return jp.Estimate(values.mean(0), names=names)

    def through_a_helper(key):
        return jax.jit(design)(key)

    assert checked(design, [means]).outputs[0].parameters == ("beta", "rho")
    assert checked(through_a_helper, [partial(means, names=["rho", "beta"])]).outputs[0].parameters == ("rho", "beta")
    with pytest.raises(jp.InputError, match="by position"):
        checked(lambda key: jax.tree.map(jnp.asarray, (normal(key, (9, 2)), {"rho": 5.0, "beta": 1.0})), [means])
    for estimator in (means, jp.host(means)):
        with pytest.raises(jp.InputError, match=f"by position.*{line_of(design)}.*names="):
            checked(through_a_helper, [estimator])


def test_a_function_that_jax_traces_once_cannot_follow_a_changing_array():
    buffer = np.zeros(3)

    def step(_, total):
        return total + buffer

    jitted = jax.jit(lambda total: step(0, total))
    for use in (lambda total: lax.fori_loop(0, 2, step, total), jitted):

        def design(key, use=use):
            total = jnp.zeros(3)
            for value in (1, 9):
                buffer[:] = value
                total = use(total)
            return total, None

        with pytest.raises(jp.InputError, match="test_mistakes.py.*used more than once.*as an argument"):
            checked(design)


def in_range(key, x):
    n = len(x)
    rows = (jp.random.uniform(key, (n,)) * n).astype(int)
    return [
        x[rows],
        x[jp.random.permutation(key, n)],
        x[jax.random.randint(key, (n,), 0, n)],
        x[jnp.argsort(x[:, 0]), np.full(n, 2)],
        x[jnp.argmax(x[:, 0]), -1],
        x[np.array([0, -1])],
        x[(rows + 50) % n],
        x[jnp.clip(rows + 5, 0, n - 1)],
        jnp.take(x, rows, axis=0),
        x.at[rows + 5].get(mode="clip"),
        jnp.take(x, rows + 5, axis=0, fill_value=0),
        lax.fori_loop(1, n, lambda t, y: y.at[t].set(y[t - 1] + x[t]), x),
        lax.map(lambda t: x[t], jnp.arange(n)),
        jnp.median(x),
        jp.over_units(jnp.linalg.det)(x[:, :, None] * x[:, None]),
        jp.random.bernoulli(key, 0.5),
    ]


def test_ordinary_reads_are_known_to_be_in_range_and_so_cost_nothing(x64):
    assert with_suspects(record(in_range, jax.random.key(0), np.zeros((12, 3)))[0])[1].listed == ()
