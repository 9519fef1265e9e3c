"""Opening a table, whatever its format. The contents decide, not the file's name."""

import codecs
import gzip
import io
import itertools
import os
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, cast

import pyarrow as pa

from . import binary, text
from .cells import Cells

Path = str | os.PathLike[str]
_GZIP, _PARQUET, _NPY, _ZIP, _OLD_EXCEL = b"\x1f\x8b", b"PAR1", b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _binary(
    start: bytes, file: IO[bytes], path: str | None, label: str, sheet: str | None, expected: Sequence[str]
) -> Cells:
    try:
        if start.startswith(_PARQUET):
            return binary.read_parquet(file, label)
        if start.startswith(_NPY):
            return binary.read_npy(file, path, label)
        if start.startswith(_ZIP):
            return binary.read_xlsx(file, label, sheet, expected)
        raise ValueError("it is an old or encrypted Excel file; save it as .xlsx or CSV")
    except Exception as error:  # Each library has its own kinds of error for a damaged file.
        raise ValueError(str(error) if label in str(error) else f"{label} can't be read: {error}") from None


@contextmanager
def open_cells(path: Path, encoding: str | None, sheet: str | None, expected: Sequence[str]) -> Iterator[Cells]:
    """The table at `path`, or on standard input for "-". `expected` are names to look for in its header."""
    name = os.fspath(path)
    label = "standard input" if name == "-" else name
    try:
        codecs.encode("", encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be the name of one, such as 'cp1251'; got {encoding!r}") from None
    with ExitStack() as stack:
        file: IO[bytes] = sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb"))
        on_disk = name != "-" and file.seekable()
        try:
            if not hasattr(file, "peek"):
                file = io.BufferedReader(cast(io.RawIOBase, file))
            if cast("io.BufferedReader[io.RawIOBase]", file).peek(2).startswith(_GZIP):
                file, on_disk = cast(IO[bytes], stack.enter_context(gzip.open(file))), False
            start = file.read(max(text.PIECE_BYTES, 512))
            # A header may well begin with PAR1, but isn't followed by Parquet's control bytes.
            if start.startswith((_PARQUET + b"\x15", _NPY, _ZIP, _OLD_EXCEL)):
                whole = file if on_disk else io.BytesIO(start + file.read())
                yield _binary(start, whole, name if on_disk else None, label, sheet, expected)
            else:
                blocks = itertools.chain([start], iter(lambda: file.read(text.PIECE_BYTES), b""))
                yield text.read_text(blocks, label, encoding, expected)
        except (UnicodeDecodeError, EOFError, zlib.error, gzip.BadGzipFile, pa.ArrowException) as error:
            raise ValueError(f"{label} can't be read, and may be damaged or cut short: {error}") from None
