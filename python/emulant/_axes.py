"""What all the plots need of matplotlib."""

import textwrap
from collections.abc import Sequence
from typing import Any

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError:
    raise ImportError("plots need matplotlib; install emulant with its `plot` extra") from None

__all__ = ["LITERAL", "Axes", "Figure", "MaxNLocator", "PercentFormatter", "labelled_axes", "legend_of", "wrapped"]

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""A column's name is text, even with dollar signs in it."""


def wrapped(name: str, width: int, most_lines: int = 3) -> str:
    """A long name on a few lines, so that it leaves room for the picture. What doesn't fit goes from its middle."""
    if len(name) <= width:
        return name
    lines = textwrap.wrap(name, width)
    return "\n".join(lines if len(lines) <= most_lines else [*lines[: most_lines - 1], f"…{name[-width:]}"])


def labelled_axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set_xlabel(wrapped(x_label, 55), **LITERAL)
    ax.set_ylabel(wrapped(y_label, 45), **LITERAL)
    return ax


def legend_of(ax: Axes, lines: Sequence[Any], names: Sequence[str]) -> None:
    # A legend would hide a name that starts with an underscore, so the names go in afterwards.
    for text, name in zip(ax.legend(lines, len(lines) * ["name"]).get_texts(), names, strict=True):
        text.set(text=wrapped(name, 28), **LITERAL)
