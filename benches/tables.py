"""Reading a large table, and starting the command."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from emulant import read_table
from harness import heading, isolated, peak_megabytes, row


def _read(path: Path) -> tuple[float, float]:
    start = time.perf_counter()
    read_table(path)
    return time.perf_counter() - start, peak_megabytes()


def _help() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "emulant", "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def tables() -> None:
    heading("Tables and the command", "Task", "Seconds", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        path, columns = Path(folder) / "runs.csv", np.random.default_rng(0).random((9, 2_000_000))
        pyarrow.csv.write_csv(pa.table(list(columns), names=list("abcdefghy")), path)
        seconds, megabytes = np.median([isolated(_read, path) for _ in range(3)], axis=0)
        row(f"Read 2,000,000 x 9 from {path.stat().st_size / 1e6:.0f} MB of CSV", f"{seconds:.2f}", f"{megabytes:.0f}")
    row("`emulant --help`", f"{np.median([_help() for _ in range(9)]):.2f}", "")
