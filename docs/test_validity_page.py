"""The manual's table is that of the stored record. Run as a script, this rewrites it."""

import re
from pathlib import Path

import pandas as pd

from jaxpanel.validity.tables import rate_table

PAGE = Path(__file__).with_name("validity.md")


def up_to_date() -> str:
    record = pd.read_csv(PAGE.with_suffix(".csv")).fillna({"figure": ""}).query("n == 1000")
    table = rate_table(record, "", [], errors=False).to_markdown()
    table = re.sub(r"^\| ([^|]+, T = \d+) \|", r"| **\1** |", table, flags=re.MULTILINE)
    before, after = re.split(r"<!-- table -->.*<!-- end -->", PAGE.read_text(encoding="utf-8"), flags=re.DOTALL)
    return f"{before}<!-- table -->\n\n{table}\n\n<!-- end -->{after}"


def test_the_table_is_the_stored_records() -> None:
    assert PAGE.read_text(encoding="utf-8") == up_to_date()


if __name__ == "__main__":
    PAGE.write_text(up_to_date(), encoding="utf-8")
