"""What to search for, and the expert switches that say how."""

from dataclasses import dataclass

from kyiv_ooc.errors import InputError

ORDERS = ("ascending", "descending", "random")


@dataclass(frozen=True)
class Settings:
    kmax: int | None = 3
    """The largest itemset size; None searches every size."""
    tau: int = 1
    count_only: bool = False
    order: str = "ascending"
    skip_after: int | None = None
    """Store levels up to this size and none after it; None leaves that to the planner."""
    bounds: bool = True
    """Apply the paper's Lemma and Corollary at the last level."""

    def __post_init__(self) -> None:
        if not _is_count(self.tau):
            raise InputError(
                f"--tau must be a whole number of 1 or more, not {self.tau!r}. Use --tau 1 to "
                "find unique rows, or --tau 4 to test for 5-anonymity."
            )
        if self.kmax is not None and not _is_count(self.kmax):
            raise InputError(
                f"--kmax must be a whole number of 1 or more, or `all`, not {self.kmax!r}."
            )
        if self.skip_after is not None and not _is_count(self.skip_after):
            raise InputError(
                f"--skip-after must be a whole number of 1 or more, not {self.skip_after!r}."
            )
        if self.order not in ORDERS:
            raise InputError(f"--order must be one of {', '.join(ORDERS)}, not {self.order!r}.")


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1
