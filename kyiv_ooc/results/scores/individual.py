"""Each row's risk of re-identification in a weighted sample, as sdcMicro computes it.

docs/weights.md gives the formulas. Only the four basic operations are used, since logarithms
differ in their last bit from one platform to another.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.polynomial.polynomial import polyval

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.scores.grouping import Grouping, GroupTotals, Members, code_keys, row_keys
from kyiv_ooc.results.scores.spool import ArraySpool
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.encoded import CodedColumn, EncodedTable
from kyiv_ooc.wording import counted

_RISKS = np.dtype([("fk", np.uint32), ("Fk", np.float64), ("individual_risk", np.float64)])
_SMALL_ODDS = 0.1
_PAIR_SERIES = [(-1) ** power / (power + 2) for power in range(17)]
"""Of (x - ln(1 + x)) / x², which loses its digits when computed so for a small x."""
_LOG_SERIES = [2 / (2 * power + 1) for power in range(17)]
_LN_2 = 0.6931471805599453


class IndividualRisks:
    def __init__(self, findings: Findings, memory: int, observer: Observer) -> None:
        table = findings.table
        if table.description.person:
            raise InputError(
                "--individual takes each row for another respondent, so on a --person run it "
                "would understate the risk. Mine a table with one row for each person."
            )
        self._findings, self._memory, self._observer = findings, memory, observer
        fields = {"row": pa.int64(), "fk": pa.int64(), "Fk": pa.float64()}
        risks = ["individual_risk", "household_risk"] if table.household else ["individual_risk"]
        self.schema = pa.schema((fields | dict.fromkeys(risks, pa.float64())).items())
        self.notices = list(_caveats(table))

    def __iter__(self) -> Iterator[list[pa.Array]]:
        """The schema's columns, a block at a time."""
        done = 0
        for risks, *household in self._blocks():
            rows = np.arange(done, done + len(risks), dtype=np.int64) + 1
            columns = [rows, risks["fk"].astype(np.int64), risks["Fk"], risks["individual_risk"]]
            yield [array_of(column) for column in (*columns, *household)]
            done += len(risks)

    def _blocks(self) -> Iterator[tuple[np.ndarray, ...]]:
        table = self._findings.table
        self._observer.stage("grouping rows")
        blocks = individual_risks(table, self._memory, self._observer)
        if (household := table.household) is None:
            yield from zip(blocks)
            return
        with scratch_folder(self._findings.run_dir) as folder:
            risks = ArraySpool(folder / "risks", blocks)
            self._observer.stage("grouping households")
            grouping = Grouping(table.rows, self._memory, self._observer)
            households = grouping.groups(lambda: _members(household, risks), chances=True)
            yield from zip(risks, (block.totals for block in households), strict=True)


def individual_risks(table: EncodedTable, memory: int, observer: Observer) -> Iterator[np.ndarray]:
    """Blocks of records with the fields fk, Fk and individual_risk, in row order."""

    def rows() -> Iterator[Members]:
        for block in table.blocks():
            keys, first = row_keys(block), block.first_row
            # What a weight has above 1 is added up, so that weights near 1 keep their digits.
            unsampled = table.weight.read(first, first + len(keys)) - 1 if table.weight else None
            yield Members(keys, unsampled)

    return map(_risks, Grouping(table.rows, memory, observer).groups(rows))


def _risks(groups: GroupTotals) -> np.ndarray:
    sizes, unsampled = groups.sizes, np.minimum(groups.totals, np.finfo(np.float64).max)
    odds = unsampled / sizes  # (1 - p) / p
    risks = np.empty(len(sizes), _RISKS)
    risks["fk"], risks["Fk"] = sizes, sizes + unsampled
    risks["individual_risk"] = 1 / (sizes + (sizes - 1) * odds)
    few = sizes <= 2
    alone, in_pair = _risks_of_few(odds[few])
    risks["individual_risk"][few] = np.where(sizes[few] == 1, alone, in_pair)
    return risks


def _risks_of_few(odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The risk if fk is 1, and the risk if fk is 2."""
    alone, in_pair = np.empty(len(odds)), np.empty(len(odds))
    small, large = odds < _SMALL_ODDS, odds >= _SMALL_ODDS
    in_pair[small] = polyval(odds[small], _PAIR_SERIES)
    alone[small] = 1 - odds[small] * in_pair[small]
    alone[large] = _log(1 + odds[large]) / odds[large]
    in_pair[large] = (1 - alone[large]) / odds[large]
    return alone, in_pair


def _log(numbers: np.ndarray) -> np.ndarray:
    mantissas, exponents = np.frexp(numbers)
    ratios = (mantissas - 1) / (mantissas + 1)
    return ratios * polyval(ratios * ratios, _LOG_SERIES) + exponents * _LN_2


def _members(household: CodedColumn, risks: ArraySpool) -> Iterator[Members]:
    """A row without a household makes one by itself."""
    first = 0
    for block in risks:
        codes = household.read(first, first + len(block))
        own = household.largest_code + 1 + np.arange(first, first + len(block), dtype=np.int64)
        yield Members(code_keys(np.where(codes, codes, own)), block["individual_risk"].copy())
        first += len(block)


def _caveats(table: EncodedTable) -> Iterator[str]:
    description = table.description
    if table.weight is None:
        yield (
            "This run has no weights, so the table is taken for the whole population, and a row's "
            "risk is 1 / fk. For a sample, mine it with --weight COLUMN."
        )
    if description.missing_cells:
        yield (
            "A missing key cell counts as a value of its own. sdcMicro lets it match any value, "
            "so its groups are larger and its risks lower."
        )
    if description.household and description.household.missing_cells:
        rows = counted(description.household.missing_cells, "row")
        yield f"The household is missing in {rows}. Each counts as a household of one."
