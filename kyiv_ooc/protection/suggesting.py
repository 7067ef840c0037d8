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
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.jobs import CopyOptions
from kyiv_ooc.options.recipe import Recipe, recipe_text
from kyiv_ooc.options.recoding import checked_rules, meaning, parse_rule
from kyiv_ooc.protection import job
from kyiv_ooc.protection.order import Order
from kyiv_ooc.protection.source import Source, TableGrid
from kyiv_ooc.results.destination import open_output, write_all
from kyiv_ooc.system.budget import protection_memory
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.columns import find_columns
from kyiv_ooc.table.encoded import EncodedTable, block_rows
from kyiv_ooc.table.recoding import suggestion
from kyiv_ooc.table.recoding.suggestion import Choice, ColumnRules, cell_losses

Recoding = tuple[str, ...]
"""An entry from each of the axes of each key column, in turn."""

_TRIALS = 4
"""The most recodings that are protected for real, besides the table as it is."""
_SAMPLE_CELLS, _SAMPLE_WORK, _FEWEST_ROWS = 1 << 21, 1 << 23, 1 << 11
"""A sample has at most so many cells, and so many rows times sets of columns to count."""
_WORK, _WORK_FOR_A_CELL, _WORK_FOR_A_SET = 400_000_000, 200, 3000
"""All estimates together count about so many rows, which takes a few runs of `protect`."""
_SETS_FOR_A_COLUMN = 48
_BLANK = 1 << 40
_CELL_BYTES, _ROW_BYTES, _VALUE_BYTES = 20, 128, 24


def suggest(
    given: Any,
    request: Request,
    copying: CopyOptions,
    recipe: Recipe,
    output: PathLike | None,
    observer: Observer,
) -> dict[str, Any]:
    """Add the best recoding to `recipe`, which holds the user's flags, and write it to `output`."""
    relay = Relay(observer)
    with scratch_folder() as scratch:
        source = Source(given, request, scratch, relay)
        with source.in_use(copying):
            columns = source.columns
            if not columns.names:
                raise InputError(
                    "Transactions have no columns to recode. If the input is a table, add "
                    "--input-format csv."
                )
            table = source.encode(columns.options)
            for notice in table.description.notices:
                relay.notice(notice)

            def trial(rules: list[str]) -> tuple[float, float]:
                options = replace(request.options, recode=(*request.options.recode, *rules))
                order = Order(request._replace(options=options), copying, {})
                return job.trial(
                    source.table, order, Aside(relay, f"trial {len(search.losses) + 1}")
                )

            search = _Search(table, source)
            best = search.run(trial)
    loss, without = search.losses[best], search.losses[search.nothing]
    if search.rows < table.rows:
        relay.notice(
            f"The recodings were compared on a sample of {search.rows:,} of the "
            f"{table.rows:,} rows. Both losses are those of the whole table."
        )
    for key in recipe.keys() & {"columns", "exclude", "drop"}:  # "a,b" as typed becomes two names
        recipe[key] = [columns.names[at] for at in find_columns(columns.names, recipe[key], key)]
    outcome = f"With this recipe the key columns lose {_percent(loss)} of their detail"
    heading = f"No recoding helps. {outcome}."
    if rules := dict(search.comments(best)):
        recipe["recode"] = [*checked_rules(recipe.get("recode")), *rules]
        heading = f"{outcome}, and without its new rules {_percent(without)}."
    text = f"# {heading}\n" + recipe_text(recipe, rules, Path(output or "-").parent)
    if output is not None:
        with open_output(os.fspath(output)) as out:
            write_all(out, text.encode())
    found = {"recipe": recipe, "loss": loss, "loss_without": without, "rules": rules, "text": text}
    return found | {"rows": table.rows, "sample_rows": search.rows, "notices": relay.notices}


