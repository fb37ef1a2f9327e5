"""The static estimators against linearmodels and NumPy, on the data that ship with the package."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IVGMM, BetweenOLS, FirstDifferenceOLS, PanelOLS, PooledOLS, RandomEffects

import jaxpanel as jp
from tests.helpers import close, fit, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FIRMS = jp.example("empluk").rename(columns={"firm": "id"})
INDEXED = FIRMS.set_index(["id", "year"])
CLUSTERED = {
    "cov_type": "clustered",
    "cluster_entity": True,
    "debiased": False,
    "auto_df": False,
    "count_effects": False,
}


@pytest.mark.parametrize(
    ("name", "options", "model", "extra"),
    [
        ("fe", {}, PanelOLS, " + EntityEffects"),
        ("fe", {"time_effects": True}, PanelOLS, " + EntityEffects + TimeEffects"),
        ("pooled", {}, PanelOLS, " + 1"),
    ],
)
def test_clustered_fits_match_linearmodels(name, options, model, extra):
    ours = fit("log_emp ~ log_wage + log_capital", FIRMS, name, vcov="cluster", **options)
    theirs = model.from_formula("log_emp ~ log_wage + log_capital" + extra, INDEXED).fit(**CLUSTERED)
    order = [term.replace("const", "Intercept") for term in ours.params.index]
    close(ours.params, theirs.params[order])
    close(ours.std_errors, theirs.std_errors[order])
    close(ours.residuals, theirs.resids, 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("name", "model", "constant"),
    [("between", BetweenOLS, 1), ("fd", FirstDifferenceOLS, 0), ("pooled", PooledOLS, 0), ("re", RandomEffects, 1)],
)
def test_classical_fits_match_linearmodels(name, model, constant):
    frame = jp.example("grunfeld").rename(columns={"firm": "id"})
    formula = f"inv ~ {constant} + value + capital"
    ours, theirs = (
        fit(formula, frame, name, vcov="classical"),
        model.from_formula(formula, frame.set_index(["id", "year"])).fit(),
    )
    close(ours.params, theirs.params)
    close(ours.std_errors, theirs.std_errors)


@pytest.mark.parametrize("name", ["pooled", "fe", "fd"])
def test_two_stage_least_squares_matches_linearmodels(name):
    columns = ["log_emp", "log_capital", "log_wage", "log_output", "wage", "capital"]
    groups, data = FIRMS.groupby("id")[columns], FIRMS[columns]
    data = {"pooled": data, "fe": data - groups.transform("mean"), "fd": groups.diff().dropna()}[name].assign(const=1.0)
    exogenous = data[["log_capital"] if name == "fe" else ["const", "log_capital"]]
    arguments = (data["log_emp"], exogenous, data[["log_wage"]], data[["log_output", "capital"]])
    clusters = {"clusters": FIRMS.loc[data.index, "id"]}
    theirs = IV2SLS(*arguments).fit(cov_type="clustered", **clusters)

    formula = "log_emp ~ log_capital + [log_wage ~ log_output + capital]"
    ours = fit(formula, FIRMS, name, vcov="cluster")
    close(ours.params, theirs.params)
    close(ours.std_errors, theirs.std_errors)
    close(ours.stats["first_stage_f"], theirs.first_stage.diagnostics["f.stat"].iloc[0] / 2)
    hansen = IVGMM(*arguments, weight_type="clustered", **clusters).fit().j_stat
    close([ours.stats["j"], ours.stats["j_p_value"]], [hansen.stat, hansen.pval], 1e-6)
    as_options = fit(
        "log_emp ~ log_capital + log_wage",
        FIRMS,
        name,
        endogenous="log_wage",
        instruments="log_output,capital",
        vcov="classical",
    )
    close(as_options.params, ours.params)
    close(as_options.stats["j"], theirs.sargan.stat * (1 - 140 / 1031 if name == "fe" else 1), 1e-7)


@pytest.mark.parametrize("name", ["between", "re"])
def test_a_regressor_that_instruments_itself_changes_nothing(name):
    plain = fit("log_emp ~ log_capital + log_wage", FIRMS, name)
    instrumented = fit("log_emp ~ log_capital + [log_wage ~ I(2 * log_wage + log_capital)]", FIRMS, name)
    close(instrumented.params, plain.params)
    close(instrumented.std_errors, plain.std_errors)


@pytest.mark.parametrize("name", ["pooled", "re", "fd", "fe"])
def test_time_effects_equal_year_dummies(name):
    effects = fit("log_emp ~ log_wage", FIRMS, name, time_effects=True)
    dummies = fit("log_emp ~ log_wage + C(year)", FIRMS, name, **({"intercept": False} if name == "fd" else {}))
    terms = list(effects.params.index)
    close(effects.params, dummies.params[terms])
    close(effects.std_errors, dummies.std_errors[terms])
    phi = effects.time_effects["estimate"]
    close(phi.iloc[1:] - phi.iloc[0] if name == "fe" else phi, dummies.params.drop(terms))


def test_two_way_effects_on_a_panel_in_two_disconnected_parts():
    y, x = static_arrays(40, 6, 1)
    frame = long_frame(y, x, (np.arange(40)[:, None] < 20) == (np.arange(6) < 3))
    result = fit("y ~ x1", frame, time_effects=True, vcov="classical")
    dummies = pd.get_dummies(frame[["id", "year"]].astype(str)).to_numpy(float)
    coef, _, rank, _ = np.linalg.lstsq(np.column_stack([frame["x1"], dummies]), frame["y"])
    close(result.params, coef[:1])
    assert result.stats["df_residual"] == len(frame) - rank
    assert result.time_effects is None and "not all are identified" in str(result)


@pytest.mark.parametrize(("vcov", "k"), [("plm", 1), ("stata", 10), ("fixest", 10)])
def test_small_sample_factors(vcov, k):
    plain, scaled = (fit("log_emp ~ log_wage", FIRMS, time_effects=True, vcov=kind) for kind in ("cluster", vcov))
    close(scaled.cov, plain.cov * 140 / 139 * 1030 / (1031 - k))


@pytest.mark.parametrize("gaps", [False, True])
def test_common_correlated_effects_and_cd_match_numpy(gaps):
    y, x = static_arrays(25, 14, 2)
    frame = long_frame(y, x, random_mask(25, 14) if gaps else None)
    years, units = (pd.get_dummies(frame[name], dtype=float) for name in ("year", "id"))
    two_way = np.linalg.lstsq(np.hstack([years, units]), frame[["y", "x1", "x2"]])[0]
    means = (years @ two_way[:14]).assign(const=1)
    net = [
        rows[["y", "x1", "x2"]].to_numpy()
        - means.loc[rows.index].to_numpy() @ np.linalg.lstsq(means.loc[rows.index], rows[["y", "x1", "x2"]])[0]
        for _, rows in frame.groupby("id")
    ]
    slopes, stacked = np.array([np.linalg.lstsq(v[:, 1:], v[:, 0])[0] for v in net]), np.vstack(net)
    group = fit("y ~ 0 + x1 + x2", frame, "cce-mg")
    close(group.params, slopes.mean(0))
    close(group.std_errors, slopes.std(0, ddof=1) / 5)
    close(fit("y ~ x1 + x2", frame, "cce-pooled").params, np.linalg.lstsq(stacked[:, 1:], stacked[:, 0])[0])

    wide = frame.assign(e=fit("y ~ x1 + x2", frame).residuals).pivot(index="year", columns="id", values="e")
    terms = (wide.corr() * np.sqrt(wide.notna().astype(int).T @ wide.notna().astype(int))).to_numpy()[
        np.triu_indices(25, 1)
    ]
    close(fit("y ~ x1 + x2", frame, "cd").stats["statistic"], terms.sum() / np.sqrt(len(terms)))
