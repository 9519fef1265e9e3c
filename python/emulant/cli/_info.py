"""`emulant info`."""

from argparse import Namespace

from .._diagnostics import describe, thinned
from .._overview import has_many_outputs, pooled_facts
from ._shared import open_model, print_facts, print_json


def run(arguments: Namespace) -> None:
    model = open_model(arguments)
    if has_many_outputs(model) and not arguments.json:
        print_facts(pooled_facts(model, describe(thinned(model))))
        if model.outputs_ == "joint":
            print(f"\n{model.summary()}\n")
        return None
    outputs = [facts | {"summary": each.summary()} for facts, each in zip(describe(model), model.split(), strict=True)]
    if arguments.json:
        return print_json(outputs)
    for facts in outputs:
        print_facts(facts)
        print(f"\n{facts['summary']}\n")
