"""What tables and plots must be told about a statistic. The layer that defines the statistics passes it in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxpanel.errors import InputError, unknown

# bias_diff is one estimator's bias less another's.
DIFFERENCE_SUFFIX = "_diff"


class Display(NamedTuple):
    """How one statistic is shown.

    Attributes:
        is_count: A table writes it as a whole number, unscaled and without a Monte Carlo error.
        nominal: From the level of the tests, the value at which a plot draws a guide line.
        needs: What a summary needs in order to have it, for the error when it is asked for and absent.
    """

    is_count: bool = False
    nominal: Callable[[float], float] | None = None
    needs: str = ""


def no_statistic(name: str, display: Display, available: Sequence[str]) -> InputError:
    """Return the error for a statistic that the summary lacks: what it needs, or else those to choose from."""
    if display.needs:
        return InputError(f"The summary has no {name}, which needs {display.needs}.")
    return unknown("statistic", name, available)
