"""What a CPU's program has in place of XLA's slow steps gives the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy.special import log_ndtr

import jaxpanel as jp
from jaxpanel.core.algebra.logarithms import quick_log, quick_log1p
from jaxpanel.core.traces.places import step_name
from jaxpanel.core.traces.walking import equations
from jaxpanel.runtime.backends.choice import using
from jaxpanel.runtime.backends.kernel import Kernel
from jaxpanel.runtime.backends.xla.normal_tail import with_quick_log_ndtr
from jaxpanel.runtime.backends.xla.sorting import with_quick_sorts
from jaxpanel.runtime.backends.xla.thin_products import with_thin_products
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("x64", "compiled")
EDGES = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 1e-300, 1e300, -1e300]


def computed(function, values):
    return Kernel(function, values)(values)


def steps_after(rewrite, function, values):
    return {step_name(step) for step in equations(rewrite(jax.make_jaxpr(function)(values)).jaxpr)}


@pytest.mark.parametrize(
    "function, reference, tolerance",
    [(quick_log.bind, np.log, 5e-16), (quick_log1p.bind, np.log1p, 5e-16), (log_ndtr, scipy.special.log_ndtr, 1e-12)],
    ids=["log", "log1p", "log_ndtr"],
)
def test_a_polynomial_is_right_over_its_whole_range(function, reference, tolerance):
    rng = np.random.default_rng(0)
    spread = [scale * rng.normal(size=5000) for scale in (1e-9, 1, 8, 150)]
    values = np.concatenate([EDGES, *spread, 1 + spread[0], np.exp(spread[3])])
    assert "log" not in steps_after(with_quick_log_ndtr, function, values)
    with np.errstate(all="ignore"):
        # XLA takes what is below the least normal number for zero.
        np.testing.assert_allclose(computed(function, values), reference(values), tolerance, atol=1e-306)


def test_a_users_own_log_keeps_its_ties():
    censored = np.maximum(np.linspace(0, 4.6, 200), 2.3)
    assert computed(lambda y: (jnp.log(y) > jnp.log(2.3)).mean(), censored) == 0.5


@pytest.mark.parametrize("backend", ["numpy", "xla"])
@pytest.mark.parametrize("shape", [(4, 4), (5, 4)])
def test_log_ndtr_keeps_its_axes_under_a_map(shape, backend):
    def sums(x):
        by_unit = jp.over_units(lambda unit: log_ndtr(unit).sum())
        by_period = jax.vmap(lambda period: log_ndtr(period).sum(), 1)
        return by_unit(x), by_period(x), *(jax.grad(lambda at, own=own: own(at)[0])(x) for own in (by_unit, by_period))

    values = np.random.default_rng(4).normal(size=shape)
    with using(backend):
        by_unit, by_period, first_unit, first_period = computed(sums, values)
    expected = scipy.special.log_ndtr(values)
    slopes = np.exp(-(values**2) / 2 - expected) / np.sqrt(2 * np.pi)
    close(by_unit, expected.sum(1))
    close(by_period, expected.sum(0))
    close(first_unit, slopes * (np.arange(shape[0]) == 0)[:, None])
    close(first_period, slopes * (np.arange(shape[1]) == 0))


@pytest.mark.parametrize("dtype", ["float64", "float32", "int32", "uint64"])
@pytest.mark.parametrize("shape, axis", [((2,), 0), ((129,), 0), ((7, 20), 0), ((3, 100, 2), 1)])
def test_a_sort_is_stable_with_ties_and_extremes(dtype, shape, axis):
    rng = np.random.default_rng(1)
    extremes = EDGES[:8] if "float" in dtype else [np.iinfo(dtype).max, np.iinfo(dtype).min]
    values = rng.choice(np.array([*extremes, *range(12)], dtype), shape)

    def sorts(x):
        return jnp.sort(x, axis), jnp.argsort(x, axis), jnp.argsort(x, axis, descending=True)

    assert "sort" not in steps_after(with_quick_sorts, sorts, values)
    ordered, rising, falling = computed(sorts, values)
    np.testing.assert_array_equal(ordered, np.sort(values, axis), strict=True)
    np.testing.assert_array_equal(rising, np.argsort(values, axis, stable=True))
    np.testing.assert_array_equal(falling, jax.jit(sorts)(values)[2])


def test_a_long_sort_and_its_derivative():
    values = np.random.default_rng(2).normal(size=20_001)
    median, slopes = computed(lambda x: (jnp.median(x), jax.grad(jnp.median)(x[:99])), values)
    assert median == np.median(values)
    np.testing.assert_array_equal(slopes, values[:99] == np.median(values[:99]))


def test_a_thin_product_in_any_arrangement():
    def products(x):
        return x.T @ x[:, :2], jnp.einsum("ni,jn->ij", x, x.T[1:]), jnp.einsum("in,jn->ji", x.T[:1], x.T)

    values = np.random.default_rng(3).normal(size=(130, 3))
    assert "dot_general" not in steps_after(with_thin_products, products, values)
    whole = values.T @ values
    for found, expected in zip(computed(products, values), (whole[:, :2], whole[:, 1:], whole[:, :1]), strict=True):
        close(found, expected, rtol=1e-12)


def test_the_rewrites_hold_in_a_batch_and_inside_a_loop():
    def design(key, *, shift: float = 0.0):
        return shift + jp.random.normal(key, (70, 3)), {"b": 0.0}

    def figures(arrays, log_ndtr, x):
        return arrays.median(log_ndtr(x[:, 0])) + arrays.log(arrays.sort(arrays.exp(x), 1)[:, 0]).mean()

    def looped(x):
        return jp.Estimate(lax.while_loop(lambda total: total == 0, lambda _: figures(jnp, log_ndtr, x), 0.0))

    for estimator in (looped, lambda x: jp.Estimate(figures(jnp, log_ndtr, x))):
        study = jp.simulate(design, {"figures": estimator}, {"shift": [0, 1]}, 9)
        expected = [figures(np, scipy.special.log_ndtr, study.data(rep, shift=1)[0]) for rep in range(9)]
        close(study.draws().query("shift == 1")["estimate"], expected, rtol=1e-5)
