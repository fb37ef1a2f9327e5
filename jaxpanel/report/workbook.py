"""Puts one sheet into an Excel file, and leaves the file's other sheets as they are, byte for byte.

openpyxl cannot do that. It reads a workbook and writes it anew, without the values of formulas, the last digit of
numbers, shapes and whatever else it does not know. A workbook is a zip file of XML parts, so the sheet is added as a
part, and only the lists of sheets and styles are edited.
"""

import io
import itertools
import os
import posixpath
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from jaxpanel.errors import InputError

_SPREADSHEET = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
_RELATIONSHIPS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_WORKSHEET_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.worksheet+xml"
_CONTENT_TYPES = "[Content_Types].xml"
_BOOK = "xl/workbook.xml"
_BOOK_LINKS = "xl/_rels/workbook.xml.rels"
_STYLES = "xl/styles.xml"
_FIRST_SHEET = "xl/worksheets/sheet1.xml"
# Lower numbers are those of Excel's built-in formats.
_FIRST_CUSTOM_FORMAT = 164

Parts = dict[str, bytes]


class _CannotKeep(Exception):
    """Something in the file would be lost. The message says what."""


def save_sheet(book: Any, path: str | os.PathLike[str]) -> None:
    """Write the only sheet of an openpyxl workbook to a file, in place of any sheet of the same name there."""
    target = Path(path).resolve()
    buffer = io.BytesIO()
    book.save(buffer)
    parts = _parts_of(buffer)
    if not target.parent.is_dir():
        raise InputError(f"There is no folder {target.parent} for the workbook. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Write the table to another file.")
    if target.exists() and target.stat().st_size > 0:
        try:
            parts = _with_sheet(_parts_of(target), parts, book.active.title)
        except _CannotKeep as reason:
            raise InputError(f"{path} was left as it is, because {reason}") from None
        except (zipfile.BadZipFile, ExpatError, LookupError, ValueError) as error:
            raise InputError(
                f"{path} was left as it is, because it is no ordinary Excel workbook: it may be damaged, encrypted or "
                "saved as Strict Open XML. Write the table to another file."
            ) from error
    _write_atomically(parts, target)


def _parts_of(file: Path | io.BytesIO) -> Parts:
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _write_atomically(parts: Parts, target: Path) -> None:
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, target.name)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def _with_sheet(existing: Parts, fresh: Parts, title: str) -> Parts:
    """The existing workbook with the first sheet of the fresh one."""
    if any(name.startswith("_xmlsignatures/") for name in existing):
        raise _CannotKeep("a change would break its digital signature. Write the table to another file.")
    edited = {name: _parsed(existing[name]) for name in (_CONTENT_TYPES, _BOOK, _BOOK_LINKS, _STYLES)}
    part = _part_of_sheet(edited, title)
    if part is None:
        part = _register_sheet(edited, existing, title)
    else:
        _refuse_if_worked_on(existing, part, title)
        for calculation in _find(edited[_BOOK], "calcPr"):
            calculation.setAttribute("fullCalcOnLoad", "1")  # other sheets' formulas may read the table

    sheet = _parsed(fresh[_FIRST_SHEET])
    style_numbers = _add_styles(edited[_STYLES], _parsed(fresh[_STYLES]))
    for cell in _find(sheet, "c"):
        cell.setAttribute("s", style_numbers[int(cell.getAttribute("s") or 0)])
    # Excel would group two selected sheets, and apply each edit to both.
    for view in _find(sheet, "sheetView"):
        view.setAttribute("tabSelected", "0")
    edited[part] = sheet
    return existing | {name: root.ownerDocument.toxml("utf-8") for name, root in edited.items()}


def _part_of_sheet(edited: dict[str, Any], title: str) -> str | None:
    """Where the sheet of this name is stored, if there is one. Excel ignores the case of names."""
    for sheet in _find(edited[_BOOK], "sheet"):
        if sheet.getAttribute("name").lower() == title.lower():
            targets = {link.getAttribute("Id"): link.getAttribute("Target") for link in _links(edited)}
            target = targets[sheet.getAttributeNS(_RELATIONSHIPS, "id")]
            return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    return None


def _refuse_if_worked_on(existing: Parts, part: str, title: str) -> None:
    folder, name = posixpath.split(part)
    has_attachments = f"{folder}/_rels/{name}.rels" in existing
    if has_attachments or _find(_parsed(existing[part]), "f"):
        raise _CannotKeep(
            f"its sheet {title!r} has formulas, charts, comments or other additions that the table would replace. "
            "Name another sheet with sheet=."
        )


