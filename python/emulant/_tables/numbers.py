"""Cells as numbers, in whichever convention the file uses. Nothing is guessed: what is unclear is an error."""

import re
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._convert import Array
from .._levels import encode, is_boolean, is_labelled
from ..space import Category
from .cells import Batch, Cells

MISSING = ("", "na", "nan", "-nan", "+nan", "n/a", "#n/a", "<na>", "null", "none")
_SIGN, _EXPONENT = "[-+−]?", "(?:[eEdD][-+−]?[0-9]+|[-+][0-9]{3})?"
_SPACE = "[ \u00a0\u202f'’]"
_GROUPED = "[1-9][0-9]{0,2}(?:MARK[0-9]{3})+"


def _number(mark: str, other: str) -> str:
    """A number with the decimal `mark`, whose thousands may be set off by spaces or by the `other` mark."""
    whole = f"(?:[0-9]+|{_GROUPED.replace('MARK', f'[{other}]')}|{_GROUPED.replace('MARK', _SPACE)})"
    # Fortran drops the letter from an exponent of three digits. Without a decimal mark that could be a part number.
    return f"^{_SIGN}(?:(?:{whole}[{mark}][0-9]*|[{mark}][0-9]+){_EXPONENT}|{whole}(?:[eEdD][-+−]?[0-9]+)?)$"


_PATTERNS = {".": _number(".", ","), ",": _number(",", ".")}
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile("|".join(_PATTERNS.values()))
ANY_NUMBER = _EITHER.pattern


def is_number(cell: str) -> bool:
    return bool(_EITHER.match(cell))


