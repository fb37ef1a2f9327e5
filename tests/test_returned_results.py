"""How a study reads what an estimator returns. Results are packed in NumPy, as under jp.host, so nothing compiles."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.montecarlo import outputs
from jaxpanel.runtime.specs import Estimator

TRUTH = {"a": 0.0, "b": 0.0}
BACKWARDS = pd.Series({"b": 2.0, "a": 1.0})
BACKWARDS_COV = pd.DataFrame(np.diag([100.0, 1.0]), ["b", "a"], ["b", "a"])


def recorded(result, truth=TRUTH):
    """The draws of one replication."""
    data, truth = outputs.split_design_result((None, truth), np)
    records, vectors = outputs.pack(data, truth, [(Estimator("e", print), result)], np)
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
        ({"cov": np.eye(2), "names": ["a", "b"]}, "cov has no labels"),
        ({"interval": ([0, 1], [2, 3]), "names": ["a", "b"]}, "interval has no labels"),
    ],
)
def test_labels_that_leave_the_order_in_doubt_are_refused(parts, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Estimate(BACKWARDS, **parts)
