import pytest

from kyiv_ooc.system.memory import Reservation


@pytest.fixture(autouse=True)
def evicted_pages_lose_their_content(monkeypatch):
    """The tests' pages are smaller than the system's, which would leave them as they were."""

    def release(self, start, size):
        self.bytes[start : start + size] = 0

    monkeypatch.setattr(Reservation, "release", release)
