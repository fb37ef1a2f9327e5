"""Time effects in the estimators whose papers have none, against least squares and IV with period dummies."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel import estimators as est
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask, run, static_arrays

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]

slow = pytest.mark.slow


def dummies(codes):
    return pd.get_dummies(codes, dtype=float).to_numpy()


def swept(values, mask, trend):
    """(n, T) values less their period effects in a two-way fit, and less what all rows then have in common."""
    unit, period = np.nonzero(mask)
    own, by_period = dummies(unit), dummies(period)
    common = np.column_stack([np.ones(len(unit)), period][: 1 + trend])
    design = np.hstack([by_period, *(own * column[:, None] for column in common.T)])
    net = values[mask] - by_period @ np.linalg.lstsq(design, values[mask])[0][: by_period.shape[1]]
    result = np.zeros(mask.shape)
    result[mask] = net - common @ np.linalg.lstsq(common, net)[0]
    return result


@pytest.mark.parametrize(
    ("function", "options", "gaps"),
    [
        (est.iv_b, {}, False),
        (est.iv_l, {"trend": True}, True),
        *(pytest.param(f, {}, True, marks=slow) for f in (est.gmm_l, est.gmm_b, est.hpj, est.bod, est.bcbod)),
        pytest.param(est.hpj, {"trend": True}, False, marks=slow),
    ],
)
def test_common_slopes_are_those_of_swept_data_and_the_influence_allows_for_it(function, options, gaps):
    y, x = static_arrays(40, 10, 1)
    mask = random_mask(40, 10, 0.15 * gaps)
    mask[:, 4] &= not gaps  # a period that nobody has

    def estimate(y, x, **more):
        return run(function, jp.Panel.from_arrays(y, x, mask=mask if gaps else None), **options, **more)

    result, trend = estimate(y, x, time_effects=True), bool(options)
    plain = estimate(swept(y, mask, trend), swept(x[..., 0], mask, trend))
    assert result.ok
    close(result.coef, plain.coef)
    close(result.cov, result.influence.T @ result.influence)
    assert np.allclose(result.cov, plain.cov, rtol=1e-7, atol=0) != gaps


def test_the_influence_on_an_unbalanced_panel_is_that_of_instrumenting_with_period_dummies():
    """Where who is present depends on the level of x, the instruments' period means are not zero."""
    y, x = static_arrays(30, 5, 1)
    mask = np.arange(5) < 5 - 2 * (x[:, :1, 0] > 1)
    result = run(est.iv_l, jp.Panel.from_arrays(y, x, mask=mask), time_effects=True)
    unit, period = np.nonzero(mask)
    z = swept(x[..., 0], mask, False)
    # The transposed forward filter turns each unit's instrument into one for the rows in levels.
    spread = np.zeros(mask.shape)
    for i, T in enumerate(mask.sum(1)):
        for t in range(T - 1):
            later = T - 1 - t
            spread[i, t:T] += z[i, t] * np.sqrt(later / (later + 1)) * np.r_[1, np.full(later, -1 / later)]
    effects = np.hstack([dummies(unit), dummies(period)])
    h, x_net, y_net = (v[mask] - effects @ np.linalg.lstsq(effects, v[mask])[0] for v in (spread, x[..., 0], y))
    coef = h @ y_net / (h @ x_net)
    close(result.coef, [coef])
    close(result.influence[:, 0], np.bincount(unit, h * (y_net - coef * x_net)) / (h @ x_net))


