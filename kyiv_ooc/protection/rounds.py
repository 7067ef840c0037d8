"""Change cells of the working copy and search it, until a search finds nothing.

Every round moves at least one cell up its tree, so the rounds end. A round depends only on the
working copy and on its own number, never on the budget or the clock, so a job that is resumed from
its last finished round makes the same copy. docs/methods.md says which method takes which table.
"""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.protection.methods import greedy, grouping, local_search, peeling
from kyiv_ooc.protection.methods.goal import (
    ITEM_BYTES,
    Goal,
    Prices,
    Work,
    require_memory,
)
from kyiv_ooc.protection.risk import assess, is_k_anonymity
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.system.budget import make_room
from kyiv_ooc.system.files import private_folder, replacing, write_file, writing_to
from kyiv_ooc.wording import counted


class Checkpoint:
    """The last finished round, kept in the folder `rounds` of the input's run directory.

    The file `job` has the job's identity, and a folder has the search of the working copy. The file
    `cells` has the round's number, the working copy's items, and a checksum.
    """

    def __init__(self, run_dir: Path, identity: object) -> None:
        """`identity` is all that decides the changes, besides the table."""
        self._folder = run_dir / "rounds"
        self._identity = hashlib.sha256(ascii(identity).encode()).hexdigest().encode()
        self._table_digest = b""

    @property
    def is_of_this_job(self) -> bool:
        with contextlib.suppress(OSError):
            return (self._folder / "job").read_bytes() == self._identity
        return False

    @contextlib.contextmanager
    def in_use(self, table_digest: str, restart: bool) -> Iterator[None]:
        """The caller holds the run directory's lock. The folder goes if the block ends well."""
        self._table_digest = table_digest.encode()
        if restart or not self.is_of_this_job:
            shutil.rmtree(self._folder, ignore_errors=True)
            with writing_to(self._folder):
                private_folder(self._folder)
            write_file(self._folder, "job", self._identity)
        yield
        shutil.rmtree(self._folder, ignore_errors=True)

    def save(self, rounds: int, copy: WorkingCopy) -> None:
        digest = hashlib.sha256(self._table_digest + rounds.to_bytes(8))
        with replacing(self._folder / "cells") as out:
            out.write(rounds.to_bytes(8))
            for block in copy.blocks():
                out.write(block.items.data)
                digest.update(block.items.data)
            out.write(digest.digest())
        self._remove_searches(but=self.search_folder(rounds))

    def restore(self, copy: WorkingCopy) -> int:
        """Fill the working copy, and return how many rounds are done: 0 if none is saved whole."""
        copy.fill_from_input()
        with contextlib.suppress(FileNotFoundError), open(self._folder / "cells", "rb") as saved:
            number = saved.read(8)
            digest = hashlib.sha256(self._table_digest + number)
            for block in copy.blocks():
                saved.readinto(block.items.data)
                digest.update(block.items.data)
                copy.save(block)
            if saved.read() == digest.digest():
                return int.from_bytes(number)
            copy.fill_from_input()
        self._remove_searches()
        return 0

    def search_folder(self, rounds: int) -> Path:
        return self._folder / f"search-{rounds}"

    def _remove_searches(self, but: Path | None = None) -> None:
        for folder in set(self._folder.glob("search-*")) - {but}:
            shutil.rmtree(folder)


class Rounds:
    def __init__(
        self, copy: WorkingCopy, goal: Goal, request: Request, scratch: Path, observer: Observer
    ) -> None:
        self._copy, self._goal = copy, goal
        self._request, self._scratch, self._observer = request, scratch, observer

    def run(self, input_job: Job, is_clean: bool, checkpoint: Checkpoint) -> int:
        """Fill the working copy and make it clean. Returns how many rounds that took."""
        for notice in self._goal.ties.notices():
            self._observer.notice(notice)
        done = checkpoint.restore(self._copy)
        if done:
            self._observer.notice(f"Carrying on after {counted(done, 'finished round')}.")
        elif is_clean:
            return 1
        else:
            done = self._round(1, input_job)
            checkpoint.save(done, self._copy)
        while True:
            make_room(self._request.resources.mem_budget)
            aside, folder = Aside(self._observer, f"round {done}"), checkpoint.search_folder(done)
            with open_job(self._copy.encode, self._request, folder, aside) as job:
                if not assess(job, aside).rows:
                    return done
                done = self._round(done + 1, job)
            checkpoint.save(done, self._copy)

    def _round(self, number: int, job: Job) -> int:
        """`job` has found the working copy at risk.

        To spread the changes, a round must know where they tend to fall. Later rounds see that in
        the working copy. The first makes a quick trial that spreads nothing, and takes it back.
        """
        copy, goal, aside = self._copy, self._goal, Aside(self._observer, f"round {number}")
        budget = self._request.resources.mem_budget
        require_memory(budget, ITEM_BYTES * copy.values.count)
        work = Work(copy, goal, Prices(copy), aside, budget)
        if not goal.fewest_blanks:
            if number == 1:
                aside.stage("choosing changes on trial")
                self._change(job, work._replace(prices=Prices(copy)), may_search_locally=False)
            method = local_search if number == 1 and local_search.suits(copy, goal) else peeling
            work.prices.spread((grouping if is_k_anonymity(job) else method).MOVED_PERCENT)
            if number == 1:
                copy.fill_from_input()
        aside.stage("choosing changes")
        self._change(job, work, may_search_locally=number == 1)
        return number

    def _change(self, job: Job, work: Work, may_search_locally: bool) -> None:
        """Use the first method that suits the table and finds a cell to change."""
        if is_k_anonymity(job):
            changes = grouping.change(work, self._scratch)
        else:
            changes = (may_search_locally and local_search.change(work)) or peeling.change(work)
        if not changes:
            job.run()
            work.observer.stage("choosing changes")
            greedy.Greedy(work, job.findings()).change()
        work.goal.ties.enforce(work.copy)
