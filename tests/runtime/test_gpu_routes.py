"""What a GPU would run: lowered for CUDA, and its routes taken on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from benchmarks.agreement import STUDIES, TOLERANCE, agreements, gpu_routes
from jaxpanel.core.algebra import linalg, order, sums, xla
from jaxpanel.designs import DESIGNS
from jaxpanel.designs.common import autoregress
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.montecarlo.plan import grid
from jaxpanel.montecarlo.plan.cells import new_cell
from jaxpanel.montecarlo.programs import xla_program as program
from jaxpanel.montecarlo.programs.experiment import Traces, new_experiment
from jaxpanel.runtime import specs
from jaxpanel.runtime.backends.sizing import Hardware, choose_shape
from tests.helpers import close

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.usefixtures("compiled")]


def lowered_for_cuda(design, estimators, cell, dtype="float64"):
    settings = grid.expand(DESIGNS[design], [cell])
    experiment = new_experiment(DESIGNS[design], settings.traced, 0, "fast", dtype)
    replication = Traces(experiment).of(new_cell(settings.cells[0], specs.resolve_estimators(estimators, {})))
    card = Hardware("cuda", 16 * 10**9, True)
    return (
        program.Program(replication, choose_shape(replication.data_size, 1, replication.traits, card, 64), card)
        .lower("cuda")
        .as_text()
    )


def test_the_gpu_studies_cover_every_design_and_estimator():
    assert {design for design, _, _ in STUDIES} == set(DESIGNS)
    assert {spec.partition(":")[0] for _, estimators, _ in STUDIES for spec in estimators} == set(REGISTRY)


@pytest.mark.parametrize(("design", "estimators", "cell"), STUDIES)
@pytest.mark.slow
def test_lowers_for_cuda_without_calling_back_to_the_host(design, estimators, cell):
    text = lowered_for_cuda(design, estimators, cell)
    assert "tensor<64x" in text
    assert not re.search("callback|outfeed|infeed|stablehlo.send|lapack|optimization_barrier|inlineable", text)


def test_the_check_for_callbacks_can_fail():
    def calls_back(panel):
        return jp.Estimate(jax.pure_callback(np.sin, jax.ShapeDtypeStruct((1,), float), panel.y[0, :1]))

    # Without a GPU, JAX refuses to lower a callback for one.
    with pytest.raises((ValueError, AssertionError)):
        assert "callback" not in lowered_for_cuda("pesaran-yang", [calls_back], {})


def test_float32_products_are_never_tf32():
    def mine(panel):
        x = panel.x.reshape(-1, 1)
        return jp.Estimate(x.T @ panel.y.ravel(), x.T @ x)

    text = lowered_for_cuda("pesaran-yang", [mine, "fe:time_effects=true"], {"T": 20}, "float32")
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


def test_short_loops_are_a_cpus_alone():
    def lowered(platform):
        def kernel(matrix, values):
            return linalg.invert(matrix), order.quantiles(values, values > 0, (0.5,)), autoregress(0.5, matrix)

        return jax.jit(kernel).trace(np.eye(6), np.ones(50)).lower(lowering_platforms=(platform,)).as_text()

    assert lowered("cpu").count("stablehlo.while") == 3 and "stablehlo.sort" not in lowered("cpu")
    assert "stablehlo.while" not in lowered("cuda") and "stablehlo.sort" in lowered("cuda")


def both_routes(function, *arguments):
    """The leaves of the result in pairs: by a GPU's routes, and by a CPU's."""
    narrow = jax.jit(lambda *given: function(*given))(*arguments)
    with gpu_routes():
        wide = jax.jit(lambda *given: function(*given))(*arguments)
    return zip(jax.tree.leaves(wide), jax.tree.leaves(narrow), strict=True)


def products(k):
    """(3, k, k): of full rank, with a repeated and an empty column, and of too few rows."""
    x = np.random.default_rng(k).normal(size=(3, 40, k))
    x[1, :, 3], x[1, :, 1] = x[1, :, 0] - x[1, :, 2], 0
    x[2, k - 2 :] = 0
    return x.transpose(0, 2, 1) @ x


@pytest.mark.parametrize("k", [5, 12])
@pytest.mark.parametrize("function", [linalg.invert, linalg.whitener])
def test_factorisations_leave_out_the_same_columns_and_have_the_same_gradients(function, k):
    def with_gradient(matrix):
        def loss(matrix):
            found = function(matrix + matrix.T)
            return jnp.sum(jnp.sin(found.matrix)) + jnp.sum(jnp.log1p(found.pivots)), found

        return jax.grad(loss, has_aux=True)(matrix)

    pairs = list(both_routes(jax.vmap(with_gradient), products(k)))
    assert list((pairs[-1][0] > 0).sum(1)) == [k, k - 2, k - 2]
    for wide, narrow in [*pairs, *both_routes(function, products(k).T)]:
        close(wide, narrow, 1e-8, 1e-10)


@pytest.mark.parametrize("k", [4, 12])
def test_general_matrices_by_both_routes(k):
    def algebra(matrices):
        return linalg.invert_general(matrices), linalg.determinant(matrices)

    square = np.random.default_rng(k).normal(size=(k, k, 4))
    square[0, 0, 0] = 0
    for wide, narrow in both_routes(algebra, square):
        close(wide, narrow)
    square[:, 2, 1] = 0
    with gpu_routes():
        inverse, size = jax.jit(algebra)(square)
    assert list(inverse.singular) == [False, True, False, False] and size[1] == 0 and np.isfinite(inverse.matrix).all()


def test_a_large_matrix_is_inverted_inside_a_batched_choice(x64):
    def chosen(matrix, flag):
        return jax.lax.cond(
            flag, lambda: linalg.invert(matrix).matrix + linalg.invert_general(matrix).matrix, matrix.copy
        )

    matrices = np.array([2.0, 4.0])[:, None, None] * np.eye(30)
    close(jax.jit(jax.vmap(chosen))(matrices, np.array([True, False])), [np.eye(30), matrices[1]])


def test_quantiles_and_recurrences_by_both_routes():
    def kernel(values):
        first = values[0].round(1)
        return order.quantiles(first, first != 0, (0, 0.3, 1)), sums.running_sum(values), autoregress(0.9, values)

    for wide, narrow in both_routes(kernel, np.random.default_rng(0).normal(size=(37, 50))):
        close(wide, narrow)


def test_the_optimiser_by_both_routes():
    def solved(sample):
        def moments(theta, sample):
            return jnp.stack([sample - theta[0], sample**2 - theta[0] ** 2 - theta[1] ** 2, sample**3], 1)

        result = jp.gmm.solve(moments, sample, jnp.array([0.3, 0.5]), starts=3, bounds=([-2, 0.1], [2, 3]))
        return result.coef, result.ok

    (wide, narrow), flags = both_routes(solved, np.random.default_rng(0).normal(size=200))
    close(wide, narrow)
    assert all(flags)


def test_a_compiler_option_that_this_jax_lacks_is_skipped(monkeypatch, request):
    known = xla.compiler_options("cpu")
    monkeypatch.setitem(xla._CPU_OPTIONS, "xla_cpu_from_another_version", True)
    xla._known_cpu_options.cache_clear()
    request.addfinalizer(xla._known_cpu_options.cache_clear)
    assert xla.compiler_options("cpu") == known and "xla_disable_hlo_passes" in known
    assert not any("cpu" in name for name in xla.compiler_options("gpu"))


@pytest.mark.slow
def test_a_gpus_routes_give_every_estimator_the_cpus_figures():
    found = agreements(jax.devices("cpu")[0])
    assert [each for each in found if not (each.gap <= TOLERANCE and each.same_flags)] == []
    assert any(each.gap > 0 for each in found), "both sides took the same route"
