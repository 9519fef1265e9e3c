"""Pictures of a fitted model. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which comes with the `plot` extra. An input or an output is given by name or by position from 0.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from . import _diagnostics
from ._bounds import as_bounds, one_output, place
from ._columns import as_point, input_names, output_names
from ._convert import Array
from ._estimators import Estimator, LocalGP
from ._prediction import Prediction, selected
from ._validation import Validation, validate
from .sensitivity import Sensitivity
from .stopping import Policy

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter
except ImportError:
    raise ImportError("plots need matplotlib; install emulant with its `plot` extra") from None

__all__ = [
    "calibration",
    "exercise_boundary",
    "local_design",
    "main_effects",
    "predicted_vs_observed",
    "relevance",
    "slice_along",
    "sobol_indices",
    "surface",
]

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""A column's name is text, even with dollar signs in it."""
_MOST_POINTS = 2000


def _axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set_xlabel(x_label, **_LITERAL)
    ax.set_ylabel(y_label, **_LITERAL)
    return ax


def _single(model: Estimator, output: int | str) -> tuple[Estimator, str]:
    """The model of one output, and its name."""
    model = one_output(model, output)
    return model, output_names(model)[0]


def _checked(model: Estimator | Validation, X: Any, y: Any, output: int | str) -> tuple[Array, Prediction, str]:
    result = model if isinstance(model, Validation) else validate(model, X, y)
    observed = result.observed.reshape(len(result.observed), -1)
    names = observed.shape[1] * [""] if isinstance(model, Validation) else output_names(model)
    k = place(output, names, "output")
    prediction = result.prediction if result.observed.ndim == 1 else selected(result.prediction, np.s_[:, k])
    return observed[:, k], prediction, names[k]


def _through(model: Estimator, at: ArrayLike | None, count: int) -> tuple[Array, Array]:
    """`count` copies of the point `at`, by default the median of the runs; and the runs' inputs."""
    x = model.sites_.x
    return np.tile(np.median(x, axis=0) if at is None else as_point(model, at), (count, 1)), x


def _pair(model: Estimator, inputs: tuple[int | str, int | str]) -> tuple[int, int]:
    first, second = (place(each, input_names(model), "inputs") for each in inputs)
    if first == second:
        raise ValueError(f"inputs must be two different ones; got {inputs}")
    return first, second


