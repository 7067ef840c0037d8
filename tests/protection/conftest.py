import pytest

from kyiv_ooc.protection.methods import local_search, peeling


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(params=["local search", "peeling", "greedy"])
def method(request, monkeypatch):
    """The method that is tried first. Every table is too large for those before it."""
    if request.param != "local search":
        monkeypatch.setattr(local_search, "MOST_CELLS", 0)
    if request.param == "greedy":
        monkeypatch.setattr(peeling, "MOST_SUBSETS_IN_A_ROW", 0)
    return request.param
