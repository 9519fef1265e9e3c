"""Text tables: any encoding, line ending and separator, a few megabytes at a time.

Arrow parses each piece. Where its rows aren't simply one to a line, the standard library parses the piece again and
keeps track of the line numbers.
"""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .cells import Batch, Cells, batch_of_rows, numbered
from .layout import Layout, Row, find_layout

PIECE_BYTES = 1 << 23
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 500
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
"""For each byte that isn't UTF-8, as `surrogateescape` leaves it."""
_END = "\x01"


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zeros in plain letters and digits."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    return None if 4 * abs(even - odd) <= len(start[:400]) else "utf-16-be" if even > odd else "utf-16-le"


def _pieces(blocks: Iterator[bytes], label: str, encoding: str | None) -> Iterator[bytes]:
    """Whole lines in UTF-8, each ending in a line feed. A piece doesn't end inside quotes if one more block helps."""
    first = next(blocks, b"")
    if encoding := encoding or _wide_encoding(first):
        blocks, first = (text.encode() for text in codecs.iterdecode(itertools.chain([first], blocks), encoding)), b""
    rest, waited, warned = b"", False, False
    for block in itertools.chain([first], blocks, [None]):
        data = rest + block if block is not None else rest.rstrip(b"\x1a") + b"\n"
        # A carriage return at the very end may be half of a line ending.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        waited = block is not None and not waited and b'"' in data and data.count(b'"', 0, end) % 2 == 1
        piece, rest = (b"", data) if waited else (data[:end], data[end:])
        if b"\0" in data or len(rest) > 8 * PIECE_BYTES + (1 << 24):
            raise ValueError(f"{label} is not a table: use CSV or other text, Parquet, .npy or .xlsx")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not piece.isascii():
            try:
                piece = piece.decode("utf-8-sig").encode()
            except UnicodeDecodeError:
                if not warned:
                    warnings.warn(f"{label} is not UTF-8, and was read as Windows-1252 (see --encoding)", stacklevel=2)
                piece, warned = piece.decode(errors="surrogateescape").translate(_WINDOWS).encode(), True
        if piece:
            yield piece


def _single_spaced(piece: bytes) -> bytes:
    """Columns aligned with spaces or tabs, as cells with one space between them. Quoted text is left alone."""
    if b'"' in piece:
        piece = re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b" ", piece)
    else:
        piece = piece.replace(b"\t", b" ")
        while b"  " in piece:
            piece = piece.replace(b"  ", b" ")
    return piece.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def _is_comment(line: str, separator: str, width: int | None) -> bool:
    """Among the data, a full row that starts with `#N/A` or `#12` is no comment."""
    line = line.lstrip(" ")
    if width is None:
        return line.startswith(("#", "% ") if separator == " " else "#") and not line.upper().startswith("#N/A")
    return line.startswith("#") and (line[1:2] in " #\n" or line.count(separator) < width - 1)


def _rows(text: str, first_line: int, separator: str, width: int | None) -> Iterator[Row]:
    """The numbered rows of `text`. The last is `[_END]`, unless a quote was left open."""
    lines, start = enumerate([*io.StringIO(text), _END], first_line), 0

    def feed() -> Iterator[str]:
        nonlocal start
        for number, line in lines:
            if start or not _is_comment(line, separator, width):
                start = start or number
                yield line

    try:
        for cells in csv.reader(feed(), delimiter=separator, skipinitialspace=separator != " "):
            yield start, cells
            start = 0
    except csv.Error:
        yield start, [""]


def _sniff(sample: bytes, expected: Sequence[str]) -> tuple[str, Layout]:
    """The separator under which the sample looks most like a table of numbers with a header."""
    lines = sample.decode().split("\n")
    comments = [
        (number, next(csv.reader([re.sub(r"\s+", " ", bare) if separator == " " else bare], delimiter=separator)))
        for number, line in enumerate(lines, 1)
        if _is_comment(line, " ", None) and (bare := line.lstrip(" #%")[:100_000].strip(" "))
        for separator in _SEPARATORS
    ]
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0])
    if stated:
        sample = sample[sample.index(b"\n") :]
    options = []
    for separator in stated[1] if stated else _SEPARATORS:
        text = (_single_spaced(sample) if separator == " " else sample).decode()
        layout = find_layout(list(_rows(text, 1, separator, None))[:-1], comments, expected, separator == " ")
        wide = len(layout.names) > 1
        merit = (
            layout.digits > 0.2,
            layout.fits and (wide or layout.digits > 0.9),
            wide,
            separator != " ",
            layout.digits,
        )
        options.append((merit, separator, layout))
    return max(options, key=lambda option: option[0])[1:]


def _regular_batch(piece: bytes, first_line: int, n_lines: int, separator: str, width: int) -> Batch | None:
    """The piece through Arrow, if every line is a row of the right width."""
    if b"#" in piece and re.search(rb"(?m)^ *#", piece):
        return None
    names = numbered(width + piece[: piece.index(b"\n")].count(separator.encode()) // width)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(piece),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(piece) // 2 + (1 << 16)),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = table.columns
    if len(table) != n_lines or "\n" in columns[-1][-1].as_py():
        return None

    def is_blank(column: pa.Array) -> pa.Array:
        return pc.or_(pc.equal(column, ""), pc.utf8_is_space(column))

    # One further column may be there, if it comes from a separator at the end of every line.
    if len(columns) > width + 1 or not all(pc.all(is_blank(column)).as_py() for column in columns[width:]):
        return None
    blank = np.ones(n_lines, dtype=bool)
    for column in columns:
        if blank.any():
            blank &= np.asarray(is_blank(column))
    return Batch(
        [column.combine_chunks() for column in columns[:width]], np.arange(first_line, first_line + n_lines)
    ).filter(~blank)


def read_text(blocks: Iterator[bytes], label: str, encoding: str | None, expected: Sequence[str]) -> Cells:
    pieces, head = _pieces(blocks, label, encoding), b""
    while head.count(b"\n") < _SAMPLE_LINES and (piece := next(pieces, None)):
        head += piece
    # A long preamble of comments doesn't use up the sample.
    preamble = re.match(rb"(?: *(?:#.*)?\n)*", head)
    n_sampled = _SAMPLE_LINES + (preamble[0].count(b"\n") if preamble else 0)
    separator, layout = _sniff(b"\n".join([*head.split(b"\n", n_sampled)[:-1], b""]), expected)
    if not layout.names:
        raise ValueError(f"{label} is empty; give a table with a row for each run")
    width, skipped = len(layout.names), min(layout.first_line - 1, head.count(b"\n"))

    def batches() -> Iterator[Batch]:
        line = skipped + 1
        for piece in filter(None, itertools.chain(head.split(b"\n", skipped)[-1:], pieces)):
            piece, n_lines = _single_spaced(piece) if separator == " " else piece, piece.count(b"\n")
            batch = _regular_batch(piece, line, n_lines, separator, width)
            if batch is None:
                *rows, (last_line, last) = _rows(piece.decode(), line, separator, width)
                if last != [_END]:
                    raise ValueError(
                        f"{label}, line {last_line}: a quote opens here and never closes; close or remove it"
                    )
                batch = batch_of_rows(rows, width, label, "line")
            line += n_lines
            yield batch

    return Cells(label, layout.names, batches(), layout.header_line, layout.row_names)
