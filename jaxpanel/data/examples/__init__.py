"""The data sets that ship with the package. Their sources and terms are in README.md."""

from importlib import resources

import pandas as pd

from jaxpanel.errors import check_choice

EXAMPLES = {
    "grunfeld": "Investment of ten US firms, 1935-54 (Grunfeld 1958, from R's plm). Unit firm, time year.",
    "empluk": "Employment in 140 UK firms, 1976-84 (Arellano and Bond 1991, from R's plm). Unit firm, time year.",
    "us_macro": "US consumption, prices and interest, 1959-2009 (FRED, from statsmodels). Time quarter.",
}


def example(name: str) -> pd.DataFrame:
    """One of "grunfeld", "empluk" and "us_macro"."""
    check_choice("example", name, EXAMPLES)
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
