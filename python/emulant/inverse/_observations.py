"""Measurements, as a table with a row for each setting of the known inputs and a column for each output."""

from typing import Any, NamedTuple

import numpy as np

from .._columns import in_brief, named_columns, output_names
from .._convert import Array, as_floats, column_names
from .._estimators import Estimator
from .._sites import Rows

_MOST_ROWS, _MOST_VALUES = 2000, 20_000


class Observations(NamedTuple):
    settings: Array
    """Whole rows of the model's inputs."""
    outputs: Rows
    """The places among the model's of those that were observed at all."""
    values: Array
    """A column for each of those. NaN where there is no observation."""
    noise: Array | None
    """Their variances, if those are known."""


def _from_names(columns: dict[str, Any], names: list[str], argument: str, is_frame: bool) -> Array:
    places = {name: k for k, name in enumerate(names)}
    strangers = [name for name in columns if name not in places]
    if len(strangers) == len(columns) or (strangers and not is_frame):
        raise ValueError(f"{argument} has {in_brief(strangers)}, but the model's outputs are {in_brief(names)}")
    found = {
        places[name]: as_floats(column, f"{argument}, {name},") for name, column in columns.items() if name in places
    }
    count = max(map(len, found.values()))
    if any(column.shape not in ((1,), (count,)) for column in found.values()):
        raise ValueError(f"the columns of {argument} must be equally long; put NaN where an output wasn't observed")
    table = np.full((count, len(names)), np.nan)
    for k, column in found.items():
        table[:, k] = column
    return table


def _by_output(given: Any, model: Estimator, argument: str) -> Array | None:
    """As a table of all the outputs, if it names some."""
    names, columns = output_names(model), named_columns(given)
    if columns is None and not hasattr(given, "columns") and (own := column_names(given)) and own[0] in names:
        columns = {own[0]: np.asarray(given)}
    if columns is None:
        return None
    if model.output_names_ is None and not set(columns) & set(names) and len(columns) == len(names):
        columns = dict(zip(names, columns.values(), strict=True))
    return _from_names(columns, names, argument, hasattr(given, "columns"))


def _values(observed: Any, model: Estimator) -> Array:
    table, k = _by_output(observed, model, "observed"), model.n_outputs_
    if table is None:
        table = as_floats(observed, "observed")
        table = table.reshape(-1, 1) if k == 1 and table.ndim < 2 else np.atleast_2d(table)
    if table.shape[1:] != (k,):
        raise ValueError(
            f"observed has shape {np.shape(observed)}, but the model has {k} output{'s' * (k > 1)}; give a column for "
            "each, with NaN where it wasn't observed, or name the columns"
        )
    for row, output in np.argwhere(np.abs(table) > 1e100)[:1]:
        raise ValueError(f"observed is {table[row, output]} in row {row}; give finite values, or NaN for none")
    if np.isnan(table).all():
        raise ValueError("observed has no values; give at least one")
    return table


def variances_of(given: Any, model: Estimator, values: Array, argument: str) -> Array:
    """One variance, or one for each output, row or observation, as a table like that of all the `values`."""
    table, (n, k) = _by_output(given, model, argument), values.shape
    if table is None:
        table = as_floats(given, argument)
        table = table[:, None] if table.shape == (n,) and n != k else table
    try:
        table = np.broadcast_to(table, values.shape)
    except ValueError:
        raise ValueError(
            f"{argument} has shape {np.shape(given)}; give one variance, or one for each output or each observation"
        ) from None
    for row, output in np.argwhere(~np.isnan(values) & ~((table >= 0) & (table < 1e200)))[:1]:
        where = f"{output_names(model)[output]} in row {row}"
        raise ValueError(f"{argument} is {table[row, output]} for {where}; give a finite variance, not negative")
    return table


def read_observations(model: Estimator, observed: Any, noise: Any, settings: Array, more: Any = 0.0) -> Observations:
    """With no `noise` it is to be estimated. Otherwise the variances in `more` add to it."""
    values = _values(observed, model)
    if len(settings) not in (1, len(values)):
        raise ValueError(f"X has {len(settings)} rows but observed has {len(values)}; give a row of X for each")
    if noise is not None:
        noise = variances_of(noise, model, values, "noise_variance")
        noise = noise + variances_of(more, model, values, "discrepancy_variance")
    seen = ~np.isnan(values)
    rows, outputs = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
    if len(rows) > _MOST_ROWS or seen.sum() > _MOST_VALUES:
        raise ValueError(
            f"observed has {seen.sum():,} values in {len(rows):,} rows, and the limits are {_MOST_VALUES:,} and "
            f"{_MOST_ROWS:,}; average or thin them"
        )
    settings, kept = np.broadcast_to(settings, (len(values), settings.shape[1]))[rows], np.ix_(rows, outputs)
    return Observations(settings, outputs, values[kept], None if noise is None else noise[kept])
