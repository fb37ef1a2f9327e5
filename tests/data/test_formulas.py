"""A formula gives the fit of its plain twin; where its meaning is unclear, a refusal that names the cause."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.model import build_model
from jaxpanel.data.rows import read_rows
from tests.helpers import close, fit, outside_file

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FIRMS = jp.example("empluk").rename(columns={"firm": "id"})
FIRMS = FIRMS.assign(
    age=(FIRMS["year"] - 1965 + FIRMS["id"] % 20).astype("int8"),
    dear=(FIRMS["wage"] > 22).astype("int8"),
    boom=FIRMS["output"] > 100,
    post=1.0 * (FIRMS["year"] >= 1981),
    treated=1.0 * (FIRMS["sector"] == 7),
    educ=FIRMS["id"] % 5,
    region=np.array(["north", "south", None])[FIRMS["id"] % 3],
)
ROWS = read_rows(FIRMS.assign(**{"yield": FIRMS["output"], "exp": FIRMS["age"], "a.b": 1.0}), "id", "year")
AGE = FIRMS["age"].astype(float)


def columns(terms):
    return dict(build_model(f"emp ~ {terms}", ROWS, []).regressors)


def same_fit(result, twin, shift=0):
    assert result.n_obs == twin.n_obs
    close(result.params.to_numpy() + shift, twin.params, 1e-7)
    close(result.std_errors, twin.std_errors, 1e-6)


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("age**2", AGE**2),
        ("age^2", AGE**2),
        ("I(exp**2 - exp(dear))", AGE**2 - np.exp(FIRMS["dear"].astype(float))),
        ("ln(yield + a.b)", np.log(FIRMS["output"] + 1)),
        ("I(dear & boom)", FIRMS["dear"] * FIRMS["boom"]),
        ("I(!dear)", 1 - FIRMS["dear"]),
        ("I(boom ^ boom & (age > 20))", FIRMS["boom"] & (AGE <= 20)),
        ("I(region == 'south')", (FIRMS["id"] % 3).replace(2, np.nan)),
        ("I(region.str.startswith('s'))", (FIRMS["id"] % 3).replace(2, np.nan)),
        ("I(sector in (1, 7))", FIRMS["sector"].isin([1, 7])),
        ("I(wage.groupby(id).transform('mean'))", FIRMS.groupby("id")["wage"].transform("mean")),
        ("np.where(region.isna(), 0, age)", AGE * FIRMS["region"].notna()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_term_means(term, meaning):
    ((name, values),) = columns(term).items()
    assert name == term
    np.testing.assert_allclose(values, meaning.astype(float), 1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "wage*C(sector) + (age + capital + output)**2 - age:output",
        "0 + C(sector):C(post) + C(year, Treatment(1980)):wage",
        "C(sector, contr.sum) + C(educ, levels=[4, 3, 2, 1, 0])/wage + poly(wage, 2) + {wage + output}",
        "bs(wage, df=4, include_intercept=True) + C(educ, contr.helmert):scale(capital) + np.log(wage)",
    ],
)
def test_terms_are_named_ordered_and_coded_as_formulaic_does_it(terms):
    import formulaic

    whole = FIRMS.astype({"post": int, "age": float})
    expected = formulaic.model_matrix(terms, whole).drop(columns="Intercept", errors="ignore")
    found = columns(terms)
    assert list(found) == list(expected.columns)
    close(list(found.values()), expected.to_numpy(float).T)


def test_names_of_dummies_and_scaled_terms():
    found = columns("C(boom) + C(age > 20) + C(lag(post)) + C(year // 1980) + 2:wage")
    assert list(found) == ["C(boom)[T.1]", "C(age > 20)[T.True]", "C(lag(post))[T.1]", "C(year // 1980)[T.1]", "wage"]
    close(found["wage"], 2 * FIRMS["wage"])


def test_a_whole_level_has_one_name_however_it_is_stored():
    frame = FIRMS.assign(stored=pd.Categorical(FIRMS["post"]))
    terms = "stored + C(floor(post)) + C(educ / 2) + C(post, levels=[0.0, 1.0])"
    names = build_model(f"emp ~ {terms}", read_rows(frame, "id", "year"), []).regressors
    assert [name.partition("[T.")[2] for name in names] == ["1]", "1]", "0.5]", "1]", "1.5]", "2]", "1]"]


def test_lag_ranges_and_synonyms():
    found = columns("ln(lag(wage, 0:1)) + lead(age, [1, 3]) + factor(post)")
    assert list(found) == ["ln(lag(wage, 0))", "ln(lag(wage, 1))", "lead(age, 1)", "lead(age, 3)", "factor(post)[T.1]"]
    np.testing.assert_array_equal(found["lead(age, 3)"], FIRMS.groupby("id")["age"].shift(-3))


def test_the_left_side_is_an_expression():
    same_fit(
        fit("log(emp) - log(capital) ~ log_wage", FIRMS), fit("v ~ log_wage", FIRMS.eval("v = log(emp / capital)"))
    )
    same_fit(fit("wage > 22 ~ log_emp", FIRMS), fit("dear ~ log_emp", FIRMS))


def test_a_category_in_one_term_is_a_number_in_another():
    """The figure is pyfixest's."""
    result = fit("log_emp ~ log_wage + C(year) + year:log_capital", FIRMS)
    assert result.params["log_wage"] == pytest.approx(-0.2739109, abs=1e-6)
    close(pickle.loads(pickle.dumps(result)).params, result.params)


