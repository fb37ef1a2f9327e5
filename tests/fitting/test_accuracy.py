"""Ill-conditioned terms, such as powers of the year, keep their digits in `fit` or are refused by name."""

import pickle
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.core.algebra.combinations import weighted_sum
from jaxpanel.data.rows import read_rows
from jaxpanel.estimators.mixing import _DECLARATIONS
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.fitting.fit import _run
from jaxpanel.fitting.panels.preparation import prepare
from jaxpanel.fitting.panels.running import trace_fit
from jaxpanel.runtime.specs import resolve_estimator
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def plants(n=30, T=12, share_missing=0.05):
    """`since` is the year from an origin among the years, on which no row falls."""
    y, x = dynamic_arrays(n, T, 2, seed=8)
    frame = long_frame(y, x, random_mask(n, T, share_missing))
    rng = np.random.default_rng(3)
    built = rng.integers(1960, 1980, n)
    return frame.assign(
        since=frame.year - 2005.5,
        cost=frame.x2 + rng.normal(size=len(frame)),
        built=built[frame.id],
        sector=frame.id % 3,
        shift=rng.integers(0, 4, len(frame)),
        size=1.0 + frame.id % 4,
    )


PLANTS = plants()


def powers(variable, degree, first=1):
    return " + ".join(variable if power == 1 else f"{variable}**{power}" for power in range(first, degree + 1))


def exactly(*columns):
    return np.array([[Fraction(float(value)) for value in column] for column in columns]).T


def exact_inverse(matrix):
    size = len(matrix)
    rows = np.hstack([matrix, exactly(*np.eye(size))])
    for pivot in range(size):
        rows[pivot] /= rows[pivot, pivot]
        for other in set(range(size)) - {pivot}:
            rows[other] -= rows[other, pivot] * rows[pivot]
    return rows[:, size:]


def exact_iv(y, x, z, unit):
    """The coefficients and their errors, clustered by unit with no factor, in rational arithmetic."""
    bread = exact_inverse(z.T @ x)
    coef = bread @ (z.T @ y)
    scores = z * (y - x @ coef)[:, None]
    influence = np.array([scores[unit == own].sum(0) for own in np.unique(unit)]) @ bread.T
    return coef.astype(float), np.sqrt((influence**2).sum(0).astype(float))


def demeaned(columns, unit):
    means = {own: columns[unit == own].sum(0) / int((unit == own).sum()) for own in np.unique(unit)}
    return columns - np.array([means[own] for own in unit])


def assert_same_terms(result, expected, terms, rtol=1e-8):
    close(result.params[terms], expected.params[terms], rtol)
    close(result.std_errors[terms], expected.std_errors[terms], rtol)


def test_a_weighted_sum_is_rounded_once():
    years = np.arange(1990.0, 2020.0)
    terms = [(1.0, years**3), (-6015.3, years**2), (12061278.03, years)]
    expected = sum(Fraction(weight) * exactly(values)[:, 0] for weight, values in terms) + Fraction(-8.0613e9)
    np.testing.assert_array_equal(weighted_sum(terms, -8.0613e9), expected.astype(float))


def test_every_built_in_declares_what_may_be_combined():
    assert set(_DECLARATIONS) == set(REGISTRY.values())


@pytest.mark.parametrize("estimator", ["pooled", "fe"])
@pytest.mark.parametrize("instrumented", [False, True], ids=["least squares", "2SLS"])
def test_a_quartic_in_the_year_has_every_digit(estimator, instrumented):
    frame = plants(n=8)
    term = "[x2 ~ cost]" if instrumented else "x2"
    result = fit(f"y ~ {powers('year', 4)} + {term}", frame, estimator, vcov="cluster")
    years = [frame.year**power for power in range(1, 5)]
    columns = exactly(frame.y, frame.cost if instrumented else frame.x2, frame.x2, *years, np.ones(len(frame)))
    names = ["x2", "year", "year**2", "year**3", "year**4", "const"]
    unit = frame.id.to_numpy()
    if estimator == "fe":
        columns = demeaned(columns[:, :-1], unit)
        names.pop()
    coef, errors = exact_iv(columns[:, 0], columns[:, 2:], np.delete(columns[:, 1:], 1, axis=1), unit)
    close(result.params[names], coef, 1e-9, 0)
    close(result.std_errors[names], errors, 1e-9, 0)


