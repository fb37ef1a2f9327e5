"""What `fit` and `fit_gmm` return."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxpanel import gmm
from jaxpanel.core.results import Estimate, Test
from jaxpanel.errors import InputError, check_choice, counted, unknown, warn
from jaxpanel.fitting import kernels
from jaxpanel.fitting.layout import Layout
from jaxpanel.fitting.model import NO_EQUATION, NO_LAG, Model
from jaxpanel.fitting.rows import Rows
from jaxpanel.montecarlo.specs import Estimator
from jaxpanel.report.fit_table import fit_table
from jaxpanel.report.table import Table


class Origin(NamedTuple):
    """What a fit was computed from, for the bootstrap and for `calibrate`; and its per-unit arrays."""

    model: Model
    layout: Layout
    estimator: Estimator
    details: Mapping[str, Any] = {}


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """Estimates labelled by term. Tests and intervals use the normal distribution.

    stats: diagnostics and counts; None marks one that these data cannot give. A test has its `statistic`
        and `p_value` there, and no params.
    used: for each row of the data, whether the fit used it. dropped: the others' counts, by reason.
    residuals: in the order and with the index of the data, NaN where a row was not used.
    time_effects: their estimates and standard errors by period, if the model has them.
    """

    estimator: str
    formula: str
    params: pd.Series
    cov: pd.DataFrame
    stats: dict[str, Any]
    used: pd.Series
    dropped: dict[str, int]
    notes: tuple[str, ...]
    residuals: pd.Series | None = None
    time_effects: pd.DataFrame | None = None
    _origin: Origin | None = None

    @property
    def n_units(self) -> int:
        return self.stats["n_units"]

    @property
    def n_obs(self) -> int:
        return self.stats["n_obs"]

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    @property
    def p_values(self) -> pd.Series:
        return pd.Series(
            special.erfc(np.abs(self.params / self.std_errors) / 2**0.5), self.params.index, name="p_value"
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        if not 0.5 <= level < 1:
            raise InputError(f"level is the interval's coverage, such as 0.95, not {level}.")
        reach = special.ndtri((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per term: estimate, std_error, statistic, p_value, conf_low, conf_high."""
        interval = self.conf_int(level).set_axis(["conf_low", "conf_high"], axis=1)
        z = (self.params / self.std_errors).rename("statistic")
        return (
            pd.concat([self.params, self.std_errors, z, self.p_values, interval], axis=1)
            .rename_axis("term")
            .reset_index()
        )

    def summary(self, digits: int = 4) -> Table:
        title = f"{self.estimator}: {self.formula}" if self.formula else self.estimator
        return fit_table(title, self.tidy(), self.time_effects, self.stats, self.notes, digits)

    def to_markdown(self, digits: int = 4) -> str:
        return self.summary(digits).to_markdown()

    def to_latex(self, digits: int = 4) -> str:
        return self.summary(digits).to_latex()

    def wald(self, restrictions: Any) -> Test:
        """Test "a + b = 1, c = 0", a pair (R, r), or that a function of the coefficients is zero."""
        cov = None if self.cov.isna().all(axis=None) else self.cov.to_numpy()
        with jax.enable_x64(True):
            test = gmm.wald(Estimate(self.params.to_numpy(), cov, names=list(self.params.index)), restrictions)
            if cause := kernels.failure(test):
                raise InputError(cause)
            return Test(float(test.statistic), float(test.p_value), stats=test.stats)

    def unit_estimates(self) -> pd.DataFrame:
        """Each unit's own coefficients, with its trimming `weight` or, for ivmg, its standard errors.

        Units without an estimate of their own are not listed.
        """
        if self._origin is None or "unit_coef" not in self._origin.details:
            raise InputError(f"{self.estimator} has no estimates by unit. Use mg, tmg, gp, cce-mg, lsmg or ivmg.")
        details = self._origin.details
        columns = dict(zip(self.params.index, details["unit_coef"], strict=True))
        columns |= {f"se({term})": se for term, se in zip(self.params.index, details.get("unit_se", ()), strict=False)}
        columns[self._weight_column] = details.get("unit_weight", 1.0)
        return pd.DataFrame(columns, self._origin.layout.units)[details["unit_used"]]

    def bootstrap(self, reps: int = 999, seed: int = 0, **run_options: Any) -> "FitResult":
        """The same fit, with the covariance of `reps` resamples of whole units. Keywords go to `simulate`."""
        from jaxpanel.fitting.bootstrap import bootstrap_draws

        if self._origin is None or self.params.empty:
            raise InputError(
                "The unit bootstrap needs a fit with coefficients from jp.fit. For GMM, use weight='cluster'."
            )
        draws = bootstrap_draws(self._origin.layout.data, self._origin.estimator, self.params, reps, seed, run_options)
        stats = {**self.stats, "bootstrap_reps": len(draws), "bootstrap_failed": reps - len(draws)}
        note = f"The terms' standard errors come from {len(draws):,} bootstrap resamples of units."
        return replace(self, cov=draws.cov(), stats=stats, notes=(*self.notes, note))

    def plot(self, kind: str | None = None, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw the "units"' slopes, the default where there are any, or the "coefficients"; returns the axes."""
        from jaxpanel.report import plots

        kind = kind or ("units" if self._origin and "unit_coef" in self._origin.details else "coefficients")
        check_choice("plot", kind, ("units", "coefficients"))
        if self.params.empty:
            raise InputError(f"{self.estimator} is a test, and has no coefficients to plot.")
        if kind == "coefficients":
            return plots.coefficients(self.tidy(), ax)
        term = term or next(name for name in self.params.index if name != "const")
        if term not in self.params.index:
            raise unknown("term", term, self.params.index)
        units = self.unit_estimates()
        return plots.unit_slopes(units[term], units[self._weight_column], self.params[term], ax)

    @property
    def _weight_column(self) -> str:
        return "trimming_weight" if "weight" in self.params.index else "weight"

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def make_result(
    estimator: str,
    formula: str,
    result: Estimate | Test,
    rows: Rows,
    used: np.ndarray,
    dropped: Mapping[str, int],
    stats: Mapping[str, Any],
) -> FitResult:
    """Label a kernel's result, and say what was left out of it."""
    dropped = {reason: count for reason, count in dropped.items() if count}
    n_units = int(np.count_nonzero(np.bincount(rows.unit[used])))
    counts = {
        "n_units": n_units,
        "n_obs": int(used.sum()),
        "units_dropped": len(rows.units) - n_units,
        "rows_dropped": sum(dropped.values()),
    }
    own = {"statistic": result.statistic, "p_value": result.p_value} if isinstance(result, Test) else {}
    stats = kernels.plain_stats({**own, **result.stats, **stats, **counts})

    notes = [rows.calendar.note] * bool(rows.calendar.note)
    if dropped:
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
        units = f" and {counted(counts['units_dropped'], 'whole unit')}" * bool(counts["units_dropped"])
        notes.append(f"Dropped {counted(counts['rows_dropped'], 'row')}{units}: {reasons}.")
        # Lags and differences always cost each unit its first rows; anything more deserves a warning.
        if units or dropped.keys() - {NO_LAG, NO_EQUATION}:
            warn(notes[-1])
    if unavailable := [name for name, value in stats.items() if value is None and not name.endswith("p_value")]:
        notes.append(f"Unavailable on these data: {', '.join(unavailable)}.")

    terms = pd.Index([] if isinstance(result, Test) else list(result.names or ()), dtype=str)
    params = pd.Series(getattr(result, "coef", ()), terms, float, "estimate")
    cov = pd.DataFrame(np.nan if getattr(result, "cov", None) is None else result.cov, terms, terms)  # type: ignore[union-attr]
    return FitResult(
        estimator, formula, params, cov, stats, pd.Series(used, rows.frame.index, name="used"), dropped, tuple(notes)
    )
