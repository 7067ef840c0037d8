"""Copies of a run as a kill would leave it, after each of its commits."""

import contextlib
import shutil
from unittest import mock

from kyiv_ooc.store.journal import Journal


@contextlib.contextmanager
def copies_at_each_commit(folder):
    """Gives a list, which gains a run directory in `folder` with each commit within the block."""
    commit, copies = Journal.commit, []

    def commit_and_copy(journal):
        commit(journal)
        copies.append(copy := folder / f"stop-{len(copies)}")
        (copy / "shards").mkdir(parents=True)
        for name in ["manifest.json", *(file.name for file in journal.manifest.files())]:
            (copy / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(journal.run_dir / name, copy / name)

    with mock.patch.object(Journal, "commit", commit_and_copy):
        yield copies
