"""The keywords that `mine`, `plan` and `protect` share, checked once and before any work."""

import dataclasses
import difflib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import COMPRESSION_SUFFIXES, ReadOptions, is_path
from kyiv_ooc.options.search import Settings
from kyiv_ooc.system.resources import Resources, resolve_resources

PathLike = str | os.PathLike[str]
Names = str | Iterable[str]


class Budgets(TypedDict, total=False):
    mem_budget: str | int | None
    disk_budget: str | int | None
    threads: int | None


class Flags(Budgets, total=False):
    """Each is the command's flag of that name; `bins` is --bin."""

    kmax: int | str | None
    tau: int
    count_only: bool
    order: str
    skip_after: int | None
    bounds: bool
    columns: Names | None
    exclude: Names | None
    missing: str
    na: Names | None
    header: bool | None
    delimiter: str | None
    encoding: str | None
    skip_rows: int | None
    sheet: str | None
    input_format: str | None
    bins: Names | None


class Request(NamedTuple):
    options: ReadOptions
    settings: Settings
    resources: Resources


def resolve_request(source: Any, flags: Flags, observer: Observer) -> Request:
    refuse_unknown(flags, Flags)
    given: dict[str, Any] = dict(flags)
    if isinstance(kmax := given.get("kmax"), str):
        whole = kmax.isascii() and kmax.isdigit() and len(kmax) < 19
        given["kmax"] = None if kmax.lower() == "all" else int(kmax) if whole else kmax
    options, settings = (
        {field.name: given[field.name] for field in dataclasses.fields(kind) if field.name in given}
        for kind in (ReadOptions, Settings)
    )
    checked = ReadOptions(**options), Settings(**settings)
    _check_source(source)
    return Request(*checked, resolve_budgets(flags, observer))


def resolve_budgets(flags: Budgets, observer: Observer) -> Resources:
    return resolve_resources(
        flags.get("mem_budget"), flags.get("disk_budget"), flags.get("threads"), observer
    )


def refuse_unknown(flags: Iterable[str], known: type) -> None:
    """A misspelt keyword must not leave a privacy check running on its default."""
    for name in flags:
        if name not in known.__annotations__:
            nearest = difflib.get_close_matches(name, known.__annotations__, 1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"unexpected keyword argument {name!r}{hint}")


def default_run_dir(source: PathLike) -> Path:
    """`./<input stem>.kyiv`, so adult.data.xz gives adult.kyiv."""
    if os.fspath(source) == "-":
        return Path("stdin.kyiv")
    name = Path(os.path.abspath(source))
    if name.suffix.lower() in COMPRESSION_SUFFIXES:
        name = name.with_suffix("")
    return Path(f"{name.stem or 'table'}.kyiv")


def _check_source(source: Any) -> None:
    if not is_path(source):
        return
    path = os.fspath(source)
    if path == "-":
        if os.isatty(0):
            raise InputError("INPUT is `-`, but nothing is piped in. Pipe a table, or name a file.")
        return
    try:
        os.stat(path)
    except FileNotFoundError:
        raise InputError(
            f"There is no file {path}. Check the path, or give `-` to read standard input."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def check_output(output: PathLike, source: Any, run_dir: Path | None) -> None:
    """Refuse now an output that would fail, or do harm, after hours of search."""
    from kyiv_ooc.results.destination import check_destination

    check_destination(os.fspath(output), run_dir)
    if not is_path(source) or os.fspath(output) == "-" or not os.path.isfile(output):
        return
    if os.path.samestat(os.stat(output), os.stat(0 if os.fspath(source) == "-" else source)):
        raise InputError(f"{output} is the input, which is never overwritten. Change -o.")
