"""Every stored result of R's plm 2.6-2, through `jp.fit`."""

import json
import re

import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import OUTSIDE, ROOT, close, outside_file

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

SHIPPED = json.loads((ROOT / "tests/reference/plm.json").read_text())
SHIPPED_DATA = {case["data"] for case in SHIPPED}
MORE = OUTSIDE / "reference/plm.json"
# The same on data that the project does not hold. Without that file, one case skips with the reason.
OTHERS = json.loads(MORE.read_text()) if MORE.exists() else [{"id": "other_data", "data": ""}]
CASES = SHIPPED + [case for case in OTHERS if case["data"] not in SHIPPED_DATA]
NAMES = {
    "twfe": "fe",
    "random": "re",
    "hausman_test": "hausman",
    "cd_test": "cd",
    "hausman_taylor": "ht",
    "difference_gmm": "arellano-bond",
    "system_gmm": "blundell-bond",
}
TOLERANCES = {"difference_gmm": 1e-6, "system_gmm": 1e-6, "hausman_test": 1e-6, "cce_mg": 1e-5, "cce_pooled": 1e-5}
VCOVS = {"classical": "classical", "cluster_sss": "plm", "cluster_hc0": "cluster"}
STATS = {"sargan": "j", "sargan_df": "j_df", "sargan_p": "j_p_value", "ar1_p": "ar1_p_value", "ar2_p": "ar2_p_value"}


def term(name, lag):
    return f"lag({name}, {lag})" if int(lag) else name


def fit_case(case):
    given, kind = case["options"], case["estimator"]
    file = case["data"]
    frame = jp.example(file.removesuffix(".csv")) if file in SHIPPED_DATA else pd.read_csv(outside_file(f"data/{file}"))
    frame = frame[frame["year"].isin(given["years"])] if "years" in given else frame
    terms, options = case["x"], {"time_effects": kind == "twfe" or given.get("time_effects", False)}
    if kind == "hausman_test":
        options["vcov"] = "classical"
    elif given["vcov"] in VCOVS:
        options["vcov"] = VCOVS[given["vcov"]]
    if kind.startswith("cce"):
        options["means"] = "raw"
    if kind == "cd_test":
        options["residuals"] = given["residuals"]
    if kind == "hausman_taylor":
        options["endogenous"] = given["varying_endogenous"] + given["invariant_endogenous"]
    if "gmm" in kind:
        terms = [term(name, lag) for name, lags in given["lags"].items() for lag in lags]
        options |= {"steps": given["steps"], "collapse": given["collapse"], "lags": given["gmm_instruments"]}
        options["j"] = "first_step"
    formula = f"{case['y']} ~ {' + '.join(terms)}" + " - 1" * (given.get("intercept") is False or "pcce" in case["id"])
    return jp.fit(formula, frame, unit=case["unit"], time=case["time"], estimator=NAMES.get(kind, kind), **options)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_matches_plm(case):
    if case["data"] not in SHIPPED_DATA:
        outside_file("reference/plm.json")
    result, tolerance = fit_case(case), TOLERANCES.get(case["estimator"], 1e-9)
    table = result.tidy().set_index("term")[["estimate", "std_error"]]
    if "gmm" in case["estimator"] and result.time_effects is not None:
        table = pd.concat([table, result.time_effects.rename(lambda year: f"year_{year}")])
    expected = {re.sub(r"L(\d)\.(.+)", lambda m: term(m[2], m[1]), name): name for name in case["coef"] or ()}
    assert set(table.index) == set(expected)
    for ours, theirs in expected.items():
        close(table.loc[ours], [case["coef"][theirs], case["se"][theirs]], tolerance, 0)
    stats = {**result.stats, "n_obs": result.stats.get("n_equations", result.n_obs)}
    if case["estimator"] == "hausman_taylor":
        stats["rss"] /= stats["sigma2_idiosyncratic"]  # plm divides the data by the errors' standard deviation
    for name, value in case["stats"].items():
        # For between, plm counts unit means where we count rows.
        if name not in ("generalised_inverse", "se_uncorrected") and (name, case["estimator"]) != ("n_obs", "between"):
            close(stats[STATS.get(name, name)], value, 100 * tolerance if "p" in name.split("_") else tolerance, 1e-300)
