"""Plots as inline SVG. Widths are percentages, so a plot fits any screen while its text keeps
its size."""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.results.report.facts import BAND_EDGES
from kyiv_ooc.results.report.markup import Html, brief, percent, tag
from kyiv_ooc.wording import counted

_MOST_BANDS = 10


class Bar(NamedTuple):
    label: object
    amount: float
    figure: object


def dots(part: int, whole: int, noun: str) -> Html:
    """A hundred dots. The last one that is marked may be only partly filled."""
    share = 100 * part / whole
    shapes = []
    for index in range(100):
        centre = {"cx": 5 + 10 * (index % 10), "cy": 5 + 10 * (index // 10)}
        fill = min(1.0, share - index)
        shapes.append(tag("circle.mark" if fill == 1 else "circle.track", **centre, r=4))
        if 0 < fill < 1:
            shapes.append(tag("circle.mark", **centre, r=f"{max(1.2, 4 * fill**0.5):.1f}"))
    label = f"{percent(part, whole)} of {noun}s are at risk"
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
    edges = [_edge(start) for start in [*starts, starts[-1] + step]]
    width = min(88 / len(counts), 22)
    left = 50 - width * len(counts) / 2
    base, shapes = 150, []
    for index, count in enumerate(counts):
        height = max(2, round(128 * count / max(counts))) if count else 0
        x = left + index * width
        box = {"x": f"{x + 0.3:.2f}%", "width": f"{width - 0.6:.2f}%"}
        shapes.append(tag("rect.mark", **box, y=base - height, height=height, rx=2))
        middle = f"{x + width / 2:.2f}%"
        shapes.append(
            tag(
                "text.count",
                brief(count, 10 ** (4 if len(counts) > 6 else 6)),
                x=middle,
                y=base - height - 6,
            )
        )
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


def _edge(band: int) -> str:
    digit, power = BAND_EDGES[min(band, len(BAND_EDGES) - 1)]
    return brief(float(f"{digit}e{power}"))
