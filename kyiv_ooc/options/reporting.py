"""What the report holds."""

from dataclasses import dataclass

from kyiv_ooc.options.checks import whole_number
from kyiv_ooc.options.declaration import Options, Section, option


@dataclass(frozen=True)
class ReportOptions(Options):
    redact: bool = option("--redact", "Leave out people's values.", Section.BASICS, default=False)
    advice: int | None = option(
        "--advice N",
        "Try a --recode on the N columns most involved. Each takes a search. Default: 3, or "
        "fewer after a long search.",
        Section.BASICS,
        check=whole_number(0),
    )