def _flags(condition: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(condition.fill_null(False))


def _matches(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return _flags(pc.match_substring_regex(text, pattern))


def _is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())


def plain_floats(column: pa.Array) -> Array | None:
    """The column, if Arrow reads all of it as numbers as it stands."""
    kind = column.type
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    if not (numeric or _is_text(column) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
        return None
    try:
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    except pa.ArrowException:
        return None


def is_all_text(column: pa.Array) -> bool:
    """Whether the column has words and not one number."""
    if plain_floats(column[:100]) is not None:
        return False
    text = pc.utf8_trim_whitespace(as_text(column))
    blank = _flags(pc.is_in(pc.utf8_lower(text.fill_null("")), pa.array(MISSING)))
    return not blank.all() and not _matches(text, ANY_NUMBER).any()


def as_labels(column: pa.Array) -> NDArray[Any]:
    """The cells as text, and None where they are missing. "none" is a label like any other."""
    text = pc.utf8_trim_whitespace(as_text(column))
    blank = pc.is_in(pc.utf8_lower(text), pa.array([word for word in MISSING if word != "none"]))
    return np.asarray(pc.if_else(blank, None, text).to_numpy(zero_copy_only=False), dtype=object)


class Numbers:
    """Converts the chosen columns of each batch, and counts the rows with missing values.

    The levels of `categories` become their codes. A row is complete though it lacks some of the `optional` columns, but
    not all of them. A `labels` column is only checked for gaps.
    """

    def __init__(
        self,
        cells: Cells,
        columns: list[int],
        decimal: str | None,
        *,
        categories: Mapping[int, Category] | None = None,
        labels: Collection[int] = (),
        optional: Collection[int] = (),
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
        self._cells, self.columns = cells, columns
        self.mark, self._stated = decimal, decimal is not None
        self._categories = categories or {}
        self._worded = {*labels, *(k for k, each in self._categories.items() if is_labelled(each) or is_boolean(each))}
        self._is_optional = np.isin(columns, list(optional))
        self.n_rows = self.n_missing = self.n_gaps = 0
        self._first_missing = ""

    def __call__(self, batch: Batch) -> tuple[Array, NDArray[np.bool_]]:
        """The values, with NaN where they are missing, and which rows are complete."""
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            plain = list(pool.map(plain_floats, (batch.columns[k] for k in self.columns)))
        numeric = [(k, floats) for k, floats in zip(self.columns, plain, strict=True) if k not in self._worded]
        if self.mark is None:
            self._learn_mark([batch.columns[k] for k, _ in numeric], [floats for _, floats in numeric])
        values = np.empty((len(batch.lines), len(self.columns)), order="F")
        for place, (k, floats) in enumerate(zip(self.columns, plain, strict=True)):
            values[:, place] = self._column(batch, k, floats)
        complete = np.asarray(np.isfinite(values).all(axis=1))
        if not complete.all():
            for row, place in np.argwhere(np.isinf(values))[:1]:
                where = self._cells.where(batch.lines[row], self.columns[place])
                raise ValueError(
                    f"{where}: the value is infinite; remove the run, or leave the cell empty if it failed"
                )
            gaps = np.isnan(values)
            row, place = np.argwhere(gaps)[0]
            self._first_missing = self._first_missing or self._cells.where(batch.lines[row], self.columns[place])
            if self._is_optional.any():
                complete = np.asarray(
                    ~gaps[:, ~self._is_optional].any(axis=1) & ~gaps[:, self._is_optional].all(axis=1)
                )
                self.n_gaps += int(gaps[complete].any(axis=1).sum())
        self.n_rows += len(complete)
        self.n_missing += int(np.count_nonzero(~complete))
        return values, complete

    def _column(self, batch: Batch, k: int, floats: Array | None) -> Array:
        if k in self._worded:
            values = as_labels(batch.columns[k])
        else:
            values = (
                self._parse(batch, k) if floats is None or (self.mark == "," and _is_text(batch.columns[k])) else floats
            )
        if k in self._categories:
            given = np.where(values != values, None, values)  # type: ignore[call-overload]
            return encode(given, self._categories[k], lambda row: self._cells.where(batch.lines[row], k))
        return np.where(np.equal(values, None), np.nan, 0) if k in self._worded else values  # type: ignore[call-overload]

    def missing(self) -> str:
        """A sentence on the missing values met so far."""
        count = self.n_missing + self.n_gaps
        verb = "has" if count == 1 else "have"
        return f"{self._first_missing}: {count:,} of {self.n_rows:,} rows {verb} missing values, the first here"

    def _learn_mark(self, columns: list[pa.Array], plain: list[Array | None]) -> None:
        """The decimal mark is the one that most cells can only be read with."""
        if all(floats is not None for floats in plain):
            fractions = (np.any(floats[np.isfinite(floats)] % 1) for floats in plain if floats is not None)
            self.mark = "." if any(fractions) else None
            return
        votes = {".": 0, ",": 0}
        for column in filter(_is_text, columns):
            point, comma = (_matches(pc.utf8_trim_whitespace(column), _PATTERNS[mark]) for mark in ".,")
            votes = {".": votes["."] + int(np.sum(point & ~comma)), ",": votes[","] + int(np.sum(comma & ~point))}
        if any(votes.values()):
            self.mark = "," if votes[","] > votes["."] else "."

    def _parse(self, batch: Batch, k: int) -> Array:
        mark, text = self.mark or ".", pc.utf8_trim_whitespace(as_text(batch.columns[k])).fill_null("")
        other = _OTHER[mark]
        missing, valid = _flags(pc.is_in(pc.utf8_lower(text), pa.array(MISSING))), _matches(text, _PATTERNS[mark])
        infinite = _matches(text, "(?i)^[-+]?inf(inity)?$")
        unclear = _matches(text, f"^{_SIGN}[1-9][0-9]{{0,2}}[{other}][0-9]{{3}}$") & (not self._stated)
        for row in np.flatnonzero(unclear | ~(valid | missing | infinite))[:1]:
            cell = text[row].as_py()
            if unclear[row]:
                problem = f"{cell!r} is ambiguous: thousands or decimals? Give the decimal mark (--decimal)"
            elif is_number(cell):
                problem = f"{cell!r} has {other!r} as its decimal mark, but the table uses {mark!r}; use one throughout"
            elif batch.lines[row] - 1 == self._cells.header_line:
                problem = f"{cell[:60]!r} is text, not a number; put '# ' before a row of units, or --ignore the column"
            else:
                problem = f"{cell[:60]!r} is text, not a number; correct the cell, or leave the column out (--ignore)"
            raise ValueError(f"{self._cells.where(batch.lines[row], k)}: {problem}")
        text = pc.if_else(pa.array(missing), "nan", text)
        rewrites = [
            (f"[{other}]|{_SPACE}|^[+]", ""),
            (",", "."),
            ("−", "-"),
            ("[dD]", "e"),
            (r"([0-9.])([-+])", r"\1e\2"),
        ]
        for pattern, replacement in rewrites:
            text = pc.replace_substring_regex(text, pattern, replacement)
        return np.asarray(text.cast(pa.float64()))
