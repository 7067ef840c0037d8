import pytest

from tests.table.reading import Reader


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Windows, blocks, shards and dictionaries so small that every boundary is crossed."""
    for name, size in {
        "records.WINDOW_BYTES": 64,
        "text._PIECE": 48,
        "encoded.ROW_BLOCK_CELLS": 50,
        "writer._SHARD_LENGTH": 100,
        "dictionary.PIECE_BYTES": 256,
        "arrow.BLOCK_BYTES": 300,
        "encode._MAX_DICTIONARY_BYTES": 8000,
    }.items():
        monkeypatch.setattr(f"kyiv_ooc.table.{name}", size)
