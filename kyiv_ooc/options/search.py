"""What to search for, and the expert switches that say how."""

from dataclasses import dataclass
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import Options, Section, one_of, option, whole_number

ORDERS = ("ascending", "descending", "random")


def _size_or_all(value: Any, flag: str) -> int | None:
    if value is None or str(value).lower() == "all":
        return None
    return whole_number(1, "Give `all` for every size.")(value, flag)


@dataclass(frozen=True)
class Settings(Options):
    kmax: int | None = option(
        "--kmax K|all",
        "Search combinations of up to K values. Default: 3.",
        Section.BASICS,
        default=3,
        check=_size_or_all,
    )
    """None searches every size."""
    tau: int = option(
        "--tau T",
        "A combination is rare when at most T rows hold it. Default: 1.",
        Section.BASICS,
        default=1,
        check=whole_number(1, "Use --tau 1 to find unique rows."),
        binds_run=True,
    )
    l: int | None = option(
        "--l L",
        "Each --sensitive column must show at least L values. Default: --tau plus 1.",
        Section.PEOPLE,
        check=whole_number(2, "Every group shows one value."),
        binds_run=True,
    )
    count_only: bool = option(
        "--count-only",
        "Keep counts and rows at risk, not the itemsets.",
        Section.OUTPUT,
        default=False,
        binds_run=True,
    )
    order: str = option(
        "--order NAME",
        "The order of the items: ascending (default), descending or random.",
        Section.EXPERT,
        default="ascending",
        check=one_of(*ORDERS),
        binds_run=True,
    )
    skip_after: int | None = option(
        "--skip-after K",
        "Store no level past K. Default: the planner chooses.",
        Section.EXPERT,
        check=whole_number(1),
    )
    bounds: bool = option(
        "--no-bounds", "Turn the paper's Lemma and Corollary off.", Section.EXPERT, default=True
    )


@dataclass(frozen=True)
class Anonymity(Options):
    k: int | None = option(
        "--k K",
        "K-anonymity on the key columns: short for --tau K-1 --kmax all --missing value.",
        Section.BASICS,
        check=whole_number(2, "Every table is 1-anonymous."),
    )

    def spelled_out(self, flags: dict[str, Any]) -> dict[str, Any]:
        """`flags` with what --k stands for added. They may repeat it, but not contradict it."""
        if self.k is None:
            return flags
        meant = {"tau": self.k - 1, "kmax": "all", "missing": "value"}
        for name, value in meant.items():
            given = flags.get(name)
            if given is not None and str(given).lower() != str(value):
                raise InputError(
                    f"--k {self.k} stands for --{name} {value}, so --{name} {given} contradicts "
                    "it. Leave one of them out."
                )
        return flags | meant
