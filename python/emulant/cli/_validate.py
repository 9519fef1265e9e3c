"""`emulant validate`."""

import os
import sys
from argparse import Namespace
from importlib import import_module

import numpy as np

from .._columns import given_input_names, input_names, output_names
from .._estimators import Estimator
from .._tables.source import open_cells
from .._tables.table import gather
from .._tables.write import check_output, replacing
from .._validation import METRICS, Validation, validate
from ._shared import match_columns, open_model, print_json, print_problems


def _on_table(model: Estimator, arguments: Namespace) -> list[Validation]:
    names, d = input_names(model) + output_names(model), model.n_features_in_
    with open_cells(arguments.table, arguments.encoding, arguments.sheet, names) as cells:
        if given_input_names(model) and not model.output_names_ and cells.header_line:
            # The outputs have no names, so they are the columns that aren't inputs, unless some are named like ours.
            inputs = match_columns(cells, names[:d], True)
            rest = [k for k in cells.data_columns() if k not in inputs]
            columns = inputs + (rest if len(rest) == model.n_outputs_ else cells.find_all(names[d:]))
        else:
            columns = match_columns(cells, names, given_input_names(model) is not None)
        runs = np.asarray(gather(cells, columns, arguments.decimal, arguments.drop_missing))
    return [validate(each, runs[:, :d], runs[:, d + k]) for k, each in enumerate(model.split())]


def run(arguments: Namespace) -> None:
    check_output(arguments.report, arguments.model, arguments.table)
    report = import_module(".._report", __package__) if arguments.report else None
    model = open_model(arguments)
    model.verbose = sys.stderr.isatty()
    outputs = model.split()
    results = _on_table(model, arguments) if arguments.table else [validate(each) for each in outputs]
    basis = (
        f"runs of {'standard input' if arguments.table == '-' else arguments.table}"
        if arguments.table
        else "held-out runs"
    )
    if report:
        quiet = [each.set_params(verbose=False) for each in outputs]
        page = report.page(
            f"Validation of {os.path.basename(arguments.model)}", list(zip(quiet, results, strict=True)), basis
        )
        with replacing(arguments.report) as file:
            file.write(page.encode(errors="replace"))
    if arguments.report == "-":
        return None
    if arguments.json:
        return print_json(
            [
                {"output": name, "problems": result.problems, **result}
                for name, result in zip(output_names(model), results, strict=True)
            ]
        )
    for name, result in zip(output_names(model), results, strict=True):
        print(f"{name}: checked on {result.n_runs:,} {basis}")
        print_problems(result.problems)
        for key, label, style, _ in METRICS:
            if result[key] is not None:
                print(f"  {label:16}{result[key]:{style}}")
