"""NumPy and XLA give the same results from one trace, and the choice between them follows from the call."""

import pickle
import warnings
from functools import partial

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy import linalg, special

import jaxpanel as jp
from benchmarks import agreement
from jaxpanel.core.algebra.sums import sum_axis
from jaxpanel.core.algebra.xla import compile_tuned
from jaxpanel.core.traces.places import step_name
from jaxpanel.core.traces.recording import record
from jaxpanel.core.traces.walking import equations
from jaxpanel.runtime.backends.choice import using
from jaxpanel.runtime.backends.kernel import Kernel
from jaxpanel.runtime.backends.numpy.plan import RULES, Plan
from jaxpanel.runtime.backends.xla import pipeline
from jaxpanel.runtime.specs import resolve_estimators
from jaxpanel.runtime.workers import shipping
from tests.helpers import close

EDGES = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 0.5, -2.5, 1e300, 1.0, -1.0, 3.0, 0.499])
UNARY = """abs cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt acos acosh asin asinh atan atanh
square tan tanh neg rsqrt logistic round erf erfc erf_inv lgamma is_finite""".split()  # noqa: SIM905


def whole(x):
    return (4 * x).astype(int)


def key_of(x):
    return jax.random.fold_in(jax.random.key(3), whole(x[0, 0]).astype(jnp.uint32))


def square(x, k=3):
    """Symmetric, and indefinite in some members."""
    rows = jnp.resize(x, (k, k + 5)) + jnp.eye(k, k + 5)
    return rows @ rows.T + 2 * jnp.minimum(x[0, 0], 0) * jnp.eye(k) + jnp.eye(k) / 7


def factorised(x, k):
    a, b = square(x, k), jnp.resize(x, (k, 2))
    return [
        jnp.linalg.cholesky(a),
        jnp.linalg.solve(a + jnp.triu(a), b),
        jnp.linalg.slogdet(jnp.stack([a, jnp.zeros_like(a)])),
        linalg.solve_triangular(a, b, trans=1),
        lax.linalg.triangular_solve(a / 99, b.T, lower=True, unit_diagonal=True),
    ]


