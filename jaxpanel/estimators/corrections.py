"""Where an estimator's figures differ from those of an earlier release, for the studies that it stored."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpanel.core.declaration import Call

_MEAN_GROUP = ("mg", "tmg", "gp", "hill", "hausman_tmg", "cce_mg", "cce_pooled", "lsmg")
# Below this many coefficients the two rules for stayers hardly ever part.
_MANY_TERMS = 5


class Correction(NamedTuple):
    """`option` continues the old figures; `applies` says whether a call would have given other ones."""

    functions: tuple[str, ...]
    change: str
    option: tuple[str, str] | None
    applies: Callable[[Call], Any]


CORRECTIONS = (
    Correction(
        ("tmg",),
        "TMG's variance now allows for the error in the time effects at every T",
        ("variance", "published"),
        lambda call: call.options["time_effects"],
    ),
    Correction(
        ("cce_mg", "cce_pooled"),
        "on unbalanced panels CCE's averages are now the period effects of a two-way fit",
        ("means", "raw"),
        lambda call: call.data.observed is not None,
    ),
    Correction(
        ("arellano_bond", "blundell_bond"),
        "J after one step is now the efficient one",
        ("j", "first_step"),
        lambda call: call.options["steps"] == 1,
    ),
    Correction(
        _MEAN_GROUP,
        "units with many correlated regressors are no longer mistaken for stayers",
        None,
        lambda call: call.data.k >= _MANY_TERMS,
    ),
)
OLD_OPTIONS = tuple("=".join(correction.option) for correction in CORRECTIONS if correction.option)


def corrections_of(call: Call) -> list[Correction]:
    """Those that this call of a built-in is subject to."""
    if not call.function.__module__.startswith("jaxpanel."):
        return []
    return [
        correction
        for correction in CORRECTIONS
        if call.function.__name__ in correction.functions
        and correction.applies(call)
        and (correction.option is None or call.options[correction.option[0]] != correction.option[1])
    ]
