"""One table, saved in the ways that people save it."""

import gzip

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp

TABLE = pd.DataFrame(
    {
        "région": ["Côte, sud", "Côte, sud", "Nord", "Nord"],
        "year": [2001, 2002, 2001, 2002],
        "y": [1234.5, -0.25, np.nan, 1e-7],
        "x": [1.125, 2.5, 3.75, 4.0],
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
EUROPEAN = TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
SAVED = {
    "plain": CSV.encode(),
    "byte order mark": CSV.encode("utf-8-sig"),
    "Windows, semicolons and decimal commas": EUROPEAN.encode("cp1252"),
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").encode(),
    "quoted thousands": CSV.replace("1234.5", '"1,234.5"').encode(),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",").encode(),
    "Excel's Unicode text": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "bars": TABLE.to_csv(index=False, sep="|").encode(),
    "declared separator": ("sep=;\r\n" + EUROPEAN).encode(),
    "title and empty rows": f"Wages, by region,,\n\nSource: a survey\n,,,\n{HEADER}\n\n{BODY},,,\n\n".encode(),
    "NA": TABLE.to_csv(index=False, na_rep="NA").encode(),
    "Stata's dot": TABLE.to_csv(index=False, na_rep=".").encode(),
    "old Mac line ends and trailing commas": CSV.replace("\n", ",\r").encode(),
    "full-width digits": CSV.replace("2001", "\uff12\uff10\uff10\uff11").encode(),
    "negatives in brackets": CSV.replace("-0.25", "(0.25)").encode(),
    "trailing minus": CSV.replace("-0.25", "0.25-").encode(),
    "gzip": gzip.compress(CSV.encode()),
}


def same_table(frame):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), TABLE, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("name", SAVED)
def test_text_files(tmp_path, name):
    (tmp_path / "data.csv").write_bytes(SAVED[name])
    same_table(jp.read(tmp_path / "data.csv"))


def test_parquet_stata_and_excel(tmp_path):
    TABLE.to_parquet(tmp_path / "data.parquet")
    TABLE.to_stata(tmp_path / "data.dta", write_index=False, version=118)
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["see the next sheet"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2)
        book.sheets["data"]["A1"] = "A title"
    same_table(jp.read(tmp_path / "data.parquet"))
    same_table(jp.read(tmp_path / "data.dta"))
    same_table(jp.read(tmp_path / "data.xlsx", sheet="data"))
    with pytest.warns(jp.JaxpanelWarning, match="The largest, 'data', was read"):
        same_table(jp.read(tmp_path / "data.xlsx"))


def test_codes_keep_their_identity(tmp_path):
    (tmp_path / "codes.csv").write_text("country,zip,long,v\nNA,007,90071992547409931,NA\nZA,7,90071992547409932,1\n")
    frame = jp.read(tmp_path / "codes.csv")
    assert frame.nunique().tolist() == [2, 2, 2, 1]


def test_messages_give_line_numbers(tmp_path):
    (tmp_path / "data.csv").write_text("A title\nid,t,y,x\n1,1,2,3\n\n1,2,3,oops\n2,1,1,4\n2,2,5,6\n")
    with pytest.raises(jp.InputError, match=r"'oops' in line 5 \(id 1, t 2\)"):
        jp.fit("y ~ x", tmp_path / "data.csv", unit="id", time="t")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "There is no file"),
        (b"", "is empty"),
        (b"id,year,y\n", "no rows of data"),
        (b"1,2,3\n4,5,6\n", "needs a header row"),
        (b"id,name,y\n1,a,2\n2,Smith, J,3\n3,c,4\n", r"1 line \(3\) hold more cells"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(1, 200)), "not a text table"),
        (b"PAR1 cut short", "Cannot read data.csv"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    if content is not None:
        (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(jp.InputError, match=message):
        jp.read(tmp_path / "data.csv")
