"""Making the changes to the blocks of a source, and keeping the result for a writer."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.edits import Changed, Edits, Losses, really_changed
from kyiv_ooc.formats.reader import Reader, Workspace
from kyiv_ooc.formats.spool import Part, Spool
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, repeated, with_nulls
from kyiv_ooc.table.encoding.values import missing_tokens
from kyiv_ooc.table.schema import Column, Schema, Values
from kyiv_ooc.table.texts import ColumnText, as_text

LOST_CODES = "The copy cannot mark codes as missing, so those in {} are written as blanks."
MADE_TEXT = "The copy holds {} as text, since no other type of its format fits every cell."
_HIDDEN = "The workbook hides {}, but the copy shows all columns. Leave any out with --drop."


class EditedColumn:
    """One column of a copy. Its parts have no dictionaries or views, which keep old values."""

    def __init__(self, column: Column, tokens: set[str], missing: str, losses: Losses) -> None:
        self.source, self.name = column, column.name
        self.type = column.type
        """Of the parts' values. None for Python objects."""
        self.blank: str | None = None
        """The text of a blank, if it has one."""
        self.is_changed = self.has_texts = False
        self.categories: pa.Array | None = None
        """All that the source's dictionaries hold."""
        self.removed: set[str] = set()
        """The text of the labelled codes and the categories that some cell has lost."""
        self.spelling = ColumnText(column)
        self._hides_codes, self._losses = missing == "skip", losses
        self._token_of = {
            shown: token
            for token in sorted(tokens)
            for shown in self.spelling.matching([token]) - tokens
        }
        self._last_dictionary: pa.Array | None = None
        self.spool: Spool
        self.place: int

    def parts(self) -> Iterator[Part]:
        return self.spool.column(self.place)

    def edited(self, values: Values, tags: np.ndarray | None, changed: Changed | None) -> Part:
        """`changed` counts rows from the first of these."""
        if not isinstance(values, list):
            values = self._plain(values)
            self.type = values.type
        part = Part(values, tags)
        if changed is None:
            return part.take(np.arange(len(values)))
        old = self.spelling.of(*part.take(changed.rows)[:2])
        rows, texts = really_changed(changed, old.shown)
        if self.source.value_labels or self.categories is not None:
            lost = old.codes.take(array_of(np.searchsorted(changed.rows, rows)))
            self.removed.update(lost.drop_null().unique().to_pylist())
        self.is_changed |= bool(len(rows))
        self.has_texts |= texts.null_count < len(texts)
        flags = np.zeros(len(values), bool)
        flags[rows] = True
        if isinstance(values, list):
            values = [None if flag else value for value, flag in zip(values, flags, strict=True)]
        else:
            values = with_nulls(values, flags)
        if self.blank is not None:
            texts = pc.coalesce(texts, repeated(self.blank, len(texts)))
        spread = texts.take(array_of(np.cumsum(flags) - 1, flags))
        return Part(values, None if tags is None else np.where(flags, np.uint8(0), tags), spread)

    def text(self, part: Part) -> pa.Array:
        """For a format without labels and missing codes, text that reads as the cells did."""
        shown, _, missing = self.spelling.of(part.values, part.tags)
        shown = self.without_codes(shown, missing)
        if self._token_of:  # --na may name a code that is shown as its label
            places = pc.index_in(shown, array_of_strings(list(self._token_of)))
            shown = pc.coalesce(array_of_strings(list(self._token_of.values())).take(places), shown)
        return shown if part.texts is None else pc.coalesce(part.texts, shown)

    def without_codes(self, array: pa.Array, missing: np.ndarray) -> pa.Array:
        """Under --missing skip, a missing code that is not marked so would become an item."""
        if not self._hides_codes or not (missing & flags_of(array.is_valid())).any():
            return array
        self._losses.add(LOST_CODES, self.name)
        return with_nulls(array, missing)

    def vanished(self) -> set[str]:
        """Those of `removed` that no cell holds any more. A list of values must not name them."""
        vanished = set(self.removed)
        for part in self.parts() if vanished else ():
            codes = self.spelling.of(part.values, part.tags).codes
            vanished.difference_update(codes.unique().to_pylist())
        return vanished

    def _plain(self, array: pa.Array) -> pa.Array:
        if pa.types.is_run_end_encoded(array.type):
            return self._plain(pc.run_end_decode(array))
        if not pa.types.is_dictionary(array.type):
            return array.cast(plain_type(array.type))
        dictionary = self._plain(array.dictionary)
        if isinstance(dictionary.type, pa.BaseExtensionType):  # such as the intervals of pandas.cut
            dictionary = as_text(dictionary, self.name)
        if self._last_dictionary is None or not dictionary.equals(self._last_dictionary):
            known = [] if self.categories is None else [self.categories]
            self.categories = pa.concat_arrays([*known, dictionary]).drop_null().unique()
            self._last_dictionary = dictionary
        return dictionary.take(array.indices)


@dataclass
class EditedTable:
    schema: Schema
    """The source's."""
    source_format: str
    sheet: str | None
    columns: list[EditedColumn]
    spool: Spool
    losses: Losses


def edit_table(
    reader: Reader,
    options: ReadOptions,
    edits: Edits,
    to_text: bool,
    workspace: Workspace,
    stack: ExitStack,
) -> EditedTable:
    """Read all of the source. The result lasts as long as `stack`."""
    positions, losses = edits.kept(len(reader.names)), Losses()
    tokens = missing_tokens(reader.names, positions, options)
    columns = []
    for position, own_tokens in zip(positions, tokens, strict=True):
        column = EditedColumn(reader.schema.columns[position], own_tokens, options.missing, losses)
        if to_text or position in edits.rewritten or _holds_text(column.source):
            column.blank = edits.blanks.get(position)
        columns.append(column)
        if column.source.hidden:
            losses.add(_HIDDEN, column.name)
    spool = stack.enter_context(closing(Spool(len(columns), workspace)))
    for block in reader.blocks(positions):
        changes = edits.changes_from(spool.rows, block.rows)
        spool.append(
            [
                column.edited(values, block.missing_tags.get(place), changes.get(positions[place]))
                for place, (column, values) in enumerate(zip(columns, block.columns, strict=True))
            ]
        )
    if not spool.rows:
        raise InputError("The table has no rows of data. Give one with at least one row.")
    if edits.shuffle:
        with closing(spool) as in_order:
            spool = stack.enter_context(closing(Spool(len(columns), workspace)))
            for parts in in_order.shuffled():
                spool.append(parts)
    for place, column in enumerate(columns):
        column.spool, column.place = spool, place
    details = reader.details()
    return EditedTable(
        reader.schema, details["format"], details.get("sheet"), columns, spool, losses
    )


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The same values without dictionaries and views."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(plain_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        list_of = pa.list_ if pa.types.is_list(kind) else pa.large_list
        return list_of(kind.value_field.with_type(plain_type(kind.value_type)))
    return kind


def is_string(kind: pa.DataType | None) -> bool:
    return kind in (pa.string(), pa.large_string())


def _holds_text(column: Column) -> bool:
    return column.type is None or is_string(plain_type(column.type))
