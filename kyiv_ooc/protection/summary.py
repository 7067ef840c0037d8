"""What the user is told of a copy: the figures of the summary, and the notices."""

from typing import Any

import numpy as np

from kyiv_ooc import __version__
from kyiv_ooc.formats.edits import Written
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.jobs.mining import Job
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.risk import Risk
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.recoding.suggestion import remedy
from kyiv_ooc.wording import counted

_FROM_THE_RUN = (
    *("rows", "columns", "tau", "kmax", "l", "read_as"),
    *("recoded", "person", "persons", "sensitive"),
)
_LEAST_CATEGORY_ROWS, _CATEGORIES_LISTED, _MOST_OFFERS = 50, 10, 3


def figures(
    job: Job, risk: Risk, changes: Changes, columns: Columns, workspace: Workspace
) -> dict[str, Any]:
    """`job` and `risk` are those of the input."""
    findings = job.findings()
    run, keys = findings.summary, findings.table.columns
    worst = changes.worst(changes.rows >= _LEAST_CATEGORY_ROWS)[:_CATEGORIES_LISTED]
    is_gone = changes.rows + changes.arrived == changes.changed
    vanished = changes.worst(is_gone & (changes.rows > findings.tau))
    summary = {key: run[key] for key in _FROM_THE_RUN if key in run} | {
        "exhausted": findings.exhausted or findings.kmax >= findings.table.widest,
        "rows_at_risk": risk.rows,
        "missing": columns.options.missing,
        "blanks": int(changes.blanked.sum()),
        "blanks_by_column": dict(zip(keys, changes.blanked.tolist(), strict=False)),
        "coarsened_by_column": dict(zip(keys, changes.coarsened.tolist(), strict=False)),
        "rows_changed": changes.rows_changed,
        "loss": changes.loss(),
        "categories": list(map(changes.described, worst)),
        "categories_lost": len(vanished),
        "largest_lost": list(map(changes.described, vanished[:_CATEGORIES_LISTED])),
        "offers": _offers(changes, columns, findings.tau, workspace),
        "complete_rows": changes.complete_rows() if keys else None,
        "distortion": changes.distortion() if keys else None,
        "dropped_columns": list(columns.named(columns.dropped)),
        "renumbered_columns": list(columns.named(columns.renumbered)),
        "binned_columns": list(columns.named(columns.bins)),
        "version": __version__,
    }
    return summary | ({} if risk.persons is None else {"persons_at_risk": risk.persons})


def _offers(
    changes: Changes, columns: Columns, tau: int, workspace: Workspace
) -> list[dict[str, Any]]:
    """Recodings for the key columns whose categories lost over half of their cells."""
    found, values = [], changes.values
    items = changes.worst((changes.rows > tau) & (2 * changes.changed > changes.rows))
    cells = np.bincount(values.column[items], changes.changed[items])
    worst = np.argsort(-cells, kind="stable")[: min(np.count_nonzero(cells), _MOST_OFFERS)]
    for place in worst.tolist() if columns.names else ():
        own = np.sort(items[values.column[items] == place])
        own += values.input_start[place] - values.column_start[place]
        memory, check = workspace.largest_piece, workspace.check
        if flags := remedy(changes.table, columns.options, place, own.tolist(), tau, memory, check):
            found.append({"column": changes.table.columns[place], "flags": flags})
    return found


def caveats(changes: Changes, columns: Columns, written: Written, likely: list[str]) -> list[str]:
    """What the user may not expect of the copy. `likely` names the likely identifiers."""
    notices, options, copying = list(written.notices), columns.options, columns.copying
    changed = dict(zip(columns.keys, changes.blanked + changes.coarsened, strict=False))
    if needless := columns.kept - changed.keys():
        notices.append(
            f"--keep is not needed for {listed(columns.named(needless))}: only key columns are "
            "ever blanked."
        )
    if touched := [position for position in columns.kept if changed.get(position)]:
        notices.append(
            f"Cells of {listed(columns.named(touched))} were changed in spite of --keep, where a "
            "rare combination lay wholly in kept columns."
        )
    for cause, linked in columns.links:
        if cause in columns.recoded and linked not in changed:
            notices.append(
                f"By --linked, {listed(columns.named([linked]))} is also blank wherever "
                f"{listed(columns.named([cause]))} is recoded, since it would give the exact value."
            )
    if columns.bins:
        notices.append(
            f"The copy still holds the exact numbers of {listed(columns.named(columns.bins))}. "
            "Give --recode in place of --bin to write the bands."
        )
    if copying.blank and options.missing == "skip" and copying.blank not in options.na:
        flag = join_arguments(["--na", copying.blank])
        notices.append(f"To mine the copy, add {flag}. Without it, its blanks count as a value.")
    if written.lost_rows:
        notices.append(
            f"{counted(written.lost_rows, 'transaction')} lost every token. Each is now an empty "
            "line, which is not counted as a row when the copy is read."
        )
    if likely:
        notices.append(
            f"The copy holds {listed(likely)} unchanged, which may identify people. Leave such "
            f"columns out with {join_arguments(['--drop', ','.join(likely[:12])])}, or give an "
            "id to --renumber."
        )
    return notices
