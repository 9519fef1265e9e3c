"""The levels of a category, and the numbers that stand for them: a label's position, or a number itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._convert import Array
from .space import Category

BOOLEAN = Category([False, True])
TRUTHS = {"false": 0.0, "true": 1.0}


def is_labelled(category: Category) -> bool:
    return isinstance(category.levels[0], str)


def is_boolean(category: Category) -> bool:
    return isinstance(category.levels[0], bool)


def codes_of(category: Category) -> Array:
    return np.arange(float(len(category.levels))) if is_labelled(category) else np.array(category.levels, dtype=float)


def as_number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def label_of(value: Any) -> str:
    """A cell as text. A whole number has no decimals, however it was stored."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def encode(values: NDArray[Any], category: Category, where: Callable[[int], str]) -> Array:
    """The codes of a column's `values`; NaN for None. `where` names the place of a row, for an unknown level."""
    if is_labelled(category):
        positions = {label: float(place) for place, label in enumerate(category.levels)}
        code: Callable[[Any], float | None] = lambda value: positions.get(label_of(value))  # noqa: E731
    elif is_boolean(category):
        code = lambda value: TRUTHS.get(str(value).lower(), as_number(value))  # noqa: E731
    else:
        code = lambda value: number if (number := as_number(value)) in category.levels else None  # noqa: E731
    cells = values.tolist()
    found = {value: np.nan if value is None else code(value) for value in set(cells)}
    if None in found.values():
        row = next(row for row, value in enumerate(cells) if found[value] is None)
        raise ValueError(f"{where(row)}: {cells[row]!r} is an unknown level; the levels are {list(category.levels)}")
    return np.array([found[value] for value in cells], dtype=float)


def decode(codes: Array, category: Category) -> NDArray[Any]:
    """The levels at these `codes`."""
    known = codes_of(category)
    order = np.argsort(known)
    return np.array(category.levels, dtype=object)[order[np.searchsorted(known[order], codes)]]
