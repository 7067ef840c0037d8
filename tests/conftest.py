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
