"""Absorbed effects cost the degrees of freedom that their dummies would."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxpanel as jp
from jaxpanel.core.columns import Grouping
from jaxpanel.effects.counts import linked_sets
from tests.helpers import close, fit, long_frame, random_mask, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def frame():
    rows = long_frame(*static_arrays(96, 6, 1), random_mask(96, 6, 0.05))
    return rows.assign(state=rows["id"] // 24, sector=rows["id"] % 3, region=rows["id"] // 48)


def rank(rows, effects, trend=False):
    columns = [pd.get_dummies(rows.groupby(effect.split(":")).ngroup()).to_numpy(float) for effect in effects]
    if trend:
        columns.append(columns[0] * (rows[["year"]].to_numpy() - 2000))
    return np.linalg.matrix_rank(np.column_stack(columns))


@pytest.mark.parametrize(
    ("absorb", "trend"),
    [
        (["state"], False),
        (["id", "year"], True),
        (["state:year", "sector:year"], False),
        (["state:year", "sector:year"], True),
        (["year", "region:year", "state:year"], False),
    ],
)
def test_residual_degrees_of_freedom_are_those_of_the_dummies(absorb, trend):
    rows = frame()
    result = fit("y ~ x1", rows, absorb=absorb, trend=trend, vcov="classical")
    assert result.stats["df_residual"] == result.n_obs - 1 - rank(rows[result.used], ["id", *absorb], trend)


def test_statas_factor_counts_the_rank_of_the_effects_that_cut_across_clusters():
    rows = frame()
    absorb = ["state:year", "sector:year"]
    plain, scaled = (fit("y ~ x1", rows, absorb=absorb, vcov=vcov) for vcov in ("cluster", "stata"))
    k = 1 + rank(rows, absorb)
    close(scaled.cov / plain.cov, 96 / 95 * (len(rows) - 1) / (len(rows) - k))


def test_fixest_alone_counts_unit_trends_that_are_nested():
    """fixest 0.14.2 gives 0.1035 for feols(log_emp ~ log_wage | firm[year], cluster = ~firm)."""
    options = {"unit": "firm", "time": "year", "trend": True}
    errors = {
        vcov: jp.fit("log_emp ~ log_wage", jp.example("empluk"), vcov=vcov, **options).std_errors.iloc[0]
        for vcov in ("cluster", "stata", "fixest")
    }
    assert errors["fixest"] == pytest.approx(0.1035, abs=5e-5)
    close(errors["stata"] ** 2, errors["cluster"] ** 2 * 140 / 139 * 1030 / 1029)


def test_linked_sets_are_scipys_connected_components(x64):
    rng = np.random.default_rng(0)
    count = jax.jit(lambda used, a, b: linked_sets(used, [Grouping(a, 60, "a"), Grouping(b, 70, "b")]))
    for share in np.linspace(0.05, 0.9, 30):
        used = rng.uniform(size=(4, 50)) < share
        a, b = (rng.integers(size, size=(4, 50), dtype=np.int32) for size in (60, 70))
        graph = sparse.coo_array((np.ones(used.sum()), (a[used], 60 + b[used])), shape=(130, 130))
        labels = sparse.csgraph.connected_components(graph, directed=False)[1]
        assert count(used, a, b) == len(set(labels[a[used]]))


def test_clusters_that_the_fit_empties_leave_the_wild_bootstrap_as_it_is():
    rows = frame().assign(group=lambda rows: rows["id"] // 6)
    whole = rows["group"] % 5 == 1
    alone = fit("y ~ x1", rows[whole], cluster="group", wild=9999)
    padded = fit("y ~ x1", rows[whole | (rows["year"] == 2003)], cluster="group", wild=9999)
    assert padded.stats["n_clusters"] == 3
    for name in ("wild[x1]_p_value", "wild_low[x1]", "wild_high[x1]"):
        assert padded.stats[name] == pytest.approx(alone.stats[name], rel=1e-4)
    assert np.isfinite([padded.stats["wild_low[x1]"], padded.stats["wild_high[x1]"]]).all()


def test_the_classical_hausman_test_leaves_out_terms_in_which_the_two_cannot_differ():
    rows = long_frame(*static_arrays(80, 5, 2))
    by_option = fit("y ~ x1 + x2", rows, "hausman", vcov="classical", time_effects=True)
    by_dummies = fit("y ~ C(year) + x1 + x2", rows, "hausman", vcov="classical")
    assert by_dummies.stats["df"] == 2
    close(by_dummies.stats["p_value"], by_option.stats["p_value"], 1e-6)
