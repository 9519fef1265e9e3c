"""One self-contained page with a model's metrics and pictures."""

import warnings
from collections.abc import Mapping
from functools import partial
from html import escape
from typing import Any

import numpy as np

from . import _diagnostics, plot
from ._axes import Axes, Figure
from ._columns import output_names
from ._estimators import Estimator, LocalGP
from ._overview import has_many_outputs, merged_problems, pooled_metrics, title_of
from ._page import picture, problem_list, table, whole_page
from ._validation import METRICS, Validation
from .sensitivity import Sensitivity, sobol

_MOST_SLICES = 6


def _table(figures: Mapping[str, Any]) -> str:
    return table(
        (label, f"{figures[key]:{style}}", meaning)
        for key, label, style, meaning in METRICS
        if figures[key] is not None
    )


def _indices(model: Estimator) -> list[Sensitivity]:
    with warnings.catch_warnings():
        # The page has its own list of problems.
        warnings.simplefilter("ignore", UserWarning)
        return sobol(model, n=1024, output=range(model.n_outputs_))


def _slice(model: Estimator, k: int, limits: tuple[float, float], ax: Axes) -> None:
    """On a shared axis, an input that does little looks flat."""
    plot.slice_along(model, k, ax=ax).set_ylim(limits)


def _curve_section(model: Estimator, whole: Validation, results: list[Validation], basis: str) -> str:
    names = output_names(model)
    figures = pooled_metrics(names, results)
    pictures = [
        picture(
            partial(plot.curves, whole),
            "The best, a middling and the worst prediction, with 95% bands. Dots are the runs.",
        ),
        picture(
            partial(plot.error_along, whole), "The error should be near the expected one, and far below the spread."
        ),
    ]
    if np.ptp(model.sites_.x, axis=0).any():
        indices = _indices(_diagnostics.thinned(model))
        pictures.append(
            picture(
                partial(plot.sensitivity_along, indices),
                "Sobol indices, for inputs uniform over the range of the runs.",
            )
        )
    problems = merged_problems(names, [each.problems for each in results])
    worst = f" The least well predicted output is {escape(figures['worst'])}." if figures["worst"] else ""
    summary = f"<h3>The model</h3><pre>{escape(model.summary())}</pre>" if model.outputs_ == "joint" else ""
    return f"""<h2>{escape(title_of(model))}</h2>
{problem_list(problems)}<p>Fitted to {model.n_runs_:,} runs and checked on {figures["n_runs"]:,} {escape(basis)}.
The figures are over all the outputs.{worst}</p>
{_table(figures)}
<h3>Along the curve</h3><div class="figures">{"".join(pictures)}</div>
{summary}"""


def _section(model: Estimator, result: Validation, basis: str) -> str:
    (facts,) = _diagnostics.describe(model)
    inputs = facts["inputs"]
    varying = [
        k for k in np.argsort([-each["relevance"] for each in inputs]).tolist() if inputs[k]["high"] > inputs[k]["low"]
    ]
    checks = [
        picture(partial(plot.predicted_vs_observed, result), "Predictions should lie on the diagonal."),
        picture(
            partial(plot.calibration, result), "Below the grey band the intervals are too narrow; above it, too wide."
        ),
        picture(partial(plot.relevance, model), "Which inputs matter, by the change when runs swap their values."),
    ]
    held = ", with the other inputs at their medians" + (" or commonest levels." if model.categories_ else ".")
    ends = [plot.slice_along(model, k, ax=Figure().add_subplot()).get_ylim() for k in varying[:_MOST_SLICES]]
    limits = (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 1.0)
    views = [
        picture(partial(_slice, model, k, limits), f"Along {inputs[k]['name']}" + (held if len(inputs) > 1 else "."))
        for k in varying[:_MOST_SLICES]
    ]
    if len(varying) > 1:
        pair = varying[0], varying[1]
        views.append(
            picture(
                partial(plot.surface, model, pair), "The two most relevant inputs" + (held if len(inputs) > 2 else ".")
            )
        )
        if isinstance(_diagnostics.method_of(model), LocalGP):
            middle = _diagnostics.typical_run(model)
            views.append(
                picture(partial(plot.local_design, model, middle, pair), "The local design at the median inputs.")
            )
    effects = []
    if len(varying) > 1:
        (indices,) = _indices(model)
        effects = [
            picture(
                partial(plot.sobol_indices, indices), "Sobol indices, for inputs uniform over the range of the runs."
            ),
            picture(partial(plot.main_effects, indices), "Each input's effect, averaged over the others."),
        ]
    sensitivity = f'<h3>Sensitivity</h3><div class="figures">{"".join(effects)}</div>' if effects else ""
    return f"""<h2>{escape(facts["output"])}</h2>
{problem_list(result.problems)}
<p>{facts["method"]}, fitted to {facts["n_runs"]:,} runs and checked on {result.n_runs:,} {escape(basis)}.
Noise: {_diagnostics.noise_in_words(facts["noise_std"])}.</p>
{_table(result)}
<h3>Checks</h3><div class="figures">{"".join(checks)}</div>
<h3>The fitted response</h3><div class="figures">{"".join(views)}</div>
{sensitivity}
<h3>The model</h3><pre>{escape(model.summary())}</pre>"""


def page(title: str, model: Estimator, whole: Validation, results: list[Validation], basis: str) -> str:
    """The report on each of a few outputs, or on many as a curve. `basis` says which runs they were checked on."""
    if has_many_outputs(model):
        sections = _curve_section(model, whole, results, basis)
    else:
        pairs = zip(model.split(), results, strict=True)
        sections = "\n".join(_section(each, result, basis) for each, result in pairs if result.n_runs)
    return whole_page(title, sections)
