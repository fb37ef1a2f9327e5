"""`over_units` means what `vmap` means."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as scipy_linalg
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import jaxpanel as jp
from jaxpanel.runtime.backends.xla.short_sums import unroll_short_sums
from jaxpanel.runtime.backends.xla.storing import with_storage
from jaxpanel.runtime.backends.xla.traits import traits_of

pytestmark = pytest.mark.usefixtures("x64")
linalg = jnp.linalg


def same(ours, theirs, tolerance=1e-9):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        scale = np.abs(np.nan_to_num(np.asarray(b, complex), posinf=0, neginf=0)).max(initial=1)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance * scale)


def agree(function, *arrays, tolerance=1e-9, **axes):
    ours, theirs = (jax.jit(mapper(function, **axes))(*arrays) for mapper in (jp.over_units, jax.vmap))
    same(ours, theirs, tolerance)


def uses_lapack(function, *arrays):
    return traits_of(jax.make_jaxpr(jp.over_units(function))(*arrays).jaxpr).lapack


def normals(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def definite(a):
    return a @ a.T + jnp.eye(len(a))


# Each takes two (k, k) matrices to a third. The matrices that are solved are unsymmetric and indefinite.
STEPS = [
    lambda a, b: a @ b,
    lambda a, b: a.T @ a - b,
    lambda a, b: linalg.solve(a, b),
    lambda a, b: linalg.solve(a + a.T, b[0]) * b,
    lambda a, b: linalg.inv(a) + b[::-1],
    lambda a, b: linalg.det(a) * b + linalg.solve(a, b),
    lambda a, b: linalg.slogdet(a)[1] + linalg.slogdet(a)[0] * b,
    lambda a, b: linalg.cholesky(definite(a)) + b,
    lambda a, b: linalg.lstsq(jnp.vstack([a, b]), jnp.vstack([b * b, a]))[0],
    lambda a, b: scipy_linalg.cho_solve(scipy_linalg.cho_factor(definite(a)), b),
    lambda a, b: scipy_linalg.solve(definite(a), b, assume_a="pos"),
    lambda a, b: jnp.where(a > b.mean(0), a, jax.nn.softplus(b)) - a.sum(),
    lambda a, b: jnp.outer(jnp.diag(a), b[:, -1]) + jnp.trace(b) * jnp.diag(a[0]) + a,
    lambda a, b: jnp.einsum("ij,ij,jk->ik", a, b, a) + b,
    lambda a, b: jnp.einsum("sij,sjk->ik", jnp.stack([a, b]), jnp.stack([b, a.T])),
    lambda a, b: jnp.sort(a, axis=0) + jnp.cumsum(b, 1) + a.ravel()[jnp.argmax(b)],
    lambda a, b: jax.lax.scan(lambda last, row: (jnp.tanh(a @ last) + row,) * 2, b[0], b)[1],
    lambda a, b: jax.lax.cond(a[0, 0] > 0, lambda: a * b, lambda: a.at[0].add(b[-1])),
    lambda a, b: jax.grad(lambda a: linalg.solve(definite(a), b).sum())(a) + b,
    lambda a, b: jax.lax.fori_loop(0, len(a), lambda p, c: jnp.sin(c - a[:, p, None] * c[p]), b),
    lambda a, b: jax.lax.platform_dependent(a, b, cpu=linalg.solve, default=jnp.add),
    lambda a, b: jax.lax.switch(1, [jnp.add, jnp.matmul], a, b),
    lambda a, b: linalg.eigvalsh(definite(a)) + b,
]


@pytest.mark.parametrize("seed", [pytest.param(j, marks=[pytest.mark.slow] * (j % 8 != 2)) for j in range(len(STEPS))])
def test_random_functions_and_their_gradients_are_vmaps(seed):
    rng = np.random.default_rng(seed)
    k, steps = int(rng.integers(1, 6)), rng.permutation([seed, *rng.integers(len(STEPS), size=2)])
    axes = [(0, 0), (0, None), (None, 0), (2, 1)][rng.integers(4)]
    arrays = [rng.standard_normal((k, k) if axis is None else np.insert([k, k], axis, 7)) for axis in axes]

    def function(a, b):
        for step in steps:
            a, b = b, jnp.arcsinh(STEPS[step](a, b))
        return b

    def with_gradients(mapper):
        value, backward = jax.vjp(mapper(function, axes), *arrays)
        return value, backward(jnp.cos(value))

    same(*(jax.jit(with_gradients, static_argnums=0)(mapper) for mapper in (jp.over_units, jax.vmap)), 1e-7)


@pytest.mark.parametrize("step", STEPS[:11])
def test_the_linear_algebra_needs_no_lapack(step):
    assert not uses_lapack(step, normals(3, 4, 4), normals(3, 4, 4))
    assert uses_lapack(lambda a, b: linalg.eigh(step(a, b)), normals(3, 4, 4), normals(3, 4, 4))


def test_it_pivots():
    exchange = np.eye(4)[[2, 0, 3, 1]]
    matrices = np.stack([exchange, exchange + 1e-18 * np.eye(4), np.diag([1.0, -1, 2, -3]), normals(4, 4)])
    agree(lambda a, b: (linalg.solve(a, b), linalg.det(a), linalg.slogdet(a), linalg.inv(a)), matrices, normals(4, 4))
    agree(lambda a: (linalg.det(a), linalg.slogdet(a)), matrices)


def test_a_singular_unit_fails_alone_and_visibly():
    matrices = np.stack([np.zeros((4, 4)), np.ones((4, 4)), -np.eye(4), 2 * np.eye(4)])
    agree(lambda a: (linalg.det(a), linalg.slogdet(a), linalg.cholesky(a)), matrices)
    solved, size = jp.over_units(lambda a: (linalg.solve(a, jnp.arange(4.0)), linalg.det(a)))(matrices)
    assert np.isfinite(solved).all(1).tolist() == [False, False, True, True]
    same(size, linalg.det(matrices))


@pytest.mark.parametrize("rcond", [None, 1e-4])
def test_least_squares_gives_the_shortest_solution_of_a_collinear_unit(rcond):
    x = normals(5, 8, 3)
    x[0, :, 2], x[1, :, 0], x[2], x[3, :, 1] = x[0, :, 0] - x[0, :, 1], 0, 0, 1e-5 * x[3, :, 1]
    agree(lambda x, y: linalg.lstsq(x, y, rcond), x, normals(5, 8))
    assert not uses_lapack(lambda x, y: linalg.lstsq(x, y, rcond), x, normals(5, 8))


def test_least_squares_has_the_right_derivative_where_it_drops_a_direction():
    x, y = normals(3, 4, 2), normals(3, 4, seed=1)
    x[0, :, 1] *= 0.02
    x[1, :, 1] = 0.3 * x[1, :, 0]

    def figures(x, y):
        solved, squares, rank, singular_values = linalg.lstsq(x, y, rcond=0.1)
        return jnp.sin(solved).sum() + squares[0] + rank * singular_values[0]

    def gradients(mapper):
        return jax.jit(jax.grad(lambda x, y: mapper(figures)(x, y).sum(), (0, 1)))(x, y)

    ours = gradients(jp.over_units)
    same(*([slopes[1:] for slopes in found] for found in (ours, gradients(jax.vmap))))
    # In the first unit the direction is not quite flat, which JAX 0.12's own derivative overlooks.
    step = 1e-6 * normals(4, 2, seed=2)
    rise = figures(x[0] + step, y[0]) - figures(x[0] - step, y[0])
    assert float(2 * (ours[0][0] * step).sum()) == pytest.approx(float(rise), rel=1e-6, abs=0)


def test_the_derivative_of_a_singular_determinant_is_the_cofactor():
    matrices = normals(4, 3, 3)
    matrices[0, :, 0] = 0
    matrices[1, :, 1] = 2 * matrices[1, :, 0]
    matrices[2] = 1
    cofactors = np.cross(np.roll(matrices, -1, 1), np.roll(matrices, -2, 1))
    same(jax.jit(jax.grad(lambda a: jp.over_units(linalg.det)(a).sum()))(matrices), cofactors)


def test_a_singular_unit_that_is_masked_adds_nothing_to_a_gradient():
    def masked(a):
        return jnp.where(linalg.det(a) != 0, linalg.solve(a, jnp.ones(2)), 0)

    matrices = np.stack([np.ones((2, 2)), np.eye(2)])
    gradient = jax.jit(jax.grad(lambda a: jp.over_units(masked)(a).sum()))(matrices)
    same(gradient, np.stack([np.zeros((2, 2)), -np.ones((2, 2))]))


def test_least_squares_at_any_scale_and_on_values_that_are_not_finite():
    x, y = normals(5, 4, 2).astype("float32"), normals(5, 4).astype("float32")
    x[0, 1, 1], x[1, 0, 0] = np.nan, np.inf
    scales = np.array([1, 1, 1, 1e20, 1e-24], "float32")[:, None]
    found = jax.jit(jp.over_units(lambda x, y: linalg.lstsq(x, y)[0]))(x * scales[..., None], y * scales)
    assert np.isnan(found[:2]).all()
    np.testing.assert_allclose(found[2:], [np.linalg.lstsq(*unit)[0] for unit in zip(x[2:], y[2:], strict=True)], 1e-4)


@pytest.mark.parametrize("left_side", [False, True])
@pytest.mark.parametrize("transpose_a", [False, True])
def test_triangular_systems(left_side, transpose_a):
    def solve(a, b):
        options = {"left_side": left_side, "transpose_a": transpose_a}
        return [jax.lax.linalg.triangular_solve(a, b, lower=low, unit_diagonal=low, **options) for low in (False, True)]

    agree(solve, normals(4, 3, 3), normals(4, 3, 3, seed=1))


def test_a_function_of_ones_own_is_not_taken_for_jaxs_by_its_name():
    @jax.jit
    def solve(a, b):
        return a @ b

    agree(solve, normals(4, 3, 3), normals(4, 3))


def test_each_unit_leaves_a_loop_when_it_is_done():
    def newton(a, b):
        def step(state):
            return state[0] + 1, state[1] - linalg.solve(definite(a) + 3 * jnp.diag(state[1] ** 2), gap(state[1]))

        def gap(x):
            return definite(a) @ x + x**3 - b

        return jax.lax.while_loop(lambda state: jnp.abs(gap(state[1])).max() > 1e-3, step, (0, b))

    arrays = normals(6, 3, 3), 10 ** normals(6, 3)
    agree(newton, *arrays)
    agree(jax.vmap(newton, (None, 0)), arrays[0], 10 ** normals(6, 3, 3))
    assert len(set(np.asarray(jp.over_units(newton)(*arrays)[0]))) > 1 and not uses_lapack(newton, *arrays)


def test_steps_that_differ_in_a_late_digit_are_not_merged():
    agree(lambda x: (x * np.array(1 + 1e-10) - x * np.array(1.0)) * 1e10, normals(3, 2), tolerance=1e-4)


def test_custom_derivatives_are_kept():
    @jax.custom_vjp
    def doubled_backward(value):
        return value

    doubled_backward.defvjp(lambda value: (value, None), lambda _, cotangent: (2 * cotangent,))
    gradient = jax.grad(lambda x: jp.over_units(lambda row: doubled_backward(row).sum())(x).sum())(normals(3, 2))
    assert (gradient == 2).all()


def test_arguments_and_results_are_read_as_vmap_reads_them():
    def function(pair, label, *, scale):
        assert label == "text"
        return {"sum": pair["a"] @ pair["b"] * scale, "same": pair["b"].sum(), "one": 1.0, "nothing": None}

    pair, scale = {"a": normals(3, 5, 2), "b": normals(2)}, np.arange(5)
    for out_axes in (0, -1, {"sum": 1, "same": None, "one": 0, "nothing": None}):
        axes = ({"a": 1, "b": None}, None), out_axes
        same(*(mapper(function, *axes)(pair, "text", scale=scale) for mapper in (jp.over_units, jax.vmap)))
    agree(lambda row: row - jax.lax.pmean(row, "i"), normals(4, 2), axis_name="i")
    agree(lambda: jnp.ones(2), axis_size=3)
    agree(lambda key: jp.random.normal(key, (3,)) + jax.random.uniform(key), jax.random.split(jax.random.key(0), 4))
    with pytest.raises(ValueError, match="inconsistent sizes"):
        jp.over_units(jnp.add)(np.ones(2), np.ones(3))


def test_other_types_and_sizes():
    square = normals(3, 4, 4)
    agree(lambda a: (a @ a, a.sum(0), linalg.det(a)), (3 * square).astype(int))
    agree(lambda a: (a @ a, linalg.inv(a)), square + 1j)
    agree(lambda a: (a @ a, linalg.inv(definite(a))), square.astype("float32"), tolerance=1e-4)
    agree(lambda x: linalg.solve(x.T @ x, x[0]), normals(2, 300, 14))
    agree(lambda x: (x.T @ x, x @ x.T, x.sum(0), linalg.lstsq(x.T, x[0])), normals(2, 20, 2))
    agree(lambda x: (x.T @ x, x @ x.T, x.sum(0)), normals(2, 0, 2))
    agree(lambda x: linalg.inv(x.T @ x), normals(0, 3, 2))


def test_weak_types_are_vmaps():
    def function(a):
        weak = jnp.where(a > 0, 1.0, 2.0)
        return jnp.trace(weak), linalg.det(weak), linalg.lstsq(weak, weak[0]), weak @ weak, weak.sum(0)

    ours, theirs = (jax.make_jaxpr(mapper(function))(normals(3, 2, 2)) for mapper in (jp.over_units, jax.vmap))
    assert ours.out_avals == theirs.out_avals


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "int64", "bfloat16", "float16", "float32", "complex64"])
def test_the_rewrites_of_a_program_keep_its_types_and_values(dtype):
    def function(a):
        reread = (a * a + a) * a + a
        return a @ a[0], a.sum(1, dtype=a.dtype), a[:, :0] @ a[0, :0], reread[:, None] * reread[:4]

    array = jnp.asarray(np.abs(3 * normals(256, 4)).astype(dtype))
    closed = jax.make_jaxpr(function)(array)
    rewritten = with_storage(unroll_short_sums(closed))
    if dtype in ("int32", "int64", "float32"):
        same(jax.jit(jaxpr_as_fun(rewritten))(array), list(jax.jit(function)(array)), 1e-5)
    else:
        assert str(rewritten) == str(closed)


def test_it_nests_in_vmap_and_in_itself_and_lowers_for_a_gpu():
    matrices, outer = normals(2, 5, 3, 3), jp.over_units(jp.over_units(linalg.inv))
    same(jax.jit(jax.vmap(jp.over_units(linalg.inv)))(matrices), linalg.inv(matrices))
    same(jax.jit(outer)(matrices), linalg.inv(matrices))
    assert "cusolver" not in jax.jit(outer).trace(matrices).lower(lowering_platforms=("cuda",)).as_text()


def textbook(mapper):
    def one_unit(y, x):
        x = x - x.mean(0)
        return linalg.solve(x.T @ x, x.T @ y)

    def estimate(panel):
        slopes = mapper(one_unit)(panel.y, panel.x)
        return jp.Estimate(slopes.mean(0), jnp.cov(slopes.T) / panel.n)

    return estimate


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_a_study_points_from_vmap_to_it_once():
    grid = {"n": [30, 40], "T": 5, "regressors": 2}
    ours = jp.simulate("pesaran-yang", {"own": textbook(jp.over_units), "mg": "mg"}, grid, 4).draws()
    with pytest.warns(jp.JaxpanelWarning, match="over_units") as said:
        slow = jp.simulate("pesaran-yang", {"own": textbook(jax.vmap)}, grid, 4, workers=1).draws()
    assert len(said) == 1
    for other in (slow, ours[ours["estimator"] == "mg"]):
        np.testing.assert_allclose(ours[ours["estimator"] == "own"][["estimate", "se"]], other[["estimate", "se"]])
