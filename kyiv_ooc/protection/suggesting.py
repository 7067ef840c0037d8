"""`suggest`: finding the recoding under which `protect` loses the least.

Coarser values lose detail in every row, but spare blanks. What a recoding loses is counted exactly
from the columns' values. The blanks are estimated by a quick, rough protection of a sample, which
is cheap enough to try hundreds of recodings. The real protection then runs on the most promising
few, and each run corrects the estimate's scale. The recipe is the best of those real runs.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations, islice
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Aside, Observer, Relay
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.recipe import Recipe, recipe_text
from kyiv_ooc.options.recoding import checked_rules, meaning, parse_rule
from kyiv_ooc.protection import job
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.source import read_again, rereadable
from kyiv_ooc.results.destination import open_output, write_all
from kyiv_ooc.system.budget import protection_memory, reading_shares, rereading_memory
from kyiv_ooc.system.files import private_folder
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.columns import find_columns
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.recoding.suggestion import BYTES_PER_VALUE, MOST_VALUES, Choice, ColumnRules

Recoding = tuple[Choice, ...]
"""A choice for each key column."""

_TRIALS = 4
"""The most recodings that are protected for real, besides the table as it is."""
_SAMPLE_CELLS, _SAMPLE_WORK, _FEWEST_ROWS = 1 << 21, 1 << 23, 1 << 11
"""A sample has at most so many cells, and so many rows times sets of columns to count."""
_SETS_FOR_A_COLUMN = 48
_LEAST_GAIN = 0.003
"""A rule must save this share of the loss to be worth a line in the recipe."""
_BLANK = 1 << 40
_CELL_BYTES, _ROW_BYTES, _KEPT_BYTES_PER_VALUE = 20, 128, 24


def suggest(
    source: Any,
    request: Request,
    copying: CopyOptions,
    recipe: Recipe,
    output: PathLike | None,
    observer: Observer,
) -> dict[str, Any]:
    """Add the best recoding to `recipe`, which holds the user's flags, and write it to `output`."""
    relay, budget = Relay(observer), request.resources.mem_budget
    with scratch_folder() as scratch:
        shares = reading_shares(rereading_memory(budget))
        workspace = Workspace(scratch, shares.buffers, relay.check, shares.largest_piece)
        with rereadable(source, request.options, workspace) as source:
            with open_source(source, request.options, workspace) as reader:
                columns = Columns(reader.schema, request.options, copying)
            if not columns.names:
                raise InputError(
                    "Transactions have no columns to recode. If the input is a table, add "
                    "--input-format csv."
                )
            private_folder(folder := scratch / "table")
            described = read_again(source, columns.options, request.resources, folder, relay)
            for notice in described.notices:
                relay.notice(notice)

            def trial(rules: list[str], number: int) -> tuple[float, float]:
                options = replace(request.options, recode=(*request.options.recode, *rules))
                aside = Aside(relay, f"trial {number}")
                return job.trial(source, request._replace(options=options), copying, aside)

            without = trial([], 1)
            estimator = _Estimator(EncodedTable(folder, described), columns, request, relay)
            losses, scale = _try_recodings(estimator, without, trial)
    best = min(losses, key=losses.__getitem__)
    if estimator.rows < described.rows:
        relay.notice(
            f"The recodings were compared on a sample of {estimator.rows:,} of the "
            f"{described.rows:,} rows. Both losses are those of the whole table."
        )
    for key in recipe.keys() & {"columns", "exclude", "drop"}:  # "a,b" as typed becomes two names
        recipe[key] = [columns.names[at] for at in find_columns(columns.names, recipe[key], key)]
    rules = dict(_comments(estimator, best, losses, scale))
    outcome = f"the key columns lose {_percent(losses[best])} of their detail"
    heading = f"No recoding helps. With this recipe {outcome}."
    if rules:
        recipe = recipe | {"recode": [*checked_rules(recipe.get("recode")), *rules]}
        heading = f"With this recipe {outcome}, and without its new rules {_percent(without[0])}."
    text = f"# {heading}\n" + recipe_text(recipe, rules, Path(output or "-").parent)
    if output is not None:
        with open_output(os.fspath(output)) as out:
            write_all(out, text.encode())
    return {
        "recipe": recipe,
        "text": text,
        "rules": rules,
        "loss": losses[best],
        "loss_without": without[0],
        "rows": described.rows,
        "sample_rows": estimator.rows,
        "notices": relay.notices,
    }


