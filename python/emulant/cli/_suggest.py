"""`emulant suggest`."""

from argparse import Namespace

from .._columns import input_names, output_names
from .._tables.write import check_output
from ..design import suggest
from ._shared import given_bounds, open_model, write_runs


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    model = open_model(arguments)
    if arguments.target is None and model.n_outputs_ > 1:
        raise ValueError(f"the model has the outputs {output_names(model)}; choose one with --target")
    bounds, output = given_bounds(arguments, model), arguments.target or 0
    runs = suggest(model, bounds, arguments.runs, arguments.goal, output=output, random_state=arguments.seed)
    write_runs(arguments.output, runs, input_names(model))
