"""The runs for `emulant fit`, from one table or several."""

import re
import sys
from argparse import Namespace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._columns import in_brief
from .._inputs import MOST_INPUTS
from .._levels import label_of
from .._sites import Rows, rows_in_words
from .._tables.cells import Cells
from .._tables.table import Table, gather, warn_of_run_numbers
from ._shared import opened


class _Roles(NamedTuple):
    inputs: list[str]
    targets: list[str]
    declared: list[str]
    """The inputs that were said to be categories."""


class _Source(NamedTuple):
    label: str
    unit: str
    """What the file has in place of lines, if it isn't text."""
    lines: NDArray[np.int64]


class Runs(NamedTuple):
    X: Table
    y: Table
    declared: list[str]
    sources: list[_Source]

    @property
    def lines(self) -> NDArray[np.int64]:
        """Of each run, in its own file."""
        return np.concatenate([each.lines for each in self.sources])

    def in_words(self, rows: Rows) -> str:
        start, found = 0, []
        for label, unit, lines in self.sources:
            if len(own := rows[(start <= rows) & (rows < start + len(lines))] - start):
                found.append(rows_in_words(lines[own], unit, f" of {label}"))
            start += len(lines)
        return "; ".join(found)


def _ignored(cells: Cells, arguments: Namespace) -> list[str]:
    """Among several tables, some may lack a column that is to be left out."""
    names = cells.expand(arguments.ignore)
    return names if len(arguments.runs) == 1 else [name for name in names if name.isdigit() or cells.present([name])]


def _roles(cells: Cells, arguments: Namespace) -> _Roles:
    ignored = _ignored(cells, arguments)
    of_inputs = cells.expand(arguments.inputs, but=ignored)
    of_targets = cells.expand(arguments.target, but=ignored + of_inputs)
    taken = set(cells.find_all(of_targets + of_inputs + ignored))
    targets = cells.find_all(of_targets)
    inputs = cells.find_all(of_inputs) or [k for k in cells.data_columns() if k not in taken]
    declared = cells.find_all(cells.expand(arguments.categorical))
    if not targets:
        raise ValueError(f"{cells.label} has no column left for --target {' '.join(arguments.target)}")
    if not inputs:
        raise ValueError(f"{cells.label} has no column left for an input; its columns are {in_brief(cells.names)}")
    if len(inputs) > MOST_INPUTS:
        raise ValueError(
            f"{cells.label} has {len(inputs):,} inputs and the limit is {MOST_INPUTS:,}; choose some (--inputs), or if "
            "they are the points of a curve, give them to --target"
        )
    for k in set(cells.row_names) - taken:
        print(f"emulant: {cells.label}: column {k + 1} holds row names, and is not an input", file=sys.stderr)
    return _Roles(*([cells.names[k] for k in each] for each in (inputs, targets, declared)))


def _gathered(cells: Cells, roles: _Roles, arguments: Namespace) -> tuple[list[NDArray[np.generic]], _Source]:
    inputs, targets, declared = (cells.find_all(names, by_number=False) for names in roles)
    known = {*inputs, *targets, *cells.find_all(_ignored(cells, arguments))}
    if not arguments.inputs and (extra := [cells.names[k] for k in cells.data_columns() if k not in known]):
        raise ValueError(f"{cells.label} has {in_brief(extra)}, which the first table lacks; leave them out (--ignore)")
    lines: list[NDArray[np.int64]] = []
    table = gather(
        cells,
        inputs + targets,
        arguments.decimal,
        arguments.drop_missing,
        inputs=inputs,
        declared=declared,
        optional=targets if arguments.drop_missing else (),
        lines=lines,
    )
    if not arguments.inputs:
        warn_of_run_numbers(cells.label, table[[cells.names[k] for k in inputs]])
    return [table[name] for name in table.columns], _Source(cells.label, cells.unit, lines[0])


def _stacked(name: str, parts: list[NDArray[np.generic]], sources: list[_Source], roles: _Roles) -> NDArray[np.generic]:
    are_text = [part.dtype == object for part in parts]
    if any(are_text) and not all(are_text):
        if name not in roles.declared:
            text, numbers = (sources[are_text.index(kind)].label for kind in (True, False))
            raise ValueError(f"{name!r} is text in {text} but numbers in {numbers}; correct it, or give --categorical")
        parts = [np.array(list(map(label_of, part.tolist())), dtype=object) for part in parts]
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def read_runs(arguments: Namespace) -> Runs:
    """The first table settles the columns, and the others are matched to it by name."""
    if arguments.runs.count("-") > 1:
        raise ValueError("only one table can come from standard input")
    given = arguments.target + arguments.inputs + arguments.ignore
    expected = [name for each in given for name in (each, *re.split(r"[,:]|\.\.", each))]
    roles, parts, sources = None, [], []
    for path in arguments.runs:
        with opened(path, arguments, expected) as cells:
            roles = roles or _roles(cells, arguments)
            columns, source = _gathered(cells, roles, arguments)
        parts.append(columns)
        sources.append(source)
    assert roles is not None
    names = roles.inputs + roles.targets
    table = Table({name: _stacked(name, list(each), sources, roles) for name, *each in zip(names, *parts, strict=True)})
    return Runs(table[roles.inputs], table[roles.targets], roles.declared, sources)
