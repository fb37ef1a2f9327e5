"""The papers' data-generating processes, each a pure function (key, **settings) -> (data, truth)."""

from collections.abc import Callable
from typing import Any

from jaxpanel.designs.cohorts import juodis
from jaxpanel.designs.correlated_slopes import pesaran_yang
from jaxpanel.designs.dynamic import hayakawa_qi_breitung, iv_mean_group
from jaxpanel.designs.time_invariant import pesaran_zhou

__all__ = ["hayakawa_qi_breitung", "iv_mean_group", "juodis", "pesaran_yang", "pesaran_zhou"]

DESIGNS: dict[str, Callable[..., Any]] = {
    "pesaran-yang": pesaran_yang,
    "pesaran-zhou": pesaran_zhou,
    "hayakawa-qi-breitung": hayakawa_qi_breitung,
    "juodis": juodis,
    "iv-mean-group": iv_mean_group,
}
