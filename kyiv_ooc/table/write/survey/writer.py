"""Handing a table to pyreadstat, which takes it whole, as a pandas frame."""

import errno
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.system.budget import PANDAS_LIBRARY
from kyiv_ooc.system.sizes import format_size
from kyiv_ooc.table.arrays import flags_of, numbers_of, repeated
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import Code
from kyiv_ooc.table.write.editing import EditedColumn, EditedTable, is_string
from kyiv_ooc.table.write.survey.programs import SPSS, STATA, Limit
from kyiv_ooc.table.write.survey.variables import Variable, VariableMaker

_WORKING_COPIES = 6
"""Of the one column that is being converted."""
_OBJECT_BYTES = 200
"""For a distinct string or number, in pandas and again in pyreadstat."""
_STATA_14 = 14
_STATA_15 = 15
_STATA_14_COLUMNS = 32_767
_STATA_NAME_BYTES = 129
_SHORT_NAME = 26
_SPSS_DATE_AT = 92
_STATA_TIME = b"01 Jan 1980 00:00"
_SPSS_TIME = b"01 Jan 8000:00:00"
_NARROW_STATA_TYPES = (pa.int8(), pa.int16(), pa.float32())
_RENAMED = "The copy's format does not allow the names {}, so they are changed to "
_CUT_LABELS = "The labels of {} are too long for the copy's format, and are cut short."
_CUT_FILE_LABEL = "The file's label is too long for the copy's format, and is cut short."
_LOST_NOTES = "The file's notes are left out of the copy: they may tell of changed cells."
_WIDENED = "The numbers of {} are the same, but are stored as long or double: `compress` undoes it."
_TRIMMED = "SPSS keeps no spaces at the end of a string, so some cells of {} have lost them."