@pytest.mark.parametrize(
    ("name", "trend"),
    [
        ("ivmg", False),
        *(
            pytest.param(*case, marks=slow)
            for case in [("lsmg", True), ("lsmg", False), ("ivmg", True), ("iv-pooled", False), ("iv-pooled", True)]
        ),
    ],
)
def test_the_iv_mean_group_family_solves_one_system_with_period_dummies(name, trend):
    y, x = dynamic_arrays(12, 22, 1)
    mask = random_mask(12, 22, 0.05)
    mask[:, 9] = False
    frame = long_frame(y + np.sin(np.arange(22)), x, mask)
    result = fit("y ~ lag(y) + x1", frame, name, time_effects=True, trend=trend)

    rows = frame.merge(frame.assign(year=frame["year"] + 1), on=["id", "year"], suffixes=("", "_lag"))
    own = dummies(rows["id"])
    shared = [dummies(rows["year"]), own, *[own * (rows[["year"]].to_numpy() - 2010)] * trend]
    blocks = np.ones((len(rows), 1)) if name == "iv-pooled" else own
    w, z = (
        np.hstack([blocks * rows[[first]].to_numpy(), blocks * rows[["x1"]].to_numpy(), *shared])
        for first in ("y_lag", "y_lag" if name == "lsmg" else "x1_lag")
    )
    coef = np.linalg.lstsq(z @ np.linalg.lstsq(z, w)[0], rows["y"])[0]
    close(result.params, coef[: 2 * blocks.shape[1]].reshape(2, -1).mean(1), 1e-6)


@pytest.mark.parametrize("gaps", [pytest.param(False, marks=slow), True])
def test_fef_regresses_the_unit_effects_of_a_two_way_fit(gaps):
    y, x = static_arrays(40, 5, 2)
    z = np.random.default_rng(3).normal(size=40)
    frame = long_frame(y, x, random_mask(40, 5, 0.2 * gaps)).assign(z=lambda rows: z[rows["id"]])
    result = fit("y ~ x1 + x2 + z", frame, "fef", time_effects=True)
    design = np.hstack([frame[["x1", "x2"]], dummies(frame["year"]), dummies(frame["id"])])
    slopes, phi, levels = np.split(np.linalg.lstsq(design, frame["y"])[0], [2, 7])
    g, const = np.polyfit(z, levels + phi.mean(), 1)
    close(result.params, [const, *slopes, g])
    close(result.time_effects["estimate"], phi - phi.mean())


@slow
def test_hausman_taylor_on_a_balanced_panel_is_that_with_period_dummies():
    y, x = static_arrays(60, 4, 2)
    z = x[:, :, 1].mean(1) + np.random.default_rng(3).normal(size=60)
    frame = long_frame(y, x).assign(z=lambda rows: z[rows["id"]])
    ours = fit("y ~ x1 + x2 + z", frame, "ht", time_effects=True, endogenous=["x1", "z"])
    theirs = fit("y ~ x1 + x2 + z + C(year)", frame, "ht", endogenous=["x1", "z"])
    terms = ["x1", "x2", "z"]
    close(ours.params[terms], theirs.params[terms])
    close(ours.std_errors[terms], theirs.std_errors[terms])


@pytest.mark.parametrize("T", [pytest.param(3, marks=slow), 6])
def test_a_subset_takes_its_time_effects_from_the_whole_model(T):
    y, x = static_arrays(60, T, 2)
    whole, part = (run(est.tmg, jp.Panel.from_arrays(y, x), time_effects=True, subset=terms) for terms in ((), "x1"))
    close(part.time_effects.coef, whole.time_effects.coef)
    given = run(est.tmg, jp.Panel.from_arrays(y - whole.time_effects.coef, x), subset="x1")
    close(part.coef, given.coef)
    assert part.cov != given.cov


@pytest.mark.parametrize("name", ["iv-b", pytest.param("iv-pooled", marks=slow), pytest.param("ivmg", marks=slow)])
def test_a_term_that_moves_only_with_time_is_refused_by_name(name):
    frame = long_frame(*dynamic_arrays(30, 12, 1), random_mask(30, 12, 0.05))
    with pytest.raises(jp.InputError, match="price"):
        fit("y ~ lag(y) + x1 + price", frame.assign(price=np.sin(frame["year"])), name, time_effects=True)


@slow
def test_what_the_time_effects_absorb_is_named():
    frame = long_frame(*dynamic_arrays(30, 8, 1)).assign(
        z=lambda rows: rows["id"] % 3, age=lambda rows: rows["id"] + rows["year"]
    )
    with pytest.raises(jp.InputError, match="age"):
        fit("y ~ x1 + age + z", frame, "fef", time_effects=True)
    with pytest.raises(jp.InputError, match="use time_effects"):
        fit("y ~ lag(y) + C(year)", frame, "iv-b")
