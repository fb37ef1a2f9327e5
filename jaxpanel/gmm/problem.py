"""A GMM problem as arrays alone: its moments, their covariance, and where to search. Rows are on the last axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxpanel.core.algebra.linalg import diagonal, invert
from jaxpanel.core.algebra.sums import add_up, combine, gram, total
from jaxpanel.core.algebra.xla import is_traced, materialise, transposed
from jaxpanel.core.array_types import AnyArray, Matrix
from jaxpanel.errors import InputError, counted
from jaxpanel.gmm.basis import ParameterBasis
from jaxpanel.gmm.closure import Closure, close_over
from jaxpanel.gmm.derivatives import Derivatives
from jaxpanel.gmm.parameters import Parameters
from jaxpanel.gmm.rows import KEEP_THE_ROWS, as_columns, described, refuse_averages
from jaxpanel.inference.exact_moments import ExactMoments, find_exact_moments, no_exact_moments
from jaxpanel.inference.moments import MomentCovariance

# From the parameters and the data, to the moments or the residuals.
MomentFunction = Callable[[Any, Any], AnyArray]
# (n, q), or such an array for each equation.
InstrumentArrays = AnyArray | Sequence[Matrix]


@dataclass(frozen=True)
class Problem:
    """q functions of k parameters that should be near zero. starts: (s, k). first_weight: (q, q).

    With a `basis`, the function, the starts and the bounds are in its coordinates.
    """

    function: Closure
    starts: Array
    bounds: tuple[Array, Array] | None
    first_weight: Array
    basis: ParameterBasis | None = field(default=None, kw_only=True)

    @property
    def rounding(self) -> Array | float:
        """The moments' rounding error, in standard errors, where it is known to be more than usual."""
        return 0.0 if self.basis is None else self.basis.rounding

    @property
    def derivatives(self) -> Derivatives:
        return self.function.derivatives

    def sums(self, theta: Array) -> Array:
        """Return the moments g, (q,)."""
        return self.function(theta)

    def slopes(self, theta: Array) -> Array:
        """Return G', (k, q), where G is the Jacobian of g."""
        return self.derivatives.jacobian(self.sums, theta)

    def projected(self, theta: Array, weights: Array) -> Array:
        """Return w'g, for (q,) weights w."""
        return weights @ self.sums(theta)

    def meat(self, theta: Array) -> Array:
        """Return V, the covariance of g, (q, q)."""
        raise NotImplementedError

    def scale(self, theta: Array, weight: Array) -> Array:
        """Return a size of g'Wg that chance alone would give."""
        return jnp.ones(())

    def exact_moments(self, theta: Array, weight: Array, meat: Array) -> ExactMoments:
        """Return the moments that have no variance at `theta`, where a step under this weight has ended."""
        return no_exact_moments(len(theta), len(meat))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowProblem(Problem):
    """g sums the rows' moments. `function` gives them, (q, n); or (m, n) residuals, each with `instruments`."""

    covariance: MomentCovariance
    instruments: tuple[Array, ...] = field(default=())

    def rows(self, theta: Array) -> Array:
        """Return each row's moments g_i, (q, n)."""
        values = self.function(theta)
        if not self.instruments:
            return values
        return jnp.concatenate([z * errors for z, errors in zip(self.instruments, materialise(values), strict=True)])

    def sums(self, theta: Array, weights: Array | float = 1.0) -> Array:
        """Return the sum of the rows' moments, (q,), each row under its weight."""
        values = self.function(theta) * weights
        if not self.instruments:
            return total(values)
        pairs = zip(self.instruments, materialise(values), strict=True)
        return jnp.concatenate([total(z * errors) for z, errors in pairs])

    def slopes(self, theta: Array, weights: Array | float = 1.0) -> Array:
        if not (self.instruments and self.derivatives.forward):
            return self.derivatives.jacobian(lambda at: self.sums(at, weights), theta)
        changes = materialise(self.derivatives.jacobian(self.function, theta) * weights)
        return jnp.concatenate([gram(changes[:, j], z) for j, z in enumerate(self.instruments)], 1)

    def projected(self, theta: Array, weights: Array) -> Array:
        return total(self.combined(theta, weights))

    def combined(self, theta: Array, weights: Array) -> Array:
        """Return w'g_i for each row, (n,)."""
        if not self.instruments:
            return combine(weights, self.function(theta))
        by_equation = jnp.split(weights, np.cumsum([len(z) for z in self.instruments])[:-1])
        terms = zip(by_equation, self.instruments, self.function(theta), strict=True)
        return add_up(combine(w, z) * errors for w, z, errors in terms)

    def meat(self, theta: Array) -> Array:
        return self.covariance(materialise(self.rows(theta)))

    def meat_times(self, theta: Array, weights: Array) -> Array:
        """Return V w, without forming V."""
        return self.sums(theta, self.covariance.smoothed(self.combined(theta, weights)))

    def scale(self, theta: Array, weight: Array) -> Array:
        # The least noisy moment sets it, so that a noisy one cannot hide the others' errors.
        noise = total(self.rows(theta) ** 2) * diagonal(weight)
        # What is left of a moment without variance is rounding error, and no noise.
        rounding = jnp.finfo(noise.dtype).eps ** 1.25 * noise.max()
        smallest = jnp.where(noise > rounding, noise, jnp.inf).min()
        return jnp.where(jnp.isfinite(smallest), smallest, 0)

    def exact_moments(self, theta: Array, weight: Array, meat: Array) -> ExactMoments:
        groups = self.covariance.groups_used()
        pieces = self.function.shape[1] if groups is None else groups

        def look(_: tuple[Array, ExactMoments]) -> tuple[Array, ExactMoments]:
            slopes = self.slopes(theta).T
            return jnp.asarray(False), find_exact_moments(slopes, weight @ slopes, meat, pieces)

        # The slopes are costly, so they are taken only if some moment adds very little variance to those before it.
        added = invert(meat).pivots * diagonal(weight)
        suspicious = added.min() <= jnp.finfo(meat.dtype).eps ** 0.4 * added.max()
        # Under vmap a `cond` runs both ways, but a loop of no steps is free.
        none_exact = no_exact_moments(len(theta), len(meat))
        _, exact = lax.while_loop(lambda state: state[0], look, (suspicious, none_exact))
        return exact


