"""Break each fast path and checksum on purpose, in a copy of the code, and see a test fail."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

REPOSITORY = Path(__file__).resolve().parents[1]
_SEARCH = "tests/search/test_paper.py tests/search/test_exact.py tests/search/test_persons.py"
_PATIENCE_SECONDS = 600
_SLOW = "other_forms or many_values or more_twins or million"


class Mutation(NamedTuple):
    file: str
    right: str
    wrong: str
    tests: str = _SEARCH


def _kernel(file: str, right: str, wrong: str) -> Mutation:
    return Mutation(f"search/kernels/{file}.py", right, wrong)


MUTATIONS = {
    "counting by row": _kernel("counting", "lanes.either(seen, merged)", "seen"),
    "counting by column": _kernel("counting", "lanes.either(once, merged)", "once"),
    "early end of a count": _kernel("counting", "watched & ~repeated)", "repeated == 0)"),
    "weights by row": _kernel("counting", "cells[row + word], weight)", "cells[row + word], 1)"),
    "weights by column": _kernel("counting", "word], -cells[row])", "word], 1)"),
    "rows that are not listed": _kernel("row_sets", "rows.by_row, -1)", "rows.by_row >> 1, -1)"),
    "frames within frames": _kernel("frames", "kept += held >= least", "kept += held > least"),
    "merging equal rows": _kernel("frames", "run_weight > tau", "run_weight >= tau"),
    "merging persons": _kernel("frames", "and _all_differ(search, row, entries + 1)", "and True"),
    "saved second roots": _kernel("frames", "root, 0, entries, 1)", "root, 0, entries, 3)"),
    "rows known as exposed": _kernel("output", " and depth == search.task.stored:", ":"),
    "siblings in two units": _kernel("walk", "most = 1  # the unit", "most = LANES  # the unit"),
    "support test": _kernel("pruning", "so_far & entry & MASK if", "so_far & MASK if"),
    "support test, first block": _kernel("pruning", "start) & start - stop", "start)"),
    "lemma": _kernel("pruning", "+ search.task.tau - stack", "+ search.task.tau - 1 - stack"),
    "corollary": _kernel("pruning", "gamma0 <= min(", "gamma0 < min("),
    "redundant children": _kernel("pruning", "int(support == ", "int(support - 1 <= "),
    "same rows as a parent": _kernel("classifying", "counts, own - 1", "counts, own - 2"),
    "evicted entries": _kernel("trie", "[at]\n    entry = fetch(", "[at]\n    entry = read("),
    "hopeless children": _kernel("skipping", "> search.task.tau and", ">= search.task.tau and"),
    "proofs": _kernel("skipping", "dropped >= search.task.draft", "dropped > search.task.draft"),
    "failures of a draft": _kernel("settling", "failures.shared = shared", "failures.shared = 99"),
    "twins": _kernel("scans", "twin_of[item] = item", "pass"),
    "text with nothing to trim": Mutation(
        "table/read/text/kernels.py",
        "TAB, QUOTE, _NO_BREAK_TRAIL)",
        "TAB, QUOTE)",
        "tests/table/read",
    ),
    "checksum of a file": Mutation("system/durable.py", "!= record.crc32", "< 0", "tests/store"),
    "checksum of the manifest": Mutation(
        "store/manifest.py",
        'and content == _serialised(whole["run"], whole["version"])',
        "",
        "tests/store",
    ),
    "checksum of reading": Mutation(
        "table/encoding/encode.py",
        'saved["crc32"] != _checksum(body) or',
        "",
        "tests/table/test_checkpoint.py",
    ),
    "checksum of a round": Mutation(
        "protection/checkpoint.py",
        "checksum == self._checksum(number, cells)",
        "True",
        "tests/protection/test_rounds.py -k carries_on",
    ),
}


def main(names: Annotated[list[str] | None, typer.Argument(help="Default: all.")] = None) -> None:
    """Exits 1 if some mutation passes every test."""
    survivors = []
    for name in names or MUTATIONS:
        failure = _first_failure(MUTATIONS[name])
        print(f"{name}: {failure or 'NO TEST FAILS'}", flush=True)
        survivors += [] if failure else [name]
    sys.exit(bool(survivors))


def _first_failure(mutation: Mutation) -> str | None:
    with tempfile.TemporaryDirectory() as copy:
        for part in ("kyiv_ooc", "tests", "tools"):
            shutil.copytree(REPOSITORY / part, Path(copy, part))
        shutil.copy(REPOSITORY / "pyproject.toml", copy)
        source = Path(copy, "kyiv_ooc", mutation.file)
        text = source.read_text(encoding="utf-8")
        if text.count(mutation.right) != 1:
            sys.exit(f"{mutation.file} must hold {mutation.right!r} exactly once.")
        source.write_text(text.replace(mutation.right, mutation.wrong), encoding="utf-8")
        pytest = [sys.executable, "-m", "pytest", "-qx", "-k", f"not ({_SLOW})"]
        try:
            done = subprocess.run(
                [*pytest, *mutation.tests.split()],
                cwd=copy,
                env=os.environ | {"PYTHONPATH": copy},
                capture_output=True,
                text=True,
                timeout=_PATIENCE_SECONDS,
            )
        except subprocess.TimeoutExpired:
            return "the tests do not end"
    failures = (line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED"))
    return next(failures, "the tests crashed" if done.returncode else None)


if __name__ == "__main__":
    typer.run(main)
