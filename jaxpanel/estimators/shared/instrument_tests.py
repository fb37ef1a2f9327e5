"""Whether the instruments of 2SLS identify its terms, whether they are strong, and whether they are valid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.regression import regress
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.estimators.shared.linear_sample import LinearSample, all_instruments, counts_of
from jaxpanel.inference import identification
from jaxpanel.inference.covariance import Counts, Variance
from jaxpanel.inference.identification import FirstStage
from jaxpanel.inference.overidentification import j_test
from jaxpanel.inference.p_values import chi2_p_value
from jaxpanel.inference.reliability import LEAST_F

WEAK = (
    "The instruments are weak: the effective F is {effective_f:.3g}, under 10. The estimate is then biased towards "
    "that without instruments, and its tests and intervals are unreliable. Find stronger instruments, or fit the "
    "demeaned or differenced model by fit_gmm, whose confidence_set holds however weak they are."
)
JOINTLY_WEAK = (
    "The instruments are too weak to identify each endogenous term apart from the others: the least conditional F is "
    "{conditional_f:.3g}, under 10. The estimates are then biased, and their tests and intervals are unreliable. Find "
    "an instrument that moves that term alone, or make fewer terms endogenous."
)
UNDERIDENTIFIED = (
    "An endogenous term may not be identified: the test of underidentification does not reject "
    "(p = {underidentification_p_value:.2g}). The first stage may rest on a few clusters, periods or rows, and its F "
    "then overstates it. Find instruments that vary across more of them, or use fewer instruments."
)
_LEVEL = 0.05


class InstrumentTests(NamedTuple):
    """Entries for the fields of an `Estimate` that have these names."""

    stats: dict[str, Diagnostic]
    fit_stats: dict[str, Diagnostic]
    cautions: dict[str, Any]


def instrument_tests(
    sample: LinearSample, instrumented: list[int], errors: Array, variance: Variance
) -> InstrumentTests:
    """All the tests, under this variance, for the `instrumented` columns and the (T, n) residuals of 2SLS."""
    stage, counts = _first_stage(sample, instrumented)
    tests = _strength(sample, instrumented, stage, counts, variance)
    if len(stage.instruments) == len(instrumented):
        return tests
    return tests._replace(stats={**tests.stats, "j": _validity(sample, stage, errors, counts, variance)})


def instrument_strength(sample: LinearSample, instrumented: list[int], variance: Variance) -> InstrumentTests:
    """The tests of the first stage alone, in which the outcome has no part."""
    stage, counts = _first_stage(sample, instrumented)
    return _strength(sample, instrumented, stage, counts, variance)


def _first_stage(sample: LinearSample, instrumented: list[int]) -> tuple[FirstStage, Counts]:
    assert sample.outside is not None
    endogenous = jnp.stack([sample.x[j] for j in instrumented])
    exogenous = jnp.delete(sample.x, np.array(instrumented), axis=0)
    stage = identification.first_stage(endogenous, sample.outside, exogenous)
    # Only the rank of this regression is used, so nothing else of it is computed.
    counts = counts_of(sample, regress(endogenous[0], all_instruments(sample, instrumented)))
    return stage, counts


def _strength(
    sample: LinearSample, instrumented: list[int], stage: FirstStage, counts: Counts, variance: Variance
) -> InstrumentTests:
    names = [sample.names[j] for j in instrumented]
    spread = identification.spread_of(stage, stage.errors(), variance, counts.rows)
    spread = spread.times(_small_sample_factor(variance, counts))
    first_stage_f = identification.first_stage_f(stage, spread)
    if len(instrumented) == 1:
        gauge = identification.effective_f(stage, spread)
        stats = {"first_stage_f": Diagnostic("First-stage F", first_stage_f[0])}
        fit_stats = {"effective_f": Diagnostic("Effective F", gauge)}
        weak_sentence = WEAK
    else:
        conditional_f = identification.conditional_f(stage, spread)
        gauge = conditional_f.min()
        stats = _by_term("first_stage_f", "first-stage F", names, first_stage_f)
        fit_stats = _by_term("conditional_f", "conditional F", names, conditional_f)
        weak_sentence = JOINTLY_WEAK

    rank_test = _underidentification(sample, stage, counts, variance)
    fit_stats["underidentification"] = rank_test
    is_weak = gauge < LEAST_F
    # One caution is enough, and the first says more.
    cautions = {weak_sentence: is_weak, UNDERIDENTIFIED: ~is_weak & (rank_test.p_value > _LEVEL)}
    return InstrumentTests(stats, fit_stats, cautions)


def _by_term(stat: str, label: str, names: list[str], values: Array) -> dict[str, Diagnostic]:
    """The least of the values, and then each term's."""
    stats = {stat: Diagnostic(f"Least {label}", values.min())}
    capitalised = label[0].upper() + label[1:]
    for name, value in zip(names, values, strict=True):
        stats[f"{stat}[{name}]"] = Diagnostic(f"{capitalised} of {name}", value)
    return stats


def _underidentification(sample: LinearSample, stage: FirstStage, counts: Counts, variance: Variance) -> Diagnostic:
    """The LM test. As in Stata's ivreg2 it has no small-sample factor, except the allowance for absorbed effects."""
    statistic = identification.rank_lm(stage, variance, counts.rows) / _for_effects(sample, stage, counts, variance)
    author = "Anderson" if variance.kind == "classical" else "Kleibergen-Paap"
    p_value = chi2_p_value(statistic, stage.n_spare, most_df=len(stage.instruments))
    return Diagnostic(f"Underidentification ({author})", statistic, df=stage.n_spare, p_value=p_value)


def _validity(sample: LinearSample, stage: FirstStage, errors: Array, counts: Counts, variance: Variance) -> Diagnostic:
    """Absorbed effects shrink the residuals. Without an allowance for that, J would reject too often."""
    statistic = identification.overidentification(stage, errors, variance, counts.rows)
    statistic /= _for_effects(sample, stage, counts, variance)
    label = "Sargan's J" if variance.kind == "classical" else "Hansen's J"
    return j_test(statistic, stage.n_spare - 1, label, most_df=len(stage.instruments))


def _for_effects(sample: LinearSample, stage: FirstStage, counts: Counts, variance: Variance) -> Any:
    """The part of the variance's small-sample factor that is due to absorbed effects."""
    no_effects = sample._replace(absorbed=0, per_unit=0, further=())
    plain_counts = counts_of(no_effects, regress(stage.endogenous[0], stage.instruments))
    with_effects = _small_sample_factor(variance, counts._replace(k=0))
    without_effects = _small_sample_factor(variance, plain_counts._replace(k=0))
    return with_effects / without_effects


def _small_sample_factor(variance: Variance, counts: Counts) -> Any:
    if variance.kind == "classical":
        return counts.rows / variance.df(counts)
    return variance.scaled(jnp.ones(()), counts)
