"""The parts from which the pages of `report` and `protect --report` are built.

Every string is escaped unless it was built here, so a user's text stays text. Plots are inline SVG
whose widths are percentages: they fit any screen while their text keeps its size.
"""

import base64
import hashlib
import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from kyiv_ooc.wording import counted, printable, share

LONGEST_TEXT = 80
BAND_STARTS = [float(f"{digit}e{power}") for power in range(-307, 308) for digit in (1, 2, 5)]
"""Where the bars of a histogram start."""
_MOST_BANDS, _MOST_NAMES = 10, 60
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Html(str):
    """Markup that is safe to emit. Any other string is escaped on its way in."""


def document(kind: str, name: str, body: Html, extra_style: str = "") -> bytes:
    """A whole page about the table `name`. Its security policy lets it load and run nothing."""
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8") + extra_style
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; style-src 'sha256-{digest}'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
    head = tag(
        "head",
        Html(
            '<meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta name="robots" content="noindex">'
            '<link rel="icon" href="data:,">'  # or a browser asks the server for one
        ),
        tag("title", kind, ": ", name),
        tag("style", Html(style)),
    )
    main = tag("main", tag("header", tag("span.kind", kind), tag("bdi.source", name)), body)
    page = f"<!doctype html>\n{tag('html', head, tag('body', main), lang='en')}\n"
    return page.encode(errors="backslashreplace")  # a file's name may not be Unicode


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An element. `name` may carry classes, as in "p.note". In attributes, `_` stands for `-`."""
    element, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    opening = "".join(
        f' {key.replace("_", "-")}="{html.escape(str(value))}"' for key, value in attributes.items()
    )
    return Html(f"<{element}{opening}>{join(*children)}</{element}>")


def join(*children: object) -> Html:
    """The children one after another. Lists are flattened and None is left out."""
    return Html("".join(map(_markup, children)))


def _markup(child: object) -> str:
    if isinstance(child, Html):
        return child
    if isinstance(child, list):
        return join(*child)
    return "" if child is None else html.escape(printable(str(child)), quote=False)


def column_name(name: str) -> Html:
    return tag("bdi.column", shortened(name, LONGEST_TEXT))


def column_names(names: Sequence[str], shown: Callable[[str], Html] | None = None) -> Html:
    """The first of the names as a list in words, with the number of the others."""
    more = [join(f"{len(names) - _MOST_NAMES:,} more")] * (len(names) > _MOST_NAMES)
    return listed([*map(shown or column_name, names[:_MOST_NAMES]), *more])


def section(heading: str, *parts: object, kind: str = "") -> Html:
    return tag(f"section{kind}", tag("h2", heading), *parts)


def bullets(entries: Iterable[object]) -> Html:
    return tag("ul", [tag("li", entry) for entry in entries])


def definitions(texts: Mapping[str, object]) -> Html:
    """Each term with its text. A term whose text is empty is left out."""
    return tag("dl", [[tag("dt", term), tag("dd", text)] for term, text in texts.items() if text])


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def listed(parts: list[Html]) -> Html:
    """The parts as in "a, b and c"."""
    if len(parts) < 2:
        return join(parts)
    return join([[part, ", "] for part in parts[:-2]], parts[-2], " and ", parts[-1])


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


class Bar(NamedTuple):
    label: object
    amount: float
    figure: object


def dots(part: int, whole: int, noun: str) -> Html:
    """A hundred dots, of which the share at risk is marked. The last mark may be a smaller one."""
    percent = 100 * part / whole
    shapes = []
    for index in range(100):
        centre = {"cx": 5 + 10 * (index % 10), "cy": 5 + 10 * (index // 10)}
        fill = min(1.0, percent - index)
        shapes.append(tag("circle.mark" if fill == 1 else "circle.track", **centre, r=4))
        if 0 < fill < 1:
            shapes.append(tag("circle.mark", **centre, r=f"{max(1.2, 4 * fill**0.5):.1f}"))
    label = f"{share(part, whole)} of {noun}s are at risk"
    return tag("svg.dots", shapes, viewBox="0 0 100 100", role="img", aria_label=label)


def bar_table(headings: tuple[str, str], bars: list[Bar], full: float, kind: str = "risk") -> Html:
    """A table with a bar in each row. A bar of amount `full` spans the width."""
    head = tag("tr", tag("th", headings[0], scope="col"), tag("th", headings[1], colspan=2))
    rows = [
        tag(
            "tr",
            tag("th", bar.label, scope="row"),
            tag("td.bar", _bar(bar.amount / full if full else 0)),
            tag("td.figure", bar.figure),
        )
        for bar in bars
    ]
    columns = tag("colgroup", Html('<col class="label"><col><col class="figure">'))
    return tag(f"table.bars.{kind}", columns, tag("thead", head), tag("tbody", rows))


def _bar(fraction: float) -> Html:
    width = f"{max(100 * fraction, 0.8) if fraction else 0:.1f}%"
    track = tag("rect.track", width="100%", height=12, rx=2)
    mark = tag("rect.mark", width=width, height=12, rx=2)
    return tag("svg", track, mark, height=12, aria_hidden="true")


def histogram(bands: np.ndarray) -> Html:
    """Rows by score, on a logarithmic axis. Bands are merged into decades when they are many."""
    filled = np.flatnonzero(bands)
    low, high = int(filled[0]), int(filled[-1])
    step = 1
    while high // step - low // step >= _MOST_BANDS:
        step = step // 3 * 3 + 3
    starts = range(low - low % step, high + 1, step)
    counts = [int(bands[start : start + step].sum()) for start in starts]
    edges = [brief(BAND_STARTS[min(at, len(bands) - 1)]) for at in [*starts, starts[-1] + step]]
    width = min(88 / len(counts), 22)
    left = 50 - width * len(counts) / 2
    base, shapes = 150, []
    for index, count in enumerate(counts):
        height = max(2, round(128 * count / max(counts))) if count else 0
        x = left + index * width
        box = {"x": f"{x + 0.3:.2f}%", "width": f"{width - 0.6:.2f}%"}
        shapes.append(tag("rect.mark", **box, y=base - height, height=height, rx=2))
        figure = brief(count, 10 ** (4 if len(counts) > 6 else 6))
        shapes.append(tag("text.count", figure, x=f"{x + width / 2:.2f}%", y=base - height - 6))
    crowded = sum(map(len, edges)) > 34
    for index, edge in enumerate(edges):
        name = "text.minor" if crowded and index % 2 else "text"
        shapes.append(tag(name, edge, x=f"{left + index * width:.2f}%", y=base + 18))
    shapes.append(tag("line", x1=0, x2="100%", y1=base + 0.5, y2=base + 0.5))
    shapes.append(tag("text", "Score (higher is more exposed)", x="50%", y=base + 40))
    label = "; ".join(
        f"{counted(count, 'row')} from {start} to {stop}"
        for count, start, stop in zip(counts, edges, edges[1:], strict=False)
    )
    return tag("svg.histogram", shapes, height=base + 46, role="img", aria_label=label)
