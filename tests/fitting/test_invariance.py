"""Through `fit`, every registered estimator and test ignores a regressor's origin and scale, and the order of rows."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.core.declaration import needs_of
from jaxpanel.estimators.registry import REGISTRY
from tests.helpers import dynamic_arrays, fit, long_frame, random_mask

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FAR = 1e6
DEPEND_ON_THE_ORIGIN = {
    "iv-l": "levels are the instruments, with no constant beside them",
    "gmm-l": "levels are the instruments, with no constant beside them",
    "bod": "it regresses levels on levels and running means, with no constant",
    "bcbod": "it corrects bod",
    "pseudo-factor": "the model has no constant, and one factor cannot take in a shift",
    "pseudo-wald": "it rests on pseudo-factor",
    "pseudo-hausman": "it rests on pseudo-factor",
}
OPTIONS = {
    "fef-iv": {"instruments": "outside"},
    "ht-modified": {"instruments": "outside"},
    "arellano-bond": {"collapse": True, "steps": 2},
    "blundell-bond": {"collapse": True, "steps": 2},
    "pseudo-factor": {"starts": 4},
    "pseudo-wald": {"starts": 4},
    "pseudo-hausman": {"starts": 4},
}
# These describe the search for a minimum, whose starts need not fall in the same places.
OF_THE_SEARCH = {"objectives", "starts_at_best"}


def firms(has_gaps):
    n, T = 50, 12
    y, x = dynamic_arrays(n, T, 2, seed=4)
    frame = long_frame(y, x, random_mask(n, T, 0.03) if has_gaps else None)
    noise = np.random.default_rng(5).normal(size=(2, n))
    trait = x[..., 0].mean(1) + noise[0]
    cost = frame.x1 + np.random.default_rng(7).normal(size=len(frame))
    return frame.assign(trait=trait[frame.id], cost=cost, outside=(trait + noise[1])[frame.id])


def people():
    cohorts, periods, size = 8, 6, 30
    rng = np.random.default_rng(6)
    cohort, period = np.divmod(np.arange(cohorts * periods * size) // size, periods)
    common = np.outer(rng.normal(size=cohorts), 1 + rng.normal(size=periods))[cohort, period]
    x = rng.normal(size=(2, cohorts, periods))[:, cohort, period] + rng.normal(size=(2, len(cohort)))
    y = x.sum(0) + common + rng.normal(size=len(cohort))
    return pd.DataFrame({"id": cohort, "year": 2000 + period, "y": y, "x1": x[0], "x2": x[1]})


def formula_and_frame(name):
    needs = needs_of(REGISTRY[name])
    if needs.layout == "cells":
        return "y ~ x1 + x2", people()
    if name == "bcfe":
        return "y ~ lag(y)", firms(has_gaps=False)
    if needs.invariant == "separates":
        return "y ~ x1 + x2 + trait", firms(has_gaps=True)
    if needs.layout == "calendar":
        return "y ~ lag(y) + x1 + x2", firms(has_gaps=True)
    return "y ~ x1 + x2", firms(has_gaps=True)


def assert_same(result, base, scales=None, but=()):
    """The coefficients, times their terms' `scales`, to a millionth of a standard error; and all else to six digits."""
    terms = base.params.index.difference(but)
    scale = np.array([(scales or {}).get(term.removesuffix(".bar"), 1.0) for term in terms])
    errors = base.std_errors[terms].fillna(1.0)
    np.testing.assert_allclose(result.params[terms] * scale / errors, base.params[terms] / errors, 0, 1e-6)
    np.testing.assert_allclose(result.std_errors[terms] * scale, base.std_errors[terms], 1e-6)
    assert result.stats.keys() == base.stats.keys()
    for stat in base.stats.keys() - OF_THE_SEARCH:
        np.testing.assert_allclose(
            np.float64(result.stats[stat]), np.float64(base.stats[stat]), 1e-6, 1e-9, err_msg=stat
        )
    if base.time_effects is not None:
        np.testing.assert_allclose(result.time_effects, base.time_effects, atol=1e-6)
    if base.residuals is not None:
        np.testing.assert_allclose(result.residuals.sort_index(), base.residuals, atol=1e-6)


@pytest.mark.parametrize("name", REGISTRY)
def test_origin_scale_and_order_change_nothing(name):
    check_invariance(name, depends_on_origin=name in DEPEND_ON_THE_ORIGIN)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in REGISTRY if "time_effects" in needs_of(REGISTRY[name]).keywords])
def test_with_time_effects_no_estimator_depends_on_the_origin(name):
    check_invariance(name, time_effects=True)


@pytest.mark.parametrize("name", ["pooled", "between", "fe", "re", "fd"])
def test_nor_do_they_change_two_stage_least_squares(name):
    check_invariance(name, endogenous="x1", instruments=["outside", "cost"])


def check_invariance(name, depends_on_origin=False, **options):
    formula, frame = formula_and_frame(name)

    def fitted(data):
        return fit(formula, data, name, **OPTIONS.get(name, {}), **options)

    base = fitted(frame)
    # New labels also change the order in which the units are laid out.
    shuffled = frame.sample(frac=1, random_state=0)
    assert_same(fitted(shuffled.assign(id=shuffled.id * 7 % 53)), base)

    # The only regressor of bcfe is the outcome's lag, and its slope has no unit of measurement.
    if name == "bcfe":
        np.testing.assert_allclose(fitted(frame.assign(y=FAR * (frame.y + FAR))).params, base.params, 1e-6)
        return
    columns = frame.columns.intersection(["x1", "x2", "trait", "outside", "cost"])
    for factors in ([1e-6, 1e6], [1e6, 1e-6]):
        scales = dict(zip(columns, factors * 3, strict=False))
        assert_same(
            fitted(frame.assign(**{column: frame[column] * scales[column] for column in columns})), base, scales
        )

    if depends_on_origin:
        with pytest.raises(AssertionError):
            assert_same(fitted(frame.assign(x1=frame.x1 + 3)), base)
        return
    assert_same(fitted(frame.assign(**{column: frame[column] + FAR for column in columns})), base, but=["const"])


@pytest.mark.parametrize("name", ["bod", "bcbod", "iv-l"])
def test_where_the_origin_matters_one_too_far_for_accuracy_is_refused(name):
    formula, frame = formula_and_frame(name)
    with pytest.raises(jp.InputError, match=r"accurately: .*x1.*origin"):
        fit(formula, frame.assign(x1=frame.x1 + FAR, x2=frame.x2 + FAR), name)
