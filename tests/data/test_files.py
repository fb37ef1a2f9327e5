"""One table, saved in the ways that people save it."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xlwt

import jaxpanel as jp
from jaxpanel.data.reading import regular
from jaxpanel.data.reading.files import read_table
from jaxpanel.data.reading.options import ReadOptions
from tests.helpers import close, outside_file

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
    "UTF-16 without its mark": TABLE.to_csv(index=False, sep="\t").encode("utf-16-le"),
    "spaces after the commas": CSV.replace('",', '", ').replace("Nord,", "Nord, ").replace("\n", "\n ").encode(),
    "columns aligned by spaces": TABLE.to_csv(index=False, sep=" ", na_rep="NA").replace(" 200", "   200").encode(),
    "a line of spaces": f"{HEADER}\n   \n , ,,\n{BODY}".encode(),
    "footnotes": f"{CSV}Source: a survey\n\nLast update:,30 Apr 2020\n".encode(),
    "Eurostat's colon": TABLE.to_csv(index=False, na_rep=":").encode(),
    "the IMF's dashes": TABLE.to_csv(index=False, na_rep="--").encode(),
    "two files end to end": CSV.replace("Nord,2001", f"\ufeff{HEADER}\nNord,2001").encode(),
    "dollars": CSV.replace("1234.5", '"$1,234.50"').replace("-0.25", "($0.25)").encode(),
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


@pytest.mark.parametrize(
    ("form", "counts", "dates"),
    [
        ("%ty", [2001, 2002], None),
        ("%tg", [5, 6], None),
        ("%th", [83, 84], ["2001-07-01", "2002-01-01"]),
        ("%tq", [-1, 0], ["1959-10-01", "1960-01-01"]),
        ("%-tm", [503, 504], ["2001-12-01", "2002-01-01"]),
        ("%tw", [2183, 2184], ["2001-12-24", "2002-01-01"]),
        ("%td", [15340, np.nan], ["2001-12-31", None]),
        ("%tc", [1798761600e3, 1798848000e3], ["2016-12-31", "2017-01-01"]),
        ("%tC", [1798761626e3, 1798848027e3], ["2016-12-31", "2017-01-01"]),
    ],
)
def test_statas_time_formats(tmp_path, form, counts, dates):
    path = tmp_path / "times.dta"
    pd.DataFrame({"t": np.array(counts, float)}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%10.0g", form.encode().ljust(6, b"\0")))
    assert jp.read(path)["t"].tolist() == (counts if dates is None else pd.to_datetime(dates).tolist())


def test_value_labels_name_the_dummies_on_request(tmp_path):
    frame, path = jp.example("empluk").eval("size = firm % 3 + 1").astype({"size": "int8"}), tmp_path / "firms.dta"
    frame.to_stata(path, write_index=False, value_labels={"size": {1: "tiny", 2: "small"}})
    plain, named = (
        jp.fit("emp ~ C(size) + size:wage", jp.read(path, labels=labels), unit="firm", estimator="pooled").params
        for labels in (False, True)
    )
    assert list(named.index) == ["const", "C(size)[T.small]", "C(size)[T.3]", "size:wage"]
    assert list(plain) == list(named) and "C(size)[T.2]" in plain
    for base in ("2", "'small'"):
        result = jp.fit(
            f"emp ~ C(size, Treatment({base}))", jp.read(path, labels=True), unit="firm", estimator="pooled"
        )
        assert result.params.index[1].endswith("[T.tiny]")
    with pytest.raises(jp.InputError, match="labels does not apply"):
        jp.read("example:empluk", labels=True)


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_number_in_a_workbook_is_never_parsed_again(tmp_path, suffix):
    rows = [["x", "text", "mixed", 1990], [1.234, "1,5", 1.234, 1], [2.345, "1.002,5", "2,5", 2], [3.456, "3", "NA", 3]]
    path = tmp_path / f"book.{suffix}"
    if suffix == "xlsx":
        pd.DataFrame(rows).to_excel(path, header=False, index=False)
    else:
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for i, j in np.ndindex(4, 4):
            sheet.write(i, j, rows[i][j])
        book.save(path)
    expected = {"x": [1.234, 2.345, 3.456], "text": [1.5, 1002.5, 3], "mixed": [1.234, 2.5, np.nan], "1990": [1, 2, 3]}
    pd.testing.assert_frame_equal(jp.read(path).reset_index(drop=True), pd.DataFrame(expected), check_exact=True)


def test_months_written_as_decimals_stay_apart(tmp_path):
    (tmp_path / "months.csv").write_text("t,y\n" + "".join(f"2001.{month},1\n" for month in range(1, 13)))
    assert jp.read(tmp_path / "months.csv")["t"].nunique() == 12


def test_a_statistical_offices_download_with_a_column_per_year(tmp_path):
    years = range(1960, 2018)
    rows = [["Place Name", "Series Name", "Series Code", *years]]
    for series, sign in ((("People, all", "POP"), 1), (("Net debt", "DEBT"), -1)):
        rows += [[f"Place {j}", *series, *(sign * (1000 * j + year) for year in years[:-1]), ""] for j in range(40)]
    lines = ['"Source","An Office",', "", *("".join(f'"{field}",' for field in row) for row in rows)]
    (tmp_path / "wide.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    assert jp.read(tmp_path / "wide.csv").shape == (80, 61)
    long = jp.to_long(tmp_path / "wide.csv", series="series code").set_index(["Place Name", "year"])
    assert long.shape == (40 * 58, 2) and long.loc["Place 7", 1990].to_dict() == {"POP": 8990, "DEBT": -8990}


def test_wide_to_long():
    wide = pd.DataFrame({"id": ["a", "b"], "area1990": [7, 8], "y1990": [1, 2], "Y_1991": [3, 4], "x0": 5, "x1": 6})
    expected = {"id": list("aabb"), "area1990": [7, 7, 8, 8], "year": [1990, 1991] * 2, "y": [1, 3, 2, 4]}
    assert jp.to_long(wide).drop(columns=["x0", "x1"]).to_dict("list") == expected
    assert jp.to_long(wide.set_index("id"), time="t", stubs="x")[["id", "t", "x"]].to_numpy().tolist()[1] == ["a", 1, 6]
    with pytest.raises(jp.InputError, match="name the variables with stubs="):
        jp.to_long(wide[["id", "x0", "x1"]])
    with pytest.raises(jp.InputError, match="two columns called 'id'"):
        jp.to_long(wide, time="id")


def test_files_as_their_users_keep_them():
    folder = outside_file("data/as_saved")
    firms = jp.read(folder / "abdata.dta")
    assert firms.shape[0] == 1031 and (firms["year"].min(), firms["year"].max()) == (1976, 1984)
    with pytest.warns(jp.JaxpanelWarning, match="no value labels"):
        assert jp.read(folder / "nlswork.dta", labels=True)["idcode"].nunique() == 4711
    people = jp.to_long(folder / "API_SP.POP.TOTL_DS2_en_csv_v2.csv").set_index(["Country Code", "year"])["value"]
    assert people["ABW", 1960] == 54211
    stata, excel = jp.read(folder / "WAGEPAN.DTA"), jp.read(folder / "wagepan.xls")
    close(excel[["nr", "year", "exper", "lwage"]], stata[["nr", "year", "exper", "lwage"]], 1e-6, 1e-6)


LONG = "id,name,code,x,y\n" + "".join(f"{j},firm {j % 7},{j % 12}.1,{j / 8},{j % 5 - 0.25}\n" for j in range(1, 200))
# What may follow the first lines, and whether the quick way can read it.
LATER = {
    "nothing": ("", True),
    "missing cells": ("200,,1.1,NA,:\n201,a,1.1,,2\n", True),
    "codes that would merge": ("0199,a,1.10,1,2\n", True),
    "thousands in quotation marks": ('"1,200","a,\nb",1.1,1,2\n201,a,1.1,1,2\n', True),
    "decimal commas": ('200,a,1.1,"0,5",2\n', False),
    "a stray word": ("200,a,1.1,oops,2\n", False),
    "an empty line": ("\n200,a,1.1,1,2\n", False),
    "a line of commas": (",,,,\n200,a,1.1,1,2\n", False),
    "a short line": ("200,a\n201,a,1.1,1,2\n", False),
    "a footnote": ("Source: a survey,,,,\n", False),
    "the header again": (LONG, False),
    "NA among words": ('200,"NA",1.1,1,2\n201,NA,1.1,1,2\n', False),
    "Windows-1252": ("200,Côte,1.1,1,2\n", False),
}


@pytest.mark.parametrize("european", [False, True])
@pytest.mark.parametrize("name", LATER)
def test_the_quick_way_through_a_large_file_gives_the_same_frame(tmp_path, monkeypatch, name, european):
    later, is_quick = LATER[name]
    text = f"A title\n\n{LONG}{later}"
    path = tmp_path / "data.csv"
    path.write_bytes(text.translate({44: ";", 46: ","} if european else {}).encode("cp1252"))
    expected = read_table(path, ReadOptions())
    monkeypatch.setattr(regular, "LEAST_BYTES", 0)
    monkeypatch.setattr(regular, "SAMPLED_BYTES", 1000)
    assert (regular.read_regular(path, ReadOptions()) is not None) == is_quick
    pd.testing.assert_frame_equal(read_table(path, ReadOptions()), expected, check_exact=True)


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        (",,x,y\nA,2001,12,1\nA,2002,13,2\nB,2001,3,4", ["column_1", "column_2", "x", "y"], 3),
        (",,2001,2002\nAustria,AT,1,2\nMalta,MT,3,4\nChad,TD,5,6", ["column_1", "column_2", "2001", "2002"], 3),
        (",,GDP\nid,2001,2002\nA,1,2\nB,3,4", ["id", "2001", "2002"], 2),
        ("id,date,g\nA,2001-01-01,a\nA,2001-01-02,b\n\nB,2001-01-01,\nB,2001-01-02,", ["id", "date", "g"], 4),
        (" id year x\r A 2001 1\r A 2002 2\r", ["id", "year", "x"], 2),
        ("unit,geo\t2018 \t2019 \nPC,AT\t1.5 \t: \nPC,BE\t2 \t3.5 ", ["unit,geo", "2018", "2019"], 2),
    ],
)
def test_no_row_is_taken_for_a_header_or_a_note(tmp_path, text, names, rows):
    (tmp_path / "data.csv").write_bytes(text.encode())
    frame = jp.read(tmp_path / "data.csv")
    assert list(frame) == names and len(frame) == rows
