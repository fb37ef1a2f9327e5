"""The papers' processes, each a pure function (key, **settings) -> (data, truth); and blocks."""

from collections.abc import Callable
from typing import Any

from jaxpanel.designs.blocks import autoregression, factor_structure, observed
from jaxpanel.designs.cohorts import juodis
from jaxpanel.designs.correlated_slopes import pesaran_yang
from jaxpanel.designs.dynamic import hayakawa_qi_breitung, iv_mean_group
from jaxpanel.designs.time_invariant import pesaran_zhou

__all__ = [
    "autoregression",
    "factor_structure",
    "hayakawa_qi_breitung",
    "iv_mean_group",
    "juodis",
    "observed",
    "pesaran_yang",
    "pesaran_zhou",
]

DESIGNS: dict[str, Callable[..., Any]] = {
    "pesaran-yang": pesaran_yang,
    "pesaran-zhou": pesaran_zhou,
    "hayakawa-qi-breitung": hayakawa_qi_breitung,
    "juodis": juodis,
    "iv-mean-group": iv_mean_group,
}
