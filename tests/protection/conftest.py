import pytest

from kyiv_ooc.protection.methods import local_search, peeling


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(params=["local search", "peeling", "greedy"])
def method(request, monkeypatch):
    """The method that is tried first. Those before it are made unsuitable."""
    if request.param != "local search":
        monkeypatch.setattr(local_search, "suits", lambda *_: False)
    if request.param == "greedy":
        monkeypatch.setattr(peeling, "suits", lambda *_: False)
    return request.param
