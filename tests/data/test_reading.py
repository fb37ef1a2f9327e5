"""One reading is taken, and two are refused. Typed sources keep their types."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jaxpanel as jp
from jaxpanel.data.model import build_model
from jaxpanel.data.reading.frames import as_frame
from jaxpanel.data.rows import read_rows
from tests.helpers import close, outside_file

NAN = np.nan


@pytest.fixture
def saved(tmp_path):
    """The path of a text file whose column v has these cells."""

    def save(cells, separator=",", encoding="utf-8"):
        lines = [("id", "t", "y", "v"), *(("1", str(t), str(t % 3), cell) for t, cell in enumerate(cells))]
        (tmp_path / "data.txt").write_bytes("\n".join(map(separator.join, lines)).encode(encoding))
        return tmp_path / "data.txt"

    return save


def terms(formula, data):
    return build_model(formula, read_rows(data, "id", "t"), []).regressors


@pytest.mark.parametrize(
    ("cells", "separator", "numbers"),
    [
        (["1.435", "796"], ",", [1.435, 796]),
        (['"1,435"', "796"], ",", [1435, 796]),
        (["1,435", "0,796"], "\t", [1.435, 0.796]),
        (["1,435", "1,000,000"], "\t", [1435, 1e6]),
        (["1.435", "2.5"], ";", [1.435, 2.5]),
        (["1.435", "2,5"], ";", [1435, 2.5]),
        (["1\xa0435,5", "\N{MINUS SIGN}2"], ";", [1435.5, -2]),
        (["1'435.5", "12,34,567"], ";", [1435.5, 1234567]),
        (["12%", "-0.5 %", ":"], ",", [0.12, -0.005, NAN]),
        (["12,5 €", "-3 €", "--"], ";", [12.5, -3, NAN]),
        (["US$12", "-US$3", "None"], ",", [12, -3, NAN]),
    ],
)
def test_the_one_notation_that_fits(saved, cells, separator, numbers):
    np.testing.assert_array_equal(jp.read(saved(cells, separator))["v"], numbers)


@pytest.mark.parametrize(("separator", "mark"), [("\t", ","), ("\t", "."), (";", "."), (";", ",")])
def test_two_notations_are_refused_and_either_argument_settles_it(saved, separator, mark):
    path = saved([f"1{mark}435", "796"], separator)
    for use in (jp.read, lambda path: terms("y ~ v", path)):
        with pytest.raises(jp.InputError, match=r"column v.*could be 1435 or 1.435.*--thousands.*--decimal"):
            use(path)
    assert list(terms("y ~ t", path)) == ["t"]
    assert jp.read(path, thousands=mark)["v"].tolist() == [1435, 796]
    assert jp.read(path, decimal=mark)["v"].tolist() == [1.435, 796]


def test_quoted_decimal_commas_put_a_comma_separated_files_thousands_in_doubt(tmp_path):
    (tmp_path / "data.csv").write_text('a,b\n"0,5","1,435"\n"2,25","3,500"\n')
    with pytest.raises(jp.InputError, match="column b"):
        jp.read(tmp_path / "data.csv")


def test_the_stated_mark_holds_beside_a_note_in_the_column(saved):
    path = saved(["1.435", "796"], ";")
    path.write_text(path.read_text() + "\n;;7;in thousands")
    close(terms("y ~ v", jp.read(path, decimal=","))["v"][:2], [1435, 796])
    with pytest.raises(jp.InputError, match="could be 1435"):
        terms("y ~ v", path)


@pytest.mark.parametrize(
    "cells", [["12%", "0.12"], ["$1", "€2"], ["1,5", "2.5"], ["1", "2", "-"], ["12%", "-", "-"], ["$12k", "$5k"]]
)
def test_numbers_that_are_not_written_alike_never_become_dummies(saved, cells):
    with pytest.raises(jp.InputError, match="The column v"):
        terms("y ~ v", saved(cells, ";"))


def test_text_in_a_frame_is_read_by_the_same_rules():
    frame = pd.DataFrame({"id": 1, "t": [1, 2], "y": 0, "share": ["12%", "5%"], "v": ["1.435", "2"]})
    columns = terms("y ~ share + v", frame)
    close([columns["share"], columns["v"]], [[0.12, 0.05], [1.435, 2]])


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["None", "Grant", "NA", ":"], ["None", "Grant", None, ":"]),
        (["NA", "ZA", "1W", "EU27_2020", ""], ["NA", "ZA", "1W", "EU27_2020", None]),
        (["NA", "EMEA", "LATAM"], ["NA", "EMEA", "LATAM"]),
        (["NA", "USA", "FRA"], [None, "USA", "FRA"]),
        (["NA", "MALE", "FEMALE"], [None, "MALE", "FEMALE"]),
        (["NA", "AAA", "BB", "B"], [None, "AAA", "BB", "B"]),
        (["NA", "M", "F"], [None, "M", "F"]),
        (['"ZA"', "NA", '"NA"'], ["ZA", None, "NA"]),
        (['"ZA"', '"NA"'], ["ZA", "NA"]),
        (["1.1", "1.10", "2.1"], ["1.1", "1.10", "2.1"]),
    ],
)
def test_what_is_missing_among_words_and_codes(saved, cells, words):
    assert [None if pd.isna(word) else word for word in jp.read(saved(cells))["v"]] == words


def test_stated_missing_cells(saved):
    np.testing.assert_array_equal(jp.read(saved(["-999.0", "-", "NA", "2"]), missing=[-999, "-"])["v"], [NAN] * 3 + [2])
    assert jp.read(saved(["NA", "some"]), missing=[])["v"].tolist() == ["NA", "some"]
    assert jp.read(saved(["NA", "ZA"]), missing="NA")["v"].isna().tolist() == [True, False]


@pytest.mark.parametrize("word", ["Curaçao", "ÁÉÍ", "£1 £2 §§", "it’s €"])  # noqa: RUF001
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(saved, word, encoding):
    assert jp.read(saved(["plain"] * 3000 + [word], encoding=encoding))["v"].iloc[-1] == word


def test_another_encoding_is_stated(saved):
    path = saved(["Plzeň", "Šťastný"], encoding="cp1250")
    with pytest.raises(jp.InputError, match="encoding='cp1250'"):
        jp.read(path)
    with pytest.raises(jp.InputError, match="not in the encoding utf-8"):
        jp.read(path, encoding="utf-8")
    assert jp.read(path, encoding="cp1250")["v"].tolist() == ["Plzeň", "Šťastný"]


def test_a_quotation_mark_that_is_never_closed_loses_no_lines(saved):
    with pytest.raises(jp.InputError, match="line 3 is never closed"):
        jp.read(saved(["a", '"b', "c", "d"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "Unknown decimal mark"),
        ({"decimal": ",", "thousands": ","}, "both ','"),
        ({"encoding": "nope"}, "Unknown encoding"),
        ({"sheet": 0}, "sheet does not apply"),
    ],
)
def test_arguments_that_cannot_apply(saved, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read(saved(["1", "2"]), **options)


PANEL = pd.DataFrame({"id": list("aabb"), "t": [2001, 2002] * 2, "y": [0.5, 1.234, 2.0, 3.0]})


def same(frame, expected):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected, check_dtype=False, check_exact=True)


def test_a_workbook_keeps_its_dates_its_merged_units_and_its_codes(tmp_path):
    frame = PANEL.assign(t=pd.to_datetime(["2001-12-31", "2002-12-31"] * 2), code=["007", 7, "08", 9])
    frame.set_index(["id", "t"]).to_excel(tmp_path / "book.xlsx", startrow=1, startcol=1)
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book.active["B1"] = "A title"
    book.active.merge_cells("B1:E1")
    book.save(tmp_path / "book.xlsx")
    same(jp.read(tmp_path / "book.xlsx"), frame.astype({"code": str}))


def test_a_sheet_is_taken_only_if_no_other_visible_one_holds_data(tmp_path):
    def save(**states):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
            pd.DataFrame({"name": ["id", "y"], "meaning": ["firm", "sales"]}).to_excel(book, index=False)
            for sign, (title, state) in zip((1, -1), states.items(), strict=True):
                PANEL.assign(y=sign * PANEL["y"]).to_excel(book, sheet_name=title, index=False)
                book.sheets[title].sheet_state = state
        return tmp_path / "book.xlsx"

    same(jp.read(save(clean="visible", raw="hidden")), PANEL)
    assert jp.read(tmp_path / "book.xlsx", sheet="raw")["y"].max() < 0
    for state in ("visible", "hidden"):
        with pytest.raises(jp.InputError, match="'clean', 'raw'.*--sheet"):
            jp.read(save(clean=state, raw=state))


@pytest.mark.parametrize(("stored", "value"), [("<v />", None), ("<v>0</v>", None), ("<v>6</v>", 6)])
def test_a_formula_without_a_stored_value_is_named(tmp_path, stored, value):
    PANEL.assign(twice=[1, 2, 4, "=2*C5"]).to_excel(tmp_path / "fresh.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "fresh.xlsx") as fresh, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        for name in fresh.namelist():
            book.writestr(name, re.sub(rb"</f>(<v ?/>|<v></v>)", f"</f>{stored}".encode(), fresh.read(name)))
    if value is None:
        with pytest.raises(jp.InputError, match=r"1 formula without a stored value \(D5\)"):
            jp.read(tmp_path / "book.xlsx")
    else:
        assert jp.read(tmp_path / "book.xlsx")["twice"].tolist() == [1, 2, 4, value]


@pytest.mark.parametrize("in_a_file", [False, True])
def test_polars_and_parquet_keep_their_types(tmp_path, in_a_file):
    hours = pd.date_range("2021-10-31", periods=3, freq="h", tz="Europe/Berlin")
    table = pl.DataFrame(
        {
            "account": [10**17 + 1, None, 10**17 + 2],
            "kind": pl.Series(["c", "a", "b"], dtype=pl.Categorical),
            "size": pl.Series(["large", "small", "large"], dtype=pl.Enum(["small", "large"])),
            "hour": pl.from_pandas(hours),
        }
    )
    table.write_parquet(tmp_path / "data.parquet")
    frame = as_frame(tmp_path / "data.parquet" if in_a_file else table)
    assert frame["account"].dropna().tolist() == [10**17 + 1, 10**17 + 2]
    assert list(frame["kind"].cat.categories) == ["a", "b", "c"]
    assert list(frame["size"].cat.categories) == ["small", "large"]
    assert frame["hour"].tolist() == hours.tolist() and str(frame["hour"].dt.tz) == "Europe/Berlin"


def test_parquet_keeps_the_order_of_a_pandas_category(tmp_path):
    PANEL.astype({"id": pd.CategoricalDtype(["b", "a"])}).to_parquet(tmp_path / "data.parquet")
    assert list(jp.read(tmp_path / "data.parquet")["id"].cat.categories) == ["b", "a"]


def test_a_partitioned_folder_has_its_partitions_as_numbers(tmp_path):
    PANEL.to_parquet(tmp_path / "folder", partition_cols=["t"])
    frame = jp.read(tmp_path / "folder")
    assert frame["t"].dtype.kind == "i"
    same(frame.sort_values(["id", "t"])[PANEL.columns], PANEL)
    (tmp_path / "other").mkdir()
    PANEL.to_csv(tmp_path / "other/data.csv")
    with pytest.raises(jp.InputError, match="is a folder"):
        jp.read(tmp_path / "other")


def test_a_zipped_workbook_beside_its_description(tmp_path):
    PANEL.to_excel(tmp_path / "book.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.write(tmp_path / "book.xlsx", "book.xlsx")
        archive.writestr("Metadata_Country.csv", "a,b\n1,2\n")
    same(jp.read(tmp_path / "download.zip"), PANEL)


@pytest.mark.parametrize(("version", "encoding"), [(114, None), (117, "cp1250"), (118, None)])
def test_statas_older_files_are_in_a_windows_encoding(tmp_path, version, encoding):
    word = "Świętokrzyskie" if encoding else "Škoda €"
    stored = word if version == 118 else word.encode(encoding or "cp1252").decode("latin-1")
    frame = pd.DataFrame({"name": [stored, "plain"], "code": np.int8([1, 2])})
    frame.to_stata(tmp_path / "data.dta", version=version, write_index=False, value_labels={"code": {1: stored}})
    read = jp.read(tmp_path / "data.dta", labels=True, encoding=encoding)
    assert read["name"].tolist() == [word, "plain"] and read.attrs["value_labels"] == {"code": {1: word}}


def test_notes_on_a_units_series_are_no_part_of_the_unit():
    rows = [(c, c.lower(), s, s.upper(), j, j, 10 * j) for j, (c, s) in enumerate(zip("AABB", "gdgd", strict=True))]
    wide = pd.DataFrame(rows, columns=["country", "iso", "series", "units", "note", "2019", "2020"])
    long = jp.to_long(wide, series="series")
    assert list(long) == ["country", "iso", "year", "d", "g"] and long["d"].tolist() == [1, 10, 3, 30]
    with pytest.raises(jp.InputError, match="1 row with values have no series"):
        jp.to_long(wide.assign(series=["g", "d", "g", None]), series="series")


@pytest.mark.parametrize("names", [["x2001", "x2002", "x22001", "x2_2002"], ["x1", "x3", "x21", "x23"]])
def test_stubs_that_overlap(names):
    long = jp.to_long(pd.DataFrame([[1, 2, 3, 4]], columns=names), stubs=["x", "x2"])
    assert long[["x", "x2"]].to_numpy().tolist() == [[1, 3], [2, 4]]


def test_a_column_that_two_stubs_could_own_is_refused():
    with pytest.raises(jp.InputError, match="x21 could be x in period 21 or x2 in period 1"):
        jp.to_long(pd.DataFrame([[1, 2]], columns=["x21", "x22"]), stubs=["x", "x2"])


def test_the_imfs_and_eurostats_downloads():
    folder = outside_file("data/as_saved")
    outlook = jp.to_long(folder / "WEO_Data.csv", series="Subject Descriptor").set_index(["Country", "year"])
    assert outlook.index.is_unique and outlook.loc[("Albania", 2018), "Unemployment rate"] == 12.2
    people = jp.to_long(folder / "tps00001.xls").set_index(["geo\\time", "year"])["value"]
    assert people.dtype == float and people["Turkey", 2008] == 70586256 and np.isnan(people["Monaco", 2008])
    assert people.index[-1] == ("Georgia", 2019)


def test_parquet_keeps_periods_in_its_index(tmp_path):
    frame = PANEL.assign(t=pd.PeriodIndex(["2001Q1", "2001Q2"] * 2, freq="Q")).set_index(["id", "t"])
    frame.to_parquet(tmp_path / "data.parquet")
    pd.testing.assert_frame_equal(jp.read(tmp_path / "data.parquet"), frame)


def test_partitions_keep_their_codes_apart(tmp_path):
    frame = PANEL.assign(id=["007", "007", "7", "7"], t=pd.PeriodIndex(["2001Q1", "2001Q2"] * 2, freq="Q"))
    frame.to_parquet(tmp_path / "folder", partition_cols=["id"])
    same(jp.read(tmp_path / "folder")[frame.columns], frame)


def test_an_error_in_a_workbook_is_missing_and_a_formula_beside_the_table_does_no_harm(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        PANEL.assign(y=[1, "#DIV/0!", 2, 3]).to_excel(book, index=False)
        book.sheets["Sheet1"]["F2"] = "=AVERAGE(C2:C5)"
    same(jp.read(tmp_path / "book.xlsx"), PANEL.assign(y=[1, NAN, 2, 3]))


@pytest.mark.parametrize(
    ("names", "periods"),
    [
        (["Q4 2001", "Q1 2002", "Q4 2002"], None),
        (["Dec-01", "Jan-02", "Feb-02"], None),
        (["31.03.2001", "30.06.2001", "31.03.2002"], None),
        (["2001", "2002 (p)", "2003*"], [2001, 2002, 2003]),
    ],
)
def test_headings_that_are_periods_alone(names, periods):
    long = jp.to_long(pd.DataFrame([[1, 2, 3]], columns=names))
    assert long.to_dict("list") == {"year": periods or names, "value": [1, 2, 3]}
