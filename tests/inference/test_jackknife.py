"""The cluster jackknife equals its definition: whole refits, with every effect as dummies, without each cluster."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close, fit, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def frame(balanced=False):
    y, x = static_arrays(36, 6, 2)
    rows = long_frame(y, x, None if balanced else random_mask(36, 6, 0.08))
    rng = np.random.default_rng(3)
    return rows.assign(
        state=np.sqrt(rows["id"]).astype(int),
        sector=rows["id"] % 3,
        size=rng.uniform(0.5, 3, len(rows)),
        z1=rows["x1"] + rng.normal(size=len(rows)),
        z2=rows["x1"] + rng.normal(size=len(rows)),
    )


def dummies(rows, effect):
    if effect == "trend":
        return dummies(rows, "id") * (rows[["year"]].to_numpy() - 2002)
    return pd.get_dummies(rows.groupby(effect.split(":")).ngroup()).to_numpy(float)


def slopes(rows, effects, weighted, instrumented):
    controls = np.column_stack([np.ones(len(rows)), *(dummies(rows, effect) for effect in effects)])
    root = np.sqrt(rows[["size"]].to_numpy()) if weighted else 1
    x = root * np.column_stack([rows[["x1", "x2"]], controls])
    if instrumented:
        z = root * np.column_stack([rows[["z1", "z2", "x2"]], controls])
        x = z @ np.linalg.lstsq(z, x)[0]
    return np.linalg.lstsq(x, (root * rows[["y"]].to_numpy())[:, 0], rcond=1e-10)[0][:2]


def by_refits(rows, cluster, *model):
    whole = slopes(rows, *model)
    changes = np.array([slopes(rows[rows[cluster] != left], *model) - whole for left in rows[cluster].unique()])
    return changes.T @ changes * (len(changes) - 1) / len(changes)


@pytest.mark.parametrize(
    ("estimator", "options", "effects"),
    [
        ("fe", {}, ["id"]),
        ("fe", {"cluster": "state", "time_effects": True}, ["id", "year"]),
        ("fe", {"cluster": "state", "time_effects": True, "trend": True, "weights": "size"}, ["id", "year", "trend"]),
        ("fe", {"cluster": "year"}, ["id"]),
        ("fe", {"cluster": "sector", "absorb": "sector:year"}, ["id", "sector:year"]),
        ("fe", {"cluster": "state", "absorb": "sector:year", "weights": "size"}, ["id", "sector:year"]),
        ("fe", {"cluster": "state", "time_effects": True, "instruments": ["z1", "z2"]}, ["id", "year"]),
        ("pooled", {"cluster": "state", "time_effects": True, "weights": "size"}, ["year"]),
        ("pooled", {"cluster": "year", "time_effects": True}, ["year"]),
        ("pooled", {"cluster": "state", "absorb": "state", "time_effects": True}, ["state", "year"]),
        ("pooled", {"instruments": ["z1", "z2"]}, []),
    ],
)
def test_it_equals_refits_without_each_cluster(estimator, options, effects):
    rows = frame(balanced=options.get("cluster") == "sector")
    instrumented = "instruments" in options
    more = {"endogenous": "x1"} if instrumented else {}
    result = fit("y ~ x1 + x2", rows, estimator, vcov="jackknife", **options, **more)
    expected = by_refits(rows[result.used], options.get("cluster", "id"), effects, "weights" in options, instrumented)
    close(result.cov.loc[["x1", "x2"], ["x1", "x2"]], expected, 1e-6)
    assert result.stats["df_t"] == result.stats["n_clusters"] - 1


def test_first_differences_leave_out_a_clusters_differences():
    rows = frame(balanced=True)
    changes = rows.assign(**rows.groupby("id")[["y", "x1", "x2"]].diff()).dropna()
    result = fit("y ~ x1 + x2", rows, "fd", vcov="jackknife", cluster="state", time_effects=True)
    close(result.cov, by_refits(changes, "state", ["year"], False, False), 1e-6)


def test_the_intercept_is_jackknifed_too():
    rows = frame()
    x = np.column_stack([np.ones(len(rows)), rows["x1"]])
    kept = [rows["state"] != state for state in range(6)]
    changes = [np.linalg.lstsq(x[own], rows["y"][own])[0] - np.linalg.lstsq(x, rows["y"])[0] for own in kept]
    result = fit("y ~ x1", rows, "pooled", vcov="jackknife", cluster="state")
    close(result.cov, np.transpose(changes) @ changes * 5 / 6)


def unequal_states(key, *, treated=3):
    state = (np.arange(120) ** 2 // 1200).astype(int)
    shocks, errors = jp.random.normal(key, (2, 120, 4))
    policy = (state[:, None] >= 12 - treated) * (np.arange(4) >= 2) * 1.0
    y = shocks[state] + errors
    return jp.Panel.from_arrays(y, policy, names=["policy"], columns={"state": state}), {"policy": 0.0}


def test_it_holds_its_size_where_the_sandwich_does_not():
    estimators = {vcov: f"fe:time_effects=true:cluster=state:vcov={vcov}" for vcov in ("stata", "jackknife")}
    sizes = jp.simulate(unequal_states, estimators, reps=2000).summary().query("statistic == 'size'")
    sandwich, jackknife = sizes["value"]
    assert sandwich > 0.1
    assert 0.03 < jackknife < 0.085


def test_a_study_counts_a_term_that_is_lost_with_one_cluster_as_a_failure():
    study = jp.simulate(unequal_states, ["fe:cluster=state:vcov=jackknife"], {"treated": 1}, reps=4)
    reasons = study.failures(each=True)["reason"]
    assert len(reasons) == 4 and reasons.str.contains("without one of them").all()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [("re", {}, "for fe, pooled and fd"), ("fe", {"cluster": ["state", "year"]}, "one column, not two")],
)
def test_it_is_refused_where_it_is_not_defined(estimator, options, message):
    with pytest.raises(jp.InputError, match=message):
        fit("y ~ x1", frame(), estimator, vcov="jackknife", **options)


def test_the_intercept_keeps_its_error_when_another_term_is_lost():
    rows = frame().eval("lone = (state == 5) * 1.0")
    x = np.column_stack([np.ones(len(rows)), rows[["x1", "lone"]]])
    kept = [rows["state"] != state for state in range(6)]
    changes = [np.linalg.lstsq(x[own], rows["y"][own])[0] - np.linalg.lstsq(x, rows["y"])[0] for own in kept]
    result = fit("y ~ x1 + lone", rows, "pooled", vcov="jackknife", cluster="state")
    assert list(result.missing_se) == ["lone"]
    close(result.std_errors[:2], np.sqrt(np.square(changes).sum(0) * 5 / 6)[:2])
