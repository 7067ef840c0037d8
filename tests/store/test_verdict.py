"""A run that says it is complete has every figure of its verdict."""

import random

import pytest

import kyiv_ooc
from tests.search.stopping import copies_at_each_commit

FIGURES = ("rows_at_risk", "persons_at_risk", "smallest_group", "expected_reidentifications")


@pytest.mark.parametrize("flags", [{"person": "who", "exclude": ["w"]}, {"weight": "w"}])
def test_a_run_stopped_at_any_commit_is_whole_or_not_complete(tmp_path, flags):
    chance, path, run_dir = random.Random(2), tmp_path / "t.csv", tmp_path / "run"
    lines = [",".join(str(1 + chance.randrange(n)) for n in (3, 4, 5, 30, 9)) for _ in range(80)]
    path.write_text("\n".join(["a,b,c,who,w", *lines]))

    def figures(run):
        return [run.summary.get(name) for name in FIGURES]

    for kmax, output in ((2, None), (3, "-")):  # the second search extends the first
        with copies_at_each_commit(tmp_path / str(kmax)) as stops:
            whole = figures(kyiv_ooc.mine(path, run_dir=run_dir, kmax=kmax, output=output, **flags))
        assert sum(figure is not None for figure in whole) == 3
        assert kyiv_ooc.open_run(stops[-1]).summary["complete"]
        while stops:
            stopped = kyiv_ooc.open_run(stop := stops.pop())
            assert (
                figures(stopped if stopped.summary["complete"] else kyiv_ooc.resume(stop)) == whole
            )
