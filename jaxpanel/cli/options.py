"""The options that several commands share: each one's type, and its line in `--help`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

# An option that may be given several times. Values such as x=[1] or -0.2 are passed on as they are.
Repeated = Annotated[tuple[str, ...], Parameter(json_list=False, allow_leading_hyphen=True, show_default=False)]

Backend = Annotated[
    Literal["auto", "numpy", "xla"],
    Parameter(help="numpy starts at once, and xla compiles first; auto takes whichever should end sooner."),
]
Format = Annotated[Literal["text", "csv", "json", "markdown", "latex"], Parameter(help="Of the output.")]
OutFolder = Annotated[Path | None, Parameter(help="Keep the results in this folder. The same command then resumes.")]
Precision = Annotated[Literal["float64", "float32"], Parameter(help="Of all arithmetic.")]
Sampler = Annotated[Literal["fast", "jax"], Parameter(help='"jax" draws with jax.random, as a cross-check.')]
Scheduler = Annotated[str | None, Parameter(help='The address of a Dask scheduler, or "processes".')]
Seed = Annotated[int, Parameter(help="The same seed gives the same draws.")]
Workers = Annotated[
    int | None,
    Parameter(help="Threads or processes to use, by default one per core; on a cluster, how many workers to expect."),
]


def comma_separated(repeated: tuple[str, ...]) -> list[str]:
    """Return every value of a repeated option, so that `--table 1,2 --table 3` gives three."""
    from jaxpanel.runtime.calls.options import split_list

    return [value for text in repeated for value in split_list(text)]
