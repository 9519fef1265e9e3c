"""Parquet, .npy and .xlsx."""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa

from .cells import Batch, Cells, batch_of_rows, numbered
from .layout import Row, find_layout

BATCH_ROWS = 1 << 16


def read_parquet(file: IO[bytes], label: str) -> Cells:
    import pyarrow.parquet

    source = pyarrow.parquet.ParquetFile(file)

    def batches() -> Iterator[Batch]:
        row = 1
        for batch in source.iter_batches(BATCH_ROWS):
            yield Batch(batch.columns, np.arange(row, row := row + len(batch)))

    names = [name.strip() for name in source.schema_arrow.names]
    indices = tuple(k for k, name in enumerate(names) if re.fullmatch(r"__index_level_\d+__|Unnamed: 0|", name))
    return Cells(label, names, batches(), row_names=indices, unit="row")


def read_npy(file: IO[bytes], path: str | None, label: str) -> Cells:
    """A file on disk is mapped, not read whole."""
    array = np.load(path or file, mmap_mode="r" if path else None, allow_pickle=False)
    fields = list(array.dtype.names or [])
    if array.ndim not in ((1,) if fields else (1, 2)) or array.dtype.kind == "c":
        raise ValueError(f"it holds a {array.dtype} array of shape {array.shape}; save a 2-D array of real numbers")
    columns = [array[name] for name in fields] or list(array.T if array.ndim == 2 else [array])

    def batches() -> Iterator[Batch]:
        for start in range(0, len(array), BATCH_ROWS):
            parts = [column[start : start + BATCH_ROWS] for column in columns]
            arrays = [pa.array(part.astype(part.dtype.newbyteorder("="))) for part in parts]
            yield Batch(arrays, np.arange(start, min(start + BATCH_ROWS, len(array))) + 1)

    return Cells(label, fields or numbered(len(columns)), batches(), 1 if fields else None, unit="row")


def _cell_text(value: Any) -> str:
    # A fourth decimal keeps a stored number from looking like one with a thousands mark.
    ambiguous = isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", repr(value))
    return "" if value is None else f"{value!r}0" if ambiguous else str(value)


def read_xlsx(file: IO[bytes], label: str, sheet: str | None, expected: Sequence[str]) -> Cells:
    """A formula gives the value that was saved with it."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError("reading .xlsx needs openpyxl; install emulant with its `excel` extra") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which don't concern the values.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    for page in pages.values():
        page.reset_dimensions()  # Some writers record them wrongly.
    filled = [title for title, page in pages.items() if any(cell is not None for row in page.values for cell in row)]
    if not filled or sheet not in (None, *filled):
        raise ValueError(f"the sheets with data are {filled}" + (f", and not {sheet!r}" if sheet else ""))
    if sheet is None and len(filled) > 1:
        warnings.warn(f"{label} has the sheets {filled}, and the first was read (see --sheet)", stacklevel=2)
    values = enumerate(pages[sheet or filled[0]].values, 1)
    rows: Iterator[Row] = ((number, [_cell_text(value) for value in row]) for number, row in values)
    head = list(itertools.islice(rows, 500))
    indent = min((next(k for k, cell in enumerate(cells) if cell) for _, cells in head if any(cells)), default=0)
    layout = find_layout([(number, cells[indent:]) for number, cells in head], [], expected, spaced=False)
    width = len(layout.names)

    def batches() -> Iterator[Batch]:
        data = (
            (n, cells[indent:] + [""] * width) for n, cells in itertools.chain(head, rows) if n >= layout.first_line
        )
        while some := list(itertools.islice(data, BATCH_ROWS)):
            yield batch_of_rows(some, width, label, "row")

    return Cells(label, layout.names, batches(), layout.header_line, layout.row_names, unit="row")
