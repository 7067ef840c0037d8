"""Numbers of bytes, as the flags take them and as messages give them."""

import re
from fractions import Fraction

from kyiv_ooc.errors import InputError

MEGABYTE = 1 << 20

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40, "P": 1 << 50}
_SIZE = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20}) *(?:([KMGTP])I?)?B?", re.ASCII)


def parse_size(size: str | int, flag: str = "A size") -> int:
    """Bytes from `512M`, `8G` or `1.5GiB`. Every unit is a power of 1024."""
    match = _SIZE.fullmatch(str(size).strip().upper())
    amount = int(Fraction(match[1]) * _UNITS[match[2] or ""]) if match else 0
    if amount < 1:
        raise InputError(
            f"{flag} must be a positive number with a unit, such as 512M, 8G or 1.5GiB, "
            f"not {size!r}."
        )
    return amount


def format_size(size: int) -> str:
    """About three figures, written as the flags take it."""
    unit = next((name for name in "PTGMK" if size >= _UNITS[name]), "")
    amount = size / _UNITS[unit]
    figures = f"{amount:.0f}" if amount >= 100 else f"{amount:.1f}".removesuffix(".0")
    return figures + (unit or "B")