class SurveyWriter:
    """`memory` is all that it may take."""

    def __init__(self, table: EditedTable, format: str, memory: int) -> None:
        self._table, self._losses = table, table.losses
        self._program = STATA if format == "stata" else SPSS
        self._memory = memory
        self._held = 0 if "pandas" in sys.modules else PANDAS_LIBRARY
        self.names = self._program.legal_names([column.name for column in table.columns])
        self._series: dict[str, Any] = {}
        self._labels: dict[str, str | None] = {}
        self._value_labels: dict[str, dict[Any, str]] = {}
        self._missing: dict[str, list[Any]] = {}
        self._formats: dict[str, str] = {}
        self._display_widths: dict[str, int] = {}
        self._measures: dict[str, str] = {}

    def write(self, path: Path) -> None:
        table = self._table
        spool = table.spool
        # A cell of the frame takes at least a byte, and mostly no more than in the scratch file.
        self._require(spool.rows * spool.width)
        maker = VariableMaker(self._program, table.source_format, self._losses)
        for column, name in zip(table.columns, self._working_names(), strict=True):
            self._require(_WORKING_COPIES * max(spool.column_memory[column.place], 8 * spool.rows))
            variable = maker.of(column)
            self._describe(name, column, variable)
            self._series[name] = self._series_of(column, variable)
        self._note_renamed()
        if table.schema.notes:
            self._losses.add(_LOST_NOTES)
        self._require(_WORKING_COPIES * 8 * spool.rows)
        self._call_pyreadstat(path)

    def _working_names(self) -> list[str]:
        """pyreadstat names a set of labels after its variable, and may so pass Stata's limit."""
        if self._program is SPSS or max(map(len, self.names)) <= _SHORT_NAME:
            return self.names
        return [f"v{place}_" for place in range(len(self.names))]

    def _note_renamed(self) -> None:
        pairs = zip(self._table.columns, self.names, strict=True)
        renamed = {column.name: name for column, name in pairs if name != column.name}
        for name in renamed:
            self._losses.add(f"{_RENAMED}{listed(list(renamed.values()))}.", name)

    def _describe(self, name: str, column: EditedColumn, variable: Variable) -> None:
        source, program = column.source, self._program
        was_renamed = self.names[column.place] != column.name
        if label := source.label or (was_renamed and column.name):
            self._labels[name] = self._cut(label, program.label_limit, column)
        as_code = int if variable.values.type == pa.int32() else float
        labels = {
            _code(code, variable, as_code): self._cut(label, program.value_label_limit, column)
            for code, label in variable.value_labels.items()
        }
        self._value_labels[name] = labels
        if program is SPSS:
            self._missing[name] = [{"lo": low, "hi": high} for low, high in variable.missing_ranges]
        elif not is_string(variable.values.type):
            letters = set() if variable.tags is None else set(map(chr, np.unique(variable.tags)))
            labelled = {code for code in labels if isinstance(code, str)}
            self._missing[name] = sorted((letters | labelled) - {"\0"})
            if self._table.source_format == "stata" and source.type in _NARROW_STATA_TYPES:
                self._losses.add(_WIDENED, column.name)
        if variable.display_format:
            self._formats[name] = variable.display_format
        if source.display_width:
            self._display_widths[name] = int(source.display_width)
        if source.measure:
            self._measures[name] = source.measure

    def _cut(self, label: str, limit: Limit, column: EditedColumn) -> str:
        if limit.cut(label) != label:
            self._losses.add(_CUT_LABELS, column.name)
        return limit.cut(label)

    def _series_of(self, column: EditedColumn, variable: Variable) -> Any:
        """Strings, and numbers mixed with the letters of missing values, go in as categories."""
        import pandas as pd

        values = variable.values
        if is_string(values.type):
            values = pc.coalesce(values, repeated("", len(values)))
            self._check_strings(column, values)
        elif variable.tags is None:
            self._hold(values.nbytes + len(values))
            kind = pd.arrays.IntegerArray if values.type == pa.int32() else pd.arrays.FloatingArray
            return kind(numbers_of(values).copy(), flags_of(values.is_null()).copy())
        encoded = values.dictionary_encode()
        distinct = encoded.dictionary
        self._hold(4 * len(values) + _OBJECT_BYTES * len(distinct) + 5 * distinct.nbytes)
        categories = distinct.to_pylist()
        codes = np.where(flags_of(values.is_valid()), numbers_of(encoded.indices), -1)
        if variable.tags is not None:
            categories = categories or [0.0]  # pyreadstat takes the type from the first
            for letter in np.unique(variable.tags[variable.tags > 0]):
                codes[variable.tags == letter] = len(categories)
                categories.append(chr(letter))
        return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))

    def _check_strings(self, column: EditedColumn, strings: pa.Array) -> None:
        longest = numbers_of(pc.binary_length(strings)).max()
        if longest > self._program.string_bytes or pc.match_substring(strings, "\0").true_count:
            raise InputError(
                f"Column {listed([column.name])} has text that {self._program.name} cannot hold: "
                "it is too long, or has a zero byte. Leave it out with --drop, or write Parquet."
            )
        if self._program is SPSS and pc.ends_with(strings, " ").true_count:
            self._losses.add(_TRIMMED, column.name)

    def _call_pyreadstat(self, path: Path) -> None:
        import pandas as pd
        import pyreadstat

        frame = pd.DataFrame(self._series, copy=False)
        whole_label = self._table.schema.label or ""
        label = self._program.file_label_limit.cut(whole_label)
        if label != whole_label:
            self._losses.add(_CUT_FILE_LABEL)
        try:
            if self._program is STATA:
                pyreadstat.write_dta(
                    frame,
                    path,
                    file_label=label,
                    column_labels=self._labels,
                    version=_STATA_14 if len(self.names) <= _STATA_14_COLUMNS else _STATA_15,
                    variable_value_labels=self._value_labels,
                    missing_user_values=self._missing,
                    variable_format=self._formats,
                )
            else:
                pyreadstat.write_sav(
                    frame,
                    path,
                    file_label=label,
                    column_labels=self._labels,
                    row_compress=True,
                    variable_value_labels=self._value_labels,
                    missing_ranges=self._missing,
                    variable_display_width=self._display_widths,
                    variable_measure=self._measures,
                    variable_format=self._formats,
                )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise self._refusal(error) from None
        if self._program is STATA:
            _mend_stata_header(path, self.names)
        else:
            _mend_spss_header(path)

    def _refusal(self, error: Exception) -> Exception:
        """ReadStat's messages are fixed sentences, and pyreadstat's quote no cell."""
        if "Unable to write" in str(error):
            return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return InputError(
            f"The table cannot be written for {self._program.name}: {error}. Give -o a name that "
            "ends in .parquet or .csv."
        )

    def _hold(self, size: int) -> None:
        self._require(size)
        self._held += size

    def _require(self, size: int) -> None:
        if self._held + size > self._memory:
            spool = self._table.spool
            short = max(self._held + size, PANDAS_LIBRARY + 2 * spool.memory) - self._memory
            raise ResourceError(
                f"A copy for {self._program.name} is put together in memory, and this one does not "
                f"fit. Raise --mem-budget by about {format_size(short)}, or give -o a name that "
                "ends in .parquet or .csv."
            )


def _code(code: Code, variable: Variable, as_number: type) -> Code:
    """pyreadstat wants a code of the variable's own type, and `a` for `.a`."""
    if is_string(variable.values.type):
        return code
    return code.removeprefix(".").lower() if isinstance(code, str) else as_number(code)


def _mend_stata_header(path: Path, names: list[str]) -> None:
    """Put a fixed time in place of the present, and the true names in place of working ones."""
    with open(path, "r+b") as file:
        head = file.read(1024 + 2 * len(names))
        file.seek(head.rindex(b"</timestamp></header>") - len(_STATA_TIME))
        file.write(_STATA_TIME)
        file.seek(head.rindex(b"<varnames>") + len(b"<varnames>"))
        file.writelines(name.encode().ljust(_STATA_NAME_BYTES, b"\0") for name in names)


def _mend_spss_header(path: Path) -> None:
    with open(path, "r+b") as file:
        file.seek(_SPSS_DATE_AT)
        file.write(_SPSS_TIME)
