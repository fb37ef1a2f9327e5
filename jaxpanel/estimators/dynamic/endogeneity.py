"""Which variables are endogenous or predetermined because they are made from one that is.

A variable is known by its position in the panel's history, where the outcome is 0. Its first lag is the earliest that
is a valid instrument in a differenced equation: 2 if it is endogenous, and 1 if predetermined.
"""

from collections.abc import Collection, Mapping

from jaxpanel.core.panel import History
from jaxpanel.errors import InputError

_CURE = "Name it in endogenous= or predetermined=, give its range in lags=, or list it in instruments= if exogenous."
Reads = dict[str, int | None]


def inherited_first_lags(
    history: History, named: Mapping[int, int], exogenous: Collection[int]
) -> tuple[dict[int, int], list[str]]:
    """The first lag of each variable that is built from the outcome or from a `named` one; and any cautions.

    Where that is unclear it is refused, unless the variable is itself named or said to be `exogenous`.
    """
    reads = [_most_recent(uses) for uses in history.made_of]
    if not reads:
        return {}, []
    roots = {0: 2} | {root: first for root, first in named.items() if first}
    cores = {root: _core(root, roots, reads, history) for root in roots}
    found: dict[int, int] = {}
    cautions = []
    for variable in sorted({source for source, _ in history.terms} - {0}):
        for root, core in cores.items():
            if root == variable or not (shared := core & reads[variable].keys()):
                continue
            delays = [_delay(reads[variable][column], reads[root][column]) for column in shared]
            if shared == core and min(delays) >= 0:
                # What is a period older than an endogenous variable may rightly be named as predetermined.
                if variable not in named or min(delays) == 0:
                    found[variable] = max(found.get(variable, 0), roots[root])
            elif variable not in named and variable not in exogenous:
                name, current = history.names[variable], (variable, 0) in history.terms and not any(delays)
                if root or not current:
                    raise _unclear(name, history.names[root], sorted(shared), shared == core)
                # As in log(gdp / pop) ~ log(investment / pop), where nothing is made from a lag of the outcome.
                cautions.append(
                    f"{name} shares {', '.join(sorted(shared))} with the outcome, and is taken as exogenous. {_CURE}"
                )
    return found, cautions


def _most_recent(uses: tuple[tuple[str, int | None], ...]) -> Reads:
    reads: Reads = {}
    for column, lag in uses:
        earlier = reads.get(column, lag)
        reads[column] = None if lag is None or earlier is None else min(lag, earlier)
    return reads


def _delay(own: int | None, roots: int | None) -> int:
    """By how many periods a variable's use of a column follows the root's; negative for a lead, or if unknown."""
    return -1 if own is None else own - (roots or 0)


def _core(root: int, roots: Collection[int], reads: list[Reads], history: History) -> set[str]:
    """The columns to which a variable owes its endogeneity."""
    columns = set(reads[root])
    if root:
        # w:z says nothing of z, if w is endogenous already.
        return set() if any(other != root and set(reads[other]) < columns for other in roots) else columns
    # In log(gdp / pop) ~ log(pop), pop is a regressor in its own right.
    current = (reads[source] for source, lag in history.terms if not lag and source not in roots)
    parts = [own for own in current if own.keys() < columns]
    core = {column for column in columns if not any(own.get(column, -1) == reads[root][column] for own in parts)}
    return core or columns


def _unclear(name: str, root: str, shared: list[str], whole: bool) -> InputError:
    how = (
        "leads it, or reads it in periods that cannot be told" if whole else f"shares only {', '.join(shared)} with it"
    )
    return InputError(f"It is unclear whether {name} is exogenous: {root} is not, and {name} {how}. {_CURE}")
