"""What each command does."""

import csv
import io
import os
import sys
from argparse import Namespace

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .._convert import Array
from .._estimators import METHODS, load


def _read(path: str) -> pa.Table:
    try:
        return pyarrow.csv.read_csv(path)
    except pa.ArrowInvalid as error:
        raise ValueError(f"{path}: {error}") from None


def _numbers(table: pa.Table, names: list[str], path: str) -> Array:
    columns = []
    for name in names:
        if table.column_names.count(name) != 1:
            raise ValueError(f"{path} must have one column named {name!r}; its columns are {table.column_names}")
        try:
            columns.append(table[name].cast(pa.float64()).to_numpy())
        except pa.ArrowException as error:
            raise ValueError(f"{path}: column {name!r} must hold numbers: {error}") from None
    return np.column_stack(columns) if columns else np.empty((len(table), 0))


def _protect(output: str | None, *inputs: str) -> None:
    if output is not None and os.path.exists(output) and any(os.path.samefile(output, path) for path in inputs):
        raise ValueError(f"{output} is also an input; choose another name for the output")


def fit(arguments: Namespace) -> None:
    _protect(arguments.output, arguments.runs)
    table = _read(arguments.runs)
    inputs = [name for name in table.column_names if name != arguments.target]
    y, X = _numbers(table, [arguments.target], arguments.runs)[:, 0], _numbers(table, inputs, arguments.runs)
    model = METHODS[arguments.method](verbose=sys.stderr.isatty())._fit(X, y, inputs, [arguments.target])
    model.save(arguments.output)
    print(model.summary(), file=sys.stderr)


def predict(arguments: Namespace) -> None:
    _protect(arguments.output, arguments.model, arguments.table)
    model, table = load(arguments.model), _read(arguments.table)
    model.verbose = sys.stderr.isatty()
    X = _numbers(table, model._model.input_names or table.column_names, arguments.table)
    prediction = model.predict_distribution(X)
    (target,) = model._model.output_names or ["y"]
    columns = (prediction.mean, prediction.std, *prediction.interval())
    for suffix, values in zip(("mean", "std", "lower", "upper"), columns, strict=True):
        table = table.append_column(f"{target}_{suffix}", pa.array(values))
    # Arrow would quote every name.
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(table.column_names)
    with open(arguments.output or sys.stdout.fileno(), "wb", closefd=bool(arguments.output)) as stream:
        stream.write(header.getvalue().encode())
        pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=False))
