"""Change cells of the working copy and search it, until a search finds nothing.

Every round moves at least one cell up its tree, so the rounds end. A round depends only on the
working copy and on its own number, never on the budget or the clock.
"""

from pathlib import Path

from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.mining import Job, open_encoded
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.protection.checkpoint import Checkpoint
from kyiv_ooc.protection.methods import greedy, grouping, local_search, peeling
from kyiv_ooc.protection.methods.goal import Goal
from kyiv_ooc.protection.risk import assess, is_k_anonymity
from kyiv_ooc.protection.ties import Ties
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.system.budget import make_room, protection_memory
from kyiv_ooc.wording import counted


class Rounds:
    def __init__(
        self,
        copy: WorkingCopy,
        goal: Goal,
        ties: Ties,
        request: Request,
        scratch: Path,
        observer: Observer,
    ) -> None:
        self._copy, self._goal, self._ties = copy, goal, ties
        self._request, self._scratch, self._observer = request, scratch, observer

    def run(self, input_job: Job, is_clean: bool, checkpoint: Checkpoint) -> int:
        """Fill the working copy and make it clean. Returns how many rounds that took."""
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
            with open_encoded(self._copy.encode, self._request, folder, aside) as job:
                if not assess(job, aside).rows:
                    return done
                done = self._round(done + 1, job)
            checkpoint.save(done, self._copy.file)

    def _round(self, number: int, job: Job) -> int:
        """`job` has found the working copy at risk."""
        aside = Aside(self._observer, f"round {number}")
        aside.stage("choosing changes")
        if not self._change_without_itemsets(number, job):
            job.run()
            aside.stage("choosing changes")
            memory = self._memory(greedy.memory_needed(self._copy))
            greedy.Greedy(self._copy, self._goal, job.findings(), aside).change(memory)
        self._ties.enforce(self._copy)
        return number

    def _change_without_itemsets(self, number: int, job: Job) -> int:
        """The methods that look at the rows alone. Returns how many changes they made."""
        copy, goal, observer = self._copy, self._goal, self._observer
        if is_k_anonymity(job):
            self._memory(grouping.memory_needed(copy, goal))
            return grouping.group_rows(copy, goal, self._ties, self._scratch, observer)
        changes = 0
        if number == 1 and local_search.suits(copy, goal):
            self._memory(local_search.memory_needed(copy, goal))
            cells = local_search.choose_cells(copy, goal, observer)
            copy.coarsen(cells)
            changes = len(cells)
        if not changes and peeling.suits(copy, goal):
            self._memory(peeling.memory_needed(copy, goal))
            changes = peeling.peel(copy, goal, copy.values.blanks_count, observer)
        return changes

    def _memory(self, least: int) -> int:
        return protection_memory(self._request.resources.mem_budget, least, "choosing the changes")
