"""Calling pyreadstat, and making a schema of what it says about a file."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import unreadable
from kyiv_ooc.formats.survey import time_formats
from kyiv_ooc.formats.survey.decoding import UNDECODED, TextDecoder, wrong_encoding
from kyiv_ooc.system.shell import import_extra
from kyiv_ooc.table.schema import Code, Column, Schema, TimeScale


class Format(NamedTuple):
    name: str
    """As --input-format has it."""
    title: str
    function: str
    time_formats: Mapping[str, TimeScale]


STATA = Format("stata", "Stata", "read_dta", time_formats.STATA)
SPSS = Format("spss", "SPSS", "read_sav", time_formats.SPSS)
SAS = Format("sas", "SAS", "read_sas7bdat", time_formats.SAS)
TRANSPORT = Format("xpt", "SAS transport", "read_xport", time_formats.SAS)

_NOT_SUPPORTED = ("unsupported compression", "file format is not supported")


class Library:
    """pyreadstat's reader of one format, for the file `name`."""

    def __init__(self, format: Format, name: str) -> None:
        self._format, self._name = format, name
        pyreadstat = import_extra("pyreadstat", "survey", f"Reading {format.title} files")
        self._function = getattr(pyreadstat, format.function)

    def read(self, file: Path | BinaryIO, **arguments: Any) -> tuple[dict[str, list[Any]], Any]:
        """Lists of stored values, and the metadata. Strings are undecoded."""
        arguments = {"encoding": UNDECODED, "disable_datetime_conversion": True, **arguments}
        if self._format is not TRANSPORT:
            arguments["user_missing"] = True
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._function(file, output_format="dict", **arguments)
        except MemoryError:
            raise
        except Exception as error:
            raise self._explained(error) from None

    def schema(self, metadata: Any, decoder: TextDecoder) -> Schema:
        columns = [self._column(metadata, name, decoder) for name in metadata.column_names]
        label = decoder.description(metadata.file_label or "") or None
        return Schema(columns, label, list(map(decoder.description, metadata.notes)))

    def _column(self, metadata: Any, name: str | None, decoder: TextDecoder) -> Column:
        stored = metadata.readstat_variable_types[name]
        is_text = stored == "string"
        display_format = metadata.original_variable_types[name]
        scale = time_formats.time_scale(display_format, self._format.time_formats)
        measure = metadata.variable_measure[name]

        def code(value: Code) -> Code:
            if not isinstance(value, str):
                return value
            return decoder.text(value.encode(UNDECODED)) if is_text else f".{value}"

        labels = metadata.variable_value_labels.get(name, {})
        ranges = metadata.missing_ranges.get(name, ())
        return Column(
            decoder.description(name or ""),
            type=pa.type_for_alias(stored),
            label=decoder.description(metadata.column_names_to_labels[name] or "") or None,
            value_labels={code(value): decoder.description(text) for value, text in labels.items()},
            missing_ranges=[(code(ends["lo"]), code(ends["hi"])) for ends in ranges],
            display_format=display_format,
            time_scale=None if is_text else scale,
            storage_width=metadata.variable_storage_width[name] if is_text else None,
            display_width=metadata.variable_display_width[name] or None,
            measure=measure if measure in ("nominal", "ordinal", "scale") else None,
        )

    def _explained(self, error: Exception) -> InputError:
        message = str(error)
        if "encoding" in message or "character set" in message:
            return wrong_encoding(self._name, "the encoding that it declares")
        if any(words in message for words in _NOT_SUPPORTED):
            return InputError(
                f"{self._name} is in a version of {self._format.title}'s format, or has a kind of "
                "compression, that cannot be read. Save it in an older version, or as CSV."
            )
        return unreadable(self._name, self._format.title)


def title_of(program: str, schema: Schema) -> str:
    """How a survey file was read."""
    if any(column.value_labels for column in schema.columns):
        return f"{program}, with value labels shown"
    return program
