"""A zip archive of parts, most of them XML: the container of .xlsx, .xlsb and .ods."""

import posixpath
import zipfile
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, XMLPullParser

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.cells import MAX_ROW_BYTES

_PIECE = 1 << 16
_MAX_OPEN_ELEMENTS = 1 << 17
"""Eight for each cell of the widest row."""


class Link(NamedTuple):
    kind: str
    """The last word of the relationship's type, which Strict workbooks share with the others."""
    part: str


def zipped_format(archive: zipfile.ZipFile) -> str | None:
    """Which kind of workbook an archive is, if any."""
    parts = {_plain(name) for name in archive.namelist()}
    if "content.xml" in parts and parts & {"mimetype", "meta-inf/manifest.xml"}:
        return "ods"
    if "xl/workbook.bin" in parts:
        return "xlsb"
    if "xl/workbook.xml" in parts:
        return "xlsx"
    has_sheets = any("worksheets/" in part or part.startswith("xl/") for part in parts)
    return "xlsx" if has_sheets and "_rels/.rels" in parts else None


class Package:
    def __init__(self, archive: zipfile.ZipFile, check: Callable[[], None]) -> None:
        self._archive, self._check = archive, check
        self._members = {_plain(member.filename): member for member in archive.infolist()}

    def __contains__(self, part: str) -> bool:
        return _plain(part) in self._members

    def pieces(self, part: str) -> Iterator[bytes]:
        with self._archive.open(self._members[_plain(part)]) as content:
            while piece := content.read(_PIECE):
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


def _plain(part: str) -> str:
    """Some writers use backslashes, and case does not count."""
    return part.replace("\\", "/").lstrip("/").lower()
