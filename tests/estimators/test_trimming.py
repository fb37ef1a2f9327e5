"""Pesaran and Yang's estimators and tests against NumPy, and against the paper's empirical tables."""

import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel import estimators as est
from tests.helpers import close, random_mask, run, same_estimate, static_arrays
from tests.reference import trimming as ref

pytestmark = pytest.mark.usefixtures("x64")


def with_stayers(n, T, k):
    y, x = static_arrays(n, T, k)
    x[0, :, 0] = 0.1
    x[1, :, -1] = 3 * x[1, :, 0] + 1 if k > 1 else 7.3
    return y, x


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize(
    ("T", "k", "gaps"), [(2, 1, False), (3, 2, False), (4, 2, False), (5, 1, False), (5, 4, False), (7, 2, True)]
)
@pytest.mark.slow
def test_family_matches_numpy(T, k, gaps, time_effects):
    y, x = with_stayers(90, T, k)
    mask = random_mask(90, T, 0.3) if gaps else None
    units = ref.units_of(y, x, mask)

    def family(panel):
        return [
            est.fe(panel, time_effects=time_effects, vcov="cluster"),
            est.mg(panel, time_effects=time_effects, variance="joint"),
            est.tmg(panel, time_effects=time_effects, variance="published"),
            est.hausman_tmg(panel, time_effects=time_effects, variance="published"),
        ]

    fe, mg, tmg, test = run(family, jp.Panel.from_arrays(y, x, mask=mask))
    coef, _, influence = ref.fixed_effects(units, time_effects)
    cov = influence.T @ influence
    same_estimate(fe, coef[:k], cov[:k, :k])
    trimmed = ref.Trimmed(units, 1 / 3, time_effects)
    for result, expected in ((mg, ref.Trimmed(units, None, time_effects)), (tmg, trimmed)):
        same_estimate(result, expected.coef, expected.cov, 1e-6)
        assert result.stats["stayers"] == sum(u.rows > 0 and not u.moves for u in units) >= 2
        if time_effects:
            same_estimate(result.time_effects, expected.phi, expected.phi_cov, 1e-6)
    if time_effects:
        same_estimate(fe.time_effects, coef[k:], cov[k:, k:])
    close(tmg.stats["share_trimmed"], trimmed.share)
    close(test.statistic, trimmed.hausman(), 1e-7)
    close(test.p_value, stats.chi2.sf(trimmed.hausman(), k), 1e-6)


@pytest.mark.parametrize(
    ("T", "k", "time_effects"), [(2, 1, False), (2, 1, True), (4, 3, True), (5, 4, True), (4, 2, False), (4, 2, True)]
)
def test_graham_powell_matches_numpy(T, k, time_effects):
    y, x = with_stayers(202, T, k)
    result = run(est.gp, jp.Panel.from_arrays(y, x), time_effects=time_effects, alpha=0.25)
    coef, cov, phi, phi_cov, share = ref.graham_powell(y, x, 0.25, time_effects)
    same_estimate(result, coef, cov, 1e-7)
    close(result.stats["share_trimmed"], share)
    if time_effects:
        same_estimate(result.time_effects, phi, phi_cov, 1e-7)


def test_hill_index_and_the_exponent_taken_from_it():
    y, x = with_stayers(111, 4, 2)  # dropping the two stayers takes m from 11 to 10
    panel, units = jp.Panel.from_arrays(y, x), ref.units_of(y, x)
    index = run(est.hill, panel)
    close([index.coef[0], index.se[0]], ref.hill(units, 1 / 2))
    alpha = 1 / (1 + 2 * ref.hill(units, 1 / 3)[0]) + 0.01
    result, expected = run(est.tmg, panel, alpha="hill", variance="joint"), ref.Trimmed(units, alpha)
    same_estimate(result, expected.coef, expected.cov)
    close(result.stats["alpha"], alpha)


def test_subset_keeps_a_unit_whose_control_is_constant():
    y, x = static_arrays(80, 5, 3)
    x[0, :, 1] = 0.3
    panel = jp.Panel.from_arrays(y, x)
    expected = ref.Trimmed(ref.partialled(y, x[:, :, [2, 0]], x[:, :, [1]]))
    result = run(est.tmg, panel, subset=["x3", "x1"], variance="joint")
    same_estimate(result, expected.coef, expected.cov)
    assert (result.names, result.stats["stayers"]) == (("x3", "x1"), 0)
    close(run(est.hausman_tmg, panel, subset=["x3", "x1"]).statistic, expected.hausman(ref.units_of(y, x), [2, 0]))


@pytest.mark.parametrize("restrictions", ["x1 + 2*x2 = 1 + x3", ([[1, 2, -1]], [1])])
def test_restrictions(restrictions):
    y, x = static_arrays(80, 5, 3)
    rotation, null_space = np.array([[1], [2], [-1]]) / 6, np.array([[1, 0], [0, 1], [1, 2]])
    expected = ref.Trimmed(ref.partialled(y - (x @ rotation)[:, :, 0], x @ rotation, x @ null_space))
    result = run(est.tmg, jp.Panel.from_arrays(y, x), restrictions=restrictions, variance="joint")
    same_estimate(result, expected.coef, expected.cov)
    close(result.stats["wald"], expected.coef[0] ** 2 / expected.cov[0, 0])


def test_time_effects_are_refused_when_a_regressor_moves_only_with_time():
    y, x = static_arrays(50, 5, 2)
    x[:, :, 1] = np.arange(5) ** 2
    assert not run(est.tmg, jp.Panel.from_arrays(y, x), time_effects=True).ok
    assert not run(est.tmg, jp.Panel.from_arrays(y[:, :3], x[:, :3]), time_effects=True).ok


def test_stayers_have_no_weight_when_the_threshold_underflows():
    panel = jp.Panel.from_arrays(*with_stayers(20, 3, 1))
    trimmed, plain = run(lambda panel: (est.tmg(panel, alpha=1000.0), est.mg(panel)), panel)
    close(trimmed.coef, plain.coef)