# Each takes a (3, 4) array.
FUNCTIONS = {
    "edges": lambda x: [getattr(lax, name)(jnp.append(x, EDGES[:7])) for name in UNARY],
    "pairs": lambda x: [
        function(EDGES[:, None], jnp.append(x[0], EDGES))
        for function in (jnp.add, jnp.subtract, jnp.divide, jnp.maximum, jnp.minimum, jnp.fmod, jnp.arctan2, jnp.less)
    ],
    "comparisons": lambda x: [x == x[0], x != x[0], x <= 0, x >= 0, x > 0, jnp.nextafter(x, 0) < x, jnp.rint(9 * x)],
    "powers": lambda x: [x**5, x**-2, abs(x) ** x, x ** whole(x), lax.clamp(-0.5, x, x[0, 0] + 2), special.digamma(x)],
    "laws": lambda x: [special.gammainc(2, x * x), special.gammaincc(2, x * x), special.betainc(2, 3, jnp.sin(x) ** 2)],
    "probit": lambda x: jax.value_and_grad(lambda y: special.log_ndtr(5 * y).sum())(x),
    "whole numbers": lambda x: [
        *(function(whole(x[1]), whole(x[0]).at[0].set(0)) for function in (lax.div, lax.rem)),
        *(jnp.append(x, EDGES).astype(dtype) for dtype in (int, jnp.uint8, bool, jnp.float32)),
        *(function(whole(x), whole(abs(x))) for function in (lax.shift_left, lax.shift_right_logical, jnp.right_shift)),
        (whole(x) ^ 5 | 2) & ~whole(x[0]),
        lax.bitcast_convert_type(jnp.round(x), jnp.uint64),
    ],
    "axes": lambda x: [
        x.T.reshape(2, 6)[::-1, 1::2],
        jnp.concatenate([x, jnp.ones((1, 4))]).ravel(order="F"),
        jnp.stack([x[0], jnp.arange(4)], 1),
        jnp.split(x, [1], 1),
        jnp.unstack(x),
        jnp.tile(x, (2, 1)),
        lax.pad(x, x[0, 0], [(1, -1, 1), (-2, 2, 0)]),
        jnp.broadcast_to(x[0], (2, 4)) * jnp.ones((1, 4)),
        x[:0].sum(0),
    ],
    "along axes": lambda x: [
        *(function(x, 1) for function in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.median)),
        *(function(x, 1, reverse=True) for function in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)),
        ((x > 0).any(0), (x > 0).all(0), jnp.round(x).astype(jnp.float32).sum()),
        (jnp.argsort(jnp.append(x, EDGES)), jnp.lexsort(whole(x / 3)), lax.top_k(whole(x / 3), 3)),
    ],
    "products": lambda x: [
        x @ x.T,
        x @ x[0],
        jnp.einsum("ij,ik->kij", x, x),
        jnp.einsum("ij,ij->j", x, x),
        x.T @ whole(x),
    ],
    "searches": lambda x: [
        *(jnp.searchsorted(jnp.sort(EDGES), jnp.append(x, EDGES), side) for side in ("left", "right")),
        lax.top_k(jnp.append(x, np.array([np.nan, -np.nan])), 13),
        special.polygamma(1, x * x),
        special.ndtr(x),
        jnp.nonzero(x > 0, size=4),
    ],
    "reads": lambda x: [
        x[whole(x[0]), 1:3],
        x[np.array([2, 0])],
        x[whole(x[1, 1]), whole(x[0, 1])],
        jnp.take(x, whole(x[0]), 1),
        jnp.take_along_axis(x, whole(x), 1, mode="clip"),
        jax.vmap(lambda row, start: lax.dynamic_slice(row, (start,), (2,)))(x, whole(x[:, 0])),
        jnp.asarray(EDGES)[whole(x)],
    ],
    "writes": lambda x: [
        *(getattr(x.at[whole(x[0]), 1:], name)(x[1, 1:]) for name in ("add", "subtract", "multiply", "min", "max")),
        x.at[whole(x[0, 0])].set(7.0),
        x.at[1].add(x[2]),
        jnp.zeros(5).at[whole(x)].add(x, mode="clip"),
        jax.vmap(lambda row, place: row.at[place].set(0))(x, whole(x[:, 0])),
        lax.dynamic_update_slice(jnp.zeros((4, 6)), x, (1, whole(x[0, 0]))),
    ],
    "small matrices": lambda x: factorised(x, 3),
    "large matrices": lambda x: factorised(x, 14),
    "spectra": lambda x: [
        jax.tree.map(abs, tuple(jnp.linalg.eigh(jnp.stack([square(x), jnp.nan * square(x)])))),
        jnp.linalg.pinv(x),
        jnp.linalg.svdvals(x),
        jnp.linalg.qr(x.T),
    ],
    "loops": lambda x: [
        lax.scan(lambda last, row: (last / 2 + row, last.sum()), jnp.zeros(4), x, reverse=True),
        lax.while_loop(lambda y: y.sum() < 30, lambda y: y + abs(x[0]) + 1, x[1]),
        jax.vmap(lambda start: lax.while_loop(lambda y: y < 3, lambda y: y + 1, start))(x[0]),
        lax.switch(whole(x[0, 0]), [jnp.sin, jnp.zeros_like, lambda y: y[::-1]], x),
        jax.grad(lambda y: jnp.linalg.solve(square(y), y).sum() + jax.nn.relu(y).sum())(x),
    ],
    "units": lambda x: [
        sum_axis(x, 0),
        jp.over_units(lambda row, shared: (row @ shared.T, shared[0], 2.0), (0, None))(x, x),
        jp.over_units(lambda row, fixed: jnp.linalg.inv(square(row[None]) + fixed), (1, 0), -1)(x, np.arange(4.0)),
        jp.over_units(lambda row: jp.over_units(lambda entry: entry * row)(row).cumsum(1))(x),
    ],
    "draws": lambda x: [
        jax.random.bits(key_of(x), (2, 9), jnp.uint32),
        jax.random.uniform(jax.random.split(key_of(x), (2, 2))[1, 0], (3,)),
        jax.random.key_data(jax.random.key(whole(x[0, 0]))),
        *(draw(key_of(x), (35, 33)) for draw in (jp.random.normal, jp.random.uniform, jp.random.exponential)),
        jp.random.gamma(key_of(x), 0.5, (40,)),
        jp.random.poisson(key_of(x), 40.0, (40,)),
        jp.random.permutation(key_of(x), 9),
    ],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_rule_gives_what_xla_gives_for_each_member_of_a_block(name, x64):
    members = np.random.default_rng(0).normal(size=(2, 3, 3, 4))
    function = compile_tuned(jax.jit(FUNCTIONS[name]).lower(members[0, 0]))
    plan = Plan(record(FUNCTIONS[name], members[0, 0])[0])
    with np.errstate(all="ignore"):
        # As a worker gets it.
        found = pickle.loads(cloudpickle.dumps(plan))(members)
    # The quick tests compile without optimising, which rounds float32 in more than one way.
    tolerance = 1e-4 if name == "draws" else 1e-9
    for index in np.ndindex(2, 3):
        for place, (ours, theirs) in enumerate(zip(found, jax.tree.leaves(function(members[index])), strict=True)):
            own = np.broadcast_to(ours, (2, 3, *ours.shape[2:]))[index]
            assert (own.dtype, own.shape) == (theirs.dtype, theirs.shape), place
            if own.dtype.kind == "f":
                np.testing.assert_allclose(own, theirs, tolerance, tolerance / 100, err_msg=f"result {place}")
            else:
                np.testing.assert_array_equal(own, theirs, err_msg=f"result {place}")


