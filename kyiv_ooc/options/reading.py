"""How to read a table: the input flags, checked before any file is opened."""

import codecs
import os
from dataclasses import dataclass
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import (
    Options,
    Section,
    by_column,
    one_column,
    one_of,
    option,
    text,
    texts,
    whole_number,
)
from kyiv_ooc.options.recoding import checked_merges, checked_rules, parse_bin

INPUT_FORMATS = (
    "csv",
    "transactions",
    "parquet",
    "arrow",
    "stata",
    "spss",
    "por",
    "sas",
    "xpt",
    "excel",
)
COMPRESSION_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".zip")
DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}

_DELIMITER_SPELLINGS = {name: mark for mark, name in DELIMITER_NAMES.items()} | {"\\t": "\t"}
_FORMAT_SPELLINGS = {
    "delimited": "csv",
    "tsv": "csv",
    "fimi": "transactions",
    "feather": "arrow",
    "ipc": "arrow",
    "dta": "stata",
    "sav": "spss",
    "sas7bdat": "sas",
    "portable": "por",
    **dict.fromkeys(("xlsx", "xlsm", "xlsb", "xls", "ods"), "excel"),
}


def _known_format(given: str, _flag: str) -> str:
    name = _FORMAT_SPELLINGS.get(given.lower(), given.lower())
    if name not in INPUT_FORMATS:
        raise InputError(
            f"--input-format must be one of {', '.join(INPUT_FORMATS)}, not {given!r}."
        )
    return name


def _known_delimiter(given: str, _flag: str) -> str:
    mark = _DELIMITER_SPELLINGS.get(given.lower(), given)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise InputError(
            "--delimiter must be one ASCII character other than a quote or a line break, or one "
            f"of {', '.join(DELIMITER_NAMES.values())}, not {given!r}."
        )
    return mark


def _known_encoding(given: str, _flag: str) -> str:
    try:
        "a".encode(given)  # unlike a look-up, this refuses codecs such as hex and zlib
        return codecs.lookup(given).name
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {given!r} is not a known encoding. Try utf-8, utf-16, cp1252 "
            "(Western Windows), cp1250, cp1251, shift_jis or gb18030."
        ) from None


def _column_widths(value: Any, flag: str) -> tuple[str, ...]:
    widths = by_column(":")(value, flag)
    for width in widths:
        parse_bin(width)
    return widths


def _column_tokens(value: Any, flag: str) -> tuple[str, ...]:
    tokens = by_column(":")(value, flag)
    for given in tokens:
        if ":" not in given[1:]:
            raise InputError(f"{flag} takes COLUMN:TOKEN, as in {flag} health:9, not {given!r}.")
    return tokens


def _column_option(flag: str, help: str) -> Any:
    return option(f"{flag} COLUMN", help, Section.PEOPLE, check=one_column, binds_run=True)


