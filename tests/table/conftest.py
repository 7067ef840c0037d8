import pytest

from tests.table.reading import Reader


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Windows, blocks, shards and dictionaries so small that every boundary is crossed."""
    for name, size in {
        "read.text.records.WINDOW_BYTES": 64,
        "read.text.decoding._PIECE": 48,
        "encoded.ROW_BLOCK_CELLS": 50,
        "encoding.shards._SHARD_LENGTH": 100,
        "encoding.dictionary.PIECE_BYTES": 256,
        "read.arrow.BLOCK_BYTES": 300,
    }.items():
        monkeypatch.setattr(f"kyiv_ooc.table.{name}", size)
    monkeypatch.setattr("kyiv_ooc.system.budget.MOST_DICTIONARY", 8000)
