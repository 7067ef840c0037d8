"""A run that says it is complete has every figure of its verdict."""

import random
import shutil

import pytest

import kyiv_ooc
from kyiv_ooc.store.journal import Journal

FIGURES = ("rows_at_risk", "persons_at_risk", "smallest_group", "expected_reidentifications")


@pytest.mark.parametrize("flags", [{"person": "who", "exclude": ["w"]}, {"weight": "w"}])
def test_a_run_stopped_at_any_commit_is_whole_or_not_complete(tmp_path, monkeypatch, flags):
    chance, path, run_dir = random.Random(2), tmp_path / "t.csv", tmp_path / "run"
    lines = [",".join(str(1 + chance.randrange(n)) for n in (3, 4, 5, 30, 9)) for _ in range(80)]
    path.write_text("\n".join(["a,b,c,who,w", *lines]))
    commit, stops = Journal.commit, []

    def commit_and_copy(journal):
        commit(journal)
        copy = tmp_path / f"stop-{len(list(tmp_path.iterdir()))}"
        stops.append(shutil.copytree(run_dir, copy, ignore=shutil.ignore_patterns("*.lock", ".*")))

    def figures(run):
        return [run.summary.get(name) for name in FIGURES]

    for kmax, output in ((2, None), (3, "-")):  # the second search extends the first
        with monkeypatch.context() as patch:
            patch.setattr(Journal, "commit", commit_and_copy)
            whole = figures(kyiv_ooc.mine(path, run_dir=run_dir, kmax=kmax, output=output, **flags))
        assert sum(figure is not None for figure in whole) == 3
        assert kyiv_ooc.open_run(stops[-1]).summary["complete"]
        while stops:
            stopped = kyiv_ooc.open_run(stop := stops.pop())
            assert (
                figures(stopped if stopped.summary["complete"] else kyiv_ooc.resume(stop)) == whole
            )
