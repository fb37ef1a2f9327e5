"""The data sets that ship with the package. Their sources and terms are in README.md."""

from importlib import resources
from typing import Literal, get_args

import pandas as pd

from jaxpanel.errors import check_choice

ExampleName = Literal["grunfeld", "empluk", "us_macro"]
EXAMPLES: dict[ExampleName, str] = {
    "grunfeld": "Investment of ten US firms, 1935-54 (Grunfeld 1958, from R's plm). Unit firm, time year.",
    "empluk": "Employment in 140 UK firms, 1976-84 (Arellano and Bond 1991, from R's plm). Unit firm, time year.",
    "us_macro": "US consumption, prices and interest, 1959-2009 (FRED, from statsmodels). Time quarter.",
}


def example(name: ExampleName) -> pd.DataFrame:
    """One of "grunfeld", "empluk" and "us_macro"."""
    return read_example(name)


def read_example(name: str) -> pd.DataFrame:
    """As `example`, for a name that comes as text, such as that in the path "example:grunfeld"."""
    check_choice("example", name, get_args(ExampleName))
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
