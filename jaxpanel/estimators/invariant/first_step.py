"""What the estimators of time-invariant terms share: the within fit, the instruments, and the report.

The within and the between parts of every variable are orthogonal, so after one within regression all of
them work on unit means alone. Each reports const, then the varying terms, then the invariant ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert, noise_floor
from jaxpanel.core.algebra.regression import COLLINEAR, Regression
from jaxpanel.core.algebra.sums import apply, combine, count, gram, total
from jaxpanel.core.panel import Panel, positions, require, require_varying
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, unit_means
from jaxpanel.errors import InputError, listing
from jaxpanel.estimators.shared.linear_model import NO_DEGREES, restore_intercept
from jaxpanel.estimators.shared.linear_sample import all_rows
from jaxpanel.estimators.shared.unit_slopes import centre, moments
from jaxpanel.estimators.shared.within_fit import within_regression

Names = str | Sequence[str] | None

NOT_IDENTIFIED = (
    "The time-invariant regressors are collinear, or the instruments do not explain them. Drop a term, or add "
    "instruments."
)


class FirstStep(NamedTuple):
    """The within fit, and unit means with zeros for absent units.

    Attributes:
        within: The within regression of y on x.
        psi: The sum of X_i'X_i, net of unit means, (k, k).
        rss: The within regression's residual sum of squares.
        rows: Each unit's number of rows, (n,).
        n: The number of units that have any.
        y: The unit means of the outcome, (n,).
        design: Those of 1, x and the invariant terms z, (1 + k + m, n). x and z are centred.
        means: What the centring took out, (k + m,).
        u: The unit means of y - x'b_FE, with x centred, (n,).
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


def check_terms(panel: Panel, estimator: str) -> None:
    require(panel, estimator, 2)
    if not panel.invariant_names:
        raise InputError(
            f"{estimator} needs a regressor that is constant within units, and there is none in panel.invariant. "
            "Use fe. A function of your own gets such terms there by @jp.estimator(invariant='separates')."
        )
    require_varying(panel, estimator, 2)


@shared
def first_step(panel: Panel) -> FirstStep:
    assert panel.unit_regressors is not None
    data = centre(panel, False)
    fit = within_regression(data)
    rss = total((data.y - combine(fit.coef, data.x)) ** 2).sum()
    psi, _ = moments(data)

    rows = jnp.broadcast_to(data.rows, (panel.n,))
    present = None if panel.observed is None else rows > 0
    n = jnp.asarray(panel.n, float) if present is None else count(present)
    raw = jnp.concatenate([unit_means(panel.regressors, panel.observed), panel.unit_regressors])
    centred, means = _centred(raw, present, n)
    design = jnp.concatenate([masked(jnp.ones((1, panel.n)), present), centred])
    y = unit_means(panel.outcome, panel.observed)
    u = y - combine(fit.coef, design[1 : 1 + panel.k])
    return FirstStep(fit, total(psi), rss, rows, n, y, design, means, u)


def _centred(raw: Array, present: Array | None, n: Array) -> tuple[Array, Array]:
    """(p, n) columns net of their means, exactly zero if only rounding error is left; and the means."""
    means = total(raw) / n
    centred = masked(raw - means[:, None], present)
    return jnp.where((total(centred**2) > noise_floor(n * means**2))[:, None], centred, 0), means


def default_endogenous(panel: Panel) -> list[str]:
    return [name for name in panel.invariant_names if name not in panel.instrument_names]


class UnitInstruments(NamedTuple):
    """The instruments of the second step, with one value per unit.

    Attributes:
        columns: The constant, the exogenous invariant terms, and the instruments from outside that step.
        outside: The last of these alone, (q, n).
        endogenous: The positions of the other invariant terms in `panel.invariant_names`.
    """

    columns: Array
    outside: Array
    endogenous: list[int]


def unit_instruments(panel: Panel, first: FirstStep, endogenous: Names) -> UnitInstruments:
    """Those of FEF-IV, where the outside ones are the unit means of the panel's instruments."""
    named = default_endogenous(panel) if endogenous is None else endogenous
    instrumented = positions(named, panel.invariant_names, "time-invariant term")
    outside = [j for j, name in enumerate(panel.instrument_names) if name not in panel.invariant_names]
    if len(outside) < len(instrumented):
        raise InputError(
            f"The endogenous terms ({listing(panel.invariant_names[j] for j in instrumented)}) need as many outside "
            f"instruments, but there are {len(outside)}. Add instruments, or name fewer in endogenous."
        )
    rows = [0] + [1 + first.k + j for j in range(len(panel.invariant_names)) if j not in instrumented]
    blocks = [first.design[j : j + 1] for j in rows]
    if outside and panel.outside is not None:
        raw = unit_means(jnp.stack([panel.outside[j] for j in outside]), panel.observed)
        present = None if panel.observed is None else first.rows > 0
        centred, _ = _centred(raw, present, first.n)
        blocks.append(centred)
    columns = jnp.concatenate(blocks)
    return UnitInstruments(columns, columns[len(rows) :], instrumented)


def second_step(design: Array, instruments: Array) -> tuple[Array, Array]:
    """Return 2SLS's map inv(Dhat'Dhat) Dhat', (terms, n), and whether Dhat, the fitted design, lacks rank."""
    products = gram(instruments, design)
    slopes = invert(gram(instruments)).matrix @ products
    inverse = invert(slopes.T @ products, noise_floor(total(design**2)) * 1e4)
    return apply(inverse.matrix @ slopes.T, instruments), inverse.singular


def report(panel: Panel, first: FirstStep, coef: Array, cov: Array, singular: Array) -> Estimate:
    """The estimate for the terms as they were before centring. Its `df` is that of a covariance clustered by unit."""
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
    used = all_rows(errors, panel.observed)
    collinear = first.place(first.within.bread.pivots <= 0)
    result = Estimate(
        coef, cov, names=names, faults=faults, collinear=collinear, residuals=errors.T, used=used.T, df=first.n - 1
    )
    return restore_intercept(result, first.means)
