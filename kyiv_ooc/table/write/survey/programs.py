"""What Stata's and SPSS's files can hold, and the names that they allow."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kyiv_ooc.table.schema import TimeScale

_1960 = datetime.date(1960, 1, 1)
_1582 = datetime.date(1582, 10, 14)
_SECONDS = 86_400


class Limit(NamedTuple):
    """On the length of a text."""

    letters: int
    bytes: int

    def cut(self, text: str) -> str:
        return text[: self.letters].encode()[: self.bytes].decode(errors="ignore")


class Program(NamedTuple):
    name: str
    format: str
    times: Mapping[str, tuple[TimeScale, str]]
    """The scale and the display format for each kind of time."""
    largest_number: float
    illegal_in_name: str
    first_of_name: str
    reserved_names: str
    ignores_case: bool
    name_limit: Limit
    label_limit: Limit
    value_label_limit: Limit
    file_label_limit: Limit
    string_bytes: int

    def legal_names(self, names: Sequence[str]) -> list[str]:
        """Those that are legal already stay, and the others become as like them as can be."""
        fold = str.casefold if self.ignores_case else str
        owners = {fold(name): name for name in reversed(names) if self._legal(name) == name}
        legal = []
        for name in names:
            stem = candidate = self._legal(name)
            number = 1
            while owners.setdefault(fold(candidate), name) != name:
                number += 1
                room = Limit(*(size - len(f"_{number}") for size in self.name_limit))
                candidate = f"{room.cut(stem)}_{number}"
            legal.append(candidate)
        return legal

    def _legal(self, name: str) -> str:
        name = re.sub(self.illegal_in_name, "_", name)
        if not re.match(self.first_of_name, name) or re.fullmatch(self.reserved_names, name):
            name = f"v{name}"
        return self.name_limit.cut(name).rstrip(".")


STATA = Program(
    name="Stata",
    format="stata",
    times={
        "date": (TimeScale("date", _1960, 1), "%td"),
        "datetime": (TimeScale("datetime", _1960, 1000 * _SECONDS), "%tc"),
        "time of day": (TimeScale("time of day", _1960, 1000 * _SECONDS), "%tcHH:MM:SS"),
    },
    largest_number=8.988e307,
    illegal_in_name=r"\W",
    first_of_name=r"[^\W\d]",
    reserved_names="_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_skip|"
    r"str\d+|strL|using|with",
    ignores_case=False,
    name_limit=Limit(32, 128),
    label_limit=Limit(80, 320),
    value_label_limit=Limit(32_000, 32_000),
    file_label_limit=Limit(80, 320),
    string_bytes=2_000_000_000,
)
SPSS = Program(
    name="SPSS",
    format="spss",
    times={
        "date": (TimeScale("date", _1582, _SECONDS), "SDATE10"),
        "datetime": (TimeScale("datetime", _1582, _SECONDS), "DATETIME20"),
        "time of day": (TimeScale("duration", _1582, _SECONDS), "TIME8"),
        "duration": (TimeScale("duration", _1582, _SECONDS), "DTIME11"),
    },
    largest_number=1.797e308,
    illegal_in_name=r"[^\w.$#@]",
    first_of_name=r"[^\W\d_]",
    reserved_names="(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with",
    ignores_case=True,
    name_limit=Limit(64, 64),
    label_limit=Limit(256, 256),
    value_label_limit=Limit(120, 120),
    file_label_limit=Limit(64, 64),
    string_bytes=32_767,
)
