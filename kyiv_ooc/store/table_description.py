"""What the manifest says of the encoded table. docs/format.md gives the layout."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from kyiv_ooc.system.files import FileRecord

ROLES = ("person", "sensitive", "household", "weight")
"""What a column beside the keys can be kept as. Each is also a flag and a field."""


@dataclass(frozen=True)
class SourceDescription:
    """The input that the table was read from."""

    format: str
    columns: list[str]
    """Every column's name, key or not."""
    key_positions: list[int]
    details: dict[str, Any] = field(default_factory=dict)
    """What the format's reader resolved, such as the sheet or the delimiter."""

    def to_saved(self) -> dict[str, Any]:
        columns = {"columns": self.columns, "key_positions": self.key_positions}
        return {"format": self.format} | self.details | columns

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        details = dict(saved)
        return cls(
            details.pop("format"), details.pop("columns"), details.pop("key_positions"), details
        )


@dataclass(frozen=True)
class SideColumn:
    """A column that is kept beside the keys: as codes, or for a weight as numbers."""

    name: str
    position: int
    """Among all columns of the input."""
    files: list[FileRecord]
    row_starts: list[int]
    largest_code: int = 0
    """Values have the codes 1, 2, … in order of first appearance. A missing cell has 0."""
    missing_cells: int = 0

    @property
    def distinct(self) -> int:
        """The number of different values. A missing cell is never a further one."""
        return max(1, self.largest_code)

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        typed: dict[str, Any] = {"files": [FileRecord(*file) for file in saved["files"]]}
        return cls(**saved | typed)


@dataclass(frozen=True)
class TableDescription:
    rows: int
    columns: list[str]
    """The key columns' names in file order. Transactions have none."""
    transactions: bool
    items: int
    cells: int
    """The number of pairs of a row and an item that it holds."""
    widest: int
    """The most items in one row."""
    column_start: list[int]
    """The first item of each column, and then the number of items."""
    files: list[FileRecord]
    """The row shards, and then the value shards."""
    row_starts: list[int]
    item_starts: list[int]
    digest: str
    """Equal for equal tables, whatever their format."""
    missing_cells: int
    notices: list[str]
    source_digest: str | None
    """Of the input's bytes. None if it cannot be read twice."""
    read_as: str
    source: SourceDescription
    person: SideColumn | None = None
    sensitive: tuple[SideColumn, ...] = ()
    household: SideColumn | None = None
    weight: SideColumn | None = None
    source_path: str | None = None
    """Where the input was, from the root, so that no command writes over it."""
    reader_edition: int = 0
    """Which rules the input was read by. See `jobs.opening.READER_EDITION`."""
    smallest_group: int | None = None
    """The fewest rows that share a whole key. Counted when the search ends."""
    expected_reidentifications: float | None = None
    # What recoding an item takes besides its text. A column is given by its place among the keys.
    decimal_comma: bool = False
    labelled_columns: list[int] = field(default_factory=list)
    nominal_columns: list[int] = field(default_factory=list)
    """Those that the file declares to be categories without an order."""
    missing_values: list[tuple[int, str]] | None = field(default_factory=list)
    """The items that stand for a kind of missing cell, such as ".a". None if they are too many."""

    @property
    def side_columns(self) -> list[SideColumn]:
        kept = (self.person, *self.sensitive, self.household, self.weight)
        return [column for column in kept if column]

    @property
    def all_files(self) -> list[FileRecord]:
        """The files of the keys and of the side columns, by their names in the table's folder."""
        return self.files + [file for side in self.side_columns for file in side.files]

    def to_saved(self) -> dict[str, Any]:
        """As JSON holds it. Only the side columns that are kept have a key."""
        saved = asdict(self) | {"source": self.source.to_saved()}
        saved["sensitive"] = list(saved["sensitive"])
        return {key: value for key, value in saved.items() if value or key not in ROLES}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        typed: dict[str, Any] = {
            "files": [FileRecord(*file) for file in saved["files"]],
            "source": SourceDescription.from_saved(saved["source"]),
        }
        for role in saved.keys() & ROLES:
            listed = saved[role] if isinstance(saved[role], list) else [saved[role]]
            columns = tuple(map(SideColumn.from_saved, listed))
            typed[role] = columns if role == "sensitive" else columns[0]
        return cls(**saved | typed)