def predicted_vs_observed(
    model: Estimator | Validation, X: Any = None, y: Any = None, *, output: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Predictions and their 95% intervals against the truth, from the arguments or the result of `validate`."""
    observed, prediction, name = _checked(model, X, y, output)
    ax = _axes(ax, f"observed {name}".strip(), f"predicted {name}".strip())
    shown = np.random.default_rng(0).permutation(len(observed))[:_MOST_POINTS]
    observed, mean, lower, upper = (each[shown] for each in (observed, prediction.mean, *prediction.interval()))
    inside = (lower <= observed) & (observed <= upper)
    ax.vlines(observed, lower, upper, color="C0", alpha=0.15, linewidth=1)
    ax.plot(observed[inside], mean[inside], ".", color="C0", markersize=4, label="inside its 95% interval")
    ax.plot(observed[~inside], mean[~inside], "x", color="C1", markersize=4, label="outside")
    ax.plot(*2 * [[observed.min(), observed.max()]], color="0.3", linewidth=0.8)
    ax.legend(loc="upper left")
    return ax


def calibration(
    model: Estimator | Validation, X: Any = None, y: Any = None, *, output: int | str = 0, ax: Axes | None = None
) -> Axes:
    """The share of runs inside intervals of each level. Below the diagonal, the intervals are too narrow."""
    observed, prediction, _ = _checked(model, X, y, output)
    ax, levels = _axes(ax, "level of the interval", "share of runs inside"), np.linspace(0.01, 0.99, 50)
    shares = [np.mean((lower <= observed) & (observed <= upper)) for lower, upper in map(prediction.interval, levels)]
    chance = 2 * np.sqrt(levels * (1 - levels) / len(observed))
    ax.fill_between(levels, levels - chance, levels + chance, color="0.85", label="right, to within chance")
    ax.plot(levels, shares, color="C0", label="this model")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left")
    return ax


def slice_along(
    model: Estimator,
    input: int | str = 0,
    *,
    at: ArrayLike | None = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean and its 95% band along one input, with the others held `at` a point: by default their medians."""
    model, name = _single(model, output)
    k, (points, x) = place(input, input_names(model), "input"), _through(model, at, 200)
    label, kind = list(model.inputs_.items())[k]
    points[:, k] = (np.geomspace if kind.log else np.linspace)(kind.low, kind.high, len(points))
    ax, prediction = _axes(ax, label, name), model.predict_distribution(points)
    if kind.log:
        ax.set_xscale("log")
    ax.fill_between(points[:, k], *prediction.interval(), color="C0", alpha=0.2, linewidth=0, label="95% of new runs")
    ax.plot(points[:, k], prediction.mean, color="C0", label="mean")
    if model.n_features_in_ == 1:
        step = -(-len(x) // _MOST_POINTS)
        ax.plot(x[::step, 0], model.sites_.means[::step], "k.", markersize=3, label="runs")
    ax.legend()
    return ax


def relevance(model: Estimator, *, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Each input's share of the output's variation, from its mean squared slope at the runs. The top 20 are shown."""
    model, name = _single(model, output)
    ax, shares = _axes(ax, f"share of the variation in {name}", ""), _diagnostics.relevance(model)
    order = np.argsort(-shares)[:20][::-1]
    ax.bar_label(ax.barh(np.arange(len(order)), shares[order]), [f"{share:.1%}" for share in shares[order]], padding=3)
    ax.set_yticks(np.arange(len(order)), [input_names(model)[k] for k in order], **_LITERAL)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.margins(x=0.15)
    return ax


def surface(
    model: Estimator,
    inputs: tuple[int | str, int | str] = (0, 1),
    *,
    at: ArrayLike | None = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean over two inputs in colour, with contours of its standard deviation. The others are held `at` a point."""
    (model, name), side = _single(model, output), 60
    (first, second), (points, x) = _pair(model, inputs), _through(model, at, side * side)
    across, up = np.meshgrid(*(np.linspace(x[:, k].min(), x[:, k].max(), side) for k in (first, second)))
    points[:, first], points[:, second] = across.ravel(), up.ravel()
    mean, std = (each.reshape(side, side) for each in model.predict(points, return_std=True))
    ax = _axes(ax, input_names(model)[first], input_names(model)[second])
    colours = ax.pcolormesh(across, up, mean, shading="gouraud", rasterized=True)
    ax.figure.colorbar(colours, ax=ax).set_label(f"mean {name}", **_LITERAL)
    # A local model's spread jumps from point to point, which would shred its contours.
    std = gaussian_filter(std, 2)
    if std.max() > 1.1 * std.min():
        ax.clabel(ax.contour(across, up, std, 3, colors="white", linewidths=0.7), fmt="%.2g", fontsize=8)
        ax.set_title("white lines: standard deviation", fontsize="medium")
    else:
        ax.set_title(f"standard deviation {np.median(std):.2g} throughout", fontsize="medium")
    return ax


def local_design(
    model: Estimator,
    x: ArrayLike,
    inputs: tuple[int | str, int | str] = (0, 1),
    *,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The runs that a `LocalGP` chooses for the target `x`, numbered in order, in the plane of two inputs."""
    model = _diagnostics.method_of(one_output(model, output))
    if not isinstance(model, LocalGP):
        raise TypeError(f"model must be a LocalGP to have a local design; got {type(model).__name__}")
    pair, sites = list(_pair(model, inputs)), model.sites_
    rows = sites.first_rows.tolist()
    chosen = sites.x[[rows.index(row) for row in model.local_design(x).indices]][:, pair]
    target, everything = as_point(model, x)[pair], sites.x[:, pair]
    ax, reach = _axes(ax, *(input_names(model)[k] for k in pair)), 1.2 * np.abs(chosen - target).max(axis=0)
    near = everything[(np.abs(everything - target) <= reach).all(axis=1)]
    ax.plot(*near[:: -(-len(near) // _MOST_POINTS)].T, ".", color="0.75", markersize=3, label="runs")
    ax.plot(*chosen.T, "o", color="C0", markersize=4, label="design")
    for number, (across, up) in enumerate(chosen[:50], 1):
        ax.annotate(str(number), (across, up), xytext=(2, 2), textcoords="offset points", fontsize=7)
    ax.plot(*target, "*", color="C1", markersize=12, label="target")
    ax.legend(loc="upper right")
    return ax


def sobol_indices(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The indices of `sensitivity.sobol` with their intervals, for the top 20 inputs."""
    ax, order = _axes(ax, f"share of the variance of {result.output}", ""), np.argsort(-result.total_order)[:20][::-1]
    for shift, label, index, interval in [
        (0.2, "alone", result.first_order, result.first_order_interval),
        (-0.2, "with interactions", result.total_order, result.total_order_interval),
    ]:
        ax.barh(
            np.arange(len(order)) + shift, index[order], 0.4, xerr=np.abs(interval.T - index)[:, order], label=label
        )
    ax.set_yticks(np.arange(len(order)), [result.names[k] for k in order], **_LITERAL)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(loc="lower right")
    return ax


def main_effects(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The main-effect curves of `sensitivity.sobol`, for the top 6 inputs."""
    ax, order = (
        _axes(ax, "place between the input's bounds", f"mean {result.output}"),
        np.argsort(-result.total_order)[:6],
    )
    lines = ax.plot(np.linspace(0, 1, result.grid.shape[1]), result.main_effects[order].T)
    # A legend would hide a name that starts with an underscore, so the names go in afterwards.
    for text, k in zip(ax.legend(lines, len(lines) * ["name"]).get_texts(), order, strict=True):
        text.set(text=result.names[k], **_LITERAL)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def exercise_boundary(
    policy: Policy,
    step: int,
    bounds: ArrayLike | None = None,
    inputs: tuple[int, int] = (0, 1),
    *,
    ax: Axes | None = None,
) -> Axes:
    """The timing value at `step`, and the line where it changes sign: the policy stops where it is negative.

    It spans two coordinates within `bounds`, by default those of the step's design, with the others as at the start.
    Where the reward is zero it is blank. With one coordinate it is a curve.
    """
    if step not in policy.emulators:
        raise ValueError(f"step must be one with an emulator, {sorted(policy.emulators)}; got {step!r}")
    model, side = policy.emulators[step], 70
    x, names = model.sites_.x, input_names(model)
    low, high = (x.min(axis=0), x.max(axis=0)) if bounds is None else as_bounds(bounds, len(names))
    shown = [0] if len(names) == 1 else list(_pair(model, inputs))
    grids = np.meshgrid(*(np.linspace(low[k], high[k], side) for k in shown))
    points = np.tile(policy.start, (grids[0].size, 1))
    points[:, shown] = np.column_stack([grid.ravel() for grid in grids])
    value = np.where(policy._reward(step, points) > 0, policy.timing_value(step, points), np.nan).reshape(
        grids[0].shape
    )
    if len(shown) == 1:
        ax = _axes(ax, names[0], "timing value")
        ax.plot(grids[0], value)
        ax.axhline(0, color="k", linewidth=0.8)
    else:
        ax, most = _axes(ax, *(names[k] for k in shown)), np.nanmax(np.abs(value), initial=1e-12)
        colours = ax.pcolormesh(*grids, value, cmap="RdBu", vmin=-most, vmax=most, rasterized=True)
        ax.figure.colorbar(colours, ax=ax, label="timing value")
        if (value < 0).any() and (value > 0).any():
            ax.contour(*grids, value, [0], colors="k", linewidths=1)
    ax.set_title(f"step {step}: stop where the value is negative", fontsize="medium")
    return ax
