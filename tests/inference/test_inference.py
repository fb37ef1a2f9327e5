"""Weights, clusters and absorbed effects, beside pyfixest, linearmodels and plain NumPy."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels import PanelOLS

import jaxpanel as jp
from jaxpanel.effects import absorbing
from tests.helpers import close, fit, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning", "ignore::UserWarning")


def survey():
    """Unbalanced, with singletons. Units stay in a state, and move between sectors and jobs."""
    frame, rng = long_frame(*static_arrays(150, 8, 2), random_mask(150, 8, 0.4)), np.random.default_rng(3)
    return frame.assign(
        state=frame["id"] % 13,
        sector=np.array(list("abcde"))[(frame["id"] + (frame["year"] > 2004)) % 5],
        job=rng.integers(0, 200, len(frame)),
        w=rng.uniform(0.2, 5, len(frame)),
        size=1 + frame["id"] % 3,
        z=frame["x2"] + rng.normal(size=len(frame)),
    )


DATA = survey()


def same_fit(result, twin):
    close(result.params, twin.params, 1e-7)
    close(result.std_errors, twin.std_errors, 1e-7)


@pytest.mark.parametrize(
    ("terms", "options", "theirs", "vcov"),
    [
        (
            "x1 + x2",
            {"weights": "w", "cluster": "state", "absorb": ["sector:year", "job"]},
            "x1 + x2 | id + sector^year + job",
            "state",
        ),
        (
            "x1 + x2",
            {"weights": "w", "cluster": ["state", "year"], "time_effects": True},
            "x1 + x2 | id + year",
            "state + year",
        ),
        ("x1 + x2", {"cluster": "sector"}, "x1 + x2 | id", "sector"),
        ("x1 + x2", {"cluster": "year", "time_effects": True}, "x1 + x2 | id + year", "year"),
        ("x1 + x2", {"absorb": "sector", "vcov": "robust", "weights": "w"}, "x1 + x2 | id + sector", "hetero"),
        ("x1 + x2", {"absorb": "job", "vcov": "classical"}, "x1 + x2 | id + job", "iid"),
        ("x1 + x2", {"estimator": "pooled", "absorb": "state + job", "weights": "w"}, "x1 + x2 | state + job", "id"),
        ("x1 + x2", {"estimator": "pooled", "cluster": "job", "weights": "w"}, "x1 + x2", "job"),
        ("[x2 ~ z] + x1", {"weights": "w", "cluster": "state", "absorb": "job"}, "x1 | id + job | x2 ~ z", "state"),
    ],
)
def test_matches_pyfixest(terms, options, theirs, vcov):
    ours = fit(f"y ~ {terms}", DATA, **{"vcov": "fixest", "distribution": "t", **options})
    peer = pyfixest.feols(
        f"y ~ {theirs}",
        DATA,
        vcov=vcov if vcov in ("iid", "hetero") else {"CRV1": vcov},
        weights=options.get("weights"),
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
    )
    expected = peer.tidy().rename(index={"Intercept": "const"})
    close(ours.tidy().set_index("term").loc[expected.index], expected, 1e-6, 1e-12)
    assert ours.n_obs == peer._N and sum(ours.dropped.values()) == len(DATA) - peer._N
    if "~" not in terms:
        close(ours.stats["r2"], peer._r2, 1e-6)
        # pyfixest takes any two effects to share just one parameter, which interacted ones do not.
        if "^" not in theirs:
            close(ours.stats["r2_adjusted"], peer._adj_r2, 1e-6)
        close(ours.residuals.dropna(), peer.resid(), 1e-6, 1e-7)
        close(ours.predict(DATA.iloc[::-1])[::-1][ours.used], ours.fitted.dropna(), 1e-6, 1e-7)


@pytest.mark.parametrize(("options", "bandwidth"), [({}, None), ({"time_effects": True, "weights": "w"}, 4)])
def test_driscoll_kraay_matches_linearmodels(options, bandwidth):
    frame = DATA[DATA.groupby("id")["y"].transform("size") > 1].set_index(["id", "year"])
    ours = jp.fit("y ~ x1 + x2", frame, vcov="driscoll-kraay", bandwidth=bandwidth, **options)
    weights = frame["w"] if options else None
    model = PanelOLS(frame["y"], frame[["x1", "x2"]], entity_effects=True, time_effects=bool(options), weights=weights)
    same_fit(ours, model.fit(cov_type="kernel", bandwidth=bandwidth))


def test_an_integer_weight_repeats_the_row():
    repeated = DATA.loc[DATA.index.repeat(1 + DATA["job"] % 3)]
    options = {"unit": "id", "absorb": "sector:year"}
    close(jp.fit("y ~ x1", DATA, weights="1 + job % 3", **options).params, jp.fit("y ~ x1", repeated, **options).params)


@pytest.mark.parametrize("name", ["mg", "between", "lsmg"])
def test_an_integer_weight_by_unit_repeats_the_unit(name):
    copies = pd.concat([DATA[DATA["size"] > j].assign(id=lambda f, j=j: f["id"] + 1000 * j) for j in range(3)])
    close(fit("y ~ x1", DATA, name, weights="size").params, fit("y ~ x1", copies, name).params)


@pytest.mark.parametrize("name", ["tmg", "gp", "cce-mg", "ivmg", "mg:time_effects=true"])
def test_the_mean_group_family_averages_by_weight_and_by_cluster(name):
    frame = long_frame(*static_arrays(60, 12, 1)).eval("state = id % 7").eval("size = 1 + id % 3")
    result = fit("y ~ lag(y) + x1", frame, name, weights="size", cluster="state")
    units = result.unit_estimates()
    share = units.pop("weight") / result.unit_estimates()["weight"].sum()
    slopes = units[result.params.index]
    close(result.params, share @ slopes)
    assert np.allclose(share[[1, 2]] / share[0], [2, 3]) or name in ("tmg", "gp")
    if "time_effects" not in name:
        sums = (slopes - result.params).mul(share, axis=0).groupby(units.index % 7).sum()
        close(result.cov, sums.T @ sums * (1 if name == "gp" else 60 / 59))


def test_differences_take_the_weight_and_cluster_of_their_later_row():
    options = {"weights": "w", "cluster": "sector", "vcov": "stata"}
    same_fit(fit("y ~ x1", DATA, "fd", **options), fit("diff(y) ~ diff(x1)", DATA, "pooled", **options))


def test_a_star_crosses_groups_and_crossed_fractions_need_c():
    same_fit(fit("y ~ x1", DATA, absorb="state*size"), fit("y ~ x1", DATA, absorb="state:size"))
    halves = DATA.eval("half = job % 5 / 2")
    with pytest.raises(jp.InputError, match=r"half holds fractions.*write C\(half\)"):
        fit("y ~ x1", halves, absorb="size:half")
    same_fit(fit("y ~ x1", halves, absorb="size:C(half)"), fit("y ~ x1", halves, absorb="size:I(job % 5)"))


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(jp.JaxpanelWarning, match="missing x1") as caught:
        fit("y ~ x1", DATA.assign(x1=DATA["x1"].mask(DATA.index == DATA.index[0])))
    assert Path(caught[0].filename).name == "helpers.py"


def test_unit_trends_with_time_effects():
    close(
        fit("y ~ x1", DATA, trend=True, time_effects=True).params, fit("y ~ x1 + C(year)", DATA, trend=True).params[:1]
    )


@pytest.mark.parametrize("name", ["re", "between", "mg", "iv-b", "hpj", "bcbod", "cce-pooled", "arellano-bond:steps=2"])
@pytest.mark.slow
def test_clustering_by_a_copy_of_the_unit_changes_nothing(name):
    frame = long_frame(*static_arrays(60, 8, 1), random_mask(60, 8, 0.05)).eval("copy = 100 - id")
    same_fit(fit("y ~ lag(y) + x1", frame, name, cluster="copy"), fit("y ~ lag(y) + x1", frame, name))


def test_a_users_estimator_gets_clusters_from_its_influence_and_keeps_its_own_keywords():
    @jp.estimator(layout="rows", invariant="keeps", columns="weights")
    def mine(panel, weights=None):
        x = panel.x * panel.column(weights)[..., None]
        bread = jnp.linalg.inv(jnp.einsum("itk,itl->kl", x, panel.x))
        coef = bread @ jnp.einsum("itk,it->k", x, panel.y)
        return jp.Estimate(coef, influence=x * (panel.y - panel.x @ coef)[..., None] @ bread)

    options = {"weights": "w", "cluster": ["sector", "state"], "vcov": "cluster"}
    ours, built_in = fit("y ~ 0 + x1 + x2", DATA, mine, **options), fit("y ~ 0 + x1 + x2", DATA, "pooled", **options)
    close(ours.tidy().iloc[:, 1:], built_in.tidy().iloc[:, 1:])

    same_fit(*(fit("y ~ 0 + x1", DATA, name, weights="w", vcov="cluster") for name in (mine, "pooled")))

    def older(panel, weights=0, cluster=0, absorb=0, where=0, distribution=0):
        return jp.Estimate(jnp.array([weights + cluster + absorb + where + distribution], float))

    assert fit("y ~ x1", DATA, older, weights=1, cluster=2, absorb=4, where=8, distribution=16).params["x1"] == 31


def test_where_chooses_rows_after_lags_are_taken(recwarn):
    frame = DATA.assign(x2=DATA["x2"].where(DATA["year"] > 2000, np.inf))
    result = fit("y ~ lag(x1) + x2", frame, "pooled", where="year >= 2003 & state != 4")
    lagged = frame.merge(frame.eval("year = year + 1")[["id", "year", "x1"]], on=["id", "year"], suffixes=("", "_lag"))
    same_fit(result, fit("y ~ x1_lag + x2", lagged.query("year >= 2003 and state != 4"), "pooled"))
    assert result.dropped["where false"] == (~frame.eval("year >= 2003 and state != 4")).sum()


def test_what_is_dropped_is_counted_and_the_summary_names_the_variance():
    frame = DATA.astype({"state": float})
    frame.loc[[0, 1], "w"], frame.loc[2, "w"], frame.loc[[20, 30, 40], "state"] = np.nan, 0, np.nan
    with pytest.warns(
        jp.JaxpanelWarning, match="2 with a missing weight; 1 with a weight of zero; 3 with missing state"
    ):
        result = fit("y ~ x1", frame, weights="w", cluster="state", distribution="t")
    same_fit(result, fit("y ~ x1", DATA.drop([0, 1, 2, 20, 30, 40]), weights="w", cluster="state"))
    text = " ".join(str(result).split())
    assert all(part in text for part in ("clustered by state", "t on 12 degrees", "Clusters 13", "Weighted by w"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "w - 1"}, "weight is negative or infinite in"),
        ({"weights": "0 * w"}, "Every weight is zero"),
        ({"weights": np.ones(3)}, "one number, or truth value, for each row"),
        ({"weights": "w", "estimator": "re"}, "Unknown re option 'weights'"),
        ({"weights": "w", "estimator": "mg"}, "constant within each"),
        ({"cluster": "county"}, "Unknown column 'county'"),
        ({"cluster": "year > 0"}, "only one cluster"),
        ({"cluster": "state, year, job"}, "one or two columns"),
        ({"cluster": "state", "vcov": "robust"}, "has no clusters"),
        ({"cluster": "sector", "estimator": "mg"}, "a unit lies in several clusters"),
        ({"cluster": "state", "estimator": "cd"}, "is a test"),
        ({"vcov": "robust", "estimator": "mg"}, "cannot take that vcov"),
        ({"absorb": "x1 > 1", "formula": "y ~ x2 + I(x1 > 1)"}, r"I\(x1 > 1\) is collinear once x1 > 1 is absorbed"),
        ({"absorb": "id:year"}, "Every row is alone"),
        ({"where": "year"}, "true or false"),
        ({"where": "year > 3000"}, "true in no row"),
        ({"wild_seed": 2}, "no use without wild"),
        ({"bandwidth": 2}, "bandwidth is for"),
        ({"distribution": "f"}, "Unknown distribution"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(jp.InputError, match=message):
        fit(frame=DATA, **{"formula": "y ~ x1", **options})


def test_effects_that_do_not_converge_are_refused(monkeypatch):
    monkeypatch.setattr(absorbing, "MOST_ITERATIONS", 2)
    with pytest.raises(jp.InputError, match="did not converge"):
        fit("y ~ x1", DATA[:500], absorb="job, sector:year")


def test_a_long_chain_of_effects_converges_and_has_a_gradient(x64):
    (y, x), firm = static_arrays(300, 4, 1), (np.arange(300)[:, None] + np.array([0, 0, 1, 1]))

    def slope(y):
        return jp.estimators.fe(jp.Panel.from_arrays(y, x), absorb=firm).coef[0]

    value, gradient = jax.jit(jax.value_and_grad(slope))(y)
    changes = x[:, ::2, 0] - x[:, 1::2, 0]
    close(value, (changes * (y[:, ::2] - y[:, 1::2])).sum() / (changes**2).sum(), 1e-7)
    close(gradient[:, ::2], changes / (changes**2).sum(), 1e-5, 1e-9)


def test_gmm_takes_the_same_options():
    def normal_equations(theta, data):
        error = data["y"] - theta["const"] - theta["x1"] * data["x1"]
        return jnp.stack([error, error * data["x1"]], axis=1)

    def both(ours, theirs, **shared):
        result = jp.fit_gmm(normal_equations, DATA, {"const": 0, "x1": 0}, unit="id", time="year", **ours, **shared)
        return result, fit("y ~ x1", DATA, "pooled", **theirs, **shared)

    result, twin = both(
        {}, {"vcov": "cluster"}, weights="w", cluster=["state", "year"], where="job > 20", distribution="t"
    )
    close(result.tidy().iloc[:, 1:], twin.tidy().iloc[:, 1:], 1e-6)
    result, twin = both({"weight": "driscoll-kraay"}, {"vcov": "driscoll-kraay"})
    close(result.cov * len(DATA) / (len(DATA) - 2), twin.cov, 1e-6)


@pytest.mark.parametrize(("name", "cluster"), [("fe", "state"), ("mg", "state"), ("pooled", "year")])
@pytest.mark.slow
def test_the_bootstrap_resamples_the_chosen_clusters(name, cluster):
    rng, frame = np.random.default_rng(0), long_frame(*static_arrays(200, 50, 1))
    frame["state"] = (frame["id"] ** 0.8).astype(int)
    frame["y"] += 2 * frame["x1"] * rng.normal(size=3000)[frame[cluster]]
    clustered, by_unit = fit("y ~ x1", frame, name, cluster=cluster), fit("y ~ x1", frame, name)
    resampled = clustered.bootstrap(500)
    assert (
        clustered.std_errors["x1"] > 1.4 * by_unit.std_errors["x1"] and f"clusters by {cluster}" in resampled.notes[-1]
    )
    close(resampled.std_errors["x1"], clustered.std_errors["x1"], 0.1)


def test_the_wild_bootstrap_is_that_of_refitting_every_resample(x64):
    frame = DATA[DATA["state"] < 8]
    result = fit("y ~ x1 + x2", frame, weights="w", cluster="state", time_effects=True, wild=199)
    frame, points = frame[result.used], np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * np.repeat([1, -1], 3)
    signs = points[(np.asarray(jp.random.uniform(jax.random.key(0), (8, 199))) * 6).astype(int)][frame["state"]]
    root, members = np.sqrt(frame[["w"]].to_numpy()), np.eye(8)[frame["state"]]
    x = root * pd.get_dummies(frame[["x1", "x2", "id", "year"]], columns=["id", "year"]).to_numpy(float)
    y, maps = root * frame[["y"]].to_numpy(), np.linalg.pinv(x)

    def p_value(null):
        def t(y):
            return (maps[0] @ y - null) / np.linalg.norm(members.T @ (maps[0][:, None] * (y - x @ maps @ y)), axis=0)

        left = y - null * x[:, :1]
        errors = left - x[:, 1:] @ np.linalg.lstsq(x[:, 1:], left)[0]
        return np.mean(np.abs(t(y - errors + signs * errors)) >= np.abs(t(y)))

    low, high = result.stats["wild_low[x1]"], result.stats["wild_high[x1]"]
    close(result.stats["wild[x1]_p_value"], p_value(0))
    assert p_value(low + 1e-4) > 0.05 >= p_value(low - 1e-4) and p_value(high - 1e-4) > 0.05 >= p_value(high + 1e-4)


def states(key, *, G: int, T: int = 6):
    """Four units to a state, whose shocks are in both the regressor and the error. The slope is zero."""
    state, draws = np.repeat(np.arange(G), 4), jp.random.normal(key, (4, 4 * G, T))
    x, y = draws[0] + draws[1, state], draws[2] + draws[3, state]
    columns = {"state": state, "size": 1.0 + np.arange(4 * G) % 3}
    return jp.Panel.from_arrays(y, x, columns=columns), {"x": 0.0}


@pytest.mark.long
def test_sizes_in_a_study_of_inference():
    clustered = "cluster=state:distribution=t"
    estimators = {
        "by unit": "fe",
        "by state": f"fe:weights=size:absorb=time:vcov=fixest:{clustered}",
        "mean group": f"mg:weights=size:{clustered}",
    }
    sizes = jp.simulate(states, estimators, {"G": 60}, 2000).summary().query("statistic == 'size'")["value"]
    assert sizes.iloc[0] > 0.1 and sizes.iloc[1:].between(0.03, 0.075).all()
    unadjusted = "fe:cluster=state:time_effects=true:vcov=cluster:distribution=normal:wild=499"
    few = jp.simulate(states, [unadjusted, f"fe:vcov=fixest:{clustered}"], {"G": 6}, 2000)
    normal, wild, student = few.summary().query("statistic in ('size', 'wild[x]_rejection')")["value"]
    assert normal > 0.12 and 0.03 < wild < 0.075 and 0.04 < student < 0.09


@pytest.mark.long
def test_two_way_and_driscoll_kraay_hold_their_size_under_common_shocks():
    def common(key):
        own, shared = jp.random.normal(key, (2, 50, 80)), jp.random.normal(jp.random.fold_in(key, 1), (2, 1, 80))
        return jp.Panel.from_arrays(*(own + shared)), {"x": 0.0}

    options = ["vcov=robust", "vcov=driscoll-kraay:distribution=t", "cluster=unit,time:vcov=fixest:distribution=t"]
    sizes = (
        jp.simulate(common, [f"fe:{option}" for option in options], reps=1500).summary().query("statistic == 'size'")
    )
    assert sizes["value"].iloc[0] > 0.3 and sizes["value"].iloc[1:].between(0.03, 0.09).all()
