"""`emulant simulate`."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from scipy.stats import qmc

from .. import simulators
from .._tables.write import check_output, write_table
from ._parser import SIMULATORS

_MOST_RUNS = 20_000_000
_ROWS_AT_ONCE = 50_000


def _runs(arguments: Namespace) -> Iterator[pa.RecordBatch]:
    d, rng = SIMULATORS[arguments.simulator], np.random.default_rng(arguments.seed)
    sites, total = qmc.LatinHypercube(d, seed=rng).random(arguments.runs), arguments.runs * arguments.replicates
    for start in range(0, total, _ROWS_AT_ONCE):
        X = sites[np.arange(start, min(start + _ROWS_AT_ONCE, total)) // arguments.replicates]
        y = simulators.sir(X, rng) if arguments.simulator == "sir" else getattr(simulators, arguments.simulator)(X)
        yield pa.record_batch([*X.T, rng.normal(y, arguments.noise)], names=[*(f"x{k + 1}" for k in range(d)), "y"])


def run(arguments: Namespace) -> None:
    if arguments.runs * arguments.replicates > _MOST_RUNS:
        raise ValueError(f"-n times --replicates must be at most {_MOST_RUNS:,}")
    check_output(arguments.output)
    write_table(arguments.output, _runs(arguments))
