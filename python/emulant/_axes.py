"""What all the plots need of matplotlib."""

from collections.abc import Sequence
from typing import Any

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter
except ImportError:
    raise ImportError("plots need matplotlib; install emulant with its `plot` extra") from None

__all__ = ["LITERAL", "Axes", "PercentFormatter", "labelled_axes", "legend_of"]

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""A column's name is text, even with dollar signs in it."""


def labelled_axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set_xlabel(x_label, **LITERAL)
    ax.set_ylabel(y_label, **LITERAL)
    return ax


def legend_of(ax: Axes, lines: Sequence[Any], names: Sequence[str]) -> None:
    # A legend would hide a name that starts with an underscore, so the names go in afterwards.
    for text, name in zip(ax.legend(lines, len(lines) * ["name"]).get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
