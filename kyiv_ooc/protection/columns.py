"""What the flags ask of each column, checked against the input's schema before any row is read."""

from collections.abc import Iterable
from dataclasses import replace

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import parse_bin, parse_rule
from kyiv_ooc.table.columns import choose_columns, find_columns, listed
from kyiv_ooc.table.schema import Schema


class Columns:
    """A column is known by its position among all of the input's. Transactions have none."""

    def __init__(self, schema: Schema, options: ReadOptions, copying: CopyOptions) -> None:
        self.schema, self.names = schema, schema.names
        if not self.names:
            _refuse_for_transactions(copying)
        self.dropped = frozenset(self._find(copying.drop, "--drop"))
        self.kept = frozenset(self._find(copying.keep, "--keep"))
        self.options = replace(options, exclude=options.exclude + self.named(self.dropped))
        """Those that read the input, with the dropped columns out of the keys."""
        self.keys, by_role = choose_columns(self.names, self.options, not self.names)
        self.counted = by_role.get("person", by_role.get("sensitive"))
        self.household = by_role.get("household")
        self.side = sorted(set(by_role.values()))
        self.recoded = sorted({*self._find([parse_rule(r)[0] for r in options.recode], "--recode")})
        self.bins = {
            position: width.width
            for typed, width in map(parse_bin, options.bins)
            for position in self._find([typed], "--bin")
        }
        self.links = _with_chains({pair for typed in copying.linked for pair in self._link(typed)})
        """Pairs of columns: where the first is changed, the second is blanked."""
        self._refuse_contradictions()

    @property
    def copied(self) -> list[int]:
        return [position for position in range(len(self.names)) if position not in self.dropped]

    @property
    def unchecked(self) -> list[int]:
        keys = set(self.keys)
        return [position for position in self.copied if position not in keys]

    @property
    def linked_keys(self) -> list[tuple[int, int]]:
        """The links between keys, by their places among the keys."""
        place = {position: place for place, position in enumerate(self.keys)}
        return [(place[a], place[b]) for a, b in self.links if a in place and b in place]

    def named(self, positions: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.names[position] for position in sorted(positions))

    def _find(self, typed: tuple[str, ...] | list[str], flag: str) -> list[int]:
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
        changing = {*self.keys, *(b for a, b in self.links if a in self.keys)}
        faults = {
            "--drop and --keep both name {}.": self.dropped & self.kept,
            "--drop and --recode both name {}.": self.dropped & set(self.recoded),
            "--drop and --linked both name {}.": self.dropped & (causes | linked),
            "--bin and --recode both name {}.": self.bins.keys() & self.recoded,
            "--linked would blank {}, which --keep spares.": linked & self.kept,
            "--linked would blank {}, whose values are counted.": linked & {self.counted},
            "--linked starts with {}, which is not a key and never changes.": causes - changing,
        }
        for fault, positions in faults.items():
            if positions:
                sentence = fault.format(listed(self.named(set(positions))))
                raise InputError(f"{sentence} Change one of the flags.")


def _with_chains(links: set[tuple[int, int]]) -> list[tuple[int, int]]:
    """If b follows a and c follows b, then c follows a."""
    while more := {(a, d) for a, b in links for c, d in links if b == c and a != d} - links:
        links |= more
    return sorted(links)


def _refuse_for_transactions(copying: CopyOptions) -> None:
    given = {"--keep": copying.keep, "--drop": copying.drop, "--linked": copying.linked}
    for flag, typed in given.items():
        if typed:
            raise InputError(f"Transactions have no columns for {flag}. Leave it out.")
