"""`emulant suggest`."""

import sys
from argparse import Namespace

from .._columns import in_brief, input_names, output_names
from .._tables.write import check_output
from ..design import suggest
from ._shared import given_bounds, open_model, write_runs


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    model = open_model(arguments)
    if arguments.target is None and model.n_outputs_ > 1:
        raise ValueError(f"the model has the outputs {in_brief(output_names(model))}; choose one with --target")
    bounds, output = given_bounds(arguments, model), arguments.target or 0
    runs, predicted, gains = suggest(
        model, bounds, arguments.runs, arguments.goal, output=output, random_state=arguments.seed, return_expected=True
    )
    write_runs(arguments.output, runs, input_names(model))
    # The table holds inputs alone, ready for the simulator.
    name = arguments.target or output_names(model)[0]
    meaning = "uncertainty" if arguments.goal == "explore" else "expected gain"
    for number, (value, gain) in enumerate(zip(predicted, gains, strict=True), 1):
        print(f"emulant: run {number}: predicted {name} {value:.6g}, {meaning} {gain:.3g}", file=sys.stderr)
