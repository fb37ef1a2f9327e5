import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel.core.algebra import linalg, order, sums
from jaxpanel.core.sharing import shared, sharing
from jaxpanel.inference.p_values import chi2_p_value
from jaxpanel.runtime.backends.xla.traits import traits_of
from tests.helpers import close, dynamic_arrays, random_mask


def test_a_panel_gives_its_arrays_back(x64):
    y, x = dynamic_arrays(4, 6, 2)
    z = x[:, 0]
    panel = jp.Panel.from_arrays(y, x, names=["a", "b"], invariant={"z": z[:, 0]}, instruments=z, extras={"w": 1.0})
    for ours, given in ((panel.y, y), (panel.x, x), (panel.invariant, z[:, :1]), (panel.instruments[:, 3], z)):
        np.testing.assert_array_equal(ours, given)
    assert (panel.mask, panel.names, panel.invariant_names, panel.extras) == (None, ("a", "b"), ("z",), {"w": 1.0})
    assert jax.vmap(jp.Panel.from_arrays)(np.stack([y, y]), np.stack([x, x])).x.shape == (2, 4, 6, 2)


def test_lags_use_up_periods_and_respect_the_mask(x64):
    (y, x), mask = dynamic_arrays(5, 7, 1), random_mask(5, 7)
    panel = jp.Panel.from_arrays(np.where(mask, y, np.nan), x[:, :, 0], mask=mask, y_lags=2)
    usable = mask[:, 2:] & mask[:, 1:-1] & mask[:, :-2]
    assert panel.names == ("lag(y)", "lag(y, 2)", "x")
    np.testing.assert_array_equal(panel.mask, usable)
    np.testing.assert_array_equal(panel.x[:, :, 1], y[:, :-2] * usable)