def test_a_mean_group_has_every_digit_of_each_unit():
    frame = plants(n=5)
    result = fit(f"y ~ x1 + {powers('year', 3)}", frame, "mg")
    expected = []
    for _, rows in frame.groupby("id"):
        x = exactly(np.ones(len(rows)), rows.x1, rows.year, rows.year**2, rows.year**3)
        expected.append(exact_iv(exactly(rows.y)[:, 0], x, x, rows.id.to_numpy())[0])
    close(result.unit_estimates()[result.params.index], expected, 1e-9, 0)
    close(result.params, np.mean(expected, 0), 1e-9, 0)
    close(result.std_errors, np.std(expected, 0, ddof=1) / 5**0.5, 1e-9, 0)


@pytest.mark.parametrize(
    ("estimator", "others", "options"),
    [
        ("re", "x1", {}),
        ("fe", "x1", {"absorb": "shift", "weights": "size"}),
        ("tmg", "x1", {}),
        ("ht", "x1 + built", {}),
        ("iv-b", "lag(y) + x1", {}),
        ("ivmg", "lag(y) + x1", {}),
        ("arellano-bond", "lag(y) + x1", {"collapse": True, "steps": 2, "predetermined": "x1"}),
        ("blundell-bond", "lag(y) + x1", {"collapse": True, "steps": 2, "iv": "stacked"}),
        *(
            pytest.param(name, "lag(y) + x1", {}, marks=pytest.mark.slow)
            for name in ("gp", "lsmg", "iv-pooled", "hpj", "gmm-l", "gmm-b")
        ),
    ],
)
def test_the_origin_of_a_cubic_changes_no_other_term(estimator, others, options):
    frame = plants(40, 14)
    raw = fit(f"y ~ {others} + {powers('year', 3)}", frame, estimator, **options)
    centred = fit(f"y ~ {others} + {powers('since', 3)}", frame, estimator, **options)
    assert_same_terms(raw, centred, others.split(" + "), 1e-7)
    close(raw.params["year**3"], centred.params["since**3"], 1e-7)
    assert raw.stats == pytest.approx(centred.stats, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "estimator", "options"),
    [
        ("y ~ x1 + {t}**2 + {t}**3 + {t}**4", "fd", {}),
        ("y ~ x1 + {t}**2 + {t}**3 + {t}**4", "fe", {"trend": True}),
        ("y ~ 0 + x1 + {t} + {t}**2 + {t}**3 + C(sector)", "pooled", {}),
        ("y ~ x1 + C(sector) * ({t} + I({t}**2) + I({t}**3))", "pooled", {}),
        ("y ~ x1 + x2 * ({t} + I({t}**2) + I({t}**3))", "fe", {}),
        ("y ~ x1 + I({t} / 7) + I(({t} / 7)**2) + I(({t} / 7)**3)", "fe", {}),
        ("y ~ [x1 ~ cost + x2 + {t} + {t}**2 + {t}**3]", "fe", {}),
    ],
    ids=["differences", "unit trends", "no constant", "by group", "interacted", "fractions", "instruments"],
)
def test_other_forms_of_a_polynomial(formula, estimator, options):
    raw, centred = (fit(formula.format(t=t), PLANTS, estimator, **options) for t in ("year", "since"))
    assert not raw.omitted
    assert_same_terms(raw, centred, ["x1"], 1e-6)


