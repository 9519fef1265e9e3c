"""`emulant fit`."""

import sys
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._diagnostics import describe
from .._estimators import METHODS, Estimator
from .._folds import layout_of
from .._problems import Check, own_check, problems
from .._sites import Rows, rows_in_words
from .._tables.cells import Cells, folded
from .._tables.source import open_cells
from .._tables.table import Table, gather, warn_of_run_numbers
from .._tables.write import check_output
from .._validation import by_held_out_sites, check_of
from ._shared import print_facts, print_json

_WORDS = {"true": True, "false": False, "none": None}


class _Column:
    """The only column of a table, as a named series."""

    def __init__(self, table: Table) -> None:
        (self.name,) = table.columns
        self._values = table[self.name]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self._values, dtype)


class _Runs(NamedTuple):
    X: Table
    y: Table
    lines: NDArray[np.int64]
    unit: str
    """What the file has in place of lines, if it isn't text."""
    label: str

    def in_words(self, rows: Rows) -> str:
        return rows_in_words(self.lines[rows], self.unit, f" of {self.label}")


def _value(text: str) -> object:
    """A number, a list of numbers, true, false, none, pairs such as `dose:log,time:auto`, or else text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if all(":" in pair for pair in text.split(",")):
        pairs = (pair.rpartition(":") for pair in text.split(","))
        return {name.strip(): _value(value.strip()) for name, _, value in pairs}
    for convert in int, float, lambda text: [float(each) for each in text.strip("[]()").split(",")]:
        try:
            return convert(text)
        except ValueError:
            continue
    return text


def _estimator(arguments: Namespace) -> Estimator:
    model = METHODS[arguments.method](
        n_threads=arguments.threads, random_state=arguments.seed, verbose=sys.stderr.isatty()
    )
    for setting in arguments.set:
        name, equals, text = (part.strip() for part in setting.partition("="))
        name = name.replace("-", "_")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE; got {setting!r}")
        if name not in model.get_params():
            owners = [kind for kind, method in METHODS.items() if name in method().get_params()]
            advice = f"use --method {' or '.join(owners)}" if owners else f"it has {', '.join(model.get_params())}"
            raise ValueError(f"the method {arguments.method} has no parameter {name!r}; {advice}")
        model.set_params(**{name: _value(text)})
    return model


def _listed(cells: Cells, given: list[str]) -> list[str]:
    """Splits at commas, except in a column's own name."""
    own = {folded(name) for name in cells.names}
    return [name for each in given for name in ([each] if folded(each) in own else each.split(","))]


def _read(arguments: Namespace) -> _Runs:
    lines: list[NDArray[np.int64]] = []
    expected = [name for each in arguments.target + arguments.inputs for name in (each, *each.split(","))]
    with open_cells(arguments.runs, arguments.encoding, arguments.sheet, expected) as cells:
        roles = [_listed(cells, given) for given in (arguments.target, arguments.inputs, arguments.ignore)]
        taken, targets = cells.find_all([name for role in roles for name in role]), cells.find_all(roles[0])
        inputs = cells.find_all(roles[1]) or [k for k in cells.data_columns() if k not in taken]
        if not inputs:
            raise ValueError(f"{cells.label} has no column left for an input; its columns are {cells.names}")
        for k in set(cells.row_names) - set(taken):
            print(f"emulant: {cells.label}: column {k + 1} holds row names, and is not an input", file=sys.stderr)
        table = gather(cells, inputs + targets, arguments.decimal, arguments.drop_missing, lines=lines)
    X, y = (table[[cells.names[k] for k in columns]] for columns in (inputs, targets))
    if not arguments.inputs:
        warn_of_run_numbers(cells.label, X)
    return _Runs(X, y, np.concatenate(lines), cells.unit, cells.label)


def _held_out(model: Estimator, refit: bool) -> tuple[float, Check] | None:
    """The RMSE and the check. The automatic choice has them, but it doesn't test between an input's levels."""
    own = own_check(model)
    if refit and (own is None or layout_of(model.sites_.x, model.n_threads).levels):
        try:
            result = by_held_out_sites(model)
            return result.rmse, check_of(result)
        except ValueError as error:
            warnings.warn(f"the model was saved but not checked: {error}", stacklevel=2)
    return own and (vars(model)["held_out_"]["rmse"], own)


def _facts(model: Estimator, runs: _Runs, refit: bool) -> dict[str, Any]:
    facts, check = describe(model) | {"held_out": None}, None
    if measured := _held_out(model, refit):
        rmse, check = measured
        spread = float(model.sites_.means.std())
        facts["held_out"] = {"rmse": rmse, "coverage": check.coverage, "n_sites": check.n_sites, "output_std": spread}
    facts["problems"] = problems(model, check, in_words=runs.in_words)
    facts["outlier_lines"] = runs.lines[getattr(model, "outliers_", [])].tolist()
    return facts


def run(arguments: Namespace) -> None:
    if arguments.output == "-":
        raise ValueError("-o must name a file for the model")
    check_output(arguments.output, arguments.runs)
    model = _estimator(arguments)
    runs = _read(arguments)
    with warnings.catch_warnings():
        # The problems name them by their lines.
        warnings.filterwarnings("ignore", "outliers of")
        model.fit(runs.X, runs.y if len(runs.y.columns) > 1 else _Column(runs.y))
    model.save(arguments.output)
    outputs = [_facts(each.set_params(verbose=False), runs, not arguments.no_check) for each in model.split()]
    if arguments.json:
        return print_json(outputs)
    for facts in outputs:
        print_facts(facts)
    print(f"emulant: saved {arguments.output}", file=sys.stderr)
