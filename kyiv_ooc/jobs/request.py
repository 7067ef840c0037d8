"""The request that `mine`, `plan`, `protect` and `compare` share, checked before any work."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Final, Literal, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.declaration import Options, PathLike, refuse_unknown
from kyiv_ooc.options.jobs import Anonymity, Budgets, Formatting, Settings
from kyiv_ooc.options.reading import COMPRESSION_SUFFIXES, ReadOptions, is_path
from kyiv_ooc.options.recoding import with_tau
from kyiv_ooc.results.destination import ITEMSET_FORMATS, OffLimits, ResultFile, result_file
from kyiv_ooc.system.resources import Resources, resolve_resources

REQUEST_OPTIONS: tuple[type[Options], ...] = (Anonymity, ReadOptions, Settings, Budgets)

Restart = bool | Literal["if cheap"]
"""Whether to discard the run that the run directory holds."""
IF_CHEAP: Final = "if cheap"
"""Only if it has other flags, and would take under a minute to make again from the same input."""


class Request(NamedTuple):
    options: ReadOptions
    settings: Settings
    resources: Resources


def resolve_request(source: Any, flags: dict[str, Any], observer: Observer) -> Request:
    refuse_unknown(flags, (name for group in REQUEST_OPTIONS for name in group.keywords()))
    flags = dict(flags)
    anonymity = Anonymity.take(flags)
    flags = anonymity.spelled_out(flags)
    options, settings = ReadOptions.take(flags), Settings.take(flags)
    if settings.l is not None and not options.sensitive:
        raise InputError("--l counts the values of a sensitive column. Add --sensitive COLUMN.")
    if anonymity.k and options.sensitive and settings.l is None:
        observer.notice(
            f"With --sensitive, --k {anonymity.k} also asks for {anonymity.k} different values of "
            f"each sensitive column in every group. For {anonymity.k} alike with 2 different "
            "values among them, add --l 2."
        )
    if settings.l == settings.tau + 1:  # the default, which must find the same run
        settings = replace(settings, l=None)
    options = replace(
        options, recode=tuple(with_tau(rule, settings.tau) for rule in options.recode)
    )
    budgets = Budgets.take(flags)
    check_source(source)
    return Request(options, settings, resolve_resources(**budgets.saved(), observer=observer))


def default_run_dir(source: PathLike) -> Path:
    """`./<input stem>.kyiv`, so adult.data.xz gives adult.kyiv."""
    if os.fspath(source) == "-":
        return Path("stdin.kyiv")
    name = Path(os.path.abspath(source))
    if name.suffix.lower() in COMPRESSION_SUFFIXES:
        name = name.with_suffix("")
    return Path(f"{name.stem or 'table'}.kyiv")


def check_source(source: Any) -> None:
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


class Delivery(NamedTuple):
    """Where the itemsets go besides the run directory."""

    file: ResultFile
    raw: bool


def checked_delivery(
    output: PathLike | None, formatting: Formatting, off_limits: OffLimits, settings: Settings
) -> Delivery | None:
    if output is None:
        if formatting.format is not None:
            raise InputError("--format says how to write -o. Add -o FILE, or -o - for stdout.")
        return None
    if settings.count_only:
        raise InputError("--count-only keeps no itemsets for -o to write. Leave one of them out.")
    file = result_file(output, off_limits, ITEMSET_FORMATS, formatting.format)
    return Delivery(file, formatting.raw)
