"""However one panel is saved, it gives the frame's own fit, or a refusal that names the cause. Nothing else."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpanel as jp
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

NAMES = ["Curaçao", "Côte d'Ivoire", "Korea, South", "São Tomé", "None", "Åland", "Chad", "Peru", "Fiji", "Oman"]
CODES = ["NA", "ZA", "BW", "KE", "LS", "MW", "MZ", "TZ", "1W", "EU27_2020"]
MONTHS = pd.period_range("1999-06", periods=14, freq="M")
# The cut of the subsample is spelt in any of these ways too.
CUTS = ["1999m9", "1999-09", "Sep 1999"]
PERIODS = [
    lambda month: f"{month.year}m{month.month}",
    lambda month: month.strftime("%Y-%m"),
    lambda month: month.strftime("%b %Y"),
    lambda month: month.strftime("28/%m/%Y"),
    lambda month: month.strftime("%m/28/%y"),
    lambda month: month.strftime("28%b%Y").lower(),
    lambda month: month.to_timestamp(how="end").normalize(),
]


def random_panel(rng):
    """Staff lies on both sides of 1,000, and so may show one mark and no more."""
    frame = pd.DataFrame({"id": np.repeat(np.arange(10), 14), "t": np.tile(np.arange(14), 10)})
    frame["staff"] = rng.integers(500, 1600, 140)
    frame["x"] = rng.normal(size=140).round(3)
    frame["aid"] = rng.choice(["None", "Grant", "Loan"], 140)
    frame["y"] = (2 * frame["staff"] + 100 * frame["x"] + 50 * rng.normal(size=140)).round(2)
    frame.loc[[17, 60], "x"] = np.nan
    return frame.drop(index=[31, 90])


def fit(data, cut, **reading):
    return jp.fit("y ~ lag(x) + staff + aid", data, unit="id", time="t", where=f"t >= {cut!r}", **reading)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def as_text(frame, rng, path):
    """Returns the arguments that settle how the file writes its numbers."""
    decimal = pick(rng, ".,")
    thousands = pick(rng, ["", " ", "'", "," if decimal == "." else ".", "," if decimal == "." else "."])
    missing = pick(rng, ["", "NA", ".", ":", "--", "N/A"])

    def written(number):
        return missing if np.isnan(number) else f"{number:,}".translate({44: thousands, 46: decimal})

    cells = frame.assign(**{name: frame[name].map(written) for name in ("y", "x", "staff")})
    separator = pick(rng, ",;\t|")
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    text = cells.to_csv(index=False, sep=separator, quoting=quoting, lineterminator=pick(rng, ["\n", "\r\n"]))
    text = pick(rng, ["", "A survey\n\n"]) + text + pick(rng, ["", "\nSource: an office\n"])
    content = text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path.write_bytes(pick(rng, [bytes, gzip.compress])(content))
    return {"decimal": decimal}


def saved(frame, rng, folder):
    match pick(rng, ["text"] * 5 + ["xlsx", "merged", "dta", "parquet", "partitioned", "polars"]):
        case "text":
            return folder / "data.csv", as_text(frame, rng, folder / "data.csv")
        case "xlsx":
            frame.to_excel(folder / "data.xlsx", index=False)
        case "merged":
            frame.sort_values("id").set_index(["id", "t"]).to_excel(folder / "data.xlsx")
        case "dta":
            frame.to_stata(folder / "data.dta", write_index=False, version=pick(rng, [114, 117, 118]))
        case "parquet":
            frame.to_parquet(folder / "data.parquet")
        case "partitioned":
            frame.to_parquet(folder / "data.parquet", partition_cols=["aid"])
        case "polars":
            return pl.from_pandas(frame).with_columns(pl.col("aid").cast(pl.Categorical)), {}
    return next(folder.iterdir()), {}


@pytest.mark.parametrize("seed", range(80))
def test_any_way_of_saving_gives_the_frames_fit(seed, tmp_path):
    rng = np.random.default_rng(seed)
    panel = random_panel(rng)
    expected = fit(panel, 3)

    ids = np.array(pick(rng, [NAMES, CODES, [f"{j:03d}" for j in range(10)], list(range(10))]))
    spelling = pick(rng, PERIODS)
    spelt = panel.assign(id=ids[panel["id"]], t=[spelling(MONTHS[t]) for t in panel["t"]])
    data, settling = saved(spelt.sample(frac=1, random_state=seed), rng, tmp_path)
    cut = pick(rng, CUTS)
    try:
        result = fit(data, cut)
    except jp.InputError as refusal:
        assert re.search("column staff.*thousands=.*decimal=", str(refusal))
        result = fit(data, cut, **settling)
    assert (result.n_obs, result.n_units) == (expected.n_obs, expected.n_units)
    assert list(result.params.index) == list(expected.params.index)
    close([result.params, result.std_errors], [expected.params, expected.std_errors])
