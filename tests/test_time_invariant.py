import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel import estimators as est
from tests.helpers import close, outside_file, random_mask, run, same_estimate, static_arrays
from tests.reference.invariant import Stacked

WAGES = "lwage ~ bluecol + south + smsa + ind + exp + exp2 + wks + married + union + female + black + ed"
INSTRUMENTED = {"endogenous": "ed", "instruments": "bluecol,south,smsa,ind"}


@pytest.mark.parametrize("gaps", [False, True])
def test_family_matches_numpy(x64, gaps):
    y, x = static_arrays(70, 4, 3)
    rng = np.random.default_rng(5)
    outside = rng.normal(size=(70, 2))
    z = np.column_stack([rng.normal(size=70), outside.sum(1) + x[:, :, 1].mean(1) + rng.normal(size=70)])
    y = y + (z.sum(1) + 2 * rng.normal(size=70))[:, None]
    mask = random_mask(70, 4, 0.4) | (np.arange(4) == 0) if gaps else None

    def family(panel):
        return [
            est.fef(panel),
            est.fef_iv(panel, endogenous="z2"),
            est.fevd(panel),
            est.fevd(panel, intercept=False),
            est.ht_modified(panel, endogenous="z2"),
            est.ht_modified(panel, endogenous="z2", vcov="cluster"),
            est.ht(panel, endogenous=["x1", "z2"]),
        ]

    results = run(family, jp.Panel.from_arrays(y, x, invariant=z, instruments=outside, mask=mask))
    ref, instruments = Stacked(y, x, z, mask), np.column_stack([z[:, 0], outside])
    coef, classical, clustered = ref.modified(instruments)
    expected = [
        ref.fef(z),
        ref.fef(instruments),
        ref.fevd(True),
        ref.fevd(False),
        (coef, classical),
        (coef, clustered),
        ref.classic([1, 2], [0]),
    ]
    for result, (coef, cov) in zip(results, expected, strict=True):
        same_estimate(result, coef, cov)
        assert result.names == ("const", "x1", "x2", "x3", "z1", "z2")


@pytest.mark.filterwarnings("ignore:FEVD")
@pytest.mark.parametrize(
    ("name", "options", "coef", "se"),
    [
        (
            "fef",
            {},
            [2.828629, 0.113208, -0.130029, -0.275072, 0.144383],
            [0.214645, 0.004042, 0.118484, 0.171063, 0.014312],
        ),
        (
            "fevd",
            {},
            [2.828629, 0.113208, -0.130029, -0.275072, 0.144383],
            [0.033153, 0.001003, 0.010243, 0.008913, 0.001211],
        ),
        (
            "fevd",
            {"intercept": False},
            [4.648767, 0.113208, -0.178894, -0.520177, 0.010664],
            [0.029019, 0.001003, 0.010195, 0.009204, 0.001099],
        ),
        (
            "fef-iv",
            INSTRUMENTED,
            [2.910925, 0.113208, -0.128636, -0.283628, 0.138013],
            [0.308599, 0.004042, 0.118476, 0.170350, 0.022007],
        ),
        (
            "ht-modified",
            INSTRUMENTED,
            [2.912726, 0.113133, -0.130923, -0.285748, 0.137944],
            [0.283273, 0.002468, 0.126490, 0.155494, 0.021220],
        ),
    ],
)
def test_cornwell_and_rupert_wages(name, options, coef, se):
    result = jp.fit(WAGES, outside_file("data/wages.csv"), unit="id", time="year", estimator=name, **options)
    terms = ["const", "exp", "female", "black", "ed"]
    close(result.params[terms], coef, 0, 5.1e-7)
    close(result.std_errors[terms], se, 0, 5.1e-7)


def test_fe_points_to_fef_and_fevd_warns():
    frame, index = jp.example("empluk"), {"unit": "firm", "time": "year"}
    with pytest.raises(jp.InputError, match=r"cannot estimate sector.*fef"):
        jp.fit("log_emp ~ log_wage + sector", frame, **index)
    with pytest.warns(jp.JaxpanelWarning, match="standard errors are invalid"):
        fevd = jp.fit("log_emp ~ log_wage + sector", frame, estimator="fevd", **index)
    close(fevd.params, jp.fit("log_emp ~ log_wage + sector", frame, estimator="fef", **index).params)
    with pytest.raises(jp.InputError, match="constant within units, and there is none"):
        jp.fit("log_emp ~ log_wage", frame, estimator="fef", **index)
