"""Recipes: TOML files that hold flags under the names of their Python keywords.

One recipe serves every command that reads a table, and each takes the keys that are its own. So
the recipe that made a copy also checks it.
"""

import json
import os
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, get_args

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import Options, PathLike, by_column, did_you_mean, text, texts
from kyiv_ooc.options.jobs import (
    Anonymity,
    Budgets,
    Cluster,
    CopyOptions,
    Destination,
    Formatting,
    Gate,
    Placement,
    ReleaseReport,
    Settings,
)
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.wording import printable

Recipe = dict[str, Any]

_RELEASE: tuple[type[Options], ...] = (Anonymity, Settings, ReadOptions, CopyOptions)
_RUNNING: tuple[type[Options], ...] = (
    Budgets,
    Cluster,
    Placement,
    Destination,
    Formatting,
    Gate,
    ReleaseReport,
)
_DECLARED = {
    field.name: (field, flag)
    for group in _RELEASE + _RUNNING
    for field, flag in group.declared()
    if not flag.hidden
}
_OF_COMPARE = {"control": str, "fail_on_leak": bool}
_PATHS = ("run_dir", "output", "report", "control")
_NUMBER_OR_TEXT = ("kmax", "mem_budget", "disk_budget", "max_at_risk")
_WITHOUT_EFFECT_ON_COPY = ("count_only", "skip_after", "bounds")
_TYPE_NAMES = {bool: "true or false", int: "a whole number", str: "text in quotes", list: "a list"}


def flags_from(path: PathLike, keywords: Collection[str]) -> Recipe:
    """The flags in the recipe at `path` that are among a command's `keywords`."""
    recipe = _parsed(path)
    for key, value in recipe.items():
        _check(key, value, path)
    folder = Path(path).parent
    for key in recipe.keys() & _PATHS:
        recipe[key] = os.fspath(folder / os.path.expanduser(recipe[key]))
    if "hierarchy" in recipe:
        recipe["hierarchy"] = _hierarchies(recipe["hierarchy"], folder, Path())
    flags = {key: value for key, value in recipe.items() if key in keywords}
    if "drop" not in keywords:  # the table may be the copy that this recipe made
        flags |= {"dropped": recipe.get("drop"), "any_format": True}
        if recipe.get("blank"):
            flags["na"] = list(dict.fromkeys([*texts(recipe.get("na")), recipe["blank"]]))
    return flags


def recipe_of(flags: Mapping[str, Any]) -> Recipe:
    """Those of a job's keywords that decide what its copy holds, as plain values."""
    recipe = {}
    for field, flag in (each for group in _RELEASE for each in group.declared()):
        value = flags.get(field.name, field.default)
        if flag.hidden or field.name in _WITHOUT_EFFECT_ON_COPY or value == field.default:
            continue
        if flag.check and not isinstance(value, Mapping):
            value = flag.check(value, flag.name) if value is not None else None
        if value is not None or field.name == "kmax":
            recipe[field.name] = "all" if value is None else _plain(value)
    return recipe


def recipe_text(
    recipe: Recipe, comments: Mapping[str, str] | None = None, folder: Path = Path()
) -> str:
    """The recipe as a TOML file in `folder`. `comments` stand beside the list entries they name."""
    if "hierarchy" in recipe:
        recipe = recipe | {"hierarchy": _hierarchies(recipe["hierarchy"], Path(), folder)}
    lines = []
    for key, value in recipe.items():
        if comments and isinstance(value, list) and comments.keys() & set(map(str, value)):
            notes = {entry: f"  # {printable(note)}" for entry, note in comments.items()}
            entries = (f"    {_toml(each)},{notes.get(each, '')}" for each in value)
            lines += [f"{key} = [", *entries, "]"]
        else:
            lines.append(f"{key} = {_toml(value)}")
    return "".join(line + "\n" for line in lines)


def _parsed(path: PathLike) -> Recipe:
    try:
        content = Path(path).read_bytes()
        is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the recipe {path}: {error.strerror}. Check the path."
        ) from None
    except UnicodeError:
        raise InputError(f"The recipe {path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The recipe {path} is not valid TOML: {error}. Put text in quotes, and a path with "
            "backslashes in single quotes."
        ) from None


def _check(key: str, value: Any, path: PathLike) -> None:
    """Every key is checked, so that a mistake shows under whichever command comes first."""
    if key not in _DECLARED and key not in _OF_COMPARE:
        spellings = {flag.name.lstrip("-"): name for name, (_, flag) in _DECLARED.items()}
        nearest = did_you_mean(spellings.get(key, key), [*_DECLARED, *_OF_COMPARE])
        advice = f"Did you mean {nearest!r}?" if nearest else "The keys are the Python keywords."
        raise InputError(f"The recipe {path} has the unknown key {key!r}. {advice}")
    allowed = _types_of(key)
    entries = value if isinstance(value, list) else ()
    if type(value) not in allowed or any(type(each) not in (str, int) for each in entries):
        wanted = " or ".join(_TYPE_NAMES[kind] for kind in allowed if kind in _TYPE_NAMES)
        raise InputError(f"In the recipe {path}, {key!r} must be {wanted}, not {value!r}.")
    if key in _DECLARED and (flag := _DECLARED[key][1]).check:
        try:
            flag.check(value, key)
        except InputError as error:
            raise InputError(f"In the recipe {path}: {error}") from None


def _types_of(key: str) -> tuple[type, ...]:
    if key in _OF_COMPARE:
        return (_OF_COMPARE[key],)
    field, flag = _DECLARED[key]
    if field.default == ():
        return (list, str, dict) if set(":=") & set(flag.spelling) else (list, str)
    if key in _NUMBER_OR_TEXT:
        return (int, str)
    declared = (field.type, *get_args(field.type))
    return next(((kind,) for kind in (bool, int) if kind in declared), (str,))


def _hierarchies(given: Any, folder: Path, new_folder: Path) -> list[str]:
    """--hierarchy flags whose paths start from `new_folder` in place of `folder`."""
    moved = []
    for flag in by_column("=")(given, "hierarchy"):
        starts = [0, *(at + 1 for at, letter in enumerate(flag) if letter == "=")]
        found = (at for at in starts if (folder / os.path.expanduser(flag[at:])).exists())
        start = next(found, starts[-1])
        path = folder / os.path.expanduser(flag[start:])
        if not path.is_absolute() and new_folder.absolute().anchor == Path.cwd().anchor:
            path = Path(os.path.relpath(path, new_folder))
        moved.append(flag[:start] + path.as_posix())
    return moved


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {text(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value if isinstance(value, bool | int) else text(value)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    # JSON writes these values as TOML does, except that it leaves some control characters in.
    written = json.dumps(value, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in written)
