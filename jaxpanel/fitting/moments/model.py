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


class Sample(NamedTuple):
    """Arrays by row. labels: the `clusters` and `periods` of `gmm.solve`. instruments: shared, or by equation.

    basis: the `Basis` in which to search, if the parameters are nearly collinear.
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
    """`moments` takes the flat parameters and the leaves of the sample's values. `call` names its trace, if any can.

    holds_rows: the function reads an array by row that is not in the sample. slopes: those that the sample's basis was
    made from, if it has one.
    """

    name: str
    moments: Callable[..., list[Array]]
    call: Hashable | None
    parameters: Parameters
    sample: Sample
    options: Options
    structure: Structure
    holds_rows: bool
    slopes: np.ndarray | None = None

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (k,), and infinite where a parameter has none."""
        bounds = self._read_parameters(self.parameters.starts[0]).bounds
        if bounds is None:
            unlimited = np.full(self.parameters.starts.shape[1], np.inf)
            return -unlimited, unlimited
        return np.asarray(bounds[0]), np.asarray(bounds[1])

    @property
    def bounded(self) -> np.ndarray:
        """(k,) flags."""
        low, high = self.bounds
        return np.isfinite(low) | np.isfinite(high)

    def _read_parameters(self, point: Array) -> Parameters:
        start = dict(zip(self.parameters.shapes or {}, self.parameters.present(point), strict=True))
        return read_parameters(start, None, self.options.bounds, self.options.starts)._replace(shapes=None)

    def problem(self, point: Array, sample: Sample, counts: Array | None = None) -> RowProblem:
        """To be searched from `point`. `counts` says how often a bootstrap drew each row."""
        options = self.options
        basis = sample.basis
        parameters = self._read_parameters(point)
        if basis is not None:
            parameters = parameters._replace(starts=basis.coordinates(parameters.starts))
        factor = sample.weights if counts is None else counts if sample.weights is None else counts * sample.weights
        if factor is not None and sample.instruments:
            factor = jnp.sqrt(factor)  # half on each side, which weights the first step as it would 2SLS

        def weighted(rows: Array) -> Array:
            return rows if factor is None else (rows.T * factor).T

        def covariance(n: int) -> Any:
            clusters, periods = map(sample.labels.get, ("clusters", "periods"))
            found = moment_covariance(n, options.weight, clusters, options.lags, periods, options.center)
            return replace(found, counts=counts)

        def rows(coordinates: Array, values: Any) -> Array:
            theta = coordinates if basis is None else basis.parameters(coordinates)
            return weighted(self.moments(theta, *jax.tree.leaves(values))[0])

        instruments = list(map(weighted, sample.instruments))
        problem = read_problem(
            rows,
            sample.values,
            parameters,
            instruments[0] if len(instruments) == 1 else instruments or None,
            covariance,
            options.initial_weight,
        )
        return replace(problem, basis=basis)

    def standardised_slopes(self, point: np.ndarray) -> np.ndarray:
        """The moments' slopes, (q, k), under the first step's weight and in units of the moments' usual error."""

        def slopes(point: Array, sample: Sample) -> Array:
            problem = self.problem(point, sample)
            weight = problem.first_weight
            variance = jnp.abs(jnp.sum(weight * problem.meat(point))) / len(weight)
            root = whitener(weight).matrix @ weight
            return root @ problem.slopes(point).T / jnp.sqrt(jnp.where(variance > 0, variance, 1))

        sample = self.sample._replace(basis=None)
        return self.kernel("slopes", slopes, point, sample)(point, sample)

    def rebased(self, point: np.ndarray, slopes: np.ndarray, kept: np.ndarray) -> "MomentModel":
        """The same model, searched in coordinates around this point."""
        return replace(self, sample=self.sample._replace(basis=orthogonal_basis(point, slopes, kept)), slopes=slopes)

    def estimate(self, point: Array, sample: Sample) -> tuple[Estimate, Array]:
        """And what the function returns there."""
        given, problem = self.options, self.problem(point, sample)
        names = self.parameters.names
        found = solver.estimate(problem, names, given.method, given.windmeijer, given.suspect, given.max_iterations)
        return found, self.moments(found.coef, *jax.tree.leaves(sample.values))[0]

    def kernel(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Kernel:
        """Only the user's moments are traced on every fit. Their identity names the trace of our own `function`."""
        with explained(f"GMM on the moment function {self.name!r}", own=self.call is not None):
            return kernel_for(None if self.call is None else (purpose, self.call), function, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so a pickled result comes back without its model."""
        return type(None), ()

    def __deepcopy__(self, memo: Mapping[int, Any]) -> "MomentModel":
        return self


def moment_model(
    name: str,
    moments: Callable[[Array, Any], Array],
    parameters: Parameters,
    sample: Sample,
    options: Options,
    structure: Structure,
) -> MomentModel:
    point, values = parameters.starts[0], sample.values
    traced = Kernel(moments, point, values)
    evaluate, kernels = jaxpr_as_fun(traced.closed), [traced]
    # A rule for a derivative is in no trace until that derivative is taken.
    rules = {equation.primitive.name for equation in equations(traced.closed.jaxpr)} & {
        "custom_jvp_call",
        "custom_vjp_call",
    }
    if rules == {"custom_jvp_call"}:
        slopes = jax.jacfwd(lambda theta, values: evaluate(theta, *jax.tree.leaves(values))[0])
        try:
            with afresh():
                kernels += [Kernel(derivative, point, values) for derivative in (slopes, jax.jacfwd(slopes))]
            rules = set()
        except (TypeError, ValueError, NotImplementedError):
            pass  # the solver is traced afresh, and says what is lacking
    given = by_value((tuple(options), parameters.shapes))
    reusable = given is not None and not rules and all(kernel.reusable for kernel in kernels)
    call = (given, *(kernel.identity for kernel in kernels)) if reusable else None
    holds_rows = any(len(structure.unit) in np.shape(held) and np.ptp(held) > 0 for held in traced.closed.consts)
    return MomentModel(name, evaluate, call, parameters, sample, options, structure, holds_rows)
