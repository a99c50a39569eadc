"""Figures, legends and the `show` convention."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from .._scanpy import load_scanpy

MARKERS = [*"os^DvP*X<>phd8H", (4, 1, 0), (3, 1, 0), (6, 1, 0), (4, 1, 45), (3, 1, 180)]
_MOST_ENTRIES = 60


def literal(text: object) -> str:
    """Escape a label so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, n_columns: int, size: tuple[float, float], ax: Axes | None, *, solid: bool = False
) -> list[Axes]:
    """Return `count` new axes of `size` inches each, or the one that the user gave."""
    if ax is not None:
        if count > 1:
            msg = (
                f"`ax` holds one panel, and this plot has {count}. Drop `ax`, or ask for one panel."
            )
            raise ValueError(msg)
        return [ax]
    n_columns = min(n_columns, count)
    n_rows = -(-count // n_columns)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    projection = "3d" if solid else None
    return [
        figure.add_subplot(n_rows, n_columns, i + 1, projection=projection) for i in range(count)
    ]


def key_entry(color: Any, marker: Any = "o") -> Line2D:
    """Return a legend handle."""
    return Line2D([], [], color=color, marker=marker, linestyle="", markeredgewidth=0, markersize=7)


def add_legend(
    owner: Any,
    handles: Sequence[Any],
    labels: Sequence[str],
    rows: int = 16,
    fontsize: float | str = "small",
    **place: Any,
) -> Legend:
    """Add a legend whose labels appear as typed, by default to the right of the axes."""
    handles, labels = list(handles), list(labels)
    if len(labels) > _MOST_ENTRIES:
        kept = _MOST_ENTRIES - 1
        handles[kept:], labels[kept:] = [key_entry("none")], [f"and {len(labels) - kept} more"]
    legend = owner.legend(
        handles,
        ["label"] * len(labels),  # matplotlib would drop labels that begin with an underscore
        ncols=-(-len(labels) // rows),
        frameon=False,
        fontsize=fontsize,
        handletextpad=0.2,
        columnspacing=0.6,
        labelspacing=0.3,
        **(place or {"loc": "center left", "bbox_to_anchor": (1, 0.5)}),
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return legend


def finish(axes: Sequence[Axes], *, show: bool | None, own: bool) -> Figure | None:
    """Make room for legends in a figure of our `own`, then show it or return it."""
    figure: Any = axes[0].figure.figure
    if own:
        widths: dict[float, float] = {}
        placed = [(ax.get_subplotspec().colspan.start, ax.get_legend()) for ax in axes]  # type: ignore[union-attr]
        for column, legend in [*placed, *((-1, legend) for legend in figure.legends)]:
            if legend is not None:
                widths[column] = max(widths.get(column, 0), legend.get_window_extent().width)
        figure.set_figwidth(figure.get_figwidth() + sum(widths.values()) / figure.dpi)
    if load_scanpy().settings.autoshow and own if show is None else show:
        plt.show()
        return None
    return figure
