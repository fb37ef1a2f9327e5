"""A user's estimator gets all that a built-in one gets: the layout, the guards, the labels and the cautions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.core.declaration import needs_of
from jaxpanel.designs import DESIGNS
from jaxpanel.estimators import arellano_bond, fd, fe, fevd, pooled
from jaxpanel.estimators.registry import REGISTRY
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

Y, X = static_arrays(30, 5, 2)
FRAME = long_frame(Y, X).eval("z = id % 3\nw = x1 + x2 ** 2")
WORDS = FRAME.assign(year=np.array(["one", "two", "three", "four", "five"])[FRAME["year"] - 2000])


def zeros(panel):
    return jp.Estimate(jnp.zeros(panel.k), stats={"T": panel.T, "k": panel.k})


def test_every_built_in_is_declared_in_public_terms():
    assert all(needs_of(function).declared for function in REGISTRY.values())


@pytest.mark.parametrize(
    ("declaration", "options", "T", "k"),
    [
        ({"invariant": "keeps"}, {}, 9, 2),
        ({"invariant": "separates", "layout": "periods"}, {}, 5, 1),
        ({"invariant": "keeps", "layout": "rows", "calendar_if": "trend"}, {}, 4, 2),
        ({"invariant": "keeps", "layout": "rows"}, {"time_effects": True}, 5, 2),
        ({"invariant": "keeps", "layout": "rows", "calendar_if": "trend"}, {"trend": True}, 9, 2),
    ],
)
def test_the_data_come_as_declared(declaration, options, T, k):
    frame = FRAME[FRAME["year"] - 2000 != FRAME["id"] % 5].replace({"year": {2004: 2008}})
    mine = jp.estimator(**declaration)(lambda panel, trend=False, time_effects=False: zeros(panel))
    stats = fit("y ~ x1 + z", frame, mine, **options).stats
    assert (stats["T"], stats["k"]) == (T, k)


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("y ~ [x1 ~ w]", FRAME, r"takes no instruments.*instruments=True"),
        ("y ~ x1 + z", FRAME, "cannot estimate z"),
        ("y ~ x1", WORDS, "zeros needs the periods in order"),
        ("y ~ x1", FRAME[FRAME["year"] == 2000], "seen only once"),
    ],
)
def test_what_is_not_declared_is_refused(formula, frame, message):
    with pytest.raises(jp.InputError, match=message):
        fit(formula, frame, jp.estimator(zeros))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: jp.estimator(layout="row"), "Did you mean 'rows'"),
        (lambda: jp.estimator("mine"), "keywords only"),
        (lambda: jp.estimator(terms="subset")(zeros), "Unknown option in jp.estimator: 'subset'"),
        (lambda: jp.Estimate(1.0, faults=["Broken."]), "dict from a sentence to its flag"),
        (lambda: jp.Estimate(1.0, units=np.ones((3, 1))), "UnitEstimates"),
    ],
)
def test_a_bad_declaration_or_result_names_the_cure(declare, message):
    with pytest.raises(jp.InputError, match=message):
        declare()


@pytest.mark.parametrize(
    ("extras", "message"),
    [
        (lambda p: {"residuals": p.y.T}, r"residuals of shape \(5, 30\). It must be \(30, 5\)"),
        (lambda p: {"units": jp.UnitEstimates(p.y)}, r"units.coef of shape \(30, 5\)"),
        (lambda p: {"faults": {"Negative.": p.y < 0}}, "needs one flag"),
        (lambda p: {"cautions": {"negative": "It is negative."}}, "sentence is the key"),
        (lambda p: {"time_effects": jp.TimeEffects(jnp.ones(6))}, "among the panel's 5 periods"),
    ],
)
def test_misshapen_extras_are_refused(extras, message):
    with pytest.raises(jp.InputError, match=message):
        fit("y ~ x1", FRAME, lambda panel: jp.Estimate(1.0, **extras(panel)))


@pytest.mark.parametrize(
    ("formula", "frame", "wrapper", "message"),
    [
        ("y ~ [x1 ~ w]", FRAME, lambda p: fe(p), "calls fe without saying so"),
        ("y ~ [x1 ~ w]", FRAME, functools.wraps(fe)(lambda p, **options: fe(p)), "calls fe without saying so"),
        ("y ~ lag(y) + [x1 ~ w]", FRAME, lambda p: arellano_bond(p), "makes x1 endogenous"),
        ("y ~ lag(y) + [x1 ~ w]", FRAME, lambda p: jp.Estimate(2 * arellano_bond(p).coef), "makes x1 endogenous"),
        ("y ~ [x1 ~ w]", FRAME, lambda p: jp.Estimate(2 * jax.jit(fe)(p).coef), r"never reads the instruments \(w\)"),
        ("y ~ [x1 ~ w]", FRAME, zeros, "never reads the instruments"),
        ("y ~ x1", WORDS, lambda p: jp.Estimate(fd(p).coef[1:]), "fd needs the periods in order"),
        ("y ~ x1", WORDS, lambda p: fe(p, trend=True), "needs the periods in order"),
        ("y ~ x1", FRAME, jp.estimator(layout="rows")(lambda p: fd(p)), "calls fd, which here needs 'calendar'"),
        ("y ~ x1", FRAME, jp.estimator(layout="rows")(lambda p: fe(p, time_effects=True)), "needs 'periods'"),
        ("y ~ 0 + x1", FRAME, lambda p: pooled(p), "formula has no intercept"),
    ],
)
def test_wrapping_a_built_in_sheds_no_guard(formula, frame, wrapper, message):
    with pytest.raises(jp.InputError, match=message):
        fit(formula, frame, wrapper)


def test_a_decorator_or_a_companion_may_need_more_of_the_layout():
    frame = long_frame(Y, X, random_mask(30, 5, 0.3))

    @functools.wraps(fe)
    def scaled(panel, *, scale=1.0, **options):
        return jp.Estimate(scale * fe(panel, **{**options, "time_effects": True}).coef)

    close(fit("y ~ x1", frame, scaled, scale=2.0).params, 2 * fit("y ~ x1", frame, time_effects=True).params)
    with_cd = jp.estimator(layout="rows", companions={"cd": jp.estimators.cd})(zeros)
    close(fit("y ~ x1", frame, with_cd).stats["cd"], fit("y ~ x1", frame, "cd").stats["statistic"])


def test_undeclared_functions_that_use_the_instruments_work():
    def own(panel):
        w = panel.instruments[:, :, 0] - panel.instruments[:, :, 0].mean(1, keepdims=True)
        return jp.Estimate((w * panel.y).sum() / (w * panel.x[:, :, 0]).sum(), stats={"first": fe(panel).coef[0]})

    expected = fit("y ~ [x1 ~ w]", FRAME).params
    for function in (own, lambda p, endogenous=(): fe(p, endogenous=endogenous), lambda p: fe(p, endogenous="x1")):
        close(fit("y ~ [x1 ~ w]", FRAME, function).params, expected)


def test_a_wrapped_built_in_keeps_its_cautions_and_labels():
    with pytest.warns(jp.JaxpanelWarning, match="standard errors are invalid"):
        fit("y ~ x1 + z", FRAME, jp.estimator(invariant="separates")(lambda p: fevd(p)))
    frame = long_frame(*dynamic_arrays(12, 7, 1))
    with pytest.warns(jp.JaxpanelWarning, match="13 instruments for 12 units"):
        wrapped, own = (
            fit("y ~ lag(y) + x1", frame, e, lags=3)
            for e in (lambda p, lags: arellano_bond(p, lags=lags), arellano_bond)
        )
    assert str(wrapped).splitlines()[1:] == str(own).splitlines()[1:]


def test_a_summary_prints_labels_and_stats_keeps_names():
    result = fit("y ~ lag(y) + x1", long_frame(*dynamic_arrays(100, 6, 1)), "arellano-bond")
    (line,) = (line for line in str(result).splitlines() if line.startswith("Hansen's J (9 df)"))
    assert line.split()[-2:] == [f"{result.stats['j']:.4f}", f"{result.stats['j_p_value']:.3f}"]
    assert "AR(2) test" in str(result) and "j_df" not in str(result) and result.stats["j_df"] == 9
    assert jp.compare(result, stats=["j_p_value"]).body[4][0] == "Hansen's J, p-value"


@jp.estimator(
    layout="rows",
    terms="focus",
    fit_defaults={"scale": 2.0},
    companions={"cd": jp.estimator(lambda panel, focus=(), scale=1.0: jp.Test(scale, 0.25, label="Own test"))},
)
def complete(panel, *, focus=(), scale=1.0):
    slopes = jnp.tile(jnp.arange(float(panel.n))[:, None], panel.k)
    return jp.Estimate(
        slopes.mean(0),
        jnp.eye(panel.k),
        stats={
            "spread": jp.Diagnostic(r"Spread & $\sigma$", 0.5, df=3.0, p_value=0.01),
            "at": panel.names.index(*focus),
        },
        fit_stats={"kept": jp.Diagnostic("Kept", 7.0, count=True), "all": slopes},
        cautions={
            "Only {kept} of {n_units} in {braces}, {spread:.0%}.": panel.y.var() > 0,
            "Never.": panel.y.var() < 0,
        },
        residuals=2 * panel.y,
        used=panel.y > 0,
        units=jp.UnitEstimates(slopes, used=slopes[:, 0] > 1),
    )


def test_a_users_typed_result_reaches_the_fit():
    with pytest.warns(jp.JaxpanelWarning, match=r"Only 7 of \d+ in \{braces\}, 50%"):
        result = fit("y ~ x1 + I(x2 ** 2)", FRAME.sample(frac=1, random_state=0), complete, focus="I(x2**2)")
    assert {"spread_df": 3, "at": 1, "kept": 7, "cd": 2.0, "cd_p_value": 0.25}.items() <= result.stats.items()
    assert (
        "60 values" in str(result)
        and "Own test" in str(result)
        and "Never" not in str(result)
        and r"Spread \& \$" in result.to_latex()
    )
    pd.testing.assert_series_equal(
        result.residuals.sort_index(), 2 * FRAME["y"].where(FRAME["y"] > 0), check_names=False
    )
    assert len(result.unit_estimates()) == 28


def test_a_study_records_stats_but_not_fit_stats():
    study = jp.simulate("pesaran-yang", {"e": functools.partial(complete, focus=["x1"])}, {"n": 9}, reps=3)
    assert list(study.draws().columns[-4:]) == ["spread", "spread_df", "spread_p_value", "at"]
    assert study.summary().set_index("statistic")["value"]["spread_rejection"] == 1


def test_extras_without_their_types_are_refused():
    with pytest.raises(jp.InputError, match="Use jp.TimeEffects"):
        jp.Estimate(1.0, time_effects=jp.Estimate(np.ones(2), names=["phi_2", "phi_5"]))
    with pytest.raises(jp.InputError, match="jp.UnitEstimates"):
        jp.Estimate(1.0, units=np.ones((3, 1)))


def test_a_fault_makes_ok_false_under_any_transformation():
    def test(x):
        return jp.Test(x, 0.5, ok=x != 2, faults={"Negative.": x < 0})

    assert [bool(test(x).ok) for x in (-1, 1, 2)] == jax.jit(jax.vmap(test))(jnp.array([-1, 1, 2])).ok.tolist()
    assert [bool(test(x).ok) for x in (-1, 1, 2)] == [False, True, False]


@pytest.mark.parametrize("stored", [False, True])
def test_failures_give_the_first_reason_and_the_replications(stored, tmp_path):
    def picky(z):
        faults = {"Very low.": z < -1.5, "Low.": z < -1}
        return jp.Estimate(jnp.where(z > 1.5, jnp.inf, z), ok=jnp.abs(z) > 0.1, faults=faults, stats={"z": z})

    with pytest.warns(jp.JaxpanelWarning, match="picky in"):
        options = {"reps": 200, "chunk_size": 60, "out": tmp_path if stored else None}
        study = jp.simulate(lambda key: (jp.random.normal(key), {"b": 0.0}), [picky], **options)
    study = jp.load(tmp_path) if stored else study
    z, each, (row,) = study.draws()["z"], study.failures(each=True), study.failures().itertuples()
    expected = np.select([z < -1.5, z < -1, z.abs() <= 0.1, z > 1.5], ["Very", "Low.", "The", "An"], "")
    assert row.reps == list(each["rep"]) == list(np.flatnonzero(expected != "")) and row.failed == len(each)
    assert [reason.split()[0] for reason in each["reason"]] == list(expected[expected != ""])
    assert f"{(z < -1.5).sum()} times: Very low." in row.reason


def test_a_design_is_not_a_paper(monkeypatch):
    monkeypatch.setitem(DESIGNS, "mine", lambda key: (1.0, {"b": 0.0}))
    assert len(jp.simulate("mine", [lambda value: jp.Estimate(value)], reps=2).draws()) == 2
    with pytest.raises(jp.InputError, match="Unknown paper 'mine'"):
        jp.replicate("mine")


def least_squares(panel):
    x = panel.x.reshape(-1, panel.k)
    return jp.Estimate(jnp.linalg.solve(x.T @ x, x.T @ panel.y.ravel()))


def test_only_an_estimator_that_is_declared_linear_predicts():
    frame = long_frame(*static_arrays(20, 4, 1))
    for undeclared in (least_squares, jp.estimator(least_squares)):
        result = fit("y ~ x1", frame, undeclared)
        for predicted in (
            result.predict,
            lambda result=result: result.fitted,
            lambda result=result: result.unit_effects,
        ):
            with pytest.raises(jp.InputError, match="link='identity'"):
                predicted()
    declared = fit("y ~ x1", frame, jp.estimator(link="identity", invariant="keeps")(least_squares))
    close(declared.predict(), frame["x1"] * declared.params["x1"])
    wrapper = fit("y ~ x1", frame, lambda panel: jp.estimators.fe(panel))
    close(wrapper.predict(effects=False), fit("y ~ x1", frame).predict(effects=False))


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize("options", [{}, {"cluster": "q"}], ids=["alone", "also the clusters"])
def test_an_option_may_name_any_column(options):
    @jp.estimator(layout="rows", columns=["threshold", "cluster"])
    def above(panel, *, threshold, cluster=None):
        is_above = panel.mask & (panel.column(threshold) > 2005)
        x = {"x1": panel.x[:, :, 0] * is_above}
        columns = {name: panel.column(name) for name in cluster or ()}
        return jp.estimators.fe(jp.Panel.from_arrays(panel.y, x, mask=panel.mask, columns=columns), cluster=cluster)

    frame = long_frame(*static_arrays(40, 4, 1)).assign(q=lambda rows: (2000.0 + rows["id"] % 9).mask(rows.index == 6))
    result = fit("y ~ x1", frame, above, threshold="q", **options)
    by_hand = fit("y ~ x1", frame.dropna().eval("x1 = x1 * (q > 2005)"), **options)
    close([result.params, result.std_errors], [by_hand.params, by_hand.std_errors])
    assert result.dropped == {"missing q": 1}
    with pytest.raises(jp.InputError, match="threshold takes the name of a column"):
        fit("y ~ x1", frame, above, threshold=frame["q"])
