"""Fixtures for the whole suite."""

from pathlib import Path

import pytest

from tests.command import Command

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and expected counts, which is not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("needs the public data in ../shared")
    return SHARED


@pytest.fixture
def kyiv(tmp_path):
    """The real command, run in the test's own folder: `kyiv("mine", "t.csv").stdout`."""
    return Command(tmp_path)


@pytest.fixture
def read(tmp_path):
    from tests.formats.reading import Reader

    return Reader(tmp_path)


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Windows, blocks, shards and dictionaries so small that every boundary is crossed."""
    for name, size in {
        "formats.text.records.WINDOW_BYTES": 64,
        "formats.text.decoding._PIECE": 48,
        "table.encoded.ROW_BLOCK_CELLS": 50,
        "table.encoding.shards._SHARD_LENGTH": 100,
        "table.encoding.dictionary.PIECE_BYTES": 256,
        "formats.typed.BLOCK_BYTES": 300,
    }.items():
        monkeypatch.setattr(f"kyiv_ooc.{name}", size)
    monkeypatch.setattr("kyiv_ooc.system.budget.MOST_DICTIONARY", 8000)