@pytest.mark.parametrize("estimator", ["between", "fef"])
def test_a_polynomial_in_a_time_invariant_year(estimator):
    frame = PLANTS.assign(age=PLANTS.built - 1970)
    raw, centred = (fit(f"y ~ x1 + {powers(t, 3)}", frame, estimator) for t in ("built", "age"))
    assert_same_terms(raw, centred, ["x1"])
    close(raw.params["built**3"], centred.params["age**3"])
    close(raw.params["const"], np.polyval(centred.params[["age**3", "age**2", "age", "const"]], -1970))


def test_a_polynomial_in_a_pseudo_panel():
    frame = plants(120).assign(id=lambda rows: rows.id % 6)
    raw, centred = (fit(f"y ~ x1 + {powers(t, 3)}", frame, "pseudo-linear") for t in ("year", "since"))
    assert_same_terms(raw, centred, ["x1"], 1e-7)


def test_loadings_and_time_effects_come_back_in_the_formulas_terms():
    frame = plants(20, 16).assign(near=lambda rows: rows.x1 + 2.0**-12 * rows.x2)
    for estimator, options in [("cce-mg", {}), ("fe", {"time_effects": True})]:
        close_by, apart = (fit(f"y ~ x1 + {term}", frame, estimator, **options) for term in ("near", "x2"))
        for suffix in ["", ".bar"] if estimator == "cce-mg" else [""]:
            close(close_by.params["near" + suffix], apart.params["x2" + suffix] * 2**12)
            close(close_by.params[["x1" + suffix, "near" + suffix]].sum(), apart.params["x1" + suffix], 1e-7)
    close(close_by.time_effects, apart.time_effects)


def test_figures_for_single_terms_are_those_of_the_formulas_terms(monkeypatch):
    """The columns are just close enough to be replaced, so that the kernel's own figures are still accurate."""
    frame = plants(20, 20).assign(near=lambda rows: rows.x1 + 0.004 * rows.x2)

    def fits():
        return fit("y ~ x1 + near", frame, wild=199), fit("y ~ lag(y) + x1 + near", frame, "ivmg")

    wild, by_unit = fits()
    assert all(result._origin.estimator.function.basis.replaced for result in (wild, by_unit))
    monkeypatch.setattr("jaxpanel.data.independence.ILL_CONDITIONED", 1e-9)
    plain_wild, plain_by_unit = fits()
    assert wild.stats == pytest.approx(plain_wild.stats, rel=1e-5)
    close(by_unit.unit_estimates(), plain_by_unit.unit_estimates(), 1e-4)


def test_effective_clusters_are_those_of_the_formulas_terms():
    frame = PLANTS.assign(near=PLANTS.x1 + 0.004 * PLANTS.x2)
    chosen = resolve_estimator("fe")
    with jax.enable_x64(True):
        origin = prepare("y ~ x1 + near + cost", read_rows(frame, "id", "year"), (), None, chosen)
        computed, _, basis = _run("fe", chosen, origin)
        plain = trace_fit(origin.estimator, origin.layout.data).kernel(origin.layout.data)
    assert basis.replaced
    close(computed.result.effective_clusters, plain.result.effective_clusters, 1e-7)


def test_what_follows_a_fit():
    raw, centred = (fit(f"y ~ [x2 ~ cost] + {powers(t, 3)}", PLANTS) for t in ("year", "since"))
    raw = pickle.loads(pickle.dumps(raw))
    close(raw.predict(PLANTS), centred.predict(PLANTS), atol=1e-6)
    close(raw.wald("year**3 = 0").statistic, centred.wald("since**3 = 0").statistic)
    raw, centred = raw.bootstrap(20), centred.bootstrap(20)
    assert_same_terms(raw, centred, ["x2"], 1e-6)
    close(raw.std_errors["year**3"], centred.std_errors["since**3"], 1e-6)


