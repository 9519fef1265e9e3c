"""`emulant info`."""

from argparse import Namespace

from .._diagnostics import describe
from ._shared import open_model, print_facts, print_json


def run(arguments: Namespace) -> None:
    outputs = open_model(arguments).split()
    if arguments.json:
        return print_json([describe(each) | {"summary": each.summary()} for each in outputs])
    for each in outputs:
        print_facts(describe(each))
        print(f"\n{each.summary()}\n")