def test_no_rule_goes_untested(x64):
    traces = [record(function, np.ones((3, 4)))[0] for function in FUNCTIONS.values()]
    names = {step_name(step) for closed in traces for step in equations(closed.jaxpr)}
    # Versions of JAX differ in which of these they use.
    optional = {"empty", "le_to", "lt_to", "one_minus_square", "polynomial", "stack", "unstack", "tile"}
    assert RULES.keys() - names <= optional


# Each takes two (3, 4) arrays, and gives one.
PIECES = [
    lambda a, b: a * b - a / 3,
    lambda a, b: jnp.where(a > b, jnp.tanh(a), b[::-1]),
    lambda a, b: jnp.log(abs(a) + 0.1) + jnp.log1p(b * b),
    lambda a, b: jnp.sqrt(a + 2.5) + b,
    lambda a, b: jnp.sort(a, 0) + jnp.take_along_axis(b, jnp.argsort(a), 1),
    lambda a, b: a.cumsum(1) - jnp.median(b, 0),
    lambda a, b: (a @ b.T @ a) / 12,
    lambda a, b: jnp.linalg.solve(a @ a.T + jnp.eye(3), b),
    lambda a, b: jp.over_units(lambda u, v: jnp.linalg.inv(jnp.outer(u, u) + jnp.eye(4)) @ v)(a, b),
    lambda a, b: a.at[jnp.argmax(b[:, 0])].add(b[0]),
    lambda a, b: lax.scan(lambda last, row: (last / 2 + row,) * 2, b[0], a)[1],
    lambda a, b: lax.while_loop(lambda y: abs(y).sum() > 2, lambda y: y / 2, jnp.clip(a + b, -9, 9)),
    lambda a, b: lax.cond(a[0, 0] > 0, lambda: a + 1, lambda: special.log_ndtr(b)),
    lambda a, b: jax.grad(lambda y: (jnp.sin(y) * b).sum())(a),
]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Some replications failed", "error:NumPy has no rule")
def test_the_back_ends_agree_on_random_functions(seed):
    def uniforms(key, *, spread: float = 1.0):
        return spread * jp.random.uniform(key, (2, 3, 4), minval=-1.0), {"b": 0.0}

    def composed(data):
        rng = np.random.default_rng(seed)
        values = list(data)
        for place in rng.permutation(len(PIECES))[:8]:
            values.append(PIECES[place](values[-1], values[rng.integers(len(values))]))
        return jp.Estimate(values[-1].sum(), values[-2].var(), ok=data[0, 0, 0] < 2)

    grid = {"spread": [1.0, 3.0]}
    numpy, xla = (jp.simulate(uniforms, [composed], grid, 40, seed, backend=name).draws() for name in ("numpy", "xla"))
    assert 0 < numpy["failed"].mean() < 1
    pd.testing.assert_frame_equal(numpy, xla, rtol=1e-9, atol=1e-12)