def test_a_large_panel_is_screened_on_a_subsample():
    frame = plants(3000).assign(rare=lambda rows: (rows.index == 5) * 1.0)
    raw, centred = (fit(f"y ~ [x2 ~ cost] + rare + {powers(t, 4)}", frame) for t in ("year", "since"))
    close(raw.params[["x2", "rare"]], centred.params[["x2", "rare"]])
    # The subsample misses the only row in which these two differ.
    twins = fit("y ~ [x2 ~ cost] + x1 + I(x1 + rare)", frame)
    close(twins.params.iloc[-1], fit("y ~ [x2 ~ cost] + x1 + rare", frame).params["rare"], 1e-6)


def test_two_stage_least_squares_loses_no_more_digits_than_least_squares():
    """A user's function gets the raw columns, so the kernel is on its own."""

    def wrapped(panel, endogenous=()):
        return jp.estimators.fe(panel, endogenous=endogenous)

    frame = PLANTS.assign(day=PLANTS.since + 1e4)
    raw, centred = (fit(f"y ~ [x2 ~ cost] + {powers(t, 2)}", frame, wrapped) for t in ("day", "since"))
    assert_same_terms(raw, centred, ["x2"], 1e-7)


def test_ordinary_columns_and_a_users_own_are_left_as_they_are():
    assert fit("y ~ x1 + x2 + year", PLANTS)._origin.estimator.function is jp.estimators.fe
    largest = fit(f"y ~ {powers('year', 3)}", PLANTS, lambda panel: jp.Estimate(panel.x.max((0, 1))))
    np.testing.assert_array_equal(largest.params, 2011.0 ** np.arange(1, 4))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ year + year**2 + since**2", {}, r"since\*\*2 is collinear with year, year\*\*2"),
        ("y ~ x1 + x2 + rounded_sum", {}, "rounded_sum is collinear with x1, x2"),
        ("y ~ x1 + year**3", {"time_effects": True}, r"year\*\*3 is absorbed by the unit and time effects"),
        (f"y ~ {powers('year', 6)}", {}, r"year\*\*5 is collinear with"),
        (
            f"y ~ {powers('year', 3)}",
            {"estimator": "tmg", "subset": "year, year**2, year**3"},
            r"accurately: year\*\*3",
        ),
        (f"y ~ {powers('year', 3)}", {"estimator": lambda panel: jp.estimators.fe(panel)}, r"accurately: year\*\*3"),
        ("far ~ lag(far) + x1", {"estimator": "arellano-bond"}, r"accurately: lag\(far\) is all but constant"),
        (f"y ~ {powers('output', 3)}", {"estimator": "mg"}, r"accurately: output\*\*3 .* within many units"),
    ],
    ids=["identity", "float32", "effects", "beyond float64", "named terms", "wrapped", "lagged levels", "by unit"],
)
def test_what_cannot_be_cured_is_refused_by_name(formula, options, message):
    frame = PLANTS.assign(rounded_sum=np.float32(PLANTS.x1 + PLANTS.x2), far=PLANTS.y + 1e7)
    frame["output"] = 1000 * frame.id + frame.x1
    with pytest.raises(jp.InputError, match=message):
        fit(formula, frame, **options)


@pytest.mark.parametrize("estimator", ["mg", "tmg", "gp", "lsmg", "cce-mg", "cce-pooled", "hausman-tmg"])
@pytest.mark.parametrize("n", [40, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_mean_group_refuses_a_term_that_the_effects_reproduce(estimator, n):
    frame = plants(n)
    rng = np.random.default_rng(2)
    frame["assets"] = (
        rng.lognormal(14, 1, n)[frame.id] + pd.Series(rng.normal(size=12), range(2000, 2012))[frame.year].array
    )
    options = {} if estimator.startswith("cce") else {"time_effects": True}
    with pytest.raises(jp.InputError, match="assets is absorbed by the unit and time effects"):
        fit("y ~ x1 + assets", frame, estimator, **options)
