"""Change cells of the working copy and search it, until a search finds nothing.

Every round moves at least one cell up its tree, so the rounds end. A round depends only on the
working copy and on its own number, never on the budget or the clock. docs/methods.md says which
method takes which table.
"""

from pathlib import Path

from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.protection.checkpoint import Checkpoint
from kyiv_ooc.protection.methods import greedy, grouping, local_search, peeling
from kyiv_ooc.protection.methods.goal import Goal
from kyiv_ooc.protection.methods.prices import ITEM_BYTES, Prices
from kyiv_ooc.protection.risk import assess, is_k_anonymity
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.system.budget import make_room, protection_memory
from kyiv_ooc.wording import counted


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
        done = checkpoint.restore(self._copy.file)
        if done:
            self._observer.notice(f"Carrying on after {counted(done, 'finished round')}.")
        else:
            self._copy.fill_from_input()
            if is_clean:
                return 1
            done = self._round(1, input_job)
            checkpoint.save(done, self._copy.file)
        while True:
            make_room(self._request.resources.mem_budget)
            aside, folder = Aside(self._observer, f"round {done}"), checkpoint.search_folder(done)
            with open_job(self._copy.encode, self._request, folder, aside) as job:
                if not assess(job, aside).rows:
                    return done
                done = self._round(done + 1, job)
            checkpoint.save(done, self._copy.file)

    def _round(self, number: int, job: Job) -> int:
        """`job` has found the working copy at risk.

        To spread the changes, a round must know where they tend to fall. Later rounds see that in
        the working copy. The first makes a quick trial that spreads nothing, and takes it back.
        """
        copy, goal, aside = self._copy, self._goal, Aside(self._observer, f"round {number}")
        self._memory(ITEM_BYTES * copy.values.count)
        prices = Prices(copy, goal)
        if not goal.fewest_blanks:
            if number == 1:
                aside.stage("choosing changes on trial")
                self._change(job, Prices(copy, goal), aside, may_search_locally=False)
            method = local_search if number == 1 and local_search.suits(copy, goal) else peeling
            prices.spread((grouping if is_k_anonymity(job) else method).MOVED_PERCENT)
            if number == 1:
                copy.fill_from_input()
        aside.stage("choosing changes")
        self._change(job, prices, aside, may_search_locally=number == 1)
        return number

    def _change(self, job: Job, prices: Prices, aside: Aside, may_search_locally: bool) -> None:
        """Use the first method that suits the table and finds a cell to change."""
        copy, goal, changes = self._copy, self._goal, 0
        if is_k_anonymity(job):
            self._memory(grouping.memory_needed(copy, goal))
            changes = grouping.change(copy, goal, prices, self._scratch, aside)
        else:
            for method in (local_search, peeling) if may_search_locally else (peeling,):
                if not changes and method.suits(copy, goal):
                    self._memory(method.memory_needed(copy, goal))
                    changes = method.change(copy, goal, prices, aside)
        if not changes:
            job.run()
            aside.stage("choosing changes")
            spare = self._memory(greedy.memory_needed(copy))
            greedy.Greedy(copy, goal, job.findings(), aside).change(prices, spare)
        goal.ties.enforce(copy)

    def _memory(self, needed: int) -> int:
        """Refuse a budget that lacks so many bytes. Returns how many more it has."""
        budget = self._request.resources.mem_budget
        return protection_memory(budget, needed, "choosing the changes") - needed
