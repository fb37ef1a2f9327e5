"""A moment function on the rows that a fit uses, kept as it was traced, for the fit and what follows it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxpanel.core.algebra.linalg import whitener
from jaxpanel.core.results import Estimate
from jaxpanel.core.traces.retracing import afresh
from jaxpanel.core.traces.walking import equations
from jaxpanel.fitting.moments.near_collinearity import orthogonal_basis
from jaxpanel.gmm import solver
from jaxpanel.gmm.parameters import Parameters, read_parameters
from jaxpanel.gmm.problem import RowProblem, read_problem
from jaxpanel.gmm.steps import Method
from jaxpanel.inference.moments import moment_covariance
from jaxpanel.runtime.backends.kernel import Kernel, kernel_for
from jaxpanel.runtime.identity import by_value
from jaxpanel.runtime.tracing import explained


class MomentSample(NamedTuple):
    """The arrays of a GMM fit, on the rows that it uses.

    Attributes:
        values: What the moment function reads, by name.
        instruments: One matrix that all equations share, or one for each, or none.
        weights: Analytic weights, or None.
        labels: The `clusters` and `periods` of `gmm.solve`.
        basis: The `Basis` in which to search, if the parameters are nearly collinear.
    """

    values: dict[str, Any]
    instruments: list[Any]
    weights: Any
    labels: dict[str, Any]
    basis: Any = None


class Options(NamedTuple):
    """The other arguments of `gmm.solve`."""

    method: Method = "two_step"
    weight: str | None = None
    lags: int | None = None
    center: bool = False
    initial_weight: Any = None
    windmeijer: bool | None = None
    suspect: Any = None
    bounds: Any = None
    starts: Any = 1
    max_iterations: int = 200


class Structure(NamedTuple):
    """For the bootstrap: each row's unit and date, and the names of what it is clustered by."""

    unit: np.ndarray
    step: np.ndarray
    ways: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class MomentModel:
    """A traced moment function with its sample and options.

    Attributes:
        name: The function's, for messages.
        moments: Its trace, which takes the flat parameters and the leaves of the sample's values.
        call: A key under which programs made from that trace may be reused; None if they may not.
        holds_rows: Whether the function reads an array by row that is not in the sample.
        slopes: Those that the sample's basis was made from, if it has one.
    """

    name: str
    moments: Callable[..., list[Array]]
    call: Hashable | None
    parameters: Parameters
    sample: MomentSample
    options: Options
    structure: Structure
    holds_rows: bool
    slopes: np.ndarray | None = None

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds, each (k,), and infinite where a parameter has none."""
        bounds = self._read_parameters(self.parameters.starts[0]).bounds
        if bounds is None:
            unlimited = np.full(self.parameters.starts.shape[1], np.inf)
            return -unlimited, unlimited
        return np.asarray(bounds[0]), np.asarray(bounds[1])

    @property
    def bounded(self) -> np.ndarray:
        """Whether each parameter has a bound."""
        low, high = self.bounds
        return np.isfinite(low) | np.isfinite(high)

    def _read_parameters(self, point: Array) -> Parameters:
        start = dict(zip(self.parameters.shapes or {}, self.parameters.present(point), strict=True))
        return read_parameters(start, None, self.options.bounds, self.options.starts)._replace(shapes=None)

    def problem(self, point: Array, sample: MomentSample, counts: Array | None = None) -> RowProblem:
        """Return the problem, to be searched from `point`. `counts` says how often a bootstrap drew each row."""
        options = self.options
        basis = sample.basis
        parameters = self._read_parameters(point)
        if basis is not None:
            parameters = parameters._replace(starts=basis.coordinates(parameters.starts))
        factor = sample.weights
        if counts is not None:
            factor = counts if factor is None else counts * factor
        if factor is not None and sample.instruments:
            factor = jnp.sqrt(factor)  # half on each side, which weights the first step as it would 2SLS

        def weighted(rows: Array) -> Array:
            return rows if factor is None else (rows.T * factor).T

        def covariance(n: int) -> Any:
            clusters = sample.labels.get("clusters")
            periods = sample.labels.get("periods")
            as_fitted = moment_covariance(n, options.weight, clusters, options.lags, periods, options.center)
            return replace(as_fitted, counts=counts)

        def rows(coordinates: Array, values: Any) -> Array:
            theta = coordinates if basis is None else basis.parameters(coordinates)
            return weighted(self.moments(theta, *jax.tree.leaves(values))[0])

        matrices = [weighted(matrix) for matrix in sample.instruments]
        instruments: Any = None
        if len(matrices) == 1:
            instruments = matrices[0]
        elif matrices:
            instruments = matrices
        problem = read_problem(rows, sample.values, parameters, instruments, covariance, options.initial_weight)
        return replace(problem, basis=basis)

    def standardised_slopes(self, point: np.ndarray) -> np.ndarray:
        """Return the moments' slopes, (q, k), under the first step's weight and in units of their usual error."""

        def slopes(point: Array, sample: MomentSample) -> Array:
            problem = self.problem(point, sample)
            weight = problem.first_weight
            variance = jnp.abs(jnp.sum(weight * problem.meat(point))) / len(weight)
            root = whitener(weight).matrix @ weight
            return root @ problem.slopes(point).T / jnp.sqrt(jnp.where(variance > 0, variance, 1))

        sample = self.sample._replace(basis=None)
        return self.kernel("slopes", slopes, point, sample)(point, sample)

    def rebased(self, point: np.ndarray, slopes: np.ndarray, kept: np.ndarray) -> "MomentModel":
        """Return the same model, searched in coordinates around this point."""
        return replace(self, sample=self.sample._replace(basis=orthogonal_basis(point, slopes, kept)), slopes=slopes)

    def estimate(self, point: Array, sample: MomentSample) -> tuple[Estimate, Array]:
        """Return the estimate from a search that starts at `point`, and the function's values at that estimate."""
        options = self.options
        problem = self.problem(point, sample)
        estimate = solver.estimate(
            problem, self.parameters.names, options.method, options.windmeijer, options.suspect, options.max_iterations
        )
        return estimate, self.moments(estimate.coef, *jax.tree.leaves(sample.values))[0]

    def kernel(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Kernel:
        """Return the kernel of a function of this model. It is reused, by `purpose`, for the same moments."""
        key = None if self.call is None else (purpose, self.call)
        with explained(f"GMM on the moment function {self.name!r}", own=self.call is not None):
            return kernel_for(key, function, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so a pickled result comes back without its model."""
        return type(None), ()

    def __deepcopy__(self, memo: Mapping[int, Any]) -> "MomentModel":
        return self


def moment_model(
    name: str,
    moments: Callable[[Array, Any], Array],
    parameters: Parameters,
    sample: MomentSample,
    options: Options,
    structure: Structure,
) -> MomentModel:
    """Trace the moment function, and return its model."""
    point = parameters.starts[0]
    traced = Kernel(moments, point, sample.values)
    evaluate = jaxpr_as_fun(traced.closed)
    derivatives = _custom_derivatives(traced, evaluate, point, sample.values)
    options_key = by_value((tuple(options), parameters.shapes))
    call = None
    if options_key is not None and derivatives is not None:
        kernels = [traced, *derivatives]
        if all(kernel.reusable for kernel in kernels):
            call = (options_key, *(kernel.identity for kernel in kernels))
    n_rows = len(structure.unit)
    holds_rows = any(n_rows in np.shape(held) and np.ptp(held) > 0 for held in traced.closed.consts)
    return MomentModel(name, evaluate, call, parameters, sample, options, structure, holds_rows)


def _custom_derivatives(
    traced: Kernel, evaluate: Callable[..., list[Array]], point: Array, values: dict[str, Any]
) -> list[Kernel] | None:
    """Return the traces of the first two derivatives if the function has custom rules; None if they cannot be made.

    A rule for a derivative is in no trace until that derivative is taken, so an edit to one would go unseen.
    """
    primitives = {equation.primitive.name for equation in equations(traced.closed.jaxpr)}
    if "custom_vjp_call" in primitives:
        return None
    if "custom_jvp_call" not in primitives:
        return []
    slopes = jax.jacfwd(lambda theta, values: evaluate(theta, *jax.tree.leaves(values))[0])
    try:
        with afresh():
            return [Kernel(derivative, point, values) for derivative in (slopes, jax.jacfwd(slopes))]
    except (TypeError, ValueError, NotImplementedError):
        return None  # the solver is traced afresh, and says what is lacking