def _try_recodings(
    estimator: "_Estimator",
    without: tuple[float, float],
    trial: Callable[[list[str], int], tuple[float, float]],
) -> tuple[dict[Recoding, float], float]:
    """The real loss of a few recodings, and the scale that makes the estimate fit the best one."""

    def fitting(recoding: Recoding, loss: float, by_recoding: float) -> float:
        blanks = estimator.blank_loss(recoding)
        return min(max((loss - by_recoding) / blanks, 0.05), 20) if blanks else 1.0

    best = estimator.nothing
    losses, scale = {best: without[0]}, fitting(best, *without)
    while without[0] > without[1] and len(losses) <= _TRIALS:
        # Where the estimate's best has been tried, try what a slightly wrong scale would hide.
        proposals = (estimator.best(scale * doubt, best) for doubt in (1, 0.6, 1.6))
        recoding = next((each for each in proposals if each not in losses), None)
        if recoding is None:
            break
        loss, by_recoding = trial(estimator.rules(recoding), len(losses) + 1)
        if loss < losses[best] or best == estimator.nothing:
            scale = fitting(recoding, loss, by_recoding)
        losses[recoding] = loss
        best = min(losses, key=losses.__getitem__)
    return losses, scale


def _comments(
    estimator: "_Estimator", best: Recoding, losses: dict[Recoding, float], scale: float
) -> Iterator[tuple[str, str]]:
    """Each rule, with what it does and how much more would be lost without it."""
    for place, choice in enumerate(best):
        rules = iter(estimator.columns[place].rules(choice))
        for axis, entry in enumerate(choice):
            other = _with(best, place, _with(choice, axis, ""))
            saved = estimator.loss(other, scale) - estimator.loss(best, scale)
            saved = losses[other] - losses[best] if other in losses else saved
            saving = f"about {_percent(saved)} of the detail" if saved > 0 else "little by itself"
            for rule in islice(rules, len(entry.split())):
                yield rule, f"{meaning(parse_rule(rule)[1])}; saves {saving}"