def test_gmms_columns_are_float64():
    def moments(theta, data):
        return data["square"] - theta["mean"]

    result = jp.fit_gmm(moments, FIRMS, {"mean": 1.0}, columns={"square": "age^2"})
    close(result.params, [(AGE**2).mean()])


def test_wagepans_bytes_give_statas_figure():
    for name in ("WAGEPAN.DTA", "wagepan.xls"):
        formula = "lwage ~ I(exper**2) + married + union + C(year)"
        result = jp.fit(formula, outside_file(f"data/as_saved/{name}"), unit="nr", time="year")
        close(result.params[:3], [-0.0051855, 0.0466804, 0.0800019], 0, 1e-7)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("wage + wage:wage", r"crosses wage with itself.*I\(wage\*\*2\)"),
        ("wage - output", r"output is not among those before it.*I\(a - output\)"),
        ("L.wage", "are lag\\(x\\)"),
        ("wage * 100", "100 is not a term"),
        ("I(age & boom)", "true or false, or 0 or 1"),
        ("I(sector == '7')", "compares numbers with text"),
        ("I(region + 1)", "not one numeric column"),
        ("lag(wage, 3:1)", "one rising range"),
        ("lag(wage, 0.5)", "whole number of periods"),
        ("logg(wage)", "Unknown function 'logg'. Did you mean 'log'"),
        ("C(sector, levels=[1, 2])", "levels= lacks 3"),
        ("C(id):C(wage)", "columns, most of them for C\\(id\\):C\\(wage\\).*size limit"),
        ("*".join(f"lag(wage, {j})" for j in range(30)), "at most 10 factors"),
    ],
)
def test_what_is_unclear_is_refused(terms, message):
    with pytest.raises(jp.InputError, match=message):
        columns(terms)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_a_model_past_a_limit_is_refused_under_a_cap_of_2_gb():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