def read_problem(
    moments: Callable[[Any, Any], Any],
    data: Any,
    parameters: Parameters,
    instruments: Any,
    covariance: Callable[[int], MomentCovariance],
    initial_weight: Any = None,
    labels: Sequence[Any] = (),
) -> RowProblem:
    """Trace the user's function, check its shape against the other arguments, and return the problem.

    `covariance` takes the number of rows. `labels` are the rows' clusters and periods, or None for either.
    """

    def rows_last(theta: Array) -> Array:
        return as_columns(moments, moments(parameters.present(theta), data)).T

    function = close_over(rows_last, parameters.starts[0])
    equations, n = function.shape
    rows_are_declared = any(np.shape(array)[:1] == (n,) for array in (*labels, *jax.tree.leaves(instruments)))
    if equations == 1 and not rows_are_declared:
        refuse_averages(moments, parameters.present(parameters.starts[0]), data, n)
    columns = () if instruments is None else _read_instruments(instruments, n, equations)
    q = sum(map(len, columns)) if columns else equations
    _check_moment_count(moments, n, q, k=parameters.starts.shape[1], has_instruments=bool(columns))

    if initial_weight is not None:
        first_weight = _read_weight(initial_weight, q)
    elif columns:
        first_weight = _two_stage_weight(columns)
    else:
        first_weight = jnp.eye(q)
    return RowProblem(function, parameters.starts, parameters.bounds, first_weight, covariance(n), columns)


def _check_moment_count(moments: MomentFunction, n: int, q: int, k: int, has_instruments: bool) -> None:
    """Refuse q moments that are more than the n rows, or fewer than the k parameters."""
    if q > n:
        raise InputError(
            f"There are {q:,} moments and only {counted(n, 'row')}. The function's result must be (n, q), a row per "
            "observation: if it is transposed, use jnp.stack(columns, axis=1); else use fewer moments."
        )
    if q == 1 and k > 1 and not has_instruments:
        raise InputError(
            f"{described(moments)} returned one column, of {n:,} rows, and 1 moment cannot identify {k} parameters. "
            f"It must return (n, q), with q at least {k}. {KEEP_THE_ROWS}"
        )
    if q < k:
        cure = "Add instruments" if has_instruments else "The result must be (n, q), with q at least that: add moments"
        raise InputError(f"{counted(q, 'moment')} cannot identify {k} parameters. {cure}, or hold a parameter fixed.")


def _read_instruments(instruments: Any, n: int, equations: int) -> tuple[Array, ...]:
    """Return one (q, n) array for each equation, from a list of them or from one array that all share."""
    is_list = isinstance(instruments, list | tuple)
    arrays = instruments if is_list else [instruments]
    if any(isinstance(z, str) for z in arrays):
        raise InputError("Only fit_gmm takes instruments by name. Here, give their values as an (n, q) array.")
    if not is_list:
        return (_with_rows_last(instruments, n),) * equations
    if len(arrays) != equations or any(np.ndim(z) != 2 for z in arrays):
        raise InputError(
            f"A list of instruments holds one (n, q) array for each equation, and there are {equations}. To join "
            "columns, use jnp.stack(columns, axis=1)."
        )
    return tuple(_with_rows_last(z, n) for z in arrays)


def _with_rows_last(z: Any, n: int) -> Array:
    """Check one equation's instruments, (n,) or (n, q), and return them as (q, n)."""
    if np.ndim(z) not in (1, 2) or np.shape(z)[0] != n or not np.size(z):
        raise InputError(f"instruments must be ({n}, q), a row for each of the residuals', not {np.shape(z)}.")
    if not is_traced(z):
        if not np.isfinite(np.asarray(z, float)).all():
            raise InputError("Some instruments are not finite. Drop those rows, or set those entries to zero.")
        z = np.asarray(z)
    return transposed(jnp.asarray(z, float).reshape(n, -1))


def _read_weight(initial_weight: Matrix, q: int) -> Array:
    """Return the symmetric part of the user's weight, which is all that g'Wg depends on."""
    weight = jnp.asarray(initial_weight, float)
    if weight.shape != (q, q):
        raise InputError(f"initial_weight must be ({q}, {q}), one row and column per moment, not {weight.shape}.")
    return (weight + weight.T) / 2


def _two_stage_weight(instruments: tuple[Array, ...]) -> Array:
    """Return the weight of 2SLS: a block inv(Z'Z) for each equation."""
    if all(z is instruments[0] for z in instruments):
        blocks = [invert(gram(instruments[0])).matrix] * len(instruments)
    else:
        blocks = [invert(gram(z)).matrix for z in instruments]
    return block_diag(*blocks)
