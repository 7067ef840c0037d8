"""How to read a table: the input flags, checked before any file is opened."""

import codecs
import os
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from kyiv_ooc.errors import InputError

MISSING_MODES = ("skip", "value")
INPUT_FORMATS = ("csv", "transactions", "parquet", "arrow", "stata", "spss", "sas", "xpt", "excel")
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
    "xlsx": "excel",
}


@dataclass(frozen=True)
class ReadOptions:
    """None means that the reader detects it."""

    columns: tuple[str, ...] = ()
    """As typed. Only the table can tell whether "a,b" is one name or two."""
    exclude: tuple[str, ...] = ()
    missing: str = "skip"
    na: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    input_format: str | None = None
    bins: tuple[str, ...] = ()
    """Each is COLUMN:WIDTH."""

    def __post_init__(self) -> None:
        for field in ("columns", "exclude", "na", "bins"):
            given = getattr(self, field)
            given = () if given is None else (given,) if isinstance(given, str | int) else given
            self._settle(field, tuple(map(str, given)))
        if self.missing not in MISSING_MODES:
            raise InputError(f"--missing must be skip or value, not {self.missing!r}.")
        if self.skip_rows is not None and (type(self.skip_rows) is not int or self.skip_rows < 0):
            raise InputError(
                f"--skip-rows must be a whole number of 0 or more, not {self.skip_rows!r}."
            )
        if self.sheet is not None:
            self._settle("sheet", str(self.sheet))
        if self.input_format is not None:
            if self.input_format.lower() == "tsv" and self.delimiter is None:
                self._settle("delimiter", "\t")
            self._settle("input_format", _known_format(self.input_format))
        if self.delimiter is not None:
            self._settle("delimiter", _known_delimiter(self.delimiter))
        if self.encoding is not None:
            self._settle("encoding", _known_encoding(self.encoding))
        for text in self.bins:
            parse_bin(text)

    def _settle(self, field: str, value: object) -> None:
        object.__setattr__(self, field, value)


def parse_bin(text: str) -> tuple[str, Decimal]:
    """The column and the width of one --bin."""
    column, _, width = text.rpartition(":")
    try:
        number = Decimal(width)
        if column and number > 0 and number.is_finite() and abs(number.adjusted()) < 30:
            return column, number
    except InvalidOperation:
        pass
    raise InputError(
        f"--bin takes COLUMN:WIDTH with a width above 0, as in --bin age:10, not {text!r}."
    )


def _known_format(text: str) -> str:
    name = _FORMAT_SPELLINGS.get(text.lower(), text.lower())
    if name not in INPUT_FORMATS:
        raise InputError(f"--input-format must be one of {', '.join(INPUT_FORMATS)}, not {text!r}.")
    return name


def _known_delimiter(text: str) -> str:
    mark = _DELIMITER_SPELLINGS.get(text.lower(), text)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise InputError(
            "--delimiter must be one ASCII character other than a quote or a line break, or one "
            f"of {', '.join(DELIMITER_NAMES.values())}, not {text!r}."
        )
    return mark


def _known_encoding(text: str) -> str:
    try:
        "a".encode(text)  # unlike a look-up, this refuses codecs such as hex and zlib
        return codecs.lookup(text).name
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {text!r} is not a known encoding. Try utf-8, utf-16, cp1252 (Western "
            "Windows), cp1250, cp1251, shift_jis or gb18030."
        ) from None


def is_path(source: object) -> bool:
    """Whether a source names a file, pipe or folder, and is not a table in memory."""
    return isinstance(source, str | os.PathLike)
