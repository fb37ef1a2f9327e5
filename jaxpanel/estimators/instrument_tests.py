"""Whether the instruments of 2SLS are strong, and whether they are valid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.linalg import invert, quadratic
from jaxpanel.core.regression import cross, regress, sandwich
from jaxpanel.core.sums import sum_periods
from jaxpanel.estimators.linear_sample import Sample, all_instruments, counts_of, covariance, residuals
from jaxpanel.inference.covariance import Variance
from jaxpanel.inference.overidentification import after_efficient_step, j_test


class InstrumentTests(NamedTuple):
    """Entries for the fields of an `Estimate` that have these names."""

    stats: dict[str, Diagnostic]
    fit_stats: dict[str, Diagnostic]
    cautions: dict[str, Any]


def instrument_tests(sample: Sample, chosen: list[int], errors: Array, variance: Variance) -> InstrumentTests:
    """The first-stage F of the outside instruments, under this variance; Hansen's J, or Sargan's if classical."""
    z = all_instruments(sample, chosen)
    inside = len(sample.names) - len(chosen)
    strengths = {}
    for j in chosen:
        first = sample._replace(y=sample.x[j], x=z, periods=None)
        fit = regress(first.y, z)
        counts = counts_of(first, fit)
        inverse = invert(covariance(fit, residuals(first, fit), lambda: z, counts, variance)[inside:, inside:])
        strengths[sample.names[j]] = quadratic(fit.coef[inside:], inverse.matrix) / inverse.rank
    weakest = jnp.min(jnp.stack(list(strengths.values())))
    stats = {"first_stage_f": Diagnostic("First-stage F" if len(chosen) == 1 else "Least first-stage F", weakest)}
    if len(chosen) > 1:
        stats |= {f"first_stage_f[{name}]": Diagnostic(f"First-stage F of {name}", f) for name, f in strengths.items()}
    if z.shape[0] == len(sample.names):
        return InstrumentTests(stats, {}, {})

    scores = sum_periods(z * errors)
    classical = variance.kind == "classical"
    if classical:
        meat = cross(z, z) * jnp.sum(errors**2) / (counts.rows - sample.absorbed)
    else:
        meat = variance.meat(scores, lambda: z * errors)
    weight, zx, moment = invert(meat), cross(z, sample.x), scores.sum(-1)
    bread = invert(sandwich(zx.T, weight.matrix))
    statistic, df = after_efficient_step(moment, zx, weight.matrix, bread.matrix), weight.rank - bread.rank
    stats["j"] = j_test(statistic, df, "Sargan's J") if classical else j_test(statistic, df)
    return InstrumentTests(stats, {}, {})
