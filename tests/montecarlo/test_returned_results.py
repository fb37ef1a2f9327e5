"""How a study reads what an estimator returns. Results are packed in NumPy, as under jp.host, so nothing compiles."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel.montecarlo.analysis import intervals, statistics, summaries
from jaxpanel.montecarlo.plan import outputs, packing
from jaxpanel.montecarlo.plan.truth import check_truth, split_design_result
from jaxpanel.montecarlo.store.stored import Sample
from jaxpanel.runtime.specs import Estimator

TRUTH = {"a": 0.0, "b": 0.0}
BACKWARDS = pd.Series({"b": 2.0, "a": 1.0})
BACKWARDS_COV = pd.DataFrame(np.diag([100.0, 1.0]), ["b", "a"], ["b", "a"])


def recorded(result, truth=TRUTH):
    """The draws of one replication."""
    data, truth = split_design_result((None, truth), np)
    estimator = Estimator("e", lambda data: result)
    records, vectors = packing.pack(data, truth, estimator, estimator(data), np)
    return outputs.unpack(records, np.concatenate(vectors)[:, None])[0]


@pytest.mark.parametrize(
    ("coef", "names"),
    [(BACKWARDS.sort_index(), None), (BACKWARDS, ["a", "b"]), (np.array([1, 2]), ["a", "b"]), ([1, 2], None)],
)
def test_labelled_parts_are_read_by_their_labels(coef, names):
    columns_in_order = BACKWARDS_COV[["a", "b"]]
    draws = recorded(jp.Estimate(coef, columns_in_order, names=names, interval=(-BACKWARDS, BACKWARDS)))
    assert draws.output.parameters == ("a", "b")
    assert np.c_[draws.estimate, draws.se].tolist() == [[1, 1], [2, 10]]
    assert np.ravel(draws.interval(1)).tolist() == [-2, 2]


def test_a_labelled_truth_is_read_by_its_labels():
    assert recorded(jp.Estimate([0, 0], names=["a", "b"]), BACKWARDS).truth.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"names": ["a", "c"]}, "labels of coef .* do not match"),
        ({"cov": BACKWARDS_COV.rename(columns={"a": "c"})}, "labels of cov .* do not match"),
        ({"interval": [BACKWARDS, BACKWARDS.rename({"a": "c"})]}, "labels of interval .* do not match"),
        ({"cov": np.eye(2), "names": ["a", "b"]}, "cov has no labels"),
        ({"interval": ([0, 1], [2, 3]), "names": ["a", "b"]}, "interval has no labels"),
    ],
)
def test_labels_that_leave_the_order_in_doubt_are_refused(parts, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Estimate(BACKWARDS, **parts)


HALF_MASKED = np.ma.array([0.5, 0.5], mask=[False, True])


@pytest.mark.parametrize(
    "result",
    [
        jp.Estimate(HALF_MASKED),
        jp.Estimate([0.5, np.ma.masked]),
        jp.Estimate([0, 0], [HALF_MASKED, HALF_MASKED]),
        jp.Estimate([0, 0], influence=np.ma.array([HALF_MASKED, [1, 1]])),
        jp.Estimate([0, 0], interval=([0, 0], HALF_MASKED)),
        jp.Estimate([0, 0], ok=np.ma.array(True, mask=True)),
        jp.Estimate([0, 0], faults={"Unknown.": np.ma.array(False, mask=True)}),
        jp.Test(np.ma.masked, 0.5),
        jp.Test(1.0, np.ma.masked),
    ],
    ids=["coef", "listed coef", "cov", "influence", "interval", "ok", "fault", "statistic", "p-value"],
)
def test_a_masked_result_is_a_failure(result):
    assert recorded(result).failed.all()


def test_a_masked_stat_or_truth_is_nan_and_no_failure():
    result = jp.Estimate(np.ma.array([1, 2]), stats={"s": np.ma.masked}, ok=np.ma.array(True))
    draws = recorded(result, HALF_MASKED)
    assert not draws.failed.any()
    np.testing.assert_array_equal(np.r_[draws.estimate, draws.truth, draws.stats].ravel(), [1, 2, 0.5, np.nan, np.nan])


@pytest.mark.parametrize("df", [[2.5, np.inf], pd.Series({"b": np.inf, "a": 2.5})])
def test_each_coefficient_is_tested_on_its_own_degrees_of_freedom(df):
    draws = recorded(jp.Estimate([0, 0], np.eye(2), df=df))
    for j, critical in enumerate([stats.t.ppf(0.975, 2.5), stats.norm.ppf(0.975)]):
        assert not intervals.rejects_value(draws, j, 0.999 * critical, 0.05)
        assert intervals.rejects_value(draws, j, 1.001 * critical, 0.05)


@pytest.mark.parametrize("df", [0, -1, np.nan, np.ma.masked, [3, 0]])
def test_degrees_of_freedom_that_are_not_positive_are_a_failure(df):
    draws = recorded(jp.Estimate([0, 0], np.eye(2), df=df))
    assert draws.failed.all()
    assert draws.output.reason(draws.codes[0]) == packing.NO_DF


def adjusted_power(p_value, under_null, under_alternative):
    def sample(statistic):
        blank = np.zeros_like(statistic)
        output = outputs.Output("test", True, ("",), False, ("p_value",))
        (draws,) = outputs.unpack([output], np.array([blank, statistic, blank, blank, p_value(statistic)]))
        return Sample(draws, np.arange(len(blank)), blank == 0)

    (row,) = summaries.power_rows(sample(under_alternative), sample(under_null), 0.05)
    return row.value


# Evenly spread quantiles, in place of draws.
NORMAL = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


@pytest.mark.parametrize("scale", [0.6, 3])
@pytest.mark.parametrize(
    ("p_value", "shift"),
    [(stats.norm.sf, 2.486), (stats.norm.cdf, -2.486), (lambda z: 2 * stats.norm.sf(abs(z)), -2.802)],
    ids=["upper", "lower", "both"],
)
def test_p_values_from_a_table_are_ranked_by_their_statistics(p_value, shift, scale):
    power = adjusted_power(lambda z: np.clip(p_value(z), 0.01, 0.1), scale * NORMAL, scale * (NORMAL + shift))
    assert power == pytest.approx(0.8, abs=0.005)


def test_p_values_that_never_differ_give_no_adjusted_power():
    with pytest.warns(jp.JaxpanelWarning, match="which tail"):
        assert np.isnan(adjusted_power(np.zeros_like, NORMAL, NORMAL + 1))


def test_a_discrete_test_is_randomised_and_its_error_is_its_spread():
    rng = np.random.default_rng(0)
    runs = [statistics.adjusted_power(rng.binomial(5, 0.8, 1000), rng.binomial(5, 0.5, 1000), 0.05) for _ in range(300)]
    powers, errors = np.transpose(runs)
    chance_at_four = (0.05 - 1 / 32) / (5 / 32)
    assert powers.mean() == pytest.approx(0.8**5 + chance_at_four * 5 * 0.8**4 * 0.2, abs=0.004)
    assert errors.mean() == pytest.approx(powers.std(), rel=0.15)


@pytest.mark.parametrize(
    ("truth", "reported", "named"),
    [
        ("e0 e_1", ["e0 e1"], "e_1"),
        ("a slope", ["a b"], "slope"),
        ("e0 e1", ["e0 e1", "e0 E_1"], "e1"),
        ("const x", ["Intercept x"], "const"),
        ("x sigma", ["const x"], None),
        ("const phi_1 x", ["x rho"], None),
        ("a b", ["a b", "a sigma"], None),
        ("a b", ["a b[0]"], None),
        ("x1 x2", ["x1", "tail_index"], None),
        ("x1 x2", ["x1 b2"], "x2"),
    ],
)
def test_a_truth_is_named_if_it_seems_to_miss_its_coefficient(truth, reported, named, recwarn):
    records = [outputs.Output(names, False, tuple(names.split()), False, ()) for names in reported]
    panel = SimpleNamespace(names=("x1", "x2"))
    check_truth(panel, dict.fromkeys(truth.split(), np.zeros(())), records)
    assert len(recwarn) == (named is not None)
    assert all(f"the truth of {named}," in str(warning.message) for warning in recwarn)
