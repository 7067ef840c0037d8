"""The reader of Stata, SPSS and SAS files, through pyreadstat."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.cells import Workspace, import_extra, unreadable
from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.read.arrow import ArrowReader, array_of, as_text, from_objects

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
    """Values appear as their labels. pyreadstat leaves user-defined missing codes empty."""

    def __init__(
        self, path: Path, name: str, kind: str, encoding: str | None, workspace: Workspace
    ) -> None:
        self._program, function = _KINDS[kind]
        self._function = getattr(import_extra("pyreadstat", "survey", self._program), function)
        self._path, self._name, self._encoding = path, name, encoding
        self._memory = workspace.memory
        # A transport file has no row count; only its fixed record length can betray a cut.
        if kind == "xpt" and path.stat().st_size % _TRANSPORT_RECORD_BYTES:
            raise unreadable(name, self._program)
        self._about = self._read(metadataonly=True)[1]
        label = self._program + ", with value labels shown" * bool(
            self._about.variable_value_labels
        )
        super().__init__(self._about.column_names, label, kind, self._about.number_rows)
        self.buffer_bytes += workspace.memory

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        names = [self._about.column_names[position] for position in positions]
        labels = [_Labels(self._about.variable_value_labels.get(n, {})) for n in names]
        row_bytes = sum(_CELL_BYTES + 2 * self._about.variable_storage_width[n] for n in names)
        done, step = 0, _FIRST_CHUNK_ROWS
        while self._rows is None or done < self._rows:
            chunk = self._read(usecols=names, row_offset=done, row_limit=step)[0]
            rows = len(chunk[names[0]])
            if not rows:
                break
            arrays = [
                self._column(chunk.pop(n), n, shown) for n, shown in zip(names, labels, strict=True)
            ]
            # A string of no fixed width shows its size only once it is read.
            row_bytes = max(row_bytes, 3 * sum(array.nbytes for array in arrays) // rows)
            yield arrays
            done += rows
            step = max(1, min(self._memory // row_bytes, _MAX_CHUNK_CELLS // len(names)))

    def _read(self, **arguments: Any) -> Any:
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

    def _column(self, values: list[Any], name: str, labels: "_Labels") -> pa.Array:
        # Single precision keeps 12.04 from reading as 12.039999961853027.
        real = np.float32 if self._about.readstat_variable_types[name] == "float" else np.float64
        if not labels.of_code and set(map(type, values)) <= {int, float, type(None)}:
            return as_text(array_of(np.array(values, real)), name)
        texts = {
            value: labels.of_code.get(value)
            or labels.unlabelled(text_of(real(value) if type(value) is float else value))
            for value in set(values)
        }
        return from_objects([texts[value] for value in values])


class _Labels:
    """A column's value labels, amended so that two codes never read alike."""

    def __init__(self, labels: dict[Any, str]) -> None:
        uses = Counter(labels.values())
        self.of_code = {
            code: label if uses[label] == 1 else f"{label} ({text_of(code)})"
            for code, label in labels.items()
            if label.strip() and text_of(code)
        }
        self._taken = set(self.of_code.values())

    def unlabelled(self, text: str) -> str:
        return f"{text} (no label)" if text in self._taken else text
