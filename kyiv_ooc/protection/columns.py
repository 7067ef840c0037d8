"""What the flags ask of each column, checked against the input's schema before any row is read."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import Bottom, Breaks, Period, Top, Width, parse_bin
from kyiv_ooc.table.columns import choose_columns, find_columns, listed
from kyiv_ooc.table.recoding.recoder import rules_by_position
from kyiv_ooc.table.schema import Schema


class Columns:
    """A column is known by its position among all of the input's. Transactions have none."""

    def __init__(self, schema: Schema, options: ReadOptions, copying: CopyOptions) -> None:
        self.schema, self.names, self.copying = schema, schema.names, copying
        if not self.names:
            _refuse_for_transactions(copying)
        self.dropped = frozenset(self._find(copying.drop, "--drop"))
        self.kept = frozenset(self._find(copying.keep, "--keep"))
        self.renumbered = frozenset(self._find(copying.renumber, "--renumber"))
        self.options = replace(options, exclude=options.exclude + self.named(self.dropped))
        """Those that read the input, with the dropped columns out of the keys."""
        chosen = choose_columns(self.names, self.options, not self.names)
        self.keys, self.by_role, self.sensitive = chosen.keys, chosen.by_role, chosen.sensitive
        self.side = set(chosen.by_role.values())
        self.copied = [at for at in range(len(self.names)) if at not in self.dropped]
        self.unchecked = sorted({*self.copied} - {*self.keys})
        rules = rules_by_position(self.names, options) if self.names else {}
        kinds = {position: set(map(type, own)) for position, own in rules.items()}
        self.recoded = frozenset(rules)
        """The columns with a --recode or a --merge, keys or not."""
        self.banded = frozenset(at for at in kinds if kinds[at] & {Width, Breaks, Period})
        self.capped = frozenset(at for at in kinds if kinds[at] <= {Top, Bottom})
        self.bins = {
            position: width.width
            for typed, width in map(parse_bin, options.bins)
            for position in self._find([typed], "--bin")
        }
        self.links = _with_chains({pair for typed in copying.linked for pair in self._link(typed)})
        """Pairs of columns: where the first is changed, the second is blanked."""
        self._refuse_contradictions()

    @property
    def linked_keys(self) -> list[tuple[int, int]]:
        """The links between keys, by their places among the keys."""
        place = {position: place for place, position in enumerate(self.keys)}
        return [(place[a], place[b]) for a, b in self.links if a in place and b in place]

    def with_roles(self, *roles: str) -> set[int]:
        return {self.by_role[role] for role in roles if role in self.by_role}

    def named(self, positions: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.names[position] for position in sorted(positions))

    def _find(self, typed: Sequence[str], flag: str) -> list[int]:
        return find_columns(self.names, typed, flag) if self.names else []

    def _link(self, typed: str) -> list[tuple[int, int]]:
        cause, *linked = self._find([typed], "--linked")
        if not linked or cause in linked:
            raise InputError(
                f"--linked takes two different columns, as in --linked code,label, not {typed!r}."
            )
        return [(cause, column) for column in linked]

    def _refuse_contradictions(self) -> None:
        causes, linked = {a for a, _ in self.links}, {b for _, b in self.links}
        keys, counted = {*self.keys}, {*self.sensitive, *self.with_roles("person")}
        changing = keys | self.recoded
        changing |= {b for a, b in self.links if a in changing}
        faults = {
            "--drop and --keep both name {}.": self.dropped & self.kept,
            "--drop and --recode or --merge both name {}.": self.dropped & self.recoded,
            "--drop and --linked both name {}.": self.dropped & (causes | linked),
            "--drop and --renumber both name {}.": self.dropped & self.renumbered,
            "--bin and --recode both name {}.": self.bins.keys() & self.recoded,
            "--renumber and a recoding both name {}.": self.renumbered
            & {*self.recoded, *self.bins},
            "--renumber and --weight both name {}.": self.renumbered & self.with_roles("weight"),
            "--linked would blank {}, which --keep spares.": linked & self.kept,
            "--linked would blank {}, whose values are counted.": linked & counted,
            "--linked starts with {}, which is not a key and never changes.": causes - changing,
        }
        for fault, positions in faults.items():
            if positions:
                sentence = fault.format(listed(self.named(set(positions))))
                raise InputError(f"{sentence} Change one of the flags.")
        for cause, column in self.links:
            if cause in self.recoded and column in keys - self.recoded:
                raise InputError(
                    f"--linked ties the key {listed(self.named([column]))} to "
                    f"{listed(self.named([cause]))}, which is recoded, so it would give the exact "
                    "values back. Give it a --recode too, take it out of the keys with --exclude, "
                    "or give --drop in place of --linked."
                )


def _with_chains(links: set[tuple[int, int]]) -> list[tuple[int, int]]:
    """If b follows a and c follows b, then c follows a."""
    while more := {(a, d) for a, b in links for c, d in links if b == c and a != d} - links:
        links |= more
    return sorted(links)


def _refuse_for_transactions(copying: CopyOptions) -> None:
    for name in ("keep", "drop", "linked", "renumber"):
        if getattr(copying, name):
            raise InputError(f"Transactions have no columns for --{name}. Leave it out.")