import numpy as np, pandas as pd, pytest, jaxpanel as jp
row = np.arange(500_000)
frame = pd.DataFrame({"id": row // 5, "t": row % 5 + row % 97 // 96 * 20, "g": row % 500, "h": row // 1000, "y": row})
for formula, estimator in (("y ~ C(g):C(h)", "fe"), ("y ~ C(g)", "fd"), ("y ~ lag(g, 1:900)", "fe")):
    with pytest.raises(jp.InputError, match="size limit"):
        jp.fit(formula, frame, unit="id", time="t", estimator=estimator)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class TestRedundantColumns:
    def test_dummies_by_sector_and_year(self):
        """The figure is pyfixest's."""
        result = fit("log_emp ~ log_wage + C(sector):C(year)", FIRMS)
        assert result.params["log_wage"] == pytest.approx(-0.34369, abs=1e-5)
        assert result.omitted["C(sector)[T.2]:C(year)[1984]"].startswith("collinear with") and "Left out: " in str(
            result
        )

    @pytest.mark.parametrize(
        ("formula", "twin", "options"),
        [
            ("treated*post", "post + treated:post", {}),
            ("treated*post", "treated:post", {"time_effects": True}),
            ("log_wage*educ", "log_wage + log_wage:educ", {"estimator": "arellano-bond", "endogenous": "log_wage"}),
            ("[log_wage*educ ~ output*educ]", "[log_wage + log_wage:educ ~ output + output:educ]", {}),
        ],
    )
    def test_main_effects(self, formula, twin, options):
        same_fit(fit(f"log_emp ~ {formula}", FIRMS, **options), fit(f"log_emp ~ {twin}", FIRMS, **options))

    def test_returns_to_education_by_year(self):
        result = fit("log_emp ~ C(year)*educ", FIRMS)
        assert list(result.omitted) == ["educ"] and len(result.params) == 16

    def test_what_an_estimators_own_transformation_makes_redundant(self):
        result = fit("log_emp ~ log_wage + C(year)", FIRMS, "fd")
        close(result.params["log_wage"], fit("log_emp ~ log_wage", FIRMS, "fd", time_effects=True).params)
        assert result.omitted == {"C(year)[T.1984]": "collinear once fd has transformed the data"}
        assert list(fit("log_emp ~ log_wage + C(year)", FIRMS, trend=True).omitted) == ["C(year)[T.1984]"]

    def test_a_category_with_one_level_is_noted(self):
        assert list(fit("log_emp ~ log_wage + C(post)", FIRMS[FIRMS["post"] > 0]).omitted) == ["C(post)"]

    @pytest.mark.parametrize(
        ("terms", "options", "message"),
        [
            ("C(sector)", {}, r"cannot estimate C\(sector\)\[T.2\]"),
            ("treated + treated*post", {}, "cannot estimate treated:"),
            ("treated*educ", {}, "cannot estimate treated:educ"),
            ("C(year)", {"time_effects": True}, r"C\(year\)\[T.1977\] is absorbed by the unit and time effects"),
            ("C(year) + age", {}, r"age is collinear with C\(year\)"),
            ("age", {"estimator": "fd"}, "age is collinear once fd has transformed"),
        ],
    )
    def test_a_lone_term_is_refused_by_name(self, terms, options, message):
        with pytest.raises(jp.InputError, match=message):
            fit(f"log_emp ~ log_wage + {terms}", FIRMS, **options)


def gmm(formula, estimator="arellano-bond", **options):
    return fit(formula, FIRMS, estimator, collapse=True, **options)


class TestInstruments:
    @pytest.mark.parametrize(
        ("formula", "shift"),
        [
            ("diff(log_emp) ~ lag(log_emp) + log_wage", [1, 0]),
            ("log(emp) ~ ln(lag(emp)) + log_wage", 0),
            ("np.log(emp) ~ I(lag(log(emp), 1)) + log_wage", 0),
            ("log(emp) - log(lag(emp)) ~ log(lag(emp)) + log_wage", [1, 0]),
        ],
    )
    def test_the_lagged_outcome_however_it_is_spelt(self, formula, shift):
        same_fit(
            gmm(formula, endogenous="log_wage"), gmm("log_emp ~ lag(log_emp) + log_wage", endogenous="log_wage"), shift
        )

    @pytest.mark.parametrize("estimator", ["arellano-bond", "blundell-bond"])
    @pytest.mark.parametrize(
        ("terms", "options", "named"),
        [
            ("lag(log_emp):boom", {}, {"endogenous": "lag(log_emp):boom"}),
            ("log_wage*C(post)", {"endogenous": "log_wage"}, {"endogenous": ["log_wage", "log_wage:C(post)"]}),
            ("wage + wage^2", {"predetermined": "wage"}, {"predetermined": ["wage", "wage^2"]}),
        ],
    )
    def test_what_is_built_from_an_endogenous_variable_is_as_if_named(self, estimator, terms, options, named):
        formula = f"log_emp ~ lag(log_emp) + {terms}"
        same_fit(gmm(formula, estimator, **options), gmm(formula, estimator, **named))

    def test_a_square_of_the_lag_is_the_lag_of_a_column_of_squares(self):
        twin = FIRMS.eval("square = log_emp**2")
        expected = fit(
            "log_emp ~ lag(log_emp) + lag(square)", twin, "arellano-bond", collapse=True, endogenous="square"
        )
        for options in ({}, {"predetermined": "I(lag(log_emp)**2)"}):
            same_fit(gmm("log_emp ~ lag(log_emp) + I(lag(log_emp)**2)", **options), expected)

    def test_the_summary_lists_the_instruments(self):
        formula = "log(emp / capital) ~ lag(log(emp / capital)) + lag(log(capital), 0:1) + wage + wage:boom"
        notes = gmm(formula, "blundell-bond", lags={"wage": (1, 3)}).notes
        assert notes[:2] == (
            "Instruments for the differences, collapsed: log(emp / capital), lags 2 on; wage:boom, lags 1 on; wage, "
            "lags 1 to 3. In differences: lag(log(capital), 0), lag(log(capital), 1).",
            "Instruments for the levels, collapsed: diff(log(emp / capital)), lag 1; diff(wage:boom), lag 0; "
            "diff(wage), lag 0. In levels: lag(log(capital), 0), lag(log(capital), 1), const.",
        )

    @pytest.mark.parametrize(
        ("formula", "options", "message"),
        [
            ("log(emp / capital) ~ lag(log(emp))", {}, "unclear whether log\\(emp\\) is exogenous.*shares only emp"),
            ("emp ~ lag(emp) + wage + lead(wage)", {"endogenous": "wage"}, "lead\\(wage\\) leads it"),
            ("emp ~ I(emp.groupby(id).cumsum())", {}, "periods that cannot be told"),
            ("emp ~ wage + wage^2", {"endogenous": "wage", "predetermined": "wage^2"}, "cannot be predetermined"),
        ],
    )
    def test_what_is_unclear_is_refused(self, formula, options, message):
        with pytest.raises(jp.InputError, match=message):
            gmm(formula, **options)

    def test_a_ratio_that_shares_a_column_with_the_outcome(self):
        with pytest.warns(jp.JaxpanelWarning, match="shares capital with the outcome, and is taken as exogenous"):
            gmm("log(emp / capital) ~ lag(log(emp / capital)) + log(output / capital)")
        with pytest.raises(jp.InputError, match="unclear whether log\\(emp\\)"):
            gmm("log(emp / capital) ~ lag(log(emp)) + log(emp / output)")

    def test_a_plain_lag_names_its_variable_and_says_so(self):
        with pytest.warns(jp.JaxpanelWarning, match="stands for the variable wage"):
            assert "wage, lags 1 on" in gmm("emp ~ lag(emp) + lag(wage)", predetermined="lag(wage)").notes[0]
        assert "log(wage), lags 2 on" in gmm("emp ~ log(lag(wage))", predetermined="log(lag(wage))").notes[0]
        assert "wage, lags 2 to 3" in gmm("emp ~ lag(wage, 0:1)", lags={"wage": (2, 3)}).notes[0]

    def test_a_term_among_the_instruments_is_exogenous(self):
        formula = "log(emp / capital) ~ lag(log(emp / capital)) + lag(capital)"
        assert "In differences: lag(capital)." in gmm(formula, instruments="lag(capital)").notes[0]

    def test_other_estimators_keep_their_rules(self):
        result = fit("log_emp ~ [log_wage ~ output] + I(log_wage**2)", FIRMS)
        same_fit(result, fit("log_emp ~ [log_wage ~ output] + square", FIRMS.eval("square = log_wage**2")))
