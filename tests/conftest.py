"""Fixtures for the whole suite."""

import contextlib
from pathlib import Path

import pytest

from kyiv_ooc.tuning import tuned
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
def tune():
    """Changes thresholds until the test ends: `tune(row_block_cells=16)`."""
    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(tuned(**changes))


@pytest.fixture
def tiny_blocks(tune):
    """Windows, blocks, shards and dictionaries so small that every boundary is crossed."""
    tune(text_block_bytes=64, row_block_cells=50, shard_length=100, value_piece_bytes=256)
    tune(dictionary_bytes=8000, typed_block_bytes=300, first_slots=16, cached_slots=64)
