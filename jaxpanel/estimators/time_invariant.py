"""Effects of regressors that do not vary over time: FEF, FEF-IV, FEVD and Hausman-Taylor (Pesaran and Zhou).

The within and the between parts of every variable are orthogonal, so after one within regression all of
these work on unit means alone. Each reports const, then the varying terms, then the invariant ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.filters import masked, unit_means
from jaxpanel.core.linalg import invert, noise_floor, quadratic
from jaxpanel.core.panel import Panel, positions, require, require_varying
from jaxpanel.core.regression import COLLINEAR, Regression, sandwich
from jaxpanel.core.results import Estimate, no_fault
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, combine, count, divide, gram, total
from jaxpanel.core.xla import materialise
from jaxpanel.errors import InputError, check_choice, counted, listing
from jaxpanel.estimators.fixed_effects import within_regression
from jaxpanel.estimators.linear_model import NO_DEGREES, all_rows, restore_intercept
from jaxpanel.estimators.unit_slopes import centre, moments

Names = str | Sequence[str] | None

NOT_IDENTIFIED = (
    "The time-invariant regressors are collinear, or the instruments do not explain them. Drop a term, or add "
    "instruments."
)


class FirstStep(NamedTuple):
    """The within fit, and unit means with zeros for absent units.

    design (1 + k + m, n): rows 1, x and z, the last two centred at `means`. u: y - x'b_FE, per unit.
    """

    within: Regression
    psi: Array
    rss: Array
    rows: Array
    n: Array
    y: Array
    design: Array
    means: Array
    u: Array

    @property
    def k(self) -> int:
        return len(self.psi)

    @property
    def invariant(self) -> Array:
        """The rows (1, z) of the design."""
        return jnp.concatenate([self.design[:1], self.design[1 + self.k :]])

    @property
    def error_variance(self) -> Array:
        return self.rss / (total(self.rows) - self.n)

    def place(self, block: Array, size: int | None = None) -> Array:
        """Pad a (k,) or (k, k) array out to the positions of x among `size` coefficients."""
        return jnp.pad(block, (1, (size or len(self.design)) - 1 - self.k))


def fef(panel: Panel) -> Estimate:
    """Fixed effects filtered: regress the unit means of the within residuals on the invariant terms.

    The variance of (const, g) is the robust one of that regression plus C V_b C', the part that the
    within slopes contribute through C, the regression of the mean of x on the same terms.
    """
    first = _first_step(_checked(panel, "fef"))
    return _filtered(panel, first, first.invariant)


def fef_iv(panel: Panel, *, endogenous: Names = None) -> Estimate:
    """FEF with two-stage least squares in the second step.

    The instruments are the exogenous invariant terms and the unit means of the panel's instruments. By
    default every invariant term is endogenous, unless an instrument has its name.
    """
    first = _first_step(_checked(panel, "fef-iv"))
    return _filtered(panel, first, _unit_instruments(panel, first, endogenous))


def fevd(panel: Panel, *, intercept: bool = True) -> Estimate:
    """Fixed effects vector decomposition, for comparison only: its standard errors are invalid.

    With `intercept` in its second step the estimates equal FEF's; without, they are biased. The third
    step, pooled least squares with the second step's residual as a regressor, returns those same
    estimates and the within residuals, so only its classical covariance needs computing.
    """
    first = _first_step(_checked(panel, "fevd"))
    ones, k = first.design[:1], first.k
    level = total(first.u) / first.n
    centred = first.u - level * ones[0]
    z = first.design[1 + k :] + (0 if intercept else first.means[k:, None] * ones)
    second = invert(gram(z))
    g = apply(second.matrix, gram(z, centred[None])[:, 0])
    columns = jnp.concatenate([first.design, (centred - combine(g, z))[None]])
    third = invert(gram(columns * first.rows, columns) + first.place(first.psi, len(columns)))
    cov = third.matrix[:-1, :-1] * first.rss / (total(first.rows) - len(columns))
    const = level if intercept else level + g @ first.means[k:]
    return _report(panel, first, jnp.concatenate([const[None], first.within.coef, g]), cov, third.singular)


def ht_modified(panel: Panel, *, endogenous: Names = None, vcov: str = "classical") -> Estimate:
    """Modified Hausman-Taylor: GLS-weighted 2SLS with the instruments of FEF-IV (Pesaran and Zhou, section A)."""
    first = _first_step(_checked(panel, "ht-modified"))
    instruments = _unit_instruments(panel, first, endogenous)
    maps, _ = _second_step(first.invariant, instruments)
    preliminary = first.u - combine(maps @ first.u, first.invariant)
    return _hausman_taylor(panel, first, preliminary, instruments, vcov, own_variance=False)


def ht(panel: Panel, *, endogenous: Names = None, vcov: str = "classical") -> Estimate:
    """Hausman-Taylor: the exogenous varying terms instrument the endogenous invariant ones.

    `endogenous` names the terms, of either kind, that are correlated with the unit effect. By default
    these are the invariant terms, except any that an instrument is named after. Conventions are plm's.
    """
    first = _first_step(_checked(panel, "ht"))
    terms = panel.names + panel.invariant_names
    chosen = positions(_default_endogenous(panel) if endogenous is None else endogenous, terms)
    varying = [j for j in range(panel.k) if j not in chosen]
    if len(varying) < (needed := sum(j >= panel.k for j in chosen)):
        raise InputError(
            f"ht has {counted(needed, 'endogenous invariant term')} but "
            f"{counted(len(varying), 'exogenous varying term')} "
            "to instrument them. Declare fewer terms endogenous, or use fef-iv with outside instruments."
        )
    exogenous = np.array([0] + [j + 1 for j in range(len(terms)) if j not in chosen])
    instruments, invariant = materialise(first.design[exogenous]), first.invariant
    # The preliminary 2SLS runs over all rows with x itself, not its mean, among the instruments.
    weighted = instruments * first.rows
    inverse = invert(gram(weighted, instruments) + first.place(first.psi)[np.ix_(exogenous, exogenous)])
    fitted = apply((inverse.matrix @ gram(weighted, invariant)).T, weighted)
    coef = apply(invert(gram(fitted, invariant)).matrix, fitted @ first.u)
    return _hausman_taylor(panel, first, first.u - combine(coef, invariant), instruments, vcov, own_variance=True)


def _checked(panel: Panel, estimator: str) -> Panel:
    require(panel, estimator, 2)
    if not panel.invariant_names:
        raise InputError(f"{estimator} needs a regressor that is constant within units, and there is none. Use fe.")
    require_varying(panel, estimator, 2)
    return panel


@shared
def _first_step(panel: Panel) -> FirstStep:
    assert panel.unit_regressors is not None
    data = centre(panel, False)
    fit, rows = within_regression(data), jnp.broadcast_to(data.rows, (panel.n,))
    present = None if panel.observed is None else rows > 0
    n = jnp.asarray(panel.n, float) if present is None else count(present)
    raw = jnp.concatenate([unit_means(panel.regressors, panel.observed), panel.unit_regressors])
    centred, means = _centred(raw, present, n)
    design = materialise(jnp.concatenate([masked(jnp.ones((1, panel.n)), present), centred]))
    y = unit_means(panel.outcome, panel.observed)
    rss = total((data.y - combine(fit.coef, data.x)) ** 2).sum()
    u = materialise(y - combine(fit.coef, design[1 : 1 + panel.k]))
    return FirstStep(fit, total(moments(data)[0]), rss, rows, n, y, design, means, u)


def _centred(raw: Array, present: Array | None, n: Array) -> tuple[Array, Array]:
    """(p, n) columns net of their means, exactly zero if only rounding error is left; and the means."""
    means = total(raw) / n
    centred = masked(raw - means[:, None], present)
    return jnp.where((total(centred**2) > noise_floor(n * means**2))[:, None], centred, 0), means


def _default_endogenous(panel: Panel) -> list[str]:
    return [name for name in panel.invariant_names if name not in panel.instrument_names]


def _unit_instruments(panel: Panel, first: FirstStep, endogenous: Names) -> Array:
    named = _default_endogenous(panel) if endogenous is None else endogenous
    chosen = positions(named, panel.invariant_names, "time-invariant term")
    outside = [j for j, name in enumerate(panel.instrument_names) if name not in panel.invariant_names]
    if len(outside) < len(chosen):
        raise InputError(
            f"The endogenous terms ({listing(panel.invariant_names[j] for j in chosen)}) need as many outside "
            f"instruments, but there are {len(outside)}. Add instruments, or name fewer in endogenous."
        )
    rows = [0] + [1 + first.k + j for j in range(len(panel.invariant_names)) if j not in chosen]
    blocks = [first.design[j : j + 1] for j in rows]
    if outside and panel.outside is not None:
        raw = unit_means(jnp.stack([panel.outside[j] for j in outside]), panel.observed)
        blocks.append(_centred(raw, None if panel.observed is None else first.rows > 0, first.n)[0])
    return materialise(jnp.concatenate(blocks))


def _second_step(design: Array, instruments: Array) -> tuple[Array, Array]:
    """A = inv(Dhat'Dhat) Dhat', one column per unit, and whether Dhat lacks rank."""
    products = gram(instruments, design)
    slopes = invert(gram(instruments)).matrix @ products
    inverse = invert(slopes.T @ products, noise_floor(total(design**2)) * 1e4)
    return materialise(apply(inverse.matrix @ slopes.T, instruments)), inverse.singular


def _filtered(panel: Panel, first: FirstStep, instruments: Array) -> Estimate:
    design, k = first.invariant, first.k
    maps, singular = _second_step(design, instruments)
    g = maps @ first.u
    robust = gram(materialise(maps * (first.u - combine(g, design))))
    through_x = gram(maps, first.design[1 : 1 + k])
    slopes_map = jnp.concatenate([-through_x[:1], jnp.eye(k), -through_x[1:]])
    own_map = jnp.eye(len(first.design))[:, np.r_[0, 1 + k : len(first.design)]]
    cov = sandwich(slopes_map, first.within.cov) + sandwich(own_map, robust)
    return _report(panel, first, jnp.concatenate([g[:1], first.within.coef, g[1:]]), cov, singular)


def _hausman_taylor(
    panel: Panel, first: FirstStep, preliminary: Array, instruments: Array, vcov: str, own_variance: bool
) -> Estimate:
    """2SLS of y - theta_i mean(y) on (1, x, z) treated alike, with instruments (x - mean(x), `instruments`)."""
    check_choice("vcov", vcov, ("classical", "cluster"))
    error_variance, rows = first.error_variance, first.rows
    unit_variance = jnp.maximum(total(preliminary**2) - error_variance * total(divide(1.0, rows)), 0) / first.n
    kept = jnp.sqrt(
        error_variance / (error_variance + (rows if panel.observed is not None else panel.T) * unit_variance)
    )
    design, weighted = materialise((kept * first.design, instruments * rows))
    products = gram(weighted, design)
    slopes = invert(gram(weighted, instruments)).matrix @ products
    bread = invert(slopes.T @ products + first.place(first.psi))
    coef = bread.matrix @ (slopes.T @ (weighted @ (kept * first.y)) + first.place(first.psi @ first.within.coef))

    between_errors, moved = kept * first.y - combine(coef, design), coef[1 : 1 + first.k] - first.within.coef
    rss, degrees = first.rss + quadratic(moved, first.psi) + total(rows * between_errors**2), total(rows) - len(coef)
    if vcov == "cluster":
        within_scores = first.within.scores - apply(moments(centre(panel, False))[0], moved)
        padding = ((1, len(coef) - 1 - first.k), (0, 0))
        cov = sandwich(bread.matrix, gram(apply(slopes.T, weighted) * between_errors + jnp.pad(within_scores, padding)))
    else:
        cov = bread.matrix * (rss / degrees if own_variance else error_variance)
    theta = 1 - total(kept * (rows > 0)) / first.n
    stats = {"sigma2_idiosyncratic": error_variance, "sigma2_unit": unit_variance, "theta": theta}
    result = _report(panel, first, coef, cov, bread.singular, stats)
    return replace(result, details={**result.details, "stats": {"rss": rss, "df_residual": degrees}})


def _report(
    panel: Panel, first: FirstStep, coef: Array, cov: Array, singular: Array, stats: dict[str, Any] | None = None
) -> Estimate:
    assert panel.unit_regressors is not None
    faults = {
        COLLINEAR: first.within.bread.singular,
        NOT_IDENTIFIED: singular,
        NO_DEGREES: first.n <= 1 + len(panel.invariant_names),
    }
    names = ("const", *panel.names, *panel.invariant_names)
    k = panel.k
    fitted = combine(coef[1 : 1 + k], panel.regressors - first.means[:k, None, None])
    errors = panel.outcome - fitted - coef[0] - combine(coef[1 + k :], first.design[1 + k :])
    details = {"residuals": errors, "used": all_rows(errors, panel.observed)}
    result = Estimate(coef, cov, names=names, stats=stats or {}, ok=no_fault(faults), faults=faults, details=details)
    return restore_intercept(result, first.means)
