"""What several commands need: opening a model, matching its columns, and printing results."""

import json
import sys
import textwrap
import warnings
from argparse import Namespace
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from .._box import Bound, Kind
from .._columns import output_names
from .._diagnostics import noise_in_words
from .._estimators import Estimator, load
from .._levels import as_number
from .._tables.cells import Cells, folded
from .._tables.write import write_table
from ..space import Category, Integer, Real


def open_model(arguments: Namespace) -> Estimator:
    if arguments.model == "-" == getattr(arguments, "table", None):
        raise ValueError("the model and the table can't both come from standard input; give one as a file")
    model = load(sys.stdin.buffer if arguments.model == "-" else arguments.model)
    model.n_threads = getattr(arguments, "threads", None)
    return model


def match_columns(cells: Cells, names: list[str], named: bool) -> list[int]:
    """The table's columns for the model's `names`: by name, or in order if the model or the table has none."""
    numbered = not named or all(name.isdigit() for name in names)
    by_number = named and numbered and set(names) <= set(cells.names)
    if cells.header_line and not numbered:
        return cells.find_all(names, by_number=False)
    if by_number and (cells.header_line or len(cells.names) > len(names) or sorted(names) == sorted(cells.names)):
        return cells.find_all(names, by_number=False)
    columns = cells.data_columns()
    if len(columns) != len(names):
        raise ValueError(
            f"{cells.label} has {len(columns)} columns, which can't be matched by name; give exactly these "
            f"{len(names)}, in order: {', '.join(names)}"
        )
    if not numbered:
        warnings.warn(f"{cells.label} has no header, so its columns are taken as {', '.join(names)}", stacklevel=2)
    return columns


def targeted(model: Estimator, targets: list[str]) -> Estimator:
    """The model of the outputs that `--target` names, if it names any."""
    if not targets:
        return model
    outputs = Cells("the model", output_names(model), iter(()))
    chosen = outputs.find_all(outputs.expand(targets))
    return model.select(chosen if len(chosen) > 1 else chosen[0])


def _bound(text: str, own: Kind | None) -> Bound:
    """LOW:HIGH, perhaps followed by :log or :int; levels with commas between them; or one value."""
    parts = [part.strip() for part in text.split(",")]
    numbers = [as_number(part) for part in parts]
    if isinstance(own, Category) and (":" not in text or text in own.levels):
        return Category([text] if text in own.levels else parts)
    if len(parts) > 1:
        return Category(parts if None in numbers else [int(x) if x.is_integer() else x for x in map(float, parts)])
    if ":" not in text:
        return text if own is None and text[:1].isalpha() and numbers[0] is None else float(text)
    low, high, *scale = text.lower().split(":")
    if scale == ["log"]:
        return Real(float(low), float(high), log=True)
    if scale in (["int"], ["integer"]):
        return Integer(float(low), float(high))  # type: ignore[arg-type]
    if scale:
        raise ValueError("only :log or :int may follow the range")
    return float(low), float(high)


def given_bounds(arguments: Namespace, model: Estimator | None) -> dict[str, Bound]:
    """The `--bounds`, with names spelled as the model spells them."""
    kinds = model.inputs_ if model else {}
    spelling, bounds = {folded(name): name for name in kinds} | {name: name for name in kinds}, {}
    for text in arguments.bounds:
        name, _, value = text.rpartition("=")
        name = spelling.get(name, spelling.get(folded(name), name.strip()))
        forms = "NAME=LOW:HIGH, NAME=LOW:HIGH:log, NAME=LOW:HIGH:int or NAME=A,B,C"
        usage = f"--bounds takes {forms}, once for each input; got {text!r}"
        if not name or name in bounds:
            raise ValueError(usage)
        try:
            bounds[name] = _bound(value.strip(), kinds.get(name))
        except ValueError as error:
            raise ValueError(f"{usage} ({error})") from None
    return bounds


def write_runs(path: str | None, runs: NDArray[Any], names: list[str]) -> None:
    write_table(path, [pa.record_batch([pa.array(column) for column in runs.T], names=names)])


def print_json(outputs: list[dict[str, Any]]) -> None:
    print(json.dumps({"outputs": outputs}, indent=2, allow_nan=False))


def print_problems(problems: list[str]) -> None:
    for each in problems:
        print(textwrap.fill(each, 110, initial_indent="  PROBLEM         ", subsequent_indent=18 * " "))


def print_facts(facts: dict[str, Any]) -> None:
    """The lines that a user judges a model by."""
    print(
        f"{facts['output']}: {facts['method']}, from {facts['n_runs']:,} runs at {facts['n_sites']:,} distinct inputs"
    )
    print_problems(facts.get("problems", []))
    if held := facts.get("held_out"):
        spread = f" (the output's standard deviation is {held['output_std']:.4g})"
        print(f"  held-out error  RMSE {held['rmse']:.4g}{spread}")
        print(f"  95% coverage    {held['coverage']:.1%} of {held['n_sites']:,} held-out sites")
    print(f"  noise           {noise_in_words(facts['noise_std'])}")
    inputs = sorted(facts["inputs"], key=lambda each: -each["relevance"])
    width = max(14, *(len(each["name"]) for each in inputs))
    print(f"  {'input':{width}}  relevance  range")
    for each in inputs:
        levels = textwrap.shorten(", ".join(map(str, each.get("levels", []))), 70, placeholder=" ...")
        span = levels or f"{each['low']:.4g} to {each['high']:.4g}"
        print(f"  {each['name']:{width}}  {each['relevance']:9.1%}  {span}")
