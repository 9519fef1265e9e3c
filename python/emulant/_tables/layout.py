"""Finding the header and the start of the data among a table's first rows."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .cells import folded, numbered
from .numbers import MISSING, is_number

Row = tuple[int, list[str]]
"""A line number and its cells."""
_ROW_NAME_HEADINGS = ("", "unnamed: 0", "...1")


class Layout(NamedTuple):
    names: list[str]
    header_line: int | None
    first_line: int
    """The data start at or after this line."""
    row_names: tuple[int, ...]
    digits: float
    """The share of the digits that stand in number cells of regular rows: high for the right separator."""
    fits: bool
    """Whether there is a header with a name for each column."""


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_digits(cells: list[str]) -> int:
    return sum(map(str.isdigit, "".join(cells)))


def find_layout(rows: list[Row], comments: list[Row], expected: Sequence[str], spaced: bool) -> Layout:
    """Where the table stands among `rows`.

    `comments` are the comment lines, split in any way that might give a header. `expected` are names that the caller
    is looking for, which settle a choice of header. `spaced` says that the cells were split at spaces, so that any
    title looks like a row of names.
    """
    rows = [(line, trimmed) for line, cells in rows if (trimmed := _trimmed(cells))]
    body = [cells for _, cells in rows if any(map(is_number, cells))] or [cells for _, cells in rows[-1:]]
    width = max(Counter(map(len, body)).items(), key=lambda item: (item[1], item[0]), default=(0, 0))[0]
    regular = [cells for cells in body if len(cells) == width]
    numeric = [k for k in range(width) if 2 * sum(is_number(cells[k]) for cells in regular) >= len(regular)]

    def is_data(cells: list[str]) -> bool:
        kinds = [is_number(cells[k]) for k in numeric if k < len(cells) and cells[k].lower() not in MISSING]
        return len(cells) >= width and bool(kinds) and 2 * sum(kinds) >= len(kinds)

    def is_counting(cells: list[str]) -> bool:
        """pandas names the columns of an unnamed frame 0, 1, 2, ..."""
        counted = cells[not cells[0] :]
        whole = all(cell.lstrip("-").isdigit() for later in regular[1:] for cell in later)
        return counted == [str(k) for k in range(len(counted))] and (not cells[0] or (len(counted) > 1 and not whole))

    wanted = {folded(name) for name in expected if not is_number(name)}
    start = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
    if rows[start:] and (is_counting(rows[start][1]) or wanted & {folded(cell) for cell in rows[start][1]}):
        start += 1
    first_line = rows[start][0] if rows[start:] else rows[-1][0] + 1 if rows else 1 << 62
    # R writes no name above its row names.
    labels = [cells[0] for _, cells in rows[start:]]
    labelled = len(set(labels)) == len(labels) and all(label.isdigit() or not is_number(label) for label in labels)

    def merit(row: Row, commented: bool) -> tuple[bool, ...]:
        cells = row[1]
        filled = sum(map(bool, cells))
        full = (len(cells) == width and 2 * filled > width) or filled == width - 1 == len(cells) - 1
        r_style = len(cells) == width - 1 and labelled and not commented and (filled > 1 or not spaced)
        wordy = not any(map(is_number, cells))
        loose = filled > 1 and wordy and not spaced and not commented
        usable = (full and width > 1 and wordy) if commented else (full or r_style or loose)
        return (
            bool(wanted & {folded(cell) for cell in cells}) and (usable or not commented),
            usable,
            full,
            not commented,
        )

    # Of equals, a row of units comes after the names, and a title or a remark before them.
    above = rows[:start][::-1] if spaced else rows[:start]
    candidates = [(merit(row, False), row) for row in above]
    candidates += [
        (merit((line, _trimmed(cells)), True), (line, _trimmed(cells)))
        for line, cells in comments[::-1]
        if line < first_line
    ]
    best = max((each for each in candidates if any(each[0][:2])), key=lambda each: each[0], default=None)

    in_numbers = sum(_count_digits([cell for cell in cells if is_number(cell)]) for cells in regular)
    digits = in_numbers / max(sum(_count_digits(cells) for _, cells in rows[min(start, len(rows) - 1) :]), 1)
    if best is None:
        # A short row of numbers above the first full one is no title.
        first = next((line for line, cells in rows[:start] if all(map(is_number, cells))), first_line)
        return Layout(numbered(width), None, first, (), digits, False)
    line, names = best[1]
    if len(names) == width - 1 and labelled and rows[start:]:
        names = ["", *names]
    row_names = (0,) if folded(names[0]) in _ROW_NAME_HEADINGS else ()
    fits = len(names) == width and all(names[1:])
    names = [name or ("" if k == 0 else str(k + 1)) for k, name in enumerate(names)]
    return Layout(names, line, line + 1, row_names, digits, fits)