def design(key, *, n: int = 30, shift: float = 0.0):
    return shift + jp.random.normal(key, (n, 40)), {"m": shift}


def mean(values):
    return jp.Estimate(values.mean(), values.var() / values.size, ok=values[0, 0] < 1.5)


@pytest.mark.filterwarnings("ignore:Some replications failed")
def test_the_route_follows_the_work_and_a_study_may_grow_from_one_into_the_other(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPANEL_BACKEND", raising=False)
    grid = {"shift": [0, 1]}
    compilations = len(pipeline.compile_seconds)
    small = jp.simulate(design, [mean], grid, 300, out=tmp_path).draws()
    pd.testing.assert_frame_equal(small, jp.simulate(design, [mean], grid, 300, chunk_size=7).draws(), check_exact=True)
    assert len(pipeline.compile_seconds) == compilations
    # The limit counts, though the target is met at the first look.
    options = {"reps": 10**7, "target_mcse": 0.01}
    grown = jp.simulate(design, [mean], grid, out=tmp_path, **options).draws()
    assert len(pipeline.compile_seconds) == compilations + 1
    whole_run = jp.simulate(design, [mean], grid, **options).draws()
    assert grown["failed"].any()
    pd.testing.assert_frame_equal(grown, whole_run, rtol=1e-12)


@pytest.mark.long
def test_both_back_ends_draw_the_same_bits():
    def drawn(key):
        return [draw(key, (1155,)) for draw in (jp.random.normal, jp.random.exponential)], None

    def entries(data):
        return jp.Estimate(jnp.concatenate(data)[::23], names=range(101))

    numpy, xla = (jp.simulate(drawn, [entries], reps=40, backend=name).draws() for name in ("numpy", "xla"))
    pd.testing.assert_frame_equal(numpy, xla, check_exact=True)


def test_a_step_without_a_rule_goes_to_xla_and_is_named_if_numpy_was_asked_for():
    def rounded(values):
        return jp.Estimate(lax.reduce_precision(values[0, 0], 5, 10))

    with pytest.warns(jp.JaxpanelWarning, match=r"no rule for reduce_precision at test_backends.py, line \d+"):
        study = jp.simulate(design, [rounded], reps=2, backend="numpy")
    close(study.draws()["estimate"][1], np.float16(study.data(1)[0][0, 0]))
    with pytest.raises(jp.InputError, match="Unknown backend 'nunpy'. Did you mean 'numpy'"):
        jp.simulate(design, [mean], backend="nunpy")
    with pytest.raises(jp.InputError, match="Leave out scheduler"):
        jp.simulate(design, [mean], backend="numpy", scheduler="processes")


@jp.host
def drawn_in_python(rng, *, shift: float = 0.0):
    return shift + rng.normal(size=(30, 40)), {"m": shift}


@pytest.mark.slow
@pytest.mark.parametrize("source", [design, drawn_in_python])
@pytest.mark.filterwarnings("ignore:Some replications failed")
def test_the_jax_part_of_a_host_study_takes_either_back_end(source, monkeypatch):
    monkeypatch.delenv("JAXPANEL_BACKEND", raising=False)
    exports = []
    export = shipping.exported
    monkeypatch.setattr(shipping, "exported", lambda *given: exports.append(0) or export(*given))
    estimators = {"in JAX": mean, "in Python": jp.host(lambda values: jp.Estimate(np.median(values)))}
    by_default = jp.simulate(source, estimators, {"shift": [0, 1]}, 20, workers=1).draws()
    assert not exports
    compiled = jp.simulate(source, estimators, {"shift": [0, 1]}, 20, workers=1, backend="xla").draws()
    assert exports
    pd.testing.assert_frame_equal(by_default, compiled, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*recomputed")
def test_a_folder_whose_ties_one_back_end_broke_resumes_under_the_other(tmp_path):
    def on_a_grid(values):
        grid = jnp.linspace(-2, 2, 201)
        return jp.Estimate(grid[jnp.argmin(abs(values[:24, 0] - grid[:, None]).sum(1))])

    estimators = {"ties": on_a_grid, "in Python": jp.host(lambda values: jp.Estimate(values.mean()))}
    run = partial(jp.simulate, design, estimators, workers=1)
    by_numpy = run(reps=30, out=tmp_path, backend="numpy").draws().query("estimator == 'ties'")["estimate"]
    by_xla = run(reps=30, backend="xla").draws().query("estimator == 'ties'")["estimate"]
    assert abs(by_numpy - by_xla).max() > 0.01
    assert run(reps=31, out=tmp_path, backend="xla").draws()["rep"].max() == 30


@pytest.mark.parametrize("module", [jp.random, jax.random])
def test_a_python_loop_of_draws_is_named_only_if_it_would_be_compiled(module):
    def burnt_in(key):
        level = 0.0
        for t in range(20):
            level = level / 2 + module.uniform(module.fold_in(key, t), (2, 2))
        return level, {"m": 1.0}

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jp.simulate(burnt_in, [lambda level: jp.Estimate(level.mean())], reps=2, backend="numpy")
        with pytest.raises(jp.JaxpanelWarning, match=r"loop draws again and again at test_backends.py, line \d+"):
            jp.simulate(burnt_in, [lambda level: jp.Estimate(level.mean())], reps=2, backend="xla")


@pytest.mark.filterwarnings("ignore:A few of")
def test_a_small_fit_compiles_nothing_unless_asked_to(monkeypatch):
    monkeypatch.delenv("JAXPANEL_BACKEND", raising=False)
    programs = []
    compile_now = jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *given: programs.append(0) or compile_now(*given))
    frame = jp.example("grunfeld").query("year < 1951")

    def fit(**options):
        return jp.fit("inv ~ value + capital", frame, unit="firm", time="year", **options).tidy()

    by_default = fit()
    assert not programs
    pd.testing.assert_frame_equal(by_default, fit(backend="xla"), rtol=1e-9)
    assert programs


@pytest.mark.slow
@pytest.mark.parametrize("design, estimators, cell", [*agreement.STUDIES, agreement.GMM])
@pytest.mark.filterwarnings("error:NumPy has no rule")
def test_every_estimator_agrees_between_the_back_ends(design, estimators, cell, x64):
    data = jax.tree.map(lambda leaf: leaf[0], agreement.drawn(design, cell, jax.devices("cpu")[0]))
    for estimator in resolve_estimators(estimators, {}):
        kernel = Kernel(partial(agreement.figures_of, estimator), data)
        found = []
        for backend in ("xla", "numpy"):
            with using(backend):
                found.append([np.asarray(part)[None] for part in kernel(data)])
        compared = agreement.compared(estimator.label, *found)
        assert compared.same_flags and compared.gap < agreement.TOLERANCE, compared
