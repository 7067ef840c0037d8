"""Failing writes and damaged files never become a wrong answer."""

import errno
import itertools
import json
import os
import shutil

import pytest

import kyiv_ooc
from kyiv_ooc.errors import KyivError, ResourceError, RunError
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.store import manifest
from kyiv_ooc.system import files as durable
from kyiv_ooc.tuning import Tuning
from tests.search.cases import check, mine, random_table, save

RECORDS = random_table(77, rows=65, columns=5)
SETTINGS = {"tuning": Tuning(task_leaves=40, ledger_tasks=2), "kmax": 4, "skip_after": 2}


class TornFile:
    """Writes half of what it is given, then finds the disk full."""

    def __init__(self, file, failing):
        self.file, self.failing = file, failing

    def __getattr__(self, name):
        return getattr(self.file, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()

    def write(self, content):
        self.file.write(content[: len(content) // 2])
        self.failing()
        self.file.write(content[len(content) // 2 :])


def fail_nth(patch, operation, number):
    """Returns a list that gains an element when the fault fires."""
    calls, fired = itertools.count(1), []

    def failing():
        if next(calls) == number:
            fired.append(number)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if operation == "write":

        def torn(*arguments, **options):
            return TornFile(open(*arguments, **options), failing)

        patch.setattr(durable, "open", torn, raising=False)
    else:
        real = getattr(os, operation)
        patch.setattr(os, operation, lambda *arguments: failing() or real(*arguments))
    return fired


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("operation", ["write", "fsync", "replace"])
def test_every_operation_can_fail(tmp_path, monkeypatch, operation):
    path = save(tmp_path, RECORDS)
    expected = check(mine(path, tmp_path / "calm", **SETTINGS), RECORDS)
    for number in itertools.count(1, 3 if operation == "fsync" else 1):  # a file is synced twice
        run_dir = tmp_path / str(number)
        with monkeypatch.context() as patch:
            fired = fail_nth(patch, operation, number)
            try:
                mine(path, run_dir, **SETTINGS)
            except ResourceError as error:
                assert "Free some disk space" in str(error)
            else:
                assert not fired
                break
        assert check(mine(path, run_dir, **SETTINGS), RECORDS) == expected
        named = {file.name for file in manifest.read_manifest(run_dir).files()}
        files = [file for file in run_dir.rglob("*") if file.is_file()]
        present = {file.relative_to(run_dir).as_posix() for file in files}
        assert present == named | {manifest.MANIFEST, manifest.LOCK}
    assert number > 10


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) * 2 // 3] ^= 4
    path.write_bytes(content)


def truncate(path):
    os.truncate(path, path.stat().st_size - 1)


def test_damage_to_any_file_is_repaired_or_named(tmp_path):
    path, whole = save(tmp_path, RECORDS), tmp_path / "whole"
    expected = check(mine(path, tmp_path / "calm", kmax=5), RECORDS)
    mine(path, whole, **SETTINGS)
    names = [file.name for file in manifest.read_manifest(whole).files()]
    assert any("ledger" in name for name in names)
    for at, name in enumerate([manifest.MANIFEST] * 3 + names):
        damage = (flip, truncate, os.unlink)[at % 3]
        run_dir = shutil.copytree(whole, tmp_path / str(at))
        damage(run_dir / name)
        with pytest.raises(RunError, match=os.path.basename(name)):
            Findings.open(run_dir).verify()
        if name.startswith("shards/"):  # the input is not needed for these
            kyiv_ooc.resume(run_dir, threads=1)
            check(Findings.open(run_dir), RECORDS)
        restart = name == manifest.MANIFEST and damage is not os.unlink
        assert check(mine(path, run_dir, kmax=5, restart=restart), RECORDS) == expected
        Findings.open(run_dir).verify()


def test_reading_a_damaged_shard_stops_with_its_name(tmp_path):
    findings = mine(save(tmp_path, RECORDS), tmp_path / "run", **SETTINGS)
    shard = max((tmp_path / "run").glob("shards/found-*"), key=os.path.getsize)
    flip(shard)
    with pytest.raises(RunError, match=shard.name):
        list(findings.itemsets())


def test_a_flipped_bit_of_the_manifest_is_noticed(tmp_path):
    mine(save(tmp_path, RECORDS), tmp_path / "run", kmax=2)
    path = tmp_path / "run" / manifest.MANIFEST
    content = path.read_bytes()
    for at in range(0, len(content), 3):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1 << at % 8]) + content[at + 1 :])
        with pytest.raises(KyivError):
            manifest.read_manifest(tmp_path / "run")


def test_a_newer_format_is_refused_even_with_restart(tmp_path):
    table, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    mine(table, run_dir)
    path = run_dir / manifest.MANIFEST
    path.write_text(json.dumps({**json.loads(path.read_text()), "version": 99}))
    with pytest.raises(RunError, match="format version 99"):
        mine(table, run_dir, restart=True)
