"""What the user is told of a copy: its figures, and what it still gives away."""

from typing import Any, NamedTuple

from kyiv_ooc.formats.edits import Edits, Written
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.protection import giveaways
from kyiv_ooc.protection.changes import Account, Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.risk import Risk
from kyiv_ooc.protection.sample import sample_unchecked, sampled_rows
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.table.columns import listed
from kyiv_ooc.wording import counted

_FROM_THE_RUN = (
    *("rows", "columns", "tau", "kmax", "read_as"),
    *("recoded", "person", "persons", "sensitive"),
)


class Warnings(NamedTuple):
    unchecked: list[str]
    """The columns that are copied but were not searched, the likely identifiers first."""
    identifiers: list[str]
    notices: list[str]


def warnings(
    source: Any, changes: Changes, columns: Columns, edits: Edits, workspace: Workspace
) -> Warnings:
    if not columns.names:
        return Warnings([], [], [])
    rows = sampled_rows(changes.copy.table.rows, len(columns.names))
    sample = sample_unchecked(source, columns, rows, workspace)
    identifiers = [column.name for column in sample.values() if column.looks_like_identifier]
    others = [column.name for column in sample.values() if column.name not in identifiers]
    notices = [] if edits.shuffle else list(giveaways.by_order(changes, columns))
    notices += giveaways.by_other_columns(changes, columns, rows, sample)
    if identifiers:
        notices.append(
            f"The copy holds {listed(identifiers)} unchanged, which may identify people. Leave "
            f"such columns out with {join_arguments(['--drop', ','.join(identifiers[:12])])}."
        )
    return Warnings(identifiers + others, identifiers, notices)


def caveats(
    account: Account, columns: Columns, written: Written, copying: CopyOptions
) -> list[str]:
    notices, options = list(written.notices), columns.options
    changed = dict(zip(columns.keys, account.blanked + account.coarsened, strict=False))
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
    return notices


def figures(
    findings: Findings, risk: Risk, account: Account, columns: Columns, found: Warnings
) -> dict[str, Any]:
    run, keys = findings.summary, findings.table.columns
    summary = {key: run[key] for key in _FROM_THE_RUN if key in run} | {
        "exhausted": findings.exhausted or findings.kmax >= findings.table.widest,
        "rows_at_risk": risk.rows,
        "missing": columns.options.missing,
        "blanks": int(account.blanked.sum()),
        "blanks_by_column": dict(zip(keys, account.blanked.tolist(), strict=False)),
        "coarsened_by_column": dict(zip(keys, account.coarsened.tolist(), strict=False)),
        "rows_changed": account.rows_changed,
        "loss": account.loss,
        "unchecked_columns": found.unchecked,
        "likely_identifiers": found.identifiers,
        "dropped_columns": list(columns.named(columns.dropped)),
        "binned_columns": list(columns.named(columns.bins)),
    }
    return summary | ({} if risk.persons is None else {"persons_at_risk": risk.persons})
