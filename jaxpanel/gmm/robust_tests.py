"""Tests of the parameters' values that hold their size however weak the identification."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import invert, quadratic
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.xla import in_full_precision
from jaxpanel.core.array_types import AnyArray
from jaxpanel.core.diagnostics import degrees_of_freedom
from jaxpanel.core.precision import in_float64
from jaxpanel.core.results import Test
from jaxpanel.errors import InputError, check_count
from jaxpanel.gmm.objectives import independent_slopes
from jaxpanel.gmm.parameters import Bounds, ParameterSpec, Point, Starts, read_parameters
from jaxpanel.gmm.problem import InstrumentArrays, MomentFunction, RowProblem, read_problem
from jaxpanel.gmm.solver import NO_DERIVATIVE, NOT_CONVERGED
from jaxpanel.gmm.steps import find
from jaxpanel.inference.moments import MomentWeight, moment_covariance
from jaxpanel.inference.p_values import chi2_p_value

NOT_FINITE = "The moments are not finite at the values under test. Check the data, and those values."
NO_VARIANCE = "Too few of the moments vary, or move with the parameters, at the values under test. Add moments."


class NullOptions(TypedDict, total=False):
    """The arguments of `solve` that a test takes too."""

    instruments: InstrumentArrays | None
    weight: MomentWeight | None
    clusters: AnyArray | None
    lags: int | None
    periods: AnyArray | None
    center: bool
    names: Sequence[str] | None
    bounds: Bounds | None
    starts: Starts
    max_iterations: int


class Restricted(NamedTuple):
    """A problem at the null hypothesis.

    Attributes:
        problem: The problem without the restriction.
        point: The values under test, with the free parameters at their best values.
        meat: The moments' covariance there.
        free: How many parameters are free.
        converged: Whether the search for those converged.
        padded: Whether some moments have no variance there, and are made to hold exactly.
        no_derivative: Whether the moments are finite there, and a derivative that is needed is not.
    """

    problem: RowProblem
    point: Array
    meat: Array
    free: int
    converged: Array | bool
    padded: Array | bool = False
    no_derivative: Array | bool = False


def restricted(problem: RowProblem, tested: Array, free: int, most_iterations: int) -> Restricted:
    """Hold the `tested` parameters, (k,) flags, at the first start, and estimate the `free` others by CUE."""
    theta = problem.starts[0]
    if not free:
        return Restricted(problem, theta, problem.meat(theta), free=0, converged=True)
    low, high = problem.bounds or (-jnp.inf, jnp.inf)
    held = replace(problem, bounds=(jnp.where(tested, theta, low), jnp.where(tested, theta, high)))
    result = find(held, "cue", most_iterations)
    solution = result.solution
    return Restricted(
        problem,
        solution.point,
        solution.meat,
        free,
        converged=result.converged,
        padded=result.excess.any(),
        no_derivative=result.no_derivative,
    )


def s_test(null: Restricted) -> Test:
    """Return the test by S = g' inv(V) g."""
    weight = invert(null.meat)
    statistic = quadratic(null.problem.sums(null.point), weight.matrix)
    return _test("Anderson-Rubin test", null, statistic, weight.rank - null.free, weight.rank <= null.free)


def k_test(null: Restricted) -> Test:
    """Return the test by K = s' inv(D' inv(V) D) s, where s = D' inv(V) g and D' is `independent_slopes`."""
    weight = invert(null.meat).matrix
    weighted_moment = weight @ null.problem.sums(null.point)
    slopes = independent_slopes(null.problem, null.point, weighted_moment)
    information = invert(sandwich(slopes, weight))
    has_slopes = jnp.isfinite(slopes).all()
    statistic = jnp.where(has_slopes, quadratic(slopes @ weighted_moment, information.matrix), jnp.nan)
    null = null._replace(no_derivative=null.no_derivative | (jnp.isfinite(null.meat).all() & ~has_slopes))
    return _test("Kleibergen's test", null, statistic, len(slopes) - null.free, information.singular)


TESTS = {"anderson-rubin": s_test, "kleibergen": k_test}


def _test(label: str, null: Restricted, statistic: Array, df: Any, singular: Array) -> Test:
    faults = {
        NO_DERIVATIVE: jnp.asarray(null.no_derivative),
        NOT_FINITE: ~jnp.isfinite(statistic + null.meat.sum()),
        NO_VARIANCE: singular,
    }
    if null.free:
        faults[NOT_CONVERGED] = jnp.logical_not(null.converged)
    p_value = chi2_p_value(statistic, df, len(null.meat))
    return Test(statistic, p_value, label=label, stats={"df": degrees_of_freedom(df)}, faults=faults)


@in_float64
@in_full_precision
def anderson_rubin(
    moments: MomentFunction, data: Any, theta: Point, *, free: ParameterSpec = (), **options: Unpack[NullOptions]
) -> Test:
    """Test that the parameters are `theta`, by Stock and Wright's (2000) S = g' inv(V) g there.

    It is chi-squared on the number of moments, less that of the `free` parameters. It also rejects if the moments are
    wrong.

    Args:
        moments: As in `solve`.
        data: Whatever it takes.
        theta: The values under the null, as an array or a dict.
        free: Names or positions of parameters that the null leaves open. They are estimated by CUE, from their values
            in `theta`, and should be well identified.
        **options: Those of `solve`: instruments, weight, clusters, lags, periods, center and names; and for the free
            parameters bounds, starts and max_iterations.
    """
    return s_test(_read_null(moments, data, theta, free, **options))


@in_float64
@in_full_precision
def kleibergen(
    moments: MomentFunction, data: Any, theta: Point, *, free: ParameterSpec = (), **options: Unpack[NullOptions]
) -> Test:
    """Kleibergen's (2005) K: the part of Anderson and Rubin's statistic that lies along the Jacobian.

    It is chi-squared on the number of parameters under test, and so has more power when there are many moments. It has
    none where the continuously updated objective is flat, as at its maxima. The arguments are `anderson_rubin`'s.
    """
    return k_test(_read_null(moments, data, theta, free, **options))


def _read_null(
    moments: MomentFunction,
    data: Any,
    theta: Any,
    free: Any,
    *,
    instruments: Any = None,
    weight: str | None = None,
    clusters: Any = None,
    lags: int | None = None,
    periods: Any = None,
    center: bool = False,
    names: Sequence[str] | None = None,
    **searching: Any,
) -> Restricted:
    for option in searching.keys() - {"bounds", "starts", "max_iterations"}:
        raise InputError(f"The test has no option {option!r}. It takes those that its documentation lists.")
    parameters = read_parameters(theta, names, searching.get("bounds"), searching.get("starts", 1))
    most_iterations = searching.get("max_iterations", 200)
    check_count("max_iterations", most_iterations)
    tested = ~parameters.flags_of(free, "free")
    if not tested.any():
        raise InputError("Every parameter is free, so nothing is tested. Leave at least one out of free.")
    if tested.all() and (searching or len(parameters.starts) > 1):
        raise InputError(
            "Bounds, starts and max_iterations serve free parameters. Name those by free=, or leave these out."
        )
    problem = read_problem(
        moments,
        data,
        parameters,
        instruments,
        lambda n: moment_covariance(n, weight, clusters, lags, periods, center),
        labels=(clusters, periods),
    )
    return restricted(problem, jnp.asarray(tested), int(np.sum(~tested)), most_iterations)
