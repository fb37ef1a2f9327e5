"""The rows of the record. Every registered estimator has at least one."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxpanel.validity.models import Cohorts, Conditions, PanelModel

UNBALANCED, TIME_EFFECTS, TREND, LARGE, HETEROSKEDASTIC = Conditions._fields
SIZE, POWER, COVERAGE = "size", "power", "bootstrap coverage"


class Case(NamedTuple):
    """spec: the estimator. figures: the terms, and the stats that are tests, to report; "" for a test itself.

    without: the conditions that break its assumptions. for_periods: the option that allows for time effects.
    """

    spec: str
    figures: tuple[str, ...] = ("x",)
    without: tuple[str, ...] = ()
    for_periods: str = "time_effects=true"
    measure: str = SIZE


def _each(specs: Iterable[str], *figures: str, without: tuple[str, ...] = (), **more: str) -> list[Case]:
    return [Case(spec, figures or ("x",), without, **more) for spec in specs]


def _tests(*specs: str, without: tuple[str, ...] = (), **more: str) -> list[Case]:
    return _each(specs, "", without=without, **more)


_EQUAL, _NO_PERIODS = (HETEROSKEDASTIC,), (TIME_EFFECTS,)
_DYNAMIC, _GMM = ("lag(y)", "x"), ("lag(y)", "x", "j", "ar2")

CASES: dict[PanelModel | Cohorts, list[Case]] = {
    PanelModel("Unit effects tied to a regressor", T=8, regressors=2): [
        *_each(["fe", "fe:vcov=jackknife", "fe:vcov=cluster:distribution=normal", "fe:vcov=plm", "fe:vcov=robust"]),
        *_each(["fe:trend=true", "fe:trend=true:vcov=fixest", "fd", "fd:vcov=jackknife"]),
        *_each(["fe:vcov=classical"], without=_EQUAL),
        *_tests("wooldridge"),
        *_tests("pesaran-yamagata", without=_EQUAL),
        *_each(["fe"], measure=COVERAGE),
    ],
    PanelModel("Random unit effects", T=8, regressors=2, effects="random"): [
        *_each(["pooled", "pooled:vcov=jackknife", "re"]),
        *_each(["between"], without=_NO_PERIODS),
        *_each(["re:vcov=classical"], without=_EQUAL),
        *_tests("hausman"),
        *_tests("hausman:vcov=classical", without=_EQUAL),
    ],
    PanelModel(
        "Random unit effects, and none in the regressors", T=8, regressors=2, effects="random", x_effects=False
    ): [
        *_tests("hausman"),
        *_tests("hausman:vcov=classical", without=_EQUAL),
    ],
    PanelModel("No unit effects", T=8, effects="none"): [
        *_each(["pooled:vcov=robust"]),
        *_each(["pooled:vcov=classical"], without=_EQUAL),
    ],
    PanelModel("An endogenous regressor", T=8, endogenous=True): [
        *_each(["fe:endogenous=x", "fd:endogenous=x"], "x", "j"),
        *_each(["fe:endogenous=x:vcov=classical"], "x", "j", without=_EQUAL),
    ],
    PanelModel("Shocks to 50 groups, in 10 regions", T=8, slope=0.0, shocks="groups"): [
        *_each(["fe:cluster=group", "tmg:cluster=group"]),
        *_each(["fe:weights=size:absorb=group:time", "fe:weights=size:absorb=group:time:vcov=cluster"]),
        *_each(["fe:cluster=region:wild=199"], "wild[x]"),
    ],
    PanelModel("Shocks to 20 groups of unequal size", T=8, slope=0.0, shocks="unequal groups"): [
        *_each(["fe:cluster=group", "fe:cluster=group:vcov=jackknife"]),
        *_each(["fe:cluster=group:wild=199"], "wild[x]"),
    ],
    PanelModel("Shocks to all units", T=100, shocks="factor"): [
        *_each(["fe:vcov=driscoll-kraay", "fe:cluster=unit,time"]),
    ],
    PanelModel("Slopes that differ", T=8, regressors=2, own_slopes=True): [
        *_each(["mg", "mg:min_rows=6", "tmg", "tmg:alpha=hill", "tmg:subset=x", "gp"]),
        *_each(["tmg:restrictions=x + x2 = 2"], "wald"),
        *_tests("hausman-tmg", "hausman-tmg:subset=x"),
        *_each(["tmg"], measure=COVERAGE),
    ],
    PanelModel("Slopes that differ", T=3, own_slopes=True): [
        *_each(["tmg", "tmg:variance=published", "gp"]),
        *_tests("hausman-tmg"),
    ],
    PanelModel("Slopes that differ", T=2, own_slopes=True): [
        *_each(["tmg", "tmg:variance=joint", "gp"]),
        *_tests("hausman-tmg", "hausman-tmg:variance=joint"),
        *_each(["hill"], "tail_index", for_periods=""),
    ],
    PanelModel("Slopes that differ, and a common factor", T=30, own_slopes=True, shocks="factor"): [
        *_each(["cce-mg", "cce-pooled", "cce-pooled:means=raw"], for_periods=""),
    ],
    PanelModel("Independent errors", T=20): _tests("cd", "cd:residuals=mg"),
    PanelModel("Errors with a common factor", T=20, shocks="factor"): _tests(
        "cd", without=(UNBALANCED,), measure=POWER
    ),
    PanelModel("An exogenous constant term", T=8, regressors=2, invariant="exogenous"): [
        *_each(["fef", "fevd"], "z"),
        *_each(["fef"], "z", measure=COVERAGE),
    ],
    PanelModel("An endogenous constant term", T=8, regressors=2, invariant="instrumented"): [
        *_each(["fef-iv", "ht:endogenous=x2,z", "ht-modified"], "z"),
        *_each(["ht:endogenous=x2,z:vcov=classical", "ht-modified:vcov=classical"], "z", without=_EQUAL),
    ],
    PanelModel("A lagged outcome", T=6, lag=0.5, effects="random"): [
        *_each(["arellano-bond", "arellano-bond:steps=2", "arellano-bond:orthogonal=true:collapse=true"], *_GMM),
        *_each(["arellano-bond:vcov=classical"], *_DYNAMIC, without=_EQUAL),
        *_each(["blundell-bond", "blundell-bond:steps=1"], *_GMM),
        *_each(["blundell-bond:steps=1:j=first_step"], "j"),
    ],
    PanelModel("A lagged outcome", T=20, lag=0.5): [
        *_each(["iv-l", "gmm-l", "iv-b", "gmm-b", "iv-b:trend=true", "hpj", "bod", "bcbod", "iv-pooled"], *_DYNAMIC),
        *_each(["bcbod:variance=published"], "lag(y)"),
        *_each(["iv-b"], "lag(y)", measure=COVERAGE),
    ],
    PanelModel("A lagged outcome alone", T=40, regressors=0, lag=0.5): _each(
        ["bcfe"], "lag(y)", without=(UNBALANCED, TREND)
    ),
    PanelModel("A lagged outcome, and slopes that differ", T=40, lag=0.5, own_slopes=True): [
        *_each(["lsmg", "ivmg", "ivmg:average=true"], *_DYNAMIC),
    ],
    Cohorts("Cohort effects", T=6): [
        *_each(["pseudo-linear"], "x", "j", for_periods="effects=2"),
        *_each(["pseudo-linear:variance=pooled"], "x", "j", without=_EQUAL, for_periods="effects=2"),
        *_tests("pseudo-wald", "pseudo-hausman", without=_NO_PERIODS),
    ],
    Cohorts("Cohorts with a common factor", T=6, factor=True): [
        *_each(["pseudo-factor", "pseudo-factor:method=two_step"], "x", "j", without=_NO_PERIODS),
    ],
}