@dataclass(frozen=True)
class ReadOptions(Options):
    """Column names are kept as typed. Only the table can tell whether "a,b" is one name or two."""

    columns: tuple[str, ...] = option(
        "--columns a,b",
        "The key columns: those that an outsider could know. Default: all.",
        Section.BASICS,
        default=(),
        check=texts,
    )
    exclude: tuple[str, ...] = option(
        "--exclude a,b",
        "Leave these out of the keys.",
        Section.BASICS,
        default=(),
        check=texts,
    )
    missing: str = option(
        "--missing skip|value",
        "A missing cell forms no item (default), or is a category.",
        Section.VALUES,
        default="skip",
        check=one_of("skip", "value"),
        binds_run=True,
    )
    na: tuple[str, ...] = option(
        "--na TOKEN",
        "A value that means missing, as an empty cell does.",
        Section.VALUES,
        default=(),
        check=texts,
        binds_run=True,
    )
    na_in: tuple[str, ...] = option(
        "--na-in COLUMN:TOKEN",
        "A value that means missing in one column only.",
        Section.VALUES,
        default=(),
        check=_column_tokens,
        binds_run=True,
    )
    recode: tuple[str, ...] = option(
        "--recode COLUMN:RULE",
        "Coarsen a column, as in age:10, age:18,40,65, age:top=90, born:year, postcode:first=3, "
        "job:rare or education:level=1.",
        Section.VALUES,
        default=(),
        check=checked_rules,
        binds_run=True,
    )
    merge: tuple[str, ...] = option(
        "--merge COLUMN:NEW=OLD|OLD",
        "Join categories, before the column's --recode rules.",
        Section.VALUES,
        default=(),
        check=checked_merges,
        binds_run=True,
    )
    hierarchy: tuple[str, ...] = option(
        "--hierarchy COLUMN=FILE|DIR",
        "Each value's ancestors, in ARX's format. DIR has a COLUMN.csv for each column.",
        Section.VALUES,
        default=(),
        check=by_column("="),
    )
    bins: tuple[str, ...] = option(
        "--bin COLUMN:WIDTH",
        "Band a number for the search alone: `protect` leaves the exact numbers in the copy.",
        Section.VALUES,
        default=(),
        check=_column_widths,
        binds_run=True,
    )
    person: str | None = _column_option("--person", "Count the persons in this column, not rows.")
    sensitive: tuple[str, ...] = option(
        "--sensitive COLUMN",
        "Find the combinations that disclose this column.",
        Section.PEOPLE,
        default=(),
        check=texts,
        binds_run=True,
    )
    weight: str | None = _column_option(
        "--weight", "Sampling weights, for individual risk and distortion."
    )
    household: str | None = _column_option("--household", "The household of each row.")
    header: bool | None = option(
        "--header/--no-header",
        "Whether the first row names the columns; if not, they are c1, c2, ...",
        Section.FILE,
    )
    delimiter: str | None = option(
        "--delimiter CHAR", "As in ';', tab or space.", Section.FILE, check=_known_delimiter
    )
    encoding: str | None = option(
        "--encoding NAME", "As in cp1252.", Section.FILE, check=_known_encoding
    )
    skip_rows: int | None = option(
        "--skip-rows N", "Lines above the table.", Section.FILE, check=whole_number(0)
    )
    header_rows: int | None = option(
        "--header-rows N",
        "The header takes N rows. The first names the columns; the others, such as units, are "
        "skipped.",
        Section.FILE,
        check=whole_number(1, "For a file with no header, give --no-header."),
    )
    skip_footer: int | None = option(
        "--skip-footer N",
        "Leave out the last N rows that are not blank, such as footnotes.",
        Section.FILE,
        check=whole_number(0),
    )
    quoting: str | None = option(
        "--quoting STYLE",
        "How a quoted cell holds a quote: double or backslash. With none, quotes are ordinary "
        "characters.",
        Section.FILE,
        check=one_of("double", "backslash", "none"),
    )
    sheet: str | None = option("--sheet NAME", "The sheet of a workbook.", Section.FILE, check=text)
    input_format: str | None = option(
        "--input-format NAME", f"{', '.join(INPUT_FORMATS)}.", Section.FILE, check=_known_format
    )
    dropped: tuple[str, ...] = option(
        "--dropped a,b",
        "Other flags may name these columns although the table lacks them.",
        Section.EXPERT,
        default=(),
        check=texts,
        hidden=True,
    )
    any_format: bool = option(
        "--any-format",
        "Ignore the reading flags that the input's format has no use for.",
        Section.EXPERT,
        default=False,
        hidden=True,
    )

    def __post_init__(self) -> None:
        if str(self.input_format).lower() == "tsv" and self.delimiter is None:
            object.__setattr__(self, "delimiter", "\t")
        super().__post_init__()
        if self.header is False and self.header_rows is not None:
            raise InputError("--header-rows contradicts --no-header. Leave one of them out.")


def is_path(source: object) -> bool:
    """Whether a source names a file, pipe or folder, and is not a table in memory."""
    return isinstance(source, str | os.PathLike)