def test_instruments_that_could_be_read_two_ways_get_a_warning(x64):
    with pytest.warns(jp.JaxpanelWarning, match="read as 3 instruments that do not vary"):
        jp.Panel.from_arrays(np.ones((5, 3)), instruments=np.ones((5, 3)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones(5)}, r"y must have shape \(n, T\)"),
        ({"x": np.ones((3, 5, 1))}, "units first"),
        ({"names": ["a", "b"]}, "2 entries, but x has 1"),
        ({"mask": np.ones(5)}, "mask must have"),
        ({"invariant": np.ones((3, 1))}, "one row per unit"),
        ({"y_lags": 3}, "uses up all 3 periods"),
        ({"invariant": {"x": np.ones(5)}}, "name of its own"),
    ],
)
def test_wrong_shapes_name_the_cure(x64, arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Panel.from_arrays(**{"y": np.ones((5, 3)), "x": np.ones((5, 3, 1)), **arguments})


@pytest.mark.parametrize("k", [1, 2, 3, 6])
def test_batched_algebra_matches_numpy(x64, k):
    square = np.random.default_rng(k).normal(size=(7, k, k))
    square[0, 0, 0] *= k == 1  # needs a row exchange
    definite = square @ square.transpose(0, 2, 1) + np.eye(k)

    def batch_first(function, matrices):
        return np.moveaxis(jax.jit(function)(np.moveaxis(matrices, 0, -1)), -1, 0)

    close(batch_first(lambda a: linalg.invert(a).matrix, definite), np.linalg.inv(definite))
    close(batch_first(lambda a: linalg.whitener(a).matrix, definite), np.linalg.inv(np.linalg.cholesky(definite)))
    close(batch_first(lambda a: linalg.invert_general(a).matrix, square), np.linalg.inv(square))
    close(batch_first(linalg.determinant, square), np.linalg.det(square))
    if k > 1:
        close(batch_first(linalg.adjugate, square), np.linalg.inv(square) * np.linalg.det(square)[:, None, None])


def test_a_singular_matrix_gets_a_generalised_inverse(x64):
    x = np.random.default_rng(0).normal(size=(20, 3)) * [1e9, 1, 1e-9]
    x = np.column_stack([x[:, :2], x[:, 0] / 1e9 - x[:, 1], x[:, 2]])
    inverse = linalg.invert(x.T @ x)
    assert list(inverse.pivots > 0) == [True, True, False, True]
    close(x @ inverse.matrix @ x.T @ x, x, 1e-7, 0)
    assert linalg.invert_general(x.T @ x).singular


@pytest.mark.parametrize(
    "values", [np.random.default_rng(0).normal(size=102), np.repeat([-1.0, 0.0, 2.5], [30, 60, 12])]
)
def test_quantiles_without_sorting(x64, values):
    where = np.arange(102) % 7 > 0
    close(order.quantiles(values, where, (0, 0.25, 0.75, 1)), np.quantile(values[where], [0, 0.25, 0.75, 1]))


@pytest.mark.parametrize("df", [1, 2, 5, 8, 150, np.int64(3)])
def test_chi_squared_tail(x64, df):
    points = np.array([0, 0.3, 4.0, 60.0, 170.0])
    close(chi2_p_value(points, df), stats.chi2.sf(points, df), 1e-9, 0)


def test_sharing_remembers_only_at_its_own_level_of_tracing():
    calls = []

    @shared
    def doubled(x):
        calls.append(1)
        return 2 * x

    def use(x):
        with sharing():
            inner = jax.lax.map(lambda _: doubled(x), np.arange(2))
            return inner.sum() + doubled(x) + doubled(x)

    assert (jax.jit(use)(1.0), len(calls)) == (8.0, 2)


@pytest.mark.parametrize("k", [12, 40])
def test_large_matrices_leave_out_the_columns_that_sweeps_do(k, x64):
    rng = np.random.default_rng(k)
    x, known = rng.normal(size=(4, 60, k)), rng.normal(size=(k, 2))
    x[1, :, 1], x[2, :, 3], x[3, :, -2:] = 0, x[2, :, 0] - x[2, :, 2], 3 * x[3, :, :2]

    def by_sweeps(matrix):
        swept, pivots = linalg.sweep(matrix, 0, k, linalg.collinearity_floor(matrix))
        return -swept @ known, (pivots > 0).sum()

    def solved(matrix):
        found = linalg.solver(matrix)
        return found.solve(known), found.rank

    def inverted(matrix):
        found = linalg.invert(matrix)
        return found.matrix @ known, found.rank

    def with_gradient(function):
        def loss(x):
            solution, rank = function(x.T @ x)
            return jnp.log1p(solution**2).sum(), (solution, rank)

        return jax.vmap(jax.grad(loss, has_aux=True))

    wanted = jax.jit(with_gradient(by_sweeps))(x)
    assert list(wanted[1][1]) == [k, k - 1, k - 1, k - 2]
    for function in map(with_gradient, (solved, inverted)):
        traits = traits_of(jax.make_jaxpr(function)(x).jaxpr)
        assert traits.lapack == (k == 40) and not traits.batched_lapack
        for found, expected in zip(*map(jax.tree.leaves, (jax.jit(function)(x), wanted)), strict=True):
            close(found, expected, 1e-6, 1e-8)


def test_a_large_general_matrix_and_its_gradient(x64):
    def loss(invert):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda matrix: jnp.sin(invert(matrix)).sum())))

    square = np.random.default_rng(0).normal(size=(2, 30, 30))
    ours = loss(lambda matrix: linalg.invert_general(matrix).matrix)(square)
    close(ours[1], jax.lax.map(jax.grad(lambda matrix: jnp.sin(jnp.linalg.inv(matrix)).sum()), square), 1e-7, 1e-9)
    square[0, :, 4] = square[0, :, 7]
    assert linalg.invert_general(jnp.asarray(square[0])).singular


@pytest.mark.parametrize(("p", "q", "n"), [(4, 4, 9), (5, 7, 9), (6, 6, 2**14 + 1), (3, 20, 9), (101, 101, 9)])
def test_every_route_to_a_gram_matrix_gives_numpys(x64, p, q, n):
    a, b = np.split(np.random.default_rng(0).normal(size=(p + q, n)), [p])
    np.testing.assert_allclose(jax.jit(sums.gram)(a, b), a @ b.T, atol=1e-10)
    np.testing.assert_allclose(jax.jit(sums.gram)(a), a @ a.T, atol=1e-10)
