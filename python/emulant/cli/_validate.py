"""`emulant validate`."""

import os
import sys
from argparse import Namespace
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from .._columns import output_names
from .._overview import has_many_outputs, merged_problems, pooled_metrics, title_of
from .._tables.write import check_output
from .._validation import METRICS, validate_outputs
from ._for_model import whole_runs
from ._shared import open_model, print_json, print_problems, targeted, write_page
from ._words import rows_named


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
    if arguments.table:
        runs = whole_runs(model, saved, arguments)
        with rows_named(runs.in_words):
            whole, results = validate_outputs(model, runs.X, runs.y, gaps=arguments.drop_missing)
    else:
        whole, results = validate_outputs(model, None, None, gaps=arguments.drop_missing)
    names = output_names(model)
    basis = (
        f"runs of {'standard input' if arguments.table == '-' else arguments.table}"
        if arguments.table
        else "held-out runs"
    )
    if report:
        title = f"Validation of {os.path.basename(arguments.model)}"
        page = report.page(title, model.set_params(verbose=False), whole, results, basis)
        write_page(arguments.report, page)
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
