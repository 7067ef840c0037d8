"""HTML in which every string is text unless it was built here, and numbers as people read them."""

import html

from kyiv_ooc.results.escaping import visible

LONGEST_TEXT = 80


class Html(str):
    """Markup that is safe to emit. Any other string is escaped on its way in."""


def tag(name: str, *children: object, **attributes: object) -> Html:
    """`name` may carry classes, as in "p.note". In attributes, `_` stands for `-`."""
    element, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    opening = "".join(
        f' {key.replace("_", "-")}="{html.escape(str(value))}"' for key, value in attributes.items()
    )
    return Html(f"<{element}{opening}>{join(*children)}</{element}>")


def join(*children: object) -> Html:
    """Lists are flattened and None is left out."""
    return Html("".join(map(_markup, children)))


def _markup(child: object) -> str:
    if isinstance(child, Html):
        return child
    if isinstance(child, list):
        return join(*child)
    return "" if child is None else html.escape(visible(str(child)), quote=False)


def column_name(name: str) -> Html:
    return tag("bdi.column", shortened(name, LONGEST_TEXT))


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def listed(parts: list[Html]) -> Html:
    """a, b and c"""
    if len(parts) < 2:
        return join(parts)
    return join([[part, ", "] for part in parts[:-2]], parts[-2], " and ", parts[-1])


def percent(part: float, whole: float) -> str:
    """Never rounds some to none, or most to all."""
    share = 100 * (part / whole) if whole else 0
    if 0 < share < 0.1:
        return "<0.1%"
    if 99.9 < share < 100 - 1e-9:
        return ">99.9%"
    return f"{share:.{0 if 10 <= share <= 99 else 1}f}".removesuffix(".0") + "%"


def brief(number: float, in_full_below: int = 0) -> str:
    """A count or a score in about five characters."""
    if 100 <= number < in_full_below:
        return f"{number:,.0f}"
    if number >= 999.5e12 or 0 < number < 0.001:
        digits, power = f"{number:.1e}".split("e")
        lead = "" if digits == "1.0" else digits.removesuffix(".0") + "\N{MULTIPLICATION SIGN}"
        return f"{lead}10" + str(int(power)).translate(_RAISED)
    for unit, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if number >= 0.9995 * unit:
            return f"{number / unit:.{3 if number >= 99.5 * unit else 2}g}{suffix}"
    return f"{number:.3g}"


_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
