"""A slice of a panel is the panel of the sliced arrays."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask

N, T = 9, 7
RNG = np.random.default_rng(0)
BY_ROW = {"y": RNG.normal(size=(N, T)), "x": RNG.normal(size=(N, T, 2)), "mask": random_mask(N, T)}
INSTRUMENTS = RNG.normal(size=(N, T, 1))
BY_UNIT = RNG.normal(size=N)
FACTOR = RNG.normal(size=T)
GOES_BY = {"factor": "period", "effect": "unit", "errors": "row", "grid": "nothing"}


def built(units=slice(None), periods=slice(None), lags=0):
    rows = {name: values[units][:, periods] for name, values in BY_ROW.items()}
    extras = {"factor": FACTOR[periods], "effect": BY_UNIT[units], "errors": rows["y"], "grid": np.arange(N), "a": 2.0}
    return jp.Panel.from_arrays(
        **rows,
        invariant=BY_UNIT[units],
        instruments=INSTRUMENTS[units][:, periods],
        columns={"size": BY_UNIT[units], "share": rows["y"] ** 2},
        extras=extras,
        extras_by=GOES_BY,
        y_lags=lags,
    )


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("units", [slice(None), slice(1, 8, 3), [4, -1, 4], BY_UNIT > 0], ids=str)
def test_a_slice_takes_along_all_that_goes_by_unit_or_period(units, lags):
    ours = built(lags=lags)[units, 1:4]
    expected = built(units, slice(1, 4 + lags), lags)
    assert jax.tree.structure(ours) == jax.tree.structure(expected)
    for array, other in zip(*map(jax.tree.leaves, (ours, expected)), strict=True):
        np.testing.assert_array_equal(array, other, strict=True)


@pytest.mark.parametrize(
    "index, message",
    [
        (3, r"write panel\[\[3\]\]"),
        ([N], "has 9 units"),
        (slice(0, 0), "one unit or more"),
        (np.s_[:, ::2], "without a step"),
        (np.s_[:, [0, 1]], "without a step"),
        (np.s_[:, :, 0], "two axes"),
    ],
)
def test_a_slice_that_is_no_panel_is_refused(index, message):
    with pytest.raises(jp.InputError, match=message):
        built()[index]


def test_extras_are_not_guessed_at():
    def with_extras(n, extras, **options):
        return jp.Panel.from_arrays(BY_ROW["y"][:n], extras=extras, **options)

    close(with_extras(N, BY_UNIT)[[2]].extras, BY_UNIT[2:3])
    close(with_extras(N, BY_UNIT)[:, :3].extras, BY_UNIT)
    for ambiguous in (lambda: with_extras(T, FACTOR)[[2]], lambda: with_extras(N, FACTOR)[:, :3]):
        with pytest.raises(jp.InputError, match="extras_by"):
            ambiguous()
    with pytest.raises(jp.InputError, match=r"by unit must have a shape that starts \(9,\)"):
        with_extras(N, FACTOR, extras_by="unit")
    with pytest.raises(jp.InputError, match="Did you mean 'factor'"):
        with_extras(N, {"factor": FACTOR}, extras_by={"factr": "period"})


def test_traced_places_are_checked_in_a_study():
    def design(key):
        return jp.Panel.from_arrays(jp.random.normal(key, (4, 2))), {"b": 0.0}

    def after_the_largest(panel):
        return jp.Estimate(panel[panel.y[:, 0].argmax()[None] + 1].y.sum())

    with pytest.warns(jp.JaxpanelWarning, match="Some replications failed"):
        study = jp.simulate(design, [after_the_largest], reps=20)
    is_last = [study.data(rep)[0].y[:, 0].argmax() == 3 for rep in range(20)]
    assert study.draws()["failed"].tolist() == is_last


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_a_fits_panel_can_be_sliced_and_estimated_again():
    frame = long_frame(*dynamic_arrays(60, 8, 1))
    formula = "y ~ lag(y) + x1"
    result = fit(formula, frame, "arellano-bond")
    early = fit(formula, frame.query("id < 40 and year < 2006"), "arellano-bond")
    close(jp.estimators.arellano_bond(result.panel[:40, :-2]).coef, early.params)
    # It is a copy.
    before = result.predict()
    result.panel.outcome[:] = 0
    assert result.panel.y.any()
    pd.testing.assert_series_equal(result.predict(), before)