def _register_sheet(edited: dict[str, Any], existing: Parts, title: str) -> str:
    """List a new last sheet, and return the name of its part."""
    part = _first_unused("xl/worksheets/sheet{}.xml", {name.lower() for name in existing})
    link = _first_unused("rId{}", {link.getAttribute("Id") for link in _links(edited)})
    sheets = _find(edited[_BOOK], "sheets")[0]
    number = 1 + max(int(sheet.getAttribute("sheetId")) for sheet in _find(sheets, "sheet"))
    _append(sheets, "sheet", {"name": title, "sheetId": str(number), "xmlns:r": _RELATIONSHIPS, "r:id": link})
    link_attributes = {"Id": link, "Type": f"{_RELATIONSHIPS}/worksheet", "Target": part.removeprefix("xl/")}
    _append(edited[_BOOK_LINKS], "Relationship", link_attributes)
    _append(edited[_CONTENT_TYPES], "Override", {"PartName": f"/{part}", "ContentType": _WORKSHEET_TYPE})
    return part


def _add_styles(styles: Any, fresh: Any) -> list[str]:
    """Add the fresh workbook's cell styles after the existing ones, and return the number that each now has."""
    fonts = _find(fresh, "font")
    codes = {entry.getAttribute("numFmtId"): entry.getAttribute("formatCode") for entry in _find(fresh, "numFmt")}
    numbers = []
    for style in _find(_find(fresh, "cellXfs")[0], "xf"):
        font = fonts[int(style.getAttribute("fontId"))]
        style.setAttribute("fontId", _place_in(_find(styles, "fonts")[0], font))
        style.setAttribute("applyFont", "1")
        code = codes.get(style.getAttribute("numFmtId"))
        if code is not None:
            style.setAttribute("numFmtId", _format_number(styles, code))
        style.setAttribute("applyNumberFormat", "1")
        numbers.append(_place_in(_find(styles, "cellXfs")[0], style))
    return numbers


def _format_number(styles: Any, code: str) -> str:
    """The workbook's number for this format, such as #,##0.0000, which is added if it is new."""
    if not _find(styles, "numFmts"):
        styles.insertBefore(_append(styles, "numFmts", {}), styles.firstChild)
    formats = _find(styles, "numFmts")[0]
    for entry in _find(formats, "numFmt"):
        if entry.getAttribute("formatCode") == code:
            return entry.getAttribute("numFmtId")
    unused = [int(entry.getAttribute("numFmtId")) + 1 for entry in _find(styles, "numFmt")]
    number = str(max([_FIRST_CUSTOM_FORMAT, *unused]))
    _append(formats, "numFmt", {"numFmtId": number, "formatCode": code})
    formats.setAttribute("count", str(len(_children(formats))))
    return number


def _place_in(collection: Any, entry: Any) -> str:
    """The entry's position in a list of fonts or styles. It is appended unless an equal one is there."""
    present = [_content(child) for child in _children(collection)]
    if _content(entry) in present:
        return str(present.index(_content(entry)))
    _append_copy(collection, entry)
    collection.setAttribute("count", str(len(present) + 1))
    return str(len(present))


def _content(element: Any) -> tuple[Any, ...]:
    return element.localName, dict(element.attributes.items()), [_content(child) for child in _children(element)]


def _append_copy(parent: Any, element: Any) -> None:
    copy = _append(parent, element.localName, dict(element.attributes.items()))
    for child in _children(element):
        _append_copy(copy, child)


def _append(parent: Any, name: str, attributes: dict[str, str]) -> Any:
    """A new last child, in its parent's namespace."""
    qualified = f"{parent.prefix}:{name}" if parent.prefix else name
    element = parent.ownerDocument.createElementNS(parent.namespaceURI, qualified)
    for attribute, value in attributes.items():
        element.setAttribute(attribute, value)
    return parent.appendChild(element)


def _parsed(content: bytes) -> Any:
    """The root element. Unlike ElementTree, minidom keeps the prefixes of namespaces, on which Excel relies."""
    return minidom.parseString(content).documentElement


def _find(element: Any, name: str) -> list[Any]:
    return list(element.getElementsByTagNameNS(_SPREADSHEET, name))


def _children(element: Any) -> list[Any]:
    return [child for child in element.childNodes if child.nodeType == child.ELEMENT_NODE]


def _links(edited: dict[str, Any]) -> list[Any]:
    return _children(edited[_BOOK_LINKS])


def _first_unused(pattern: str, taken: set[str]) -> str:
    names = map(pattern.format, itertools.count(1))
    return next(name for name in names if name not in taken)
