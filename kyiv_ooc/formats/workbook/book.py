"""What the parsers of all workbook formats give, and the zip archive of XML that most read.

The parsers are our own, because the usual library (calamine) gives equal values for cells that the
file tells apart, and holds a sheet's whole rectangle: it took 610 MB for a file of 5 KB. These
stream a sheet's rows in bounded memory. Rows and columns count from 0.
"""

import posixpath
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote
from xml.etree.ElementTree import Element, XMLPullParser

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.workbook.values import Value
from kyiv_ooc.table.cells import MAX_ROW_BYTES

MAX_SHEET_COLUMNS = 1 << 14
MAX_SHEET_ROWS = 1 << 24
"""LibreOffice's limit. Excel's is 2**20."""
_MAX_OPEN_ELEMENTS = 8 * MAX_SHEET_COLUMNS


class Row(NamedTuple):
    number: int
    cells: dict[int, Value]
    """By column. A formula is its stored result, and absent if it has none."""
    formulas: list[int]
    """The columns whose cells are formulas."""


class Merge(NamedTuple):
    """Merged cells, with both ends included."""

    first_row: int
    last_row: int
    first_column: int
    last_column: int


Record: TypeAlias = Row | Merge | range
"""A range is a run of hidden columns."""


class Book(ABC):
    """A parser raises ValueError, or the like, for whatever breaks its format's rules."""

    def __init__(self) -> None:
        self.sheets: list[str] = []
        self.hidden_sheets: set[str] = set()
        self.asks_for_calculation = False
        """Whether the file says that the stored results of its formulas are not to be trusted."""
        self.saved_by_spreadsheet = False
        """Whether it bears the mark of a program that calculates formulas."""

    @abstractmethod
    def records(self, sheet: str) -> Iterator[Record]:
        """What a sheet holds, with its rows from top to bottom."""


class Link(NamedTuple):
    kind: str
    """The last word of the relationship's type, which Strict workbooks share with the others."""
    part: str


def zipped_format(archive: zipfile.ZipFile) -> str | None:
    """Whether an archive is "ods" or "excel". Excel's parts may lie in any folder."""
    parts = {_plain(name) for name in archive.namelist()}
    if "content.xml" in parts and parts & {"mimetype", "meta-inf/manifest.xml"}:
        return "ods"
    return "excel" if parts & {"_rels/.rels", "xl/workbook.xml", "xl/workbook.bin"} else None


class Package:
    """A zip archive of parts, most of them XML: the container of .xlsx, .xlsb and .ods."""

    def __init__(self, archive: zipfile.ZipFile, check: Callable[[], None]) -> None:
        self._archive, self._check = archive, check
        self._members = {_plain(member.filename): member for member in archive.infolist()}

    def __contains__(self, part: str) -> bool:
        return _plain(part) in self._members

    def pieces(self, part: str) -> Iterator[bytes]:
        with self._archive.open(self._members[_plain(part)]) as content:
            while piece := content.read(1 << 16):
                self._check()
                yield piece

    def links(self, part: str) -> dict[str, Link]:
        """The parts that one refers to, by their ids. The package itself is the part ""."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        links = {}
        for _, element in self.elements(listing, {"Relationship"}) if listing in self else ():
            target = unquote(element.attrib["Target"]).replace("\\", "/")
            path = posixpath.normpath(posixpath.join(folder, target))
            links[element.attrib["Id"]] = Link(posixpath.basename(element.attrib["Type"]), path)
        return links

    def elements(
        self, part: str, whole: Collection[str], opened: Collection[str] = ()
    ) -> Iterator[tuple[str, Element]]:
        """Elements of an XML part with their local names, in memory that does not grow with it.

        Those named in `whole` come with all that is inside them. Those named in `opened` come as
        soon as they start, and only their attributes can be relied on.
        """
        parser: Any = XMLPullParser(["start", "end"])
        ancestors = [Element("document")]
        unfinished = None
        held_bytes = held_elements = 0
        for piece in self.pieces(part):
            parser.feed(piece)
            held_bytes += len(piece)
            for event, element in parser.read_events():
                if event == "start":
                    held_elements += 1
                    if unfinished is not None:
                        continue
                    if (name := local_name(element)) in whole:
                        unfinished = element
                        continue
                    ancestors.append(element)
                    if name in opened:
                        yield name, element
                elif unfinished is None or element is unfinished:
                    if unfinished is None:
                        ancestors.pop()
                    else:
                        yield local_name(element), element
                    del ancestors[-1][:]
                    unfinished, held_bytes, held_elements = None, 0, len(ancestors)
            if held_bytes > MAX_ROW_BYTES or held_elements > _MAX_OPEN_ELEMENTS:
                raise row_too_large()
        parser.close()


def local_name(element: Element) -> str:
    """Without its namespace, in which alone a Strict workbook differs."""
    return element.tag.rpartition("}")[2]


def row_too_large() -> InputError:
    return InputError(
        f"A row of the workbook is past the limit of {MAX_ROW_BYTES >> 20} MiB. Save only the key "
        "columns."
    )


def has_password(name: str) -> InputError:
    return InputError(f"{name} has a password. Save it again without one.")


def _plain(part: str) -> str:
    """Some writers use backslashes, and case does not count."""
    return part.replace("\\", "/").lstrip("/").lower()
