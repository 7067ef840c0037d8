"""Draw a few panels of lines or bars as one picture."""

from pathlib import Path
from typing import Any, NamedTuple

_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#999999", "#cc79a7", "#d55e00")
_MARKERS = "os^Dvp"


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: dict[str, dict[Any, float]]
    kind: str = "lines"
    """Or `bars`, or `stacks`."""
    log: str = ""
    """The axes that are logarithmic."""


def draw(panels: list[Panel], path: Path) -> None:
    from matplotlib.figure import Figure

    across, down = min(2, len(panels)), (len(panels) + 1) // 2
    figure = Figure(figsize=(2.5 + 4 * across, 3.6 * down), layout="constrained")
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, place)
        axes.set_prop_cycle(color=_COLOURS)
        (_lines if panel.kind == "lines" else _bars)(axes, panel)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label, axisbelow=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="#e5e5e5")
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
        axes.legend(frameon=False, ncols=2 if across > 1 else 4, **below)  # type: ignore[call-overload]
    figure.savefig(path, dpi=100)


def _lines(axes: Any, panel: Panel) -> None:
    for place, (label, points) in enumerate(panel.series.items()):
        axes.plot(list(points), list(points.values()), marker=_MARKERS[place % 6], label=label)
    for axis in panel.log:
        axes.set(**{f"{axis}scale": "log"})
    if "y" in panel.log:
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
    ticks = sorted({x for points in panel.series.values() for x in points})
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)


def _bars(axes: Any, panel: Panel) -> None:
    groups = list(next(iter(panel.series.values())))
    stacked = panel.kind == "stacks"
    width = 0.7 if stacked else 0.7 / len(panel.series)
    floors = [0.0] * len(groups)
    for place, (label, bars) in enumerate(panel.series.items()):
        shift = 0 if stacked else (place + 0.5) * width - 0.35
        heights = [bars[group] for group in groups]
        axes.bar([at + shift for at in range(len(groups))], heights, width, floors, label=label)
        if stacked:
            floors = [floor + height for floor, height in zip(floors, heights, strict=True)]
    axes.set_xticks(range(len(groups)), groups)
