"""What the name of an output asks for."""

from importlib.util import find_spec
from pathlib import PurePath
from typing import NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.system.extras import import_extra
from kyiv_ooc.table.write.compress import split_compression

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".arrow", ".feather", ".ipc"), "arrow"),
    ".dta": "stata",
    ".sav": "spss",
    ".xlsx": "excel",
}
_NOT_WRITTEN = (
    *(".xlsm", ".xlsb", ".xls", ".ods", ".fods", ".numbers", ".zsav", ".por", ".sas7bdat", ".xpt"),
    *(".json", ".jsonl", ".ndjson", ".xml", ".html", ".htm", ".pdf", ".doc", ".docx", ".yaml"),
    *(".orc", ".avro", ".h5", ".hdf5", ".npy", ".npz", ".mat", ".pkl", ".pickle", ".rds", ".rdata"),
    *(".rda", ".db", ".sqlite", ".duckdb", ".dbf", ".tar", ".tgz", ".7z", ".rar", ".lz4", ".br"),
)
_LIBRARIES = {
    "stata": ("survey", ["pyreadstat", "pandas"]),
    "spss": ("survey", ["pyreadstat", "pandas"]),
    "excel": ("excel", ["xlsxwriter"]),
}


class Target(NamedTuple):
    format: str
    """As --input-format names it. Any ending that we do not know means "csv": text."""
    compression: str
    """The ending that asks for it, or nothing."""
    name: str
    """The file's whole name."""

    @property
    def suffix(self) -> str:
        """The ending under that of any compression."""
        return PurePath(split_compression(self.name)[0]).suffix.lower()

    @property
    def has_tabs(self) -> bool:
        return self.suffix in (".tsv", ".tab")


def target_for(path: PurePath) -> Target:
    """Refuses a format that we do not write, or whose library is not installed."""
    inner_name, compression = split_compression(path.name)
    suffix = PurePath(inner_name).suffix.lower()
    if suffix in _NOT_WRITTEN or split_compression(inner_name)[1]:
        raise InputError(
            f"A copy cannot be written as {suffix}{compression}. Give -o a name that ends in .csv, "
            ".tsv, .parquet, .arrow, .dta, .sav or .xlsx."
        )
    target = Target(_FORMATS.get(suffix, "csv"), compression, path.name)
    extra, modules = _LIBRARIES.get(target.format, ("", []))
    for module in modules:
        if find_spec(module) is None:  # an import would hold its memory throughout the search
            import_extra(module, extra, f"Writing {suffix} files")
    return target
