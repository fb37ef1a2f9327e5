"""A study's trace is kept short, and JAX's own traces are reused. Neither may change a result or hide an edit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpanel as jp
from benchmarks.timing import traced
from jaxpanel.core.algebra.sums import sum_axis
from jaxpanel.core.traces import internals
from jaxpanel.core.traces.abridging import written_out
from jaxpanel.core.traces.recording import record
from jaxpanel.core.traces.retracing import afresh
from jaxpanel.core.traces.walking import equations
from jaxpanel.runtime.backends.choice import using
from jaxpanel.runtime.backends.kernel import Kernel
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("x64")
UNITS = np.random.default_rng(0).normal(size=(5, 6, 2))
SHIFT = np.array([[2.0, 0.5], [0.5, 3.0]])


def slopes(mapper, x):
    return mapper(lambda own: jnp.linalg.solve(own.T @ own + SHIFT * x[0, 0, 0] ** 2, sum_axis(own, 0)))(x)


def in_a_loop(function, x):
    return lax.scan(lambda total, scale: (total + function(scale * x), None), jnp.zeros((5, 2)), np.arange(1.0, 3))[0]


def with_own_derivative(function, x):
    doubled = jax.custom_jvp(function)
    doubled.defjvp(lambda given, changes: jax.jvp(function, given, (2 * changes[0],)))
    return jax.grad(lambda at: doubled(at).sum())(x)


USES = {
    "plain": lambda function, x: function(x),
    "gradient": lambda function, x: jax.grad(lambda at: function(at).sum())(x),
    "mapped": lambda function, x: jax.vmap(function, 1, 2)(jnp.stack([x, x * x], 1)),
    "in a loop": in_a_loop,
    "gradient of a loop": lambda function, x: jax.grad(lambda at: in_a_loop(function, at).sum())(x),
    "jitted": lambda function, x: jax.jacfwd(jax.jit(function))(x),
    "own derivative": with_own_derivative,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("backend", ["numpy", "xla"])
def test_over_units_in_one_step_is_vmap_under_every_transformation(use, backend):
    def by(mapper):
        return lambda x: USES[use](lambda at: slopes(mapper, at), x)

    with using(backend):
        close(Kernel(by(jp.over_units), UNITS)(UNITS), jax.jit(by(jax.vmap))(UNITS), rtol=1e-10)


def test_the_tuning_is_not_in_the_trace_until_it_is_written_out():
    closed = record(lambda x: sum_axis(slopes(jp.over_units, x), 0), UNITS)[0]
    names = [step.primitive.name for step in closed.jaxpr.eqns]
    assert names.count("over_units") == names.count("short_sum") == 1 and "add" not in names
    assert {"over_units", "short_sum", "lu"}.isdisjoint(
        step.primitive.name for step in equations(written_out(closed).jaxpr)
    )


def test_an_array_that_a_unit_is_given_but_does_not_read_counts_as_unread():
    data = {"read": UNITS, "unread": UNITS + 1}
    kernel = Kernel(lambda given: jp.over_units(lambda own: (own["read"].sum(), own["unread"]))(given)[0], data)
    assert kernel.reads(data["read"], data) and not kernel.reads(data["unread"], data)


def design(key):
    return jp.random.normal(key, (4, 3)), {"b": 0.0}


@pytest.mark.parametrize("backend", ["numpy", "xla"])
@pytest.mark.parametrize("read", [lambda own, place: own[place], lambda own, place: jnp.take(own, place) > 0])
def test_a_units_mistakes_are_still_caught(read, backend):
    def past_the_end(x):
        return jp.Estimate(jp.over_units(lambda own: read(own, jnp.argmax(own) + 3))(x).mean())

    def one_key(x, key):
        return jp.Estimate(jp.over_units(lambda own: own @ jp.random.normal(key, (3,)) + jp.random.normal(key))(x)[0])

    with pytest.warns(jp.JaxpanelWarning, match="Some replications failed"):
        failures = jp.simulate(design, [past_the_end], reps=3, backend=backend).failures()
    assert failures["failed"].tolist() == [3] and "out of range at test_short_traces.py" in failures["reason"][0]
    with pytest.raises(jp.InputError, match="same random numbers"):
        jp.simulate(design, [one_key], reps=3, backend=backend)


def test_a_suspect_in_one_estimator_leaves_the_identity_of_another_alone():
    def plain(x):
        return jp.Estimate(jp.over_units(jnp.sum)(x)[0])

    def suspected(x):
        return jp.Estimate(jp.over_units(lambda own: own[jnp.argmax(own) + 1])(x)[0])

    alone, beside = (traced(design, estimators, {})[0] for estimators in ([plain], [plain, suspected]))
    assert beside.suspects.listed and alone.estimators["plain"] == beside.estimators["plain"]


def test_jax_numpy_is_traced_once_for_all_calls():
    def trace_of_inverse():
        with afresh():
            return record(lambda x: jnp.linalg.inv(x), SHIFT)[0].jaxpr.eqns[0].params["jaxpr"]

    assert trace_of_inverse() is trace_of_inverse()


SCALE = [1.0]


def scaled(x, *others):
    return SCALE[0] * x


# Each hands the user's function to a jitted function of JAX's, or makes one of it.
THROUGH_JAX = {
    "vectorize": jax.jit(jnp.vectorize(scaled)),
    "vmap": jax.jit(jax.vmap(scaled)),
    "piecewise": lambda x: jnp.piecewise(x, [x == x], [scaled]),
    "frompyfunc": jnp.frompyfunc(scaled, 1, 1),
    "a method": jax.jit(jnp.frompyfunc(scaled, 1, 1).__call__),
    "apply_along_axis": jax.jit(lambda x: jnp.apply_along_axis(scaled, 0, x)),
}


@pytest.mark.parametrize("name", THROUGH_JAX)
def test_an_edit_is_seen_inside_jaxs_own_functions(name, monkeypatch):
    def first(x):
        return jp.Estimate(THROUGH_JAX[name](x[0])[0])

    before = jp.simulate(design, [first], reps=2).draws()["estimate"]
    monkeypatch.setitem(globals(), "SCALE", [3.0])
    close(jp.simulate(design, [first], reps=2).draws()["estimate"], 3 * before)


def test_a_name_that_jax_no_longer_has_is_explained():
    with pytest.raises(ImportError, match=r"needs jax._src.pjit.gone, which JAX .* does not have"):
        internals._found("jax._src.pjit", "gone")
