"""Estimators and tests as pure functions of a panel. In `fit`, `simulate` and the command line, `_` is written `-`."""

from jaxpanel.estimators.dynamic.bias_corrected import bcbod, bcfe, bod, hpj
from jaxpanel.estimators.dynamic.difference_gmm import arellano_bond, blundell_bond
from jaxpanel.estimators.dynamic.double_filter import gmm_b, gmm_l, iv_b, iv_l
from jaxpanel.estimators.dynamic.iv_mean_group import iv_pooled, ivmg, lsmg
from jaxpanel.estimators.heterogeneous.common_effects import cce_mg, cce_pooled
from jaxpanel.estimators.heterogeneous.dependence import cd
from jaxpanel.estimators.heterogeneous.equal_slopes import pesaran_yamagata
from jaxpanel.estimators.heterogeneous.graham_powell import gp
from jaxpanel.estimators.heterogeneous.hausman import hausman_tmg
from jaxpanel.estimators.heterogeneous.mean_group import mg
from jaxpanel.estimators.heterogeneous.tail_index import hill
from jaxpanel.estimators.heterogeneous.trimmed import tmg
from jaxpanel.estimators.invariant.filtered import fef, fef_iv, fevd
from jaxpanel.estimators.invariant.hausman_taylor import ht, ht_modified
from jaxpanel.estimators.pseudo.factor import pseudo_factor, pseudo_hausman, pseudo_wald
from jaxpanel.estimators.pseudo.linear import pseudo_linear
from jaxpanel.estimators.static.differences import fd
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.estimators.static.hausman import hausman
from jaxpanel.estimators.static.levels import between, pooled, re
from jaxpanel.estimators.static.serial_correlation import wooldridge

# In the order of `jaxpanel list`. A name here gives its function to fit, simulate, the bootstrap and the reference.
__all__ = [  # noqa: RUF022
    "pooled",
    "between",
    "fe",
    "re",
    "fd",
    "mg",
    "tmg",
    "gp",
    "cce_mg",
    "cce_pooled",
    "fef",
    "fef_iv",
    "fevd",
    "ht",
    "ht_modified",
    "iv_l",
    "gmm_l",
    "iv_b",
    "gmm_b",
    "hpj",
    "bod",
    "bcbod",
    "bcfe",
    "arellano_bond",
    "blundell_bond",
    "lsmg",
    "ivmg",
    "iv_pooled",
    "pseudo_linear",
    "pseudo_factor",
    "hill",
    "hausman",
    "hausman_tmg",
    "cd",
    "pesaran_yamagata",
    "wooldridge",
    "pseudo_wald",
    "pseudo_hausman",
]
