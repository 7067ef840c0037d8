"""`compare`: read every table, mine REAL and CONTROL, and count their itemsets in OTHER."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from kyiv_ooc.comparison import inputs
from kyiv_ooc.comparison.inputs import Notices, Sources
from kyiv_ooc.comparison.leak import Share, caveats, estimate_leak
from kyiv_ooc.comparison.sampling import needs_sample, sample_of
from kyiv_ooc.comparison.sides import Side, SidePlace
from kyiv_ooc.comparison.values import Matching, overlap_notices
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.sources import SharedOptions
from kyiv_ooc.jobs.delivery import Delivery
from kyiv_ooc.jobs.opening import read_table
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.running import Placement
from kyiv_ooc.system.files import private_folder
from kyiv_ooc.system.memory import peak_resident_bytes
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoded import EncodedTable

_FROM_THE_RUN = {
    *("input", "read_as", "rows", "columns", "tau", "kmax", "exhausted", "itemsets"),
    *("person", "sensitive", "persons", "persons_at_risk", "mem_budget", "threads"),
}


def compare(
    sources: Sources,
    request: Request,
    placement: Placement,
    *,
    delivery: Delivery | None,
    scheduler: Any,
    observer: Observer,
) -> dict[str, Any]:
    """The summary. docs/compare.md lists its keys."""
    began, notices = time.monotonic(), Notices(observer)
    request = request._replace(
        options=SharedOptions(**request.options.saved()),
        settings=replace(request.settings, count_only=False),
    )
    kept = None if placement.run_dir is None else Path(placement.run_dir)
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder(kept.parent if kept else Path.cwd()))
        place = SidePlace(kept or scratch / "real", placement.restart, scheduler, scratch)
        summary = _Comparison(request, place, notices, stack).run(sources, delivery)
    return summary | {
        "notices": notices.told,
        "seconds": round(time.monotonic() - began, 3),
        "peak_rss_bytes": peak_resident_bytes(),
    }


class _Comparison:
    def __init__(
        self, request: Request, place: SidePlace, notices: Notices, stack: contextlib.ExitStack
    ) -> None:
        self._request, self._place, self._notices, self._stack = request, place, notices, stack

    def run(self, sources: Sources, delivery: Delivery | None) -> dict[str, Any]:
        """Whatever can be refused is refused before the first search."""
        real = self._open(sources.real, self._request.options, self._place.run_dir, self._notices)
        other = self._read_other(sources.other, real.table)
        matching = self._match(real, "REAL", other)
        summary = _described("other", sources.other, other)
        control = None
        if sources.control is not None:
            side = self._open_control(sources.control, real.table)
            control = side, self._match(side, "CONTROL", other)
            summary |= _described("control", sources.control, side.table)

        ours = real.reproduce(matching, control is not None, delivery)
        run = real.job.findings().summary
        summary = {key: run[key] for key in run if key in _FROM_THE_RUN} | summary | ours.figures
        if control is None:
            return summary
        side, matching = control
        theirs = side.reproduce(matching, for_leak_test=True)
        real_shares, control_shares = ours.shares, theirs.shares
        if needs_sample(real.table, side.table) and real.table.rows > side.table.rows:
            real_shares = self._shares_of_sample(real, "REAL", side.table.rows, other)
        elif needs_sample(real.table, side.table):
            control_shares = self._shares_of_sample(side, "CONTROL", real.table.rows, other)
        return summary | {"control": theirs.figures} | self._test(real_shares, control_shares)

    def _open(self, source: Any, options: ReadOptions, run_dir: Path, observer: Observer) -> Side:
        request, place = (
            self._request._replace(options=options),
            self._place._replace(run_dir=run_dir),
        )
        return self._stack.enter_context(Side(source, request, place, observer))

    def _read_other(self, source: Any, real: EncodedTable) -> EncodedTable:
        folder, observer = self._place.scratch / "other", self._notices.about("OTHER")
        options = inputs.other_options(self._request.options, real)
        private_folder(folder)
        observer.stage("reading")
        with inputs.naming("OTHER"):
            description = read_table(source, options, self._request.resources, folder, observer)
        for notice in description.notices:
            observer.notice(notice)
        return EncodedTable(folder, description)

    def _open_control(self, source: Any, real: EncodedTable) -> Side:
        options = inputs.control_options(self._request.options, real)
        with inputs.naming("CONTROL"):
            control = self._open(
                source, options, self._place.run_dir / "control", self._notices.about("CONTROL")
            )
        needs_sample(real, control.table)
        if control.table.description.digest == real.description.digest:
            self._notices.notice("CONTROL is the same table as REAL, so no leak can show.")
        return control

    def _match(self, side: Side, role: str, other: EncodedTable) -> Matching:
        inputs.require_same_kind(side.table, role, other)
        matching = side.match(other)
        for notice in overlap_notices(matching.overlaps, role):
            self._notices.notice(notice)
        return matching

    def _shares_of_sample(
        self, side: Side, role: str, rows: int, other: EncodedTable
    ) -> list[Share]:
        self._notices.notice(
            "REAL and CONTROL differ in size, so the leak test takes a random sample of about "
            f"{rows:,} rows of {role}."
        )
        given = self._request.options
        options = ReadOptions(missing=given.missing, recode=inputs.rare_rules(given))
        observer = self._notices.about(f"sample of {role}")
        folder = self._place.scratch / "sample"
        sample = self._open(sample_of(side.table, rows), options, folder, observer)
        return sample.reproduce(sample.match(other), for_leak_test=True).shares

    def _test(self, real: list[Share], control: list[Share]) -> dict[str, Any]:
        for notice in caveats(real, control):
            self._notices.notice(notice)
        close_rows = [
            {"distance": distance, "real": ours._asdict(), "control": theirs._asdict()}
            for distance, (ours, theirs) in enumerate(zip(real, control, strict=True))
        ]
        return {"leak": estimate_leak(real, control)._asdict(), "close_rows": close_rows}


def _described(role: str, source: Any, table: EncodedTable) -> dict[str, Any]:
    return {
        f"{role}_input": inputs.name_of(source),
        f"{role}_read_as": table.description.read_as,
        f"{role}_rows": table.rows,
    }