class _Estimator:
    """Estimates `protect`'s loss under any recoding, from a sample of the rows held in memory."""

    def __init__(
        self, table: EncodedTable, columns: Columns, request: Request, observer: Observer
    ) -> None:
        self._table, self._observer = table, observer
        options, settings, resources = request
        width = len(table.columns)
        self._least = max(
            condition.least for condition in table.conditions(settings.tau, settings.l)
        )
        self._blanks_count = options.missing == "value"
        self._kept = [position in columns.kept for position in columns.keys]
        self._sets = [
            _sets_before(turn, settings.kmax or width, self._blanks_count) for turn in range(width)
        ]
        rows = min(_SAMPLE_CELLS // width, _SAMPLE_WORK // sum(map(len, self._sets)))
        rows = min(max(rows, _FEWEST_ROWS), table.rows)
        sizes = np.minimum(np.diff(table.column_start), MOST_VALUES)
        needed = rows * (_ROW_BYTES + _CELL_BYTES * width)
        needed += int(BYTES_PER_VALUE * sizes.max() + _KEPT_BYTES_PER_VALUE * sizes.sum())
        memory = protection_memory(resources.mem_budget, needed, "comparing recodings")
        observer.stage("comparing recodings")
        self.columns = [
            ColumnRules(table, columns.options, place, memory, observer.check)
            for place in range(width)
        ]
        linked = {position for link in columns.links for position in link}
        settled = {*columns.kept, *columns.recoded, *columns.bins, *columns.renumbered, *linked}
        for column, position in zip(self.columns, columns.keys, strict=True):
            column.axes = [] if position in settled else column.axes
        self.nothing: Recoding = tuple(("",) * len(column.axes) for column in self.columns)
        self._grid, self._persons = _sample(table, rows, observer)
        self.rows = self._grid.shape[1]
        self._cells = functools.lru_cache(width + 1)(self._recoded_cells)
        self._recoding_loss = functools.cache(self._column_loss)
        self.blank_loss = functools.cache(self._blank_loss)

    def rules(self, recoding: Recoding) -> list[str]:
        pairs = zip(self.columns, recoding, strict=True)
        return [rule for column, choice in pairs for rule in column.rules(choice)]

    def loss(self, recoding: Recoding, scale: float, limit: float = math.inf) -> float:
        """The blanks' part is multiplied by `scale`. It is left out once `limit` is passed."""
        loss = sum(map(self._recoding_loss, range(len(recoding)), recoding))
        loss = loss if loss >= limit else loss + scale * self.blank_loss(recoding)
        return loss * (1 + _LEAST_GAIN * sum(bool(entry) for each in recoding for entry in each))

    def best(self, scale: float, start: Recoding) -> Recoding:
        """Change one rule at a time for as long as that lowers the estimate.

        With several fine columns, coarsening only one may spare no blank. So the first search also
        starts from a recoding with bands or periods in all of them.
        """
        starts = [start]
        if start == self.nothing:
            starts.append(tuple(map(self._middling, range(len(start)))))
        ends = []
        for current in dict.fromkeys(starts):
            least, before = self.loss(current, scale), None
            while current != before:
                before = current
                for place, column in enumerate(self.columns):
                    for axis, entries in reversed(list(enumerate(column.axes))):
                        for entry in entries:
                            other = _with(current, place, _with(current[place], axis, entry))
                            if (loss := self.loss(other, scale, least)) < least:
                                current, least = other, loss
            ends.append((least, current))
        return min(ends)[1]

    def _middling(self, place: int) -> Choice:
        """The widest bands or periods that lose under 7% of the column's detail."""
        column, choice = self.columns[place], self.nothing[place]
        entries = column.axes[-1] if column.axes and column.is_ordered else []
        choices = (_with(choice, len(choice) - 1, entry) for entry in reversed(entries))
        limit = 0.07 / len(self.columns)
        return next((each for each in choices if self._recoding_loss(place, each) < limit), choice)

    def _column_loss(self, place: int, choice: Choice) -> float:
        """The column's part of the whole table's loss, before any blank."""
        if not any(choice):
            return 0.0
        column = self.columns[place]
        supports = self._table.supports(column.items.start, column.items.stop)
        lost = (column.losses(column.groups(choice)) * supports).sum(dtype=np.float64)
        return float(lost) / (self._table.rows * len(self.columns))

    def _recoded_cells(self, place: int, choice: Choice) -> tuple[np.ndarray, np.ndarray, float]:
        """The sample's hashed values, what a blank would lose, and how often two rows agree."""
        column, values = self.columns[place], self._grid[place].astype(np.int64)
        present = np.append(column.present, False)[values]
        costs = np.ones(len(values), np.float32)
        if any(choice):
            groups = column.groups(choice)
            values, costs = groups[values], 1 - column.losses(groups)[values]
        hashes = _hashed(values + column.items.start) >> 2
        counts = np.bincount(hashes[present] & 0xFFFF)
        hashes[~present] = _BLANK
        return hashes, costs, int(counts @ counts) / max(int(present.sum()), 1) ** 2

    def _blank_loss(self, recoding: Recoding) -> float:
        """A sample needs more blanks than its table. The fall from a quarter of the sample to all
        of it is taken to go on at the same rate."""
        self._observer.progress(None, f"{self.blank_loss.cache_info().misses:,} tried")
        loss = self._protect_roughly(recoding, self.rows)
        if loss and self.rows < self._table.rows:
            fall = loss / max(self._protect_roughly(recoding, self.rows // 4), loss)
            loss *= round(fall ** math.log(self._table.rows / self.rows, 4), 9)
        return loss

    def _protect_roughly(self, recoding: Recoding, rows: int) -> float:
        """The loss of blanking the sample's first rows column by column, the coarsest first.

        A cell is blanked if it makes a rare combination with earlier cells of its row. Combinations
        are counted by the sum of their values' hashes, and collisions are ignored.
        """
        cells = [self._cells(place, choice) for place, choice in enumerate(recoding)]
        order = sorted(range(len(cells)), key=lambda at: (not self._kept[at], -cells[at][2]))
        shown = [cells[place][0][:rows].copy() for place in order]
        slots_count, lost = 4 << rows.bit_length(), 0.0
        for place, own, sets in zip(order, shown, self._sets, strict=True):
            self._observer.check()
            for earlier in sets:
                slots = sum((shown[turn] for turn in earlier), own)
                if self._blanks_count:
                    slots = (slots + (slots >> 20)) & slots_count - 1
                else:  # combinations with a blank share one slot past the end
                    slots = np.minimum(slots & (-_BLANK | slots_count - 1), slots_count)
                counted = slots
                if self._persons is not None:  # a person's rows are neighbours in the sample
                    is_new = np.diff(slots + (self._persons[:rows] << 32), prepend=-1) != 0
                    counted = slots[is_new]
                rare = np.flatnonzero(np.bincount(counted)[slots] < self._least)
                rare = rare[(slots[rare] < slots_count) & (own[rare] != _BLANK)]
                own[rare] = _BLANK
                lost += float(cells[place][1][rare].sum(dtype=np.float64))
        return lost / (max(rows, 1) * len(cells))


def _sets_before(turn: int, kmax: int, blanks_count: bool) -> list[tuple[int, ...]]:
    """Sets of earlier columns to combine a column with, those of the finest columns first.

    Where blanks are values, a rare combination stays rare in any larger one, so one size will do.
    """
    largest = min(kmax - 1, turn)
    sizes = [largest] if blanks_count else sorted({*range(min(largest, 4)), largest})
    earlier = range(turn - 1, -1, -1)
    sets: list[tuple[int, ...]] = []
    for size in sizes:
        room = _SETS_FOR_A_COLUMN // (1 if size == largest else 4)
        sets += islice(combinations(earlier, size), room)
    return sets


def _sample(
    table: EncodedTable, rows: int, observer: Observer
) -> tuple[np.ndarray, np.ndarray | None]:
    """About so many rows in a scrambled order, whole persons at a time, and the person of each.

    The values are by column and row, numbered within each column. A missing cell is -1.
    """
    grids, owners = [], []
    for first, offsets, items in table.blocks():
        observer.check()
        numbers = np.arange(first, first + len(offsets) - 1)
        owner = _hashed(table.person.read(first, numbers[-1] + 1) if table.person else numbers)
        grid = np.full((len(table.columns), len(numbers)), -1, np.int32)
        places = table.column_of(items)
        grid[places, np.repeat(numbers - first, np.diff(offsets))] = (
            items - table.column_start[places]
        )
        chosen = owner * table.rows < rows << 32
        grids.append(grid[:, chosen])
        owners.append(owner[chosen])
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")[: 2 * rows]
    return np.concatenate(grids, axis=1)[:, order], owner[order] >> 2 if table.person else None


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Scrambled numbers below 2 ** 32, the same on every platform."""
    mixed = (numbers.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> 29) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> 32).astype(np.int64)


def _percent(part: float) -> str:
    """Two digits, however small: the loss of a tall table may be 0.0031%."""
    return np.format_float_positional(100 * part, 2, fractional=False, trim="-") + "%"


def _with(entries: tuple[Any, ...], place: int, entry: Any) -> tuple[Any, ...]:
    return (*entries[:place], entry, *entries[place + 1 :])
