"""`emulant validate`."""

import os
import sys
from argparse import Namespace
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from .._columns import categories_of, given_input_names, input_names, output_names
from .._convert import Array
from .._estimators import Estimator
from .._overview import has_many_outputs, merged_problems, pooled_metrics, title_of
from .._tables.source import open_cells
from .._tables.table import gather
from .._tables.write import check_output, replacing
from .._validation import METRICS, validate_outputs
from ._shared import match_columns, open_model, print_json, print_problems, targeted


def _test_runs(model: Estimator, whole: Estimator, arguments: Namespace) -> tuple[Array, Array]:
    """The inputs and the outputs of `model`, from a table that may have all those of the `whole`."""
    if not (whole.output_names_ and given_input_names(whole)) and model is not whole:
        X, y = _test_runs(whole, whole, arguments)
        return X, y[:, [output_names(whole).index(name) for name in output_names(model)]]
    names, d = input_names(model) + output_names(model), model.n_features_in_
    with open_cells(arguments.table, arguments.encoding, arguments.sheet, names) as cells:
        if given_input_names(model) and not model.output_names_ and cells.header_line:
            # The outputs have no names, so they are the columns that aren't inputs, unless some are named like ours.
            inputs = match_columns(cells, names[:d], True)
            rest = [k for k in cells.data_columns() if k not in inputs]
            columns = inputs + (rest if len(rest) == model.n_outputs_ else cells.find_all(names[d:]))
        else:
            columns = match_columns(cells, names, given_input_names(model) is not None)
        categories = {columns[k]: category for k, category in categories_of(model).items()}
        table = gather(
            cells, columns, arguments.decimal, arguments.drop_missing, categories=categories, optional=columns[d:]
        )
    runs = np.asarray(table)
    return runs[:, :d], runs[:, d:]


def _print(name: str, figures: Mapping[str, Any], problems: list[str], basis: str) -> None:
    print(f"{name}: checked on {figures['n_runs']:,} {basis}")
    print_problems(problems)
    for key, label, style, _ in METRICS:
        if figures[key] is not None:
            print(f"  {label:16}{figures[key]:{style}}")


def run(arguments: Namespace) -> None:
    check_output(arguments.report, arguments.model, arguments.table)
    report = import_module(".._report", __package__) if arguments.report else None
    saved = open_model(arguments)
    model = targeted(saved, arguments.target).set_params(verbose=sys.stderr.isatty())
    X, y = _test_runs(model, saved, arguments) if arguments.table else (None, None)
    (whole, results), names = validate_outputs(model, X, y, gaps=arguments.drop_missing), output_names(model)
    basis = (
        f"runs of {'standard input' if arguments.table == '-' else arguments.table}"
        if arguments.table
        else "held-out runs"
    )
    if report:
        title = f"Validation of {os.path.basename(arguments.model)}"
        page = report.page(title, model.set_params(verbose=False), whole, results, basis)
        with replacing(arguments.report) as file:
            file.write(page.encode(errors="replace"))
    if arguments.report == "-":
        return None
    pairs = zip(names, results, strict=True)
    if arguments.json:
        return print_json([{"output": name, "problems": result.problems, **result} for name, result in pairs])
    if has_many_outputs(model):
        figures = pooled_metrics(names, results)
        _print(title_of(model), figures, merged_problems(names, [each.problems for each in results]), basis)
        return print(f"  {'Worst output':16}{figures['worst']}") if figures["worst"] else None
    for name, result in pairs:
        _print(name, result, result.problems, basis)
