"""A table goes into a workbook without harm to what is there."""

import os
import stat
import zipfile

import openpyxl
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.comments import Comment
from openpyxl.styles import Font

import jaxpanel as jp
from jaxpanel.report.table import Table

TABLE = Table([["", "FE"]], [["price", "-0.12345"], ["rows", "1,200"], ["=A1", "(0.5)"]])
LISTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/_rels/workbook.xml.rels", "xl/styles.xml"}


def parts_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture
def accounts(tmp_path):
    """A workbook with a chart, a comment, a style, and a formula with its value, as Excel saves it."""
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Accounts"
    sheet.append([3, 4, "=A1+B1"])
    sheet["A1"].font = Font(italic=True)
    sheet["A1"].number_format = "0.0 €"
    sheet["B1"].comment = Comment("checked", "clerk")
    chart = BarChart()
    chart.add_data(Reference(sheet, 1, 1, 2, 1))
    sheet.add_chart(chart)
    path = tmp_path / "accounts.xlsx"
    book.save(path)
    parts = parts_of(path)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b"<v></v>", b"<v>7</v>").replace(b"<v />", b"<v>7</v>"))
    return path


def test_other_sheets_keep_every_byte_and_their_styles(accounts):
    before = parts_of(accounts)
    accounts.chmod(0o640)
    TABLE.to_excel(accounts)
    after = parts_of(accounts)
    assert {name for name in before if before[name] != after[name]} == LISTS
    assert stat.S_IMODE(accounts.stat().st_mode) == 0o640

    book = openpyxl.load_workbook(accounts, data_only=True)
    assert book.sheetnames == ["Accounts", "jaxpanel"]
    assert list(book["Accounts"].values) == [(3, 4, 7)]
    assert book["Accounts"]["A1"].font.italic
    assert book["Accounts"]["A1"].number_format == "0.0 €"
    written = book["jaxpanel"]
    assert list(written.values) == [(None, "FE"), ("price", -0.12345), ("rows", 1200), ("=A1", "(0.5)")]
    assert [written["B2"].number_format, written["B3"].number_format] == ["#,##0.00000", "#,##0"]
    assert [written["B1"].font.bold, written["B2"].font.bold] == [True, False]


def test_writing_again_replaces_only_the_sheet_of_that_name(tmp_path):
    path = tmp_path / "tables.xlsx"
    TABLE.to_excel(path)
    TABLE.to_excel(path, sheet="R&D")
    once = parts_of(path)
    TABLE.to_excel(path, sheet="r&d")
    assert parts_of(path)["xl/styles.xml"] == once["xl/styles.xml"]
    Table([["only"]], [["this"]]).to_excel(path)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["jaxpanel", "R&D"]
    assert list(book["jaxpanel"].values) == [("only",), ("this",)]
    assert book["R&D"]["B2"].value == -0.12345


def test_what_would_be_lost_is_refused(accounts, tmp_path):
    before = accounts.read_bytes()
    with pytest.raises(jp.InputError, match=r"accounts.xlsx .* formulas"):
        TABLE.to_excel(accounts, sheet="Accounts")
    with pytest.raises(jp.InputError, match="31 characters"):
        TABLE.to_excel(accounts, sheet="2020/21")
    assert accounts.read_bytes() == before

    text = tmp_path / "misnamed.xlsx"
    text.write_text("id,year\n1,2001\n")
    with pytest.raises(jp.InputError, match=r"misnamed.xlsx .* no ordinary"):
        TABLE.to_excel(text)
    assert text.read_text() == "id,year\n1,2001\n"


def test_a_failed_write_leaves_the_workbook_whole(accounts, monkeypatch):
    def fail(*arguments):
        raise OSError("No space left on device")

    before = accounts.read_bytes()
    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(OSError, match="No space"):
        TABLE.to_excel(accounts)
    assert accounts.read_bytes() == before
    assert list(accounts.parent.iterdir()) == [accounts]
