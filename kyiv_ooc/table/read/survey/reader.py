"""The reader of Stata, SPSS and SAS files, through pyreadstat."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.arrays import array_of, array_of_strings
from kyiv_ooc.table.read.arrow import ArrowReader
from kyiv_ooc.table.read.reader import Workspace, import_extra, unreadable
from kyiv_ooc.table.read.survey.time_formats import SAS, SPSS, STATA, time_scale
from kyiv_ooc.table.schema import Block, Column, Schema

_KINDS = {
    "stata": ("Stata", "read_dta"),
    "spss": ("SPSS", "read_sav"),
    "sas": ("SAS", "read_sas7bdat"),
    "xpt": ("SAS transport", "read_xport"),
}
_CELL_BYTES = 64
"""A value as a Python object in a list, and again as text."""
_MAX_CHUNK_CELLS = 1 << 21
_FIRST_CHUNK_ROWS = 256
_TRANSPORT_RECORD_BYTES = 80


class SurveyReader(ArrowReader):
    def __init__(
        self, path: Path, name: str, kind: str, encoding: str | None, workspace: Workspace
    ) -> None:
        self._program, function = _KINDS[kind]
        self._function = getattr(import_extra("pyreadstat", "survey", self._program), function)
        self._path, self._name, self._encoding = path, name, encoding
        self._kind = kind
        self._memory = workspace.memory
        # A transport file has no row count; only its fixed record length can betray a cut.
        if kind == "xpt" and path.stat().st_size % _TRANSPORT_RECORD_BYTES:
            raise unreadable(name, self._program)
        self._about = self._call(metadataonly=True)[1]
        label = self._program + ", with value labels shown" * bool(
            self._about.variable_value_labels
        )
        columns = [self._column(name) for name in self._about.column_names]
        schema = Schema(columns, self._about.file_label, self._about.notes)
        super().__init__(schema, label, kind, self._about.number_rows)
        self.buffer_bytes += workspace.memory

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        names = [self._about.column_names[position] for position in positions]
        columns = [self.schema.columns[position] for position in positions]
        row_bytes = sum(_CELL_BYTES + 2 * self._about.variable_storage_width[n] for n in names)
        done, step = 0, _FIRST_CHUNK_ROWS
        while self._rows is None or done < self._rows:
            chunk = self._call(usecols=names, row_offset=done, row_limit=step)[0]
            rows = len(chunk[names[0]])
            if not rows:
                break
            block = _block_of([chunk[name] for name in names], columns)
            arrays = block.columns
            # A string of no fixed width shows its size only once it is read.
            row_bytes = max(row_bytes, 3 * sum(array.nbytes for array in arrays) // rows)
            yield block
            done += rows
            step = max(1, min(self._memory // row_bytes, _MAX_CHUNK_CELLS // len(names)))

    def _call(self, **arguments: Any) -> Any:
        arguments["disable_datetime_conversion"] = True
        if self._kind != "xpt":
            arguments["user_missing"] = True
        if self._encoding:
            arguments["encoding"] = self._encoding
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._function(str(self._path), output_format="dict", **arguments)
        except Exception as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise InputError(
                    f"The text in {self._name} is not in the encoding that the file declares. "
                    "Name the right one with --encoding, such as cp1252."
                ) from None
            raise unreadable(self._name, self._program) from None

    def _column(self, name: str) -> Column:
        about = self._about
        stored = about.readstat_variable_types[name]
        is_text, shown = stored == "string", about.original_variable_types[name]
        formats = {"stata": STATA, "spss": SPSS}.get(self._kind, SAS)
        labels = about.variable_value_labels.get(name, {})
        return Column(
            name,
            type=pa.type_for_alias(stored),
            label=about.column_names_to_labels[name],
            value_labels={
                f".{code}" if isinstance(code, str) and not is_text else code: label
                for code, label in labels.items()
            },
            missing_ranges=[
                (ends["lo"], ends["hi"]) for ends in about.missing_ranges.get(name, ())
            ],
            display_format=shown,
            time_scale=None if is_text else time_scale(shown, formats),
            storage_width=about.variable_storage_width[name] if is_text else None,
            display_width=about.variable_display_width[name],
            measure=about.variable_measure[name],
        )


def _block_of(lists: list[list[Any]], columns: list[Column]) -> Block:
    arrays, tags = [], {}
    for place, (values, column) in enumerate(zip(lists, columns, strict=True)):
        if column.type == pa.string():
            arrays.append(array_of_strings([value or None for value in values]))
            continue
        if str in set(map(type, values)):
            tags[place] = np.array([ord(v) if type(v) is str else 0 for v in values], np.uint8)
            values = [None if type(value) is str else value for value in values]
        numbers = np.array(values, np.float64)
        arrays.append(array_of(numbers, ~np.isnan(numbers)).cast(column.type))
    return Block(arrays, tags)