class _Search:
    """The search among a table's recodings, with a sample of its rows held in memory."""

    def __init__(self, table: EncodedTable, source: Source) -> None:
        columns, request, observer = source.columns, source.request, source.observer
        self._table, self._observer = table, observer
        (options, settings, resources), width = request, len(table.columns)
        self._least = max(each.least for each in table.conditions(settings.tau, settings.l))
        self._blanks_count, kmax = options.missing == "value", settings.kmax or width
        self._kept = [position in columns.kept for position in columns.keys]
        self._sets = [_sets_before(turn, kmax, self._blanks_count) for turn in range(width)]
        sets = sum(map(len, self._sets))
        rows = min(max(min(_SAMPLE_CELLS // width, _SAMPLE_WORK // sets), _FEWEST_ROWS), table.rows)
        work = _WORK + _WORK_FOR_A_CELL * table.cells
        self._most_estimates = work // (sets * (rows + _WORK_FOR_A_SET))
        sizes = np.minimum(np.diff(table.column_start), suggestion.MOST_VALUES)
        needed = rows * (_ROW_BYTES + _CELL_BYTES * width)
        needed += int(suggestion.BYTES_PER_VALUE * sizes.max() + _VALUE_BYTES * sizes.sum())
        memory = protection_memory(resources.mem_budget, needed, "comparing recodings")
        linked = {position for link in columns.links for position in link}
        settled = {*columns.kept, *columns.recoded, *columns.bins, *columns.renumbered, *linked}
        self._columns, self._spans = [], []
        self._axes: list[list[str]] = []
        for place, position in enumerate(columns.keys):
            column = ColumnRules(table, columns.options, place, memory, observer.check)
            axes = [] if position in settled else column.axes
            self._columns.append(column)
            self._spans.append(slice(len(self._axes), len(self._axes) + len(axes)))
            self._axes += axes
        self._grid, self._persons = _sample(table, rows, observer)
        self._cells = functools.lru_cache(width + 1)(self._recoded_cells)
        self._recoding_loss = functools.cache(self._column_loss)
        self._blank_loss = functools.cache(self._estimate_blanks)
        self.rows = self._grid.shape[1]
        self.nothing: Recoding = ("",) * len(self._axes)
        self.losses: dict[Recoding, float] = {}
        """The real loss of each recoding that was tried."""
        self._scale = 1.0
        """The real loss by blanks over the estimated one, near the best recoding so far."""

    def run(self, trial: Callable[[list[str]], tuple[float, float]]) -> Recoding:
        """The best recoding. `trial` gives the real loss with some rules, and the rules' part."""
        best, recoding = self.nothing, self.nothing
        while recoding not in self.losses and len(self.losses) <= _TRIALS:
            loss, by_rules = trial(self._rules(recoding))
            blanks = self._blank_loss(recoding)
            if blanks and (best == self.nothing or loss < self.losses[best]):
                self._scale = min(max((loss - by_rules) / blanks, 0.05), 20)
            self.losses[recoding] = loss
            best = min(self.losses, key=lambda each: self.losses[each] * _penalty(each))
            self._observer.stage("comparing recodings")
            # With several fine columns, coarsening only one may spare no blank. So the first
            # descents also start from bands or periods in all of them.
            starts = [self._middling(), best] if best == self.nothing else [best]
            # If the estimate's best has been tried, try what a slightly wrong scale would hide.
            for doubt in (1, 0.6, 1.6):
                if recoding in self.losses:
                    recoding = min(self._descend(each, self._scale * doubt) for each in starts)[1]
        return best

    def comments(self, recoding: Recoding) -> Iterator[tuple[str, str]]:
        """Each rule of a recoding that was tried, with what it does and the loss without it."""
        rules = iter(self._rules(recoding))
        for axis, entry in enumerate(recoding):
            other = _with(recoding, axis, "")
            with_it, without = (
                self._estimate(each, self._scale) / _penalty(each) for each in (recoding, other)
            )
            loss = self.losses.get(other, self.losses[recoding] + max(without - with_it, 0))
            saving = f"without it the loss is about {_percent(loss)}"
            for rule in islice(rules, len(entry.split())):
                yield rule, f"{meaning(parse_rule(rule)[1])}; {saving}"

    def _rules(self, recoding: Recoding) -> list[str]:
        pairs = zip(self._columns, self._spans, strict=True)
        return [rule for column, span in pairs for rule in column.rules(recoding[span])]

    def _descend(self, current: Recoding, scale: float) -> tuple[float, Recoding]:
        """Change one entry at a time for as long as that lowers the estimate."""
        least, before = self._estimate(current, scale), None
        while current != before:
            before = current
            for axis in reversed(range(len(current))):
                if self._blank_loss.cache_info().misses > self._most_estimates:
                    break
                for other in [_with(current, axis, entry) for entry in self._axes[axis]]:
                    if (loss := self._estimate(other, scale, least)) < least:
                        least, current = loss, other
        return least, current

    def _middling(self) -> Recoding:
        """For each ordered column, the widest bands or periods that lose under 7% of its detail."""
        recoding = self.nothing
        for place, (column, span) in enumerate(zip(self._columns, self._spans, strict=True)):
            for entry in column.axes[-1] if column.is_ordered and recoding[span] else ():
                wider = _with(recoding, span.stop - 1, entry)
                recoding = wider if self._recoding_loss(place, wider[span]) < 0.07 else recoding
        return recoding

    def _estimate(self, recoding: Recoding, scale: float, limit: float = math.inf) -> float:
        """The loss, with the blanks' part times `scale`. That is left out past the `limit`."""
        parts = [self._recoding_loss(at, recoding[span]) for at, span in enumerate(self._spans)]
        loss = math.fsum(parts) / len(parts)
        loss += scale * self._blank_loss(recoding) if loss < limit else 0
        return loss * _penalty(recoding)

    def _column_loss(self, place: int, choice: Choice) -> float:
        return self._columns[place].loss(choice) if any(choice) else 0.0

    def _recoded_cells(self, place: int, choice: Choice) -> tuple[np.ndarray, np.ndarray, float]:
        """The sample's hashed values, what a blank would lose, and how often two rows agree."""
        column, values = self._columns[place], self._grid[place]
        present, costs = np.append(column.present, False)[values], np.ones(len(values), np.float32)
        if any(choice):
            groups = column.groups(choice)
            values, costs = groups[values], 1 - cell_losses(groups)[values]
        hashes = np.where(present, _hashed(values + column.items.start) >> 2, _BLANK)
        counts = np.bincount(hashes[present] & 0xFFFF)
        return hashes, costs, int(counts @ counts) / max(int(present.sum()), 1) ** 2

    def _estimate_blanks(self, recoding: Recoding) -> float:
        """The loss by blanks in the whole table.

        A sample needs more blanks than its table. Their share falls from a quarter of the sample to
        all of it, and is taken to go on falling at that rate.
        """
        self._observer.progress(None, f"{self._blank_loss.cache_info().misses:,} tried")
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
        cells = [self._cells(place, recoding[span]) for place, span in enumerate(self._spans)]
        order = sorted(range(len(cells)), key=lambda at: (not self._kept[at], -cells[at][2]))
        shown = [cells[place][0][:rows].copy() for place in order]
        size, lost = 4 << rows.bit_length(), 0.0
        for place, own, sets in zip(order, shown, self._sets, strict=True):
            self._observer.check()
            for earlier in sets:
                slots = sum((shown[turn] for turn in earlier), own)
                if self._blanks_count:
                    slots = (slots + (slots >> 20)) & size - 1
                else:  # combinations with a blank share one slot past the end
                    slots = np.minimum(slots & (-_BLANK | size - 1), size)
                holders = slots
                if self._persons is not None:  # a person's rows are neighbours in the sample
                    holders = slots[np.diff(slots + (self._persons[:rows] << 32), prepend=-1) != 0]
                rare = np.flatnonzero(np.bincount(holders)[slots] < self._least)
                rare = rare[(slots[rare] < size) & (own[rare] != _BLANK)]
                own[rare] = _BLANK
                lost += float(cells[place][1][rare].sum(dtype=np.float64))
        return lost / (max(rows, 1) * len(cells))


def _sets_before(turn: int, kmax: int, blanks_count: bool) -> list[tuple[int, ...]]:
    """Sets of earlier columns to combine a column with, those of the finest columns first.

    Where blanks are values, a rare combination stays rare in any larger one, so one size will do.
    """
    largest, earlier = min(kmax - 1, turn), range(turn - 1, -1, -1)
    room = {} if blanks_count else dict.fromkeys(range(min(largest, 4)), _SETS_FOR_A_COLUMN // 4)
    room[largest] = _SETS_FOR_A_COLUMN
    return [each for size in room for each in islice(combinations(earlier, size), room[size])]


def _sample(
    table: EncodedTable, rows: int, observer: Observer
) -> tuple[np.ndarray, np.ndarray | None]:
    """About so many rows in a scrambled order, whole persons at a time, and the person of each.

    The values are by column and row, numbered within each column. A missing cell is -1.
    """
    grid, grids, owners, step = TableGrid(table), [], [], block_rows(len(table.columns))
    for start in range(0, table.rows, step):
        observer.check()
        stop = min(start + step, table.rows)
        owner = _hashed(table.person.read(start, stop) if table.person else np.arange(start, stop))
        chosen = owner * table.rows < rows << 32
        grids.append(np.stack([grid.read(at, start, stop)[chosen] for at in grid.positions]))
        owners.append(owner[chosen])
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")[: 2 * rows]
    return np.concatenate(grids, axis=1)[:, order], owner[order] >> 2 if table.person else None


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Scrambled numbers below 2 ** 32, the same on every platform."""
    mixed = (numbers.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> 29) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> 32).astype(np.int64)


def _penalty(recoding: Recoding) -> float:
    """A factor on the loss. To be worth its line in the recipe, a width or a period must save 0.5%
    of the loss, and any other rule 2%."""
    return 1 + sum(0.02 if "=" in entry else 0.005 for entry in recoding if entry)


def _percent(part: float) -> str:
    """Three digits, however small: the loss of a tall table may be 0.00312%."""
    return np.format_float_positional(100 * part, 3, fractional=False, trim="-") + "%"


def _with(recoding: Recoding, axis: int, entry: str) -> Recoding:
    return (*recoding[:axis], entry, *recoding[axis + 1 :])
