"""What `fit` and `fit_gmm` return."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxpanel import gmm
from jaxpanel.core.diagnostics import T_DF, summary_lines
from jaxpanel.core.panel import Panel
from jaxpanel.core.precision import as_float64_data
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.results import Estimate, Test
from jaxpanel.errors import InputError, check_choice, listing, unknown, warn
from jaxpanel.fitting.confidence_set import ConfidenceSet, confidence_set
from jaxpanel.fitting.moments.model import MomentModel
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.panels import prediction
from jaxpanel.gmm.hypotheses import linearised, restriction_slopes
from jaxpanel.inference.covariance import FEW_PERIODS
from jaxpanel.inference.p_values import f_p_value
from jaxpanel.inference.reliability import TOO_LARGE
from jaxpanel.inference.restrictions import read_function
from jaxpanel.report.fit_table import fit_table
from jaxpanel.report.table import Table
from jaxpanel.runtime.calls.results import failure

_UNPICKLED = "A GMM result that was pickled must be fitted again."
# At this share of its terms, a sum of float64 numbers keeps four or five digits.
_LEAST_UNCANCELLED = 1e-11
# With fewer for each restriction after the first, an F test at 5% rejects over 8% of the time.
_CLUSTERS_PER_RESTRICTION = 8
COUNT_LABELS = {"n_units": "Units", "n_obs": "Rows", "units_dropped": "Units dropped", "rows_dropped": "Rows dropped"}


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """Estimates labelled by term. Tests and intervals use t where the estimator has degrees of freedom.

    Attributes:
        estimator: Its name.
        formula: As it was given.
        params: The estimates. A test has none.
        cov: Their covariance.
        stats: Diagnostics and counts; None marks one that these data cannot give. A test has its `statistic` and
            `p_value` here.
        labels: What the summary calls each of the stats.
        used: For each row of the data, whether the fit used it.
        dropped: The other rows' counts, by reason.
        notes: What the summary says below the table, cautions included.
        variance: How the covariance was estimated, in words.
        omitted: The dummies and main effects that were left out as redundant, each with its reason.
        missing_se: The terms whose standard error is NaN because these data cannot give it, each with its reason.
        residuals: In the order and with the index of the data, NaN where a row was not used.
        time_effects: Their estimates and standard errors by period, if the model has them.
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
    labels: dict[str, str] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    variance: str = ""
    _moments: MomentModel | None = None
    missing_se: dict[str, str] = field(default_factory=dict)
    _effective_clusters: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in the fields that a fit pickled by an earlier release lacks."""
        vars(self).update({"missing_se": {}, "_effective_clusters": {}, **state})

    @property
    def n_units(self) -> int:
        return self.stats["n_units"]

    @property
    def n_obs(self) -> int:
        return self.stats["n_obs"]

    @property
    def panel(self) -> Panel | PseudoPanel:
        """What the estimator was given, as NumPy arrays. An estimator can be called on it, or on a slice of it."""
        if self._origin is None:
            raise InputError("Only a result of jp.fit has a panel.")
        return as_float64_data(copy.deepcopy(self._origin.layout.data))

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    @property
    def p_values(self) -> pd.Series:
        statistics = np.abs(self.params / self.std_errors)
        df = self.stats.get(T_DF)
        tail = special.erfc(statistics / 2**0.5) if df is None else 2 * special.stdtr(df, -statistics)
        return pd.Series(tail, self.params.index, name="p_value")

    @property
    def fitted(self) -> pd.Series:
        """The fitted outcome, effects included, in the order of the data; NaN where a row was not used."""
        return prediction.fitted_values(self)

    @property
    def unit_effects(self) -> pd.Series:
        """Each unit's own intercept. It holds the overall level, as time effects and absorbed ones average zero."""
        return prediction.unit_effects(self)

    def predict(self, data: Any = None, *, effects: bool = True) -> pd.Series:
        """The outcome predicted for the rows of a frame or file; by default, for all rows of the fit's own.

        Lags come from that frame. With `effects`, the estimated effects and any unit's own slopes are used, so a
        unit, period or group that the fit did not see gets NaN. Without, it is the terms times their coefficients.
        """
        return prediction.predict(self, data, effects)

    def derive(self, functions: Any, level: float = 0.95) -> pd.DataFrame:
        """Functions of the coefficients, such as "x / (1 - lag(y))", with standard errors by the delta method.

        Give one, a list, or a dict by name; each is text, or a JAX function of them by name or position.
        Returns the rows that `tidy` would.
        """
        by_name = _functions_by_name(functions)
        values, slopes = _values_and_slopes(list(by_name.values()), self.params)
        terms = pd.Index(list(by_name), dtype=str)
        cov = self._delta_method_cov(slopes, terms)
        return replace(self, params=pd.Series(values, terms, name="estimate"), cov=cov).tidy(level)

    def _delta_method_cov(self, slopes: np.ndarray, terms: pd.Index) -> pd.DataFrame:
        """Return the covariance of functions with these slopes; NaN for one that reads a term without an error."""
        lacks_error = self.params.index.isin(list(self.missing_se))
        known_cov = self.cov.loc[~lacks_error, ~lacks_error].to_numpy()
        known_slopes = slopes[:, ~lacks_error]
        _require_digits(known_slopes, known_cov, self.params.index[~lacks_error])
        cov = known_slopes @ known_cov @ known_slopes.T
        is_unavailable = (slopes[:, lacks_error] != 0).any(1) | (np.diag(cov) < 0)
        return blanked(pd.DataFrame(cov, terms, terms), list(terms[is_unavailable]))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's `lower` and `upper` limit, at this coverage."""
        _check_level(level)
        probability = (1 + level) / 2
        df = self.stats.get(T_DF)
        critical_value = special.ndtri(probability) if df is None else special.stdtrit(df, probability)
        half_width = critical_value * self.std_errors
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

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
        """The table that printing the result shows, with `to_text()`, `to_markdown()`, `to_latex()` and `to_html()`."""
        title = f"{self.estimator}: {self.formula}" if self.formula else self.estimator
        sample = f"{self.n_obs:,} rows of {self.n_units:,} units." if self.n_units > 1 else f"{self.n_obs:,} rows."
        diagnostics = {name: value for name, value in self.stats.items() if name not in (*COUNT_LABELS, T_DF)}
        lines = summary_lines(diagnostics, self.labels)
        df = self.stats.get(T_DF)
        distribution = "normal" if df is None else f"t on {df:,} degrees of freedom"
        letter = "z" if df is None else "t"
        notes = [sample]
        if self.variance:
            notes.append(f"Standard errors: {self.variance}. Tests and intervals: {distribution}.")
        notes += self.notes
        return fit_table(title, self.tidy(), self.time_effects, lines, notes, digits, letter)

    def to_markdown(self, digits: int = 4) -> str:
        return self.summary(digits).to_markdown()

    def to_latex(self, digits: int = 4) -> str:
        return self.summary(digits).to_latex()

    def wald(self, restrictions: Any) -> Test:
        """Test "a + b = 1, c = d = 0", a whole term such as "C(year)", a pair (R, r), or that a function is zero.

        The statistic is F where tests use t, and else chi-squared.
        """
        has_covariance = self.missing_se or not self.cov.isna().all(axis=None)
        cov = self.cov.to_numpy() if has_covariance else None
        with jax.enable_x64(True):
            test = gmm.wald(Estimate(self.params.to_numpy(), cov, names=list(self.params.index)), restrictions)
            cause = failure(test)
            if cause:
                raise InputError(cause)
            (count,) = test.stats.values()
            self._warn_if_too_many(restrictions, int(count))
            df = self.stats.get(T_DF)
            if df is None:
                return Test(float(test.statistic), float(test.p_value), label=test.label, stats=test.stats)
            statistic = test.statistic / count
            stats = {**test.stats, "df_denominator": df}
            return Test(float(statistic), float(f_p_value(statistic, count, df)), label="Wald test, F", stats=stats)

    def _warn_if_too_many(self, restrictions: Any, count: int) -> None:
        """Warn of too few clusters for `count` restrictions. Inverting a covariance takes more than one variance."""
        if count < 2 or not self._effective_clusters:
            return
        names = tuple(self.params.index)
        slopes = restriction_slopes(restrictions, self.params.to_numpy(), names)[1]
        involved = self.params.index[np.asarray(slopes).any(0)]
        fewest = min(self._effective_clusters.get(term, np.inf) for term in involved)
        if fewest < _CLUSTERS_PER_RESTRICTION * (count - 1):
            warn(
                f"This tests {count} restrictions on terms that have as few as {fewest:.1f} effective clusters. It "
                "then rejects too often, with the jackknife too. Test one combination of them, such as their sum."
            )

    def unit_estimates(self) -> pd.DataFrame:
        """Each unit's own coefficients, with its trimming `weight` or, for ivmg, its standard errors.

        Units without an estimate of their own are not listed.
        """
        if self._origin is None or self._origin.units is None:
            raise InputError(
                f"{self.estimator} has no estimates by unit. Use mg, tmg, gp, cce-mg, lsmg or ivmg, or return "
                "units=jp.UnitEstimates(...) from your own."
            )
        units = self._origin.units
        frame = pd.DataFrame(units.coef, self._origin.layout.units, list(self.params.index))
        if units.se is not None:
            frame[[f"se({term})" for term in self.params.index]] = units.se
        frame[self._weight_column] = 1.0 if units.weight is None else units.weight
        return frame if units.used is None else frame[units.used.astype(bool)]

    def confidence_set(
        self, parameter: str, level: float = 0.95, *, test: str = "anderson-rubin", within: Any = None
    ) -> ConfidenceSet:
        """After `fit_gmm`, the values that a test does not reject, however weakly the parameter is identified.

        The set may be unbounded, in pieces or empty, and printing it says so. At each value the other parameters are
        estimated again, and they should be well identified.

        Args:
            parameter: Its name, such as "gamma" or "beta[1]".
            level: The coverage.
            test: "anderson-rubin" or "kleibergen".
            within: (low, high), the values to search. By default it is all that the fit's bounds allow.
        """
        _check_level(level)
        if self._moments is None:
            raise InputError(f"confidence_set needs a result of jp.fit_gmm. {_UNPICKLED} After jp.fit, use conf_int.")
        return confidence_set(self._moments, self.params, self.std_errors, parameter, level, test, within)

    def bootstrap(self, reps: int = 999, seed: int = 0, *, block: int | None = None, **run_options: Any) -> "FitResult":
        """The same fit, with the covariance of `reps` resamples of its units or clusters. Keywords go to `simulate`.

        After `fit_gmm`, `block` resamples runs of so many periods. That is the default for a single series with `lags`,
        and under Driscoll-Kraay. Without units or lags, rows are resampled.
        """
        # These modules import this one.
        from jaxpanel.fitting.moments import bootstrap as moment_bootstrap
        from jaxpanel.fitting.panels import bootstrap, standard_errors

        if self._moments is not None:
            draws, what = moment_bootstrap.bootstrap_draws(self._moments, self.params, reps, seed, block, run_options)
        elif self._origin is None or self.params.empty:
            raise InputError(f"The bootstrap needs a fit with coefficients, from jp.fit or jp.fit_gmm. {_UNPICKLED}")
        elif block is not None:
            raise InputError("block is for jp.fit_gmm. After jp.fit, whole units are resampled: leave it out.")
        else:
            draws, what = bootstrap.bootstrap_draws(self._origin, self.params, reps, seed, run_options)
        result = self._with_covariance_of(draws, reps, what)
        if self._origin is None:
            return result
        return standard_errors.with_honest_bootstrap_errors(result, self._origin)

    def _with_covariance_of(self, draws: pd.DataFrame, reps: int, resampled: str) -> "FitResult":
        """Return this fit with the covariance of the `draws` that succeeded, among `reps` resamples."""
        stats = {**self.stats, "bootstrap_reps": len(draws), "bootstrap_failed": reps - len(draws)}
        if T_DF in stats and resampled == "units":
            stats[T_DF] = self.n_units - 1
        labels = self.labels | {"bootstrap_reps": "Bootstrap resamples", "bootstrap_failed": "Failed resamples"}
        notes = [note for note in self.notes if note not in (FEW_PERIODS, TOO_LARGE)]
        notes.append(f"The terms' standard errors come from {len(draws):,} bootstrap resamples of {resampled}.")
        cov = blanked(draws.cov(), list(self.missing_se))
        return replace(self, cov=cov, stats=stats, labels=labels, notes=tuple(notes), variance="bootstrap")

    def plot(self, kind: str | None = None, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw the "units"' slopes, the default where there are any, or the "coefficients"; returns the axes."""
        from jaxpanel.report import plots

        kind = kind or ("units" if self._origin and self._origin.units else "coefficients")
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


def blanked(cov: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    """Return a copy of the covariance with NaN in these terms' rows and columns."""
    cov = cov.copy()
    cov.loc[terms] = np.nan
    cov[terms] = np.nan
    return cov


def _functions_by_name(functions: Any) -> Mapping[str, Any]:
    """Return the argument of `derive` as a mapping. A function goes by its name, and text by itself."""
    if isinstance(functions, Mapping):
        return functions
    if not isinstance(functions, list | tuple):
        functions = [functions]
    return {getattr(function, "__name__", function): function for function in functions}


def _values_and_slopes(functions: list[Any], params: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at the estimates, (m,), and the slopes, (m, k), of m functions or texts."""
    names = tuple(params.index)
    with jax.enable_x64(True):
        callables = [read_function(each, names) if isinstance(each, str) else each for each in functions]

        def evaluate(coefficients: Any) -> list[Any]:
            return [function(coefficients) for function in callables]

        values, slopes = map(np.asarray, linearised(evaluate, params.to_numpy(), names))
    if len(values) != len(functions) or not np.isfinite(values).all():
        raise InputError("Each function must give one finite number at the estimates. Look for a division by zero.")
    return values, slopes


def _require_digits(slopes: np.ndarray, cov: np.ndarray, terms: pd.Index) -> None:
    """Refuse a function whose variance is what rounding leaves of large terms that cancel."""
    variances = ((slopes @ cov) * slopes).sum(1)
    uncancelled = ((np.abs(slopes) @ np.abs(cov)) * np.abs(slopes)).sum(1)
    imprecise = np.abs(variances) < _LEAST_UNCANCELLED * uncancelled
    if imprecise.any():
        raise InputError(
            f"The errors of {listing(terms[slopes[imprecise].any(0)], 6)} all but cancel in this function, so its "
            "standard error would have no correct digits. Measure such variables from an origin near their values, as "
            "in I(year - 2000), and fit again."
        )


def _check_level(level: float) -> None:
    if not 0.5 <= level < 1:
        raise InputError(f"level is the interval's coverage, such as 0.95, not {level}.")
