"""`emulant sensitivity`."""

import sys
from argparse import Namespace

import numpy as np
from tqdm import tqdm

from ..sensitivity import sobol
from ._shared import given_bounds, open_model, print_json


def run(arguments: Namespace) -> None:
    model = open_model(arguments)
    bounds, outputs = (
        given_bounds(arguments, model),
        tqdm(range(model.n_outputs_), leave=False, disable=not sys.stderr.isatty()),
    )
    results = [sobol(model, bounds, arguments.samples, output=k, random_state=arguments.seed) for k in outputs]
    if arguments.json:
        return print_json([{key: np.asarray(value).tolist() for key, value in vars(each).items()} for each in results])
    for each in results:
        width = max(5, *map(len, each.names))
        print(f"{each.output}: shares of the variance, with 95% intervals")
        print(f"  {'input':{width}}  {'alone':24}with interactions")
        for k in np.argsort(-each.total_order):
            pairs = (each.first_order, each.first_order_interval), (each.total_order, each.total_order_interval)
            first, total = (
                f"{index[k]:.3f} ({interval[k, 0]:.3f} to {interval[k, 1]:.3f})" for index, interval in pairs
            )
            print(f"  {each.names[k]:{width}}  {first:24}{total}")
