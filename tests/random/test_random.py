"""The sampler, tested as a numerical library's would be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel import random
from jaxpanel.core.algebra.xla import compiler_options, materialise
from jaxpanel.montecarlo.plan import keys
from jaxpanel.random import threefry, variates
from tests.helpers import close

N = 10**7
LAWS = {
    "uniform": (random.uniform, stats.uniform()),
    "normal": (random.normal, stats.norm()),
    "exponential": (random.exponential, stats.expon()),
    "chisquare 1": (lambda key, shape: random.chisquare(key, 1, shape), stats.chi2(1)),
    "chisquare 5": (lambda key, shape: random.chisquare(key, 5, shape), stats.chi2(5)),
    "chisquare 0.7": (lambda key, shape: random.chisquare(key, 0.7, shape), stats.chi2(0.7)),
    "chisquare 149": (lambda key, shape: random.chisquare(key, 149, shape), stats.chi2(149)),
    "t 4": (lambda key, shape: random.t(key, 4, shape), stats.t(4)),
    "gamma 0.4": (lambda key, shape: random.gamma(key, 0.4, shape), stats.gamma(0.4)),
    "gamma 7": (lambda key, shape: random.gamma(key, 7, shape), stats.gamma(7)),
    "beta 0.5 3": (lambda key, shape: random.beta(key, 0.5, 3, shape), stats.beta(0.5, 3)),
    "joint normal": (
        lambda key, shape: random.multivariate_normal(key, [1, 2], [[2, -1], [-1, 3]], shape) @ jnp.array([1, 2]),
        stats.norm(5, 10**0.5),
    ),
}


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers_of_random123(counter, key, expected):
    assert tuple(map(int, threefry.threefry(jnp.array(key, jnp.uint32), *np.array(counter, np.uint32)))) == expected


def test_keys_are_the_ones_jax_makes():
    key = jax.random.key(7)
    assert (random.split(key, 5) == jax.random.split(key, 5)).all()
    assert random.fold_in(key, 2**31 + 3) == jax.random.fold_in(key, 2**31 + 3)
    np.testing.assert_array_equal(random.normal(jax.random.PRNGKey(7), 3), random.normal(key, (3,)))


@pytest.mark.parametrize("name", [*list(LAWS)[:8], *(pytest.param(n, marks=pytest.mark.long) for n in list(LAWS)[8:])])
def test_distribution_and_tail_counts(x64, name):
    draw, law = LAWS[name]
    values = np.asarray(jax.jit(lambda key: draw(key, (N,)))(jax.random.key(0)))
    tails = 10.0 ** -np.arange(6, 2, -1)
    levels = np.r_[0, tails, np.linspace(0.005, 0.995, 199), 1 - tails[::-1], 1]
    counts, expected = np.histogram(values, law.ppf(levels))[0], N * np.diff(levels)
    assert counts.sum() == N
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    ends = np.r_[:5, -5:0]
    assert (np.abs(counts - expected)[ends] < 4.5 * np.sqrt(expected[ends])).all()
    assert abs(values.mean() - law.mean()) < 4.5 * law.std() / N**0.5


@pytest.mark.long
@pytest.mark.parametrize("precise", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("mean", [0.02, 3, 9.99, 10, 45, 1e5])
def test_poisson_counts(mean, precise):
    with jax.enable_x64(precise):
        values = np.asarray(jax.jit(lambda mean: random.poisson(jax.random.key(0), mean, (N,)))(float(mean)))
    law = stats.poisson(mean)
    edges = np.unique(law.ppf(np.r_[1e-6, 1e-4, np.linspace(0.005, 0.995, 199), 1 - 1e-4, 1 - 1e-5]))
    counts, shares = np.bincount(np.searchsorted(edges, values)), np.diff(np.r_[0, law.cdf(edges), 1])
    assert values.min() >= 0 and stats.chisquare(counts, N * shares).pvalue > 1e-4
    assert abs(values.mean() - mean) < 4.5 * (mean / N) ** 0.5


def test_parameters_may_differ_by_draw(x64):
    key, shape = jax.random.key(1), (10**5, 3)

    def draws(values):
        return (
            random.bernoulli(key, values / 40, shape),
            random.poisson(key, values, shape),
            random.gamma(key, values + 1, shape),
        )

    given = np.array([0, 2.0, 40])
    flags, counts, gammas = jax.jit(draws)(given)
    assert flags.dtype == bool and counts.dtype == int
    for values, mean, variance in (
        (flags, given / 40, [0, 0.0475, 0]),
        (counts, given, given),
        (gammas, given + 1, given + 1),
    ):
        assert (np.abs(np.mean(np.asarray(values), 0) - mean) <= 4.5 * np.sqrt(np.divide(variance, shape[0]))).all()
    assert abs(np.corrcoef(flags[:, 1], counts[:, 1])[0, 1]) < 0.015


@pytest.mark.long
def test_tiny_shapes_and_derivatives(x64):
    key = jax.random.key(0)
    close(np.mean(random.beta(key, 1e-3, 3e-3, (10**5,))), 0.25, 0.03)
    close(jax.grad(lambda a: random.gamma(key, a, (10**5,)).mean())(0.7), 1, 0.02)
    close(jax.grad(lambda a: random.beta(key, a, 2.0, (10**5,)).mean())(1.0), 2 / 9, 0.02)
    traced = jax.jit(lambda cov: random.multivariate_normal(key, jnp.zeros(3), cov, (10**5,)))
    close(np.cov(traced(cov := np.eye(3) + 0.5).T), cov, atol=0.03)


def test_permutations_are_uniform_and_the_same_in_both_precisions():
    def orders():
        return jax.jit(jax.vmap(lambda key: random.permutation(key, 4)))(random.split(jax.random.key(0), 48000))

    with jax.enable_x64(True):
        precise = np.asarray(orders())
    distinct, counts = np.unique(precise, axis=0, return_counts=True)
    assert len(distinct) == 24 and (np.sort(distinct) == range(4)).all() and stats.chisquare(counts).pvalue > 1e-4
    np.testing.assert_array_equal(orders(), precise)
    shuffled = random.permutation(jax.random.key(1), np.arange(2000).reshape(2, 1000), axis=1)
    assert (np.sort(shuffled[0]) == range(1000)).all() and (shuffled[1] == shuffled[0] + 1000).all()


@pytest.mark.parametrize(
    ("draw", "arguments", "message"),
    [
        (random.gamma, (0,), "must be positive"),
        (random.beta, (1, np.nan), "must be positive"),
        (random.bernoulli, (1.2,), "between 0 and 1"),
        (random.poisson, (-1,), "must not be negative"),
        (random.multivariate_normal, ([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (random.multivariate_normal, ([0, 0], [1, 1]), r"cov \(k, k\)"),
    ],
)
def test_impossible_parameters_are_refused(draw, arguments, message):
    with pytest.raises(jp.InputError, match=message):
        draw(jax.random.key(0), *arguments)


def test_transforms_are_accurate_to_float32_and_reach_the_stated_limits():
    words = np.r_[0, 2**32 - 1, np.random.default_rng(0).integers(2**32, size=10**5), 2 ** np.arange(32)].astype(
        np.uint32
    )
    u = np.minimum(((words >> 1).astype(np.float32) + np.float32(0.5)).astype(float) / 2**31, 1 - 2.0**-24)
    exponentials = np.asarray(variates.exponentials.bind(words))
    close(exponentials, -np.log(u), 3e-7, 0)
    assert exponentials.min() > 0 and round(float(exponentials.max()), 2) == 22.18
    angle = (words[::-1] << 1).astype(np.int32) * np.pi / 2**32
    circle = np.column_stack([np.where(words[::-1] >> 31, -1, 1) * np.cos(angle), np.sin(angle)])
    close(
        variates.normals.bind(np.column_stack([words, words[::-1]])), np.sqrt(-2 * np.log(u))[:, None] * circle, 0, 2e-6
    )
    assert round(float(variates.normals.bind(np.zeros((1, 2), np.uint32))[0, 0]), 2) == 6.66
    ends = variates.uniforms(words[:2], np.dtype("float32"))
    assert 0 < ends[0] < ends[1] < 1


def test_no_correlation_across_keys_replications_seeds_or_distributions(x64):
    n, first, second = 200_000, keys.seed_words(0), keys.seed_words(2**32)
    key = keys.replication_key(first, np.uint32(0))
    others = [
        *(keys.replication_key(first, np.uint32(rep)) for rep in (1, 2, 2**31 - 1)),
        keys.replication_key(second, np.uint32(0)),
        keys.replication_key(keys.seed_words(1), np.uint32(0)),
        keys.fixed_key(first),
        keys.estimator_key(first, np.uint32(0), "a"),
        *random.split(key, 3),
    ]
    own = np.asarray(random.normal(key, (n + 2,)))
    streams = [
        own[:-2],
        own[1:-1],
        own[2:],
        *(random.normal(other, (n,)) for other in others),
        jax.random.normal(key, (n,)),
    ]
    streams += [draw(key, (n,)) for draw in (random.uniform, random.exponential, LAWS["chisquare 1"][0])]
    for values in (np.array(streams), np.array(streams) ** 2):
        assert np.abs(np.corrcoef(values) - np.eye(len(values))).max() < 4.5 / n**0.5


def test_first_draws_of_successive_replications_are_independent(x64):
    draw = jax.vmap(lambda rep: random.normal(keys.replication_key(keys.seed_words(0), rep), ()))
    values = np.asarray(jax.jit(draw)(jnp.arange(200_000, dtype=jnp.uint32)))
    assert stats.kstest(values, "norm").pvalue > 1e-4
    assert all(abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) < 4.5 / len(values) ** 0.5 for lag in (1, 2, 256))


def test_odd_sizes_vmap_grad_and_32_bit_mode():
    key = jax.random.key(3)
    draws = random.normal(key, (3, 5))
    assert draws.dtype == jnp.float32 and random.normal(key, (0, 2)).shape == (0, 2)
    np.testing.assert_array_equal(draws.T.ravel(), random.normal(key, (16,))[:15])
    batch = random.split(key, 4)
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(lambda k: random.normal(k, (7,))))(batch)[2], random.normal(batch[2], (7,))
    )
    close(jax.grad(lambda top: random.uniform(key, (9,), maxval=top).sum())(2.0), random.uniform(key, (9,)).sum(), 1e-6)
    with jax.enable_x64(True):
        assert random.normal(key, (3, 5)).dtype == jnp.float64
        np.testing.assert_array_equal(random.normal(key, (3, 5)), draws)


@pytest.mark.parametrize("tuned", [False, True])
def test_draws_inside_a_small_loop(tuned):
    # Untuned is a user's own jit, with the emitters that conftest.py turns off.
    options = compiler_options() if tuned else {name: True for name in compiler_options() if "emitters" in name}

    def walk(key):
        return jax.lax.fori_loop(0, 3, lambda step, total: total + random.normal(random.fold_in(key, step)), 0.0)

    key = jax.random.key(1)
    close(
        jax.jit(walk, compiler_options=options)(key),
        sum(random.normal(random.fold_in(key, step)) for step in range(3)),
        1e-6,
    )


def test_the_sampler_switch_reaches_inside_a_users_jit():
    draw, key = jax.jit(lambda key: random.normal(key, (4,))), jax.random.key(0)
    fast = draw(key)
    with random.sampler("jax"):
        close(draw(key), jax.random.normal(key, (4,)), 1e-6)
    assert not np.allclose(fast, jax.random.normal(key, (4,)))


def test_compiled_programs_keep_the_stages_and_barriers():
    """If an upgrade of JAX breaks this, results stay right and speed falls several times over."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        text = jax.jit(lambda key: random.normal(key, (1000,)).sum()).lower(jax.random.key(0)).compile().as_text()
        assert text.count('inlineable="false"') >= 2
        lowered = jax.jit(lambda x: materialise(x + 1) * 2).lower(jnp.ones(1000))
        assert "opt-barrier" in lowered.compile(compiler_options()).as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random.normal(0, (2,)), "Threefry key"),
        (lambda: random.normal(random.split(jax.random.key(0)), (2,)), "vmap"),
        (lambda: random.chisquare(jax.random.key(0), 0), "must be positive"),
        (lambda: random.normal(jax.random.key(0), (2**20, 2**13)), "GB"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


OUT_OF_RANGE = {
    "uniform": lambda key, bad: random.uniform(key, minval=bad + 2, maxval=0.0),
    "chisquare": random.chisquare,
    "t": random.t,
    "gamma": random.gamma,
    "beta": lambda key, bad: random.beta(key, 1.0, bad),
    "bernoulli": random.bernoulli,
    "poisson": random.poisson,
    "a huge mean": lambda key, bad: random.poisson(key, -1e308 * bad, dtype=float),
    "half a covariance": lambda key, bad: random.multivariate_normal(key, [0, 0], [[1, bad / 2], [0, 1]]),
    "no covariance": lambda key, bad: random.multivariate_normal(key, [0, 0], [[1, 2 * bad], [2 * bad, 1]]),
    "a block": lambda key, bad: jp.designs.observed(key, 2, 2, late=bad),
}


@pytest.mark.filterwarnings("ignore:Some replications failed")
def test_a_parameter_out_of_range_is_refused_or_if_traced_fails_its_replication(x64):
    for draw in OUT_OF_RANGE.values():
        with pytest.raises(jp.InputError, match="must|is a probability"):
            jax.eval_shape(lambda key, draw=draw: draw(key, -1.0), jax.random.key(0))

    def reading(draw):
        return lambda bad, *, key: jp.Estimate(1.0 * (draw(key, bad) > 0).sum())

    estimators = {name: reading(draw) for name, draw in OUT_OF_RANGE.items() if name not in ("chisquare", "t", "beta")}
    study = jp.simulate(lambda key, *, bad=-1.0: (bad, {"b": 0.0}), estimators, reps=8)
    failures = study.failures().query("reason.str.contains('test_random.py, line')")
    assert failures["estimator"].tolist() == list(estimators) and (failures["failed"] == 8).all()


def test_each_entry_of_a_parameter_has_draws_of_its_own(x64):
    def draws(key):
        bounded = random.uniform(key, (3,), minval=np.zeros((4, 1)))
        return bounded, random.multivariate_normal(key, np.zeros((4, 1, 2)), np.eye(2), (3,))

    for values in jax.jit(draws)(jax.random.key(0)):
        assert values.shape[:2] == (4, 3) and len(np.unique(values)) == values.size
    with pytest.raises(jp.InputError, match=r"shape \(4, 3\) cannot have parameters of shape \(4,\)"):
        random.bernoulli(jax.random.key(0), np.full(4, 0.5), (4, 3))


def test_the_limits_of_t_and_poisson(x64):
    def draws(key):
        return random.t(key, np.array([np.inf]), (4000,)), random.poisson(key, 1e307, (9,), float)

    normal, counts = jax.jit(draws)(jax.random.key(0))
    assert stats.kstest(normal, "norm").pvalue > 0.01
    close(counts, np.full(9, 1e307))
