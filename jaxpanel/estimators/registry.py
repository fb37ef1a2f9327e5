"""Every built-in estimator and test by name. One line here gives it to fit, simulate, the bootstrap and list."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from jaxpanel.estimators.bias_corrected import bcbod, bcfe, bod, hpj
from jaxpanel.estimators.common_effects import cce_mg, cce_pooled, cd
from jaxpanel.estimators.correlated_slopes import hausman_tmg
from jaxpanel.estimators.double_filter import gmm_b, gmm_l, iv_b, iv_l
from jaxpanel.estimators.dynamic_gmm import arellano_bond, blundell_bond
from jaxpanel.estimators.fixed_effects import fe
from jaxpanel.estimators.graham_powell import gp
from jaxpanel.estimators.iv_mean_group import iv_pooled, ivmg, lsmg
from jaxpanel.estimators.mean_group import mg, tmg
from jaxpanel.estimators.pseudo.factor import pseudo_factor, pseudo_hausman, pseudo_wald
from jaxpanel.estimators.pseudo.linear import pseudo_linear
from jaxpanel.estimators.static import between, fd, hausman, pooled, re
from jaxpanel.estimators.tail_index import hill
from jaxpanel.estimators.time_invariant import fef, fef_iv, fevd, ht, ht_modified


class Entry(NamedTuple):
    """What `fit` needs to know about an estimator, beyond calling it.

    layout: what a column of its panel must be. "rows": any of the unit's rows, unless time effects or
        trends are asked for; "periods": one period; "calendar": one period, with gaps and lags kept;
        "cells": a period of a pseudo panel.
    invariant: what it does with a term that is constant within units: "refuses" it, "keeps" it among the
        others, or "separates" it into `Panel.invariant`.
    companions: tests, by the prefix of their stats, that a fit reports with it.
    fit_options: defaults on real data. caveat: a warning that every fit gives.
    """

    function: Callable[..., Any]
    layout: Literal["rows", "periods", "calendar", "cells"] = "calendar"
    invariant: Literal["refuses", "keeps", "separates"] = "refuses"
    companions: Mapping[str, Callable[..., Any]] = {}
    fit_options: Mapping[str, Any] = {}
    caveat: str = ""


_FEVD = "FEVD's standard errors are invalid: they are far too small. Use fef, which gives valid ones."
_MANY_STARTS = {"starts": 20}

REGISTRY: dict[str, Entry] = {
    "pooled": Entry(pooled, "rows", "keeps"),
    "between": Entry(between, "rows", "keeps"),
    "fe": Entry(fe, "rows"),
    "re": Entry(re, "rows", "keeps"),
    "fd": Entry(fd),
    "mg": Entry(mg, "rows"),
    "tmg": Entry(tmg, "rows", companions={"hausman": hausman_tmg}),
    "gp": Entry(gp, "rows"),
    "cce-mg": Entry(cce_mg, "periods"),
    "cce-pooled": Entry(cce_pooled, "periods"),
    "fef": Entry(fef, "rows", "separates"),
    "fef-iv": Entry(fef_iv, "rows", "separates"),
    "fevd": Entry(fevd, "rows", "separates", caveat=_FEVD),
    "ht": Entry(ht, "rows", "separates"),
    "ht-modified": Entry(ht_modified, "rows", "separates"),
    "iv-l": Entry(iv_l),
    "gmm-l": Entry(gmm_l),
    "iv-b": Entry(iv_b),
    "gmm-b": Entry(gmm_b),
    "hpj": Entry(hpj),
    "bod": Entry(bod),
    "bcbod": Entry(bcbod),
    "bcfe": Entry(bcfe),
    "arellano-bond": Entry(arellano_bond),
    "blundell-bond": Entry(blundell_bond, invariant="keeps"),
    "lsmg": Entry(lsmg),
    "ivmg": Entry(ivmg),
    "iv-pooled": Entry(iv_pooled),
    "pseudo-linear": Entry(pseudo_linear, "cells"),
    "pseudo-factor": Entry(pseudo_factor, "cells", fit_options=_MANY_STARTS),
    "hill": Entry(hill, "rows"),
    "hausman": Entry(hausman, "rows", "separates"),
    "hausman-tmg": Entry(hausman_tmg, "rows"),
    "cd": Entry(cd, "periods"),
    "pseudo-wald": Entry(pseudo_wald, "cells", fit_options=_MANY_STARTS),
    "pseudo-hausman": Entry(pseudo_hausman, "cells", fit_options=_MANY_STARTS),
}
