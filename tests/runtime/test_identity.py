"""A compiled program or a stored result is reused only if the identity of its trace is equal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.agreement import STUDIES
from jaxpanel.runtime.backends.kernel import Kernel
from jaxpanel.runtime.identity import by_value, identities
from tests.helpers import run_python

pytestmark = pytest.mark.usefixtures("compiled")

X = np.arange(1, 7, dtype=np.float32).reshape(2, 3)


def identity(function, output=0):
    return identities(jax.make_jaxpr(function)(X))[output]


def through_a_reference(x, v):
    reference = jax.new_ref(x)
    reference[0, 0] = float(v)
    return reference[...]


@pytest.mark.parametrize(
    "make",
    [
        lambda v: lambda x: x * v,
        lambda v: lambda x: x * (1 + v * 2.0**-23),
        lambda v: lambda x: x * (0.0, -0.0)[v - 1],
        lambda v: lambda x: x**v,
        lambda v: lambda x: x.sum(v - 1),
        lambda v: lambda x: (x - x.T.T**2, x.T.T**2 - x)[v - 1],
        lambda v: lambda x: x.astype(("int32", "uint32")[v - 1]),
        lambda v: lambda x: x[0, 0] * np.where(np.arange(5000) == 2500, v, 0),
        lambda v: lambda x: jax.jit(lambda y: y * np.full(3, v))(x),
        lambda v: lambda x: lax.scan(lambda a, b: (a + v * b, a), x[0], x)[0],
        lambda v: lambda x: lax.cond(x[0, 0] > 0, lambda: x, lambda: v * x),
        lambda v: lambda x: lax.while_loop(lambda y: y.sum() < v, jnp.exp, x),
        lambda v: lambda x: lax.top_k(x, 2)[v - 1].astype(float),
        lambda v: lambda x: x.at[jnp.array([5])].get(mode="fill", fill_value=v),
        lambda v: lambda x: x @ jax.nn.relu(v * x).T,
        lambda v: lambda x: jax.checkpoint(lambda y: v * y)(x),
        lambda v: (lambda key: lambda x: x * jax.random.gamma(key, 2.0))(jax.random.key(v)),
        lambda v: lambda x: jnp.linalg.solve(x @ x.T + v, x),
        lambda v: lambda x: through_a_reference(x, v),
    ],
)
def test_equal_for_equal_programs_and_different_for_others(make):
    assert identity(make(1)) == identity(make(1)) != identity(make(2))
    assert identity(make(1)).complete


def test_names_order_unused_code_and_printing_change_nothing():
    def first(x):
        a, b = jnp.sin(x), jax.jit(lambda y: y + 1)(x)
        return a * b

    def second(values):
        def renamed(z):
            return z + 1

        jax.debug.print("{}", jnp.cos(values) * np.arange(3))
        shifted = jax.jit(renamed)(values)
        return values.sum(), jnp.sin(values) * shifted

    assert identity(first) == identity(second, 1)


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_with_different_results_differ(seed):
    steps = [jnp.add, jnp.subtract, jnp.maximum, lambda a, b: a * jnp.tanh(b), lambda a, b: a[::-1] + 0.5 * b]
    rng = np.random.default_rng(seed)

    def program(plan):
        def run(x):
            values = [x, jnp.sin(x)]
            for step, a, b in plan:
                values.append(steps[step](values[a % len(values)], values[b % len(values)]))
            return values[-1]

        return run

    plan = rng.integers(5, size=(4, 3))
    results = {}
    for _ in range(12):
        plan = plan.copy()
        plan[rng.integers(4), rng.integers(3)] = rng.integers(5)
        result = program(plan)(jnp.asarray(X))
        np.testing.assert_array_equal(results.setdefault(identity(program(plan)), result), result)
    assert len(results) > 1


def test_only_what_a_callback_feeds_is_incomplete():
    def function(x):
        return jax.jit(lambda y: jax.pure_callback(np.sin, y, y))(x) + 1, 2 * x

    assert [identity(function, output).complete for output in (0, 1)] == [False, True]


def test_only_plain_values_have_a_key():
    plain = [1, 1.0, True, "1", (1,), [1], {"a": 1}, np.ones(1), np.ones((1, 1)), np.ones(1, int), None]
    assert len({by_value(value) for value in plain} - {None}) == len(plain)
    assert [by_value(value) for value in (len, [object()], {"a": np.array([len])})] == [None] * 3


@pytest.mark.slow
def test_the_built_ins_have_the_same_complete_identity_in_every_process():
    code = """
from jaxpanel.designs import DESIGNS
from jaxpanel.montecarlo.plan import cells
from jaxpanel.montecarlo.programs import experiment
from jaxpanel.montecarlo.plan import grid
from jaxpanel.runtime import specs
from benchmarks.agreement import STUDIES
for name, estimators, cell in STUDIES:
    settings = grid.expand(DESIGNS[name], [cell])
    traces = experiment.Traces(experiment.new_experiment(DESIGNS[name], settings.traced, 0, "fast", "float64"))
    print(*traces.of(cells.new_cell(settings.cells[0], specs.resolve_estimators(estimators, {}))).identity)
"""
    first, second = (run_python(code, PYTHONHASHSEED=seed) for seed in "12")
    assert first == second and first.split()[1::2] == ["True"] * len(STUDIES)


def test_everyday_functions_have_a_complete_identity():
    def identity(side):
        def everyday(x):
            matrix = jnp.einsum("i,j->ij", x, x) + jnp.eye(4)
            found = jnp.searchsorted(x, 0.5, side), jnp.nonzero(x, size=2), jnp.unique(x, size=2), jnp.frexp(x)
            algebra = jnp.linalg.solve(matrix, x), jnp.linalg.lstsq(matrix, x), jnp.linalg.eigh(matrix)
            special = jax.scipy.stats.norm.cdf(x), jax.nn.softmax(x), jax.nn.relu(x), jnp.interp(x, x, x)
            return found, algebra, special, jnp.nanmedian(x), jnp.linalg.pinv(matrix), jnp.linalg.slogdet(matrix)

        return Kernel(everyday, np.ones(4, "float32")).identity

    assert identity("left").complete and identity("left") == identity("left") != identity("right")
