"""Make each break in mutations.toml on purpose, in a copy of the code, and see its test fail."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

REPOSITORY = Path(__file__).resolve().parents[1]
_PATIENCE_SECONDS = 600
_TESTS_FAILED = 1


class Mutation(NamedTuple):
    file: str
    right: str
    wrong: str
    test: str


def mutations() -> dict[str, Mutation]:
    listed = tomllib.loads(Path(__file__).with_name("mutations.toml").read_text("utf-8"))
    return {name: Mutation(**fields) for name, fields in listed.items()}


def main(names: Annotated[list[str] | None, typer.Argument(help="Default: all.")] = None) -> None:
    """Exits 1 if some break passes its test."""
    known, survivors = mutations(), 0
    for name in names or known:
        failure = _failure(known[name])
        print(f"{name}: {failure or 'NO TEST FAILS'}", flush=True)
        survivors += not failure
    sys.exit(bool(survivors))


def _failure(mutation: Mutation) -> str | None:
    with tempfile.TemporaryDirectory() as copy:
        for part in ("kyiv_ooc", "tests", "tools", "examples"):
            shutil.copytree(REPOSITORY / part, Path(copy, part))
        shutil.copy(REPOSITORY / "pyproject.toml", copy)
        source = Path(copy, "kyiv_ooc", mutation.file)
        text = source.read_text(encoding="utf-8")
        if text.count(mutation.right) != 1:
            sys.exit(f"{mutation.file} must hold {mutation.right!r} exactly once.")
        source.write_text(text.replace(mutation.right, mutation.wrong), encoding="utf-8")
        try:
            done = subprocess.run(
                [sys.executable, "-m", "pytest", "-qx", mutation.test],
                cwd=copy,
                env=os.environ | {"PYTHONPATH": copy},
                capture_output=True,
                text=True,
                timeout=_PATIENCE_SECONDS,
            )
        except subprocess.TimeoutExpired:
            return "the test does not end"
    if done.returncode > _TESTS_FAILED:
        sys.exit(f"pytest could not run {mutation.test}:\n{done.stdout}{done.stderr}")
    failures = (line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED"))
    return next(failures, "the test crashed" if done.returncode else None)


if __name__ == "__main__":
    typer.run(main)
