"""`emulant match`."""

import os
import sys
from argparse import Namespace
from importlib import import_module

from .._columns import input_names
from .._estimators import load
from .._tables.write import check_output
from ..inverse import HistoryMatch, history_match
from ._measurements import discrepancy_variance, read_measurements
from ._shared import open_model, print_object, write_page, write_runs


def run(arguments: Namespace) -> None:
    for path in arguments.output, arguments.report:
        check_output(path, arguments.model, arguments.table, *arguments.previous)
    if arguments.output and not arguments.runs:
        raise ValueError("-o writes runs for the next wave; say how many with -n")
    reports = import_module(".._use_reports", __package__) if arguments.report else None
    model = open_model(arguments)
    observed, noise_variance, X, parameters = read_measurements(model, arguments)
    if noise_variance is None:
        raise ValueError("give the measurements' standard deviation, by --noise or a column OUTPUT_std; 0 means exact")
    result: HistoryMatch | None = None
    for wave in [*map(load, arguments.previous), model]:
        result = history_match(
            wave.set_params(n_threads=arguments.threads),
            observed,
            noise_variance,
            parameters=parameters,
            X=X,
            discrepancy_variance=discrepancy_variance(arguments, observed),
            cutoff=arguments.cutoff,
            previous=result,
            random_state=arguments.seed,
        )
    assert result is not None
    if reports:
        write_page(
            arguments.report, reports.match_page(f"History match of {os.path.basename(arguments.model)}", result)
        )
    if arguments.runs:
        write_runs(arguments.output, result.design(arguments.runs), input_names(model))
    if arguments.report == "-" or (arguments.runs and arguments.output in (None, "-")):
        print(result.summary(), file=sys.stderr)
    elif arguments.json:
        figures = {name: getattr(result, name) for name in ("share", "cutoff", "least_implausibility")}
        print_object(figures | {"ranges": result.ranges()})
    else:
        print(result.summary())
