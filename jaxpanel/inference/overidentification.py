"""The test of overidentifying restrictions."""

from typing import Any

from jax import Array

from jaxpanel.core.algebra.linalg import quadratic
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.inference.p_values import chi2_p_value


def j_test(statistic: Array, df: Any, label: str = "Hansen's J", most_df: int | None = None) -> Diagnostic:
    return Diagnostic(label, statistic, df=df, p_value=chi2_p_value(statistic, df, most_df))


def after_efficient_step(moment: Array, slopes: Array, weight: Array, bread: Array) -> Array:
    """Return the J that one efficient step from any estimate would leave; with linear moments, the two-step minimum.

    It is g'Wg - (G'Wg)' inv(G'WG) (G'Wg).

    moment g, (q,); slopes G, (q, k); the efficient weight W, (q, q); bread inv(G'WG), (k, k).
    """
    return quadratic(moment, weight) - quadratic(slopes.T @ weight @ moment, bread)
