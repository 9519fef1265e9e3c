"""One self-contained page with a model's metrics and pictures."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from html import escape

import numpy as np

from . import __version__, _diagnostics, plot
from ._estimators import Estimator, LocalGP
from ._validation import METRICS, Validation
from .sensitivity import sobol

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68em; margin: 2em auto; padding: 0 1em; color: #1c2530 }
h1, h2 { overflow-wrap: anywhere } h2 { margin-top: 1.8em; border-bottom: 1px solid #ccd }
table { border-collapse: collapse } th, td { padding: .25em 1.4em .25em 0; text-align: left; vertical-align: top }
td:last-child, figcaption, footer { color: #56606c }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20em, 100%), 1fr)); gap: 1.5em }
.problems { background: #fdf1e6; border-left: 4px solid #c4540c; padding: .1em 1em }
figure { margin: 0 } img { width: 100% } figcaption, footer { font-size: .88em } pre { overflow-x: auto }
"""
_MOST_SLICES = 6


def _figure(draw: Callable[..., object], caption: str) -> str:
    """The picture as SVG, with its text left for the browser to set, so that names in any script show."""
    import matplotlib
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(4.6, 3.6), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout")
        draw(ax=figure.add_subplot())
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    source, caption = base64.b64encode(file.getvalue()).decode(), escape(caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _section(model: Estimator, result: Validation, basis: str) -> str:
    facts = _diagnostics.describe(model)
    inputs = facts["inputs"]
    varying = [
        k for k in np.argsort([-each["relevance"] for each in inputs]).tolist() if inputs[k]["high"] > inputs[k]["low"]
    ]
    rows = [
        f"<tr><th>{label}</th><td>{result[key]:{style}}</td><td>{meaning}</td></tr>"
        for key, label, style, meaning in METRICS
        if result[key] is not None
    ]
    checks = [
        _figure(partial(plot.predicted_vs_observed, result), "Predictions should lie on the diagonal."),
        _figure(
            partial(plot.calibration, result), "Below the grey band the intervals are too narrow; above it, too wide."
        ),
        _figure(partial(plot.relevance, model), "Which inputs matter, by their mean squared slope at the runs."),
    ]
    held = ", with the other inputs at their medians."
    views = [
        _figure(partial(plot.slice_along, model, k), f"Along {inputs[k]['name']}" + (held if len(inputs) > 1 else "."))
        for k in varying[:_MOST_SLICES]
    ]
    if len(varying) > 1:
        pair = varying[0], varying[1]
        views.append(
            _figure(
                partial(plot.surface, model, pair), "The two most relevant inputs" + (held if len(inputs) > 2 else ".")
            )
        )
        if isinstance(_diagnostics.method_of(model), LocalGP):
            middle = np.median(model.sites_.x, axis=0)
            views.append(
                _figure(partial(plot.local_design, model, middle, pair), "The local design at the median inputs.")
            )
    effects = []
    if len(varying) > 1:
        with warnings.catch_warnings():
            # The page has its own list of problems.
            warnings.simplefilter("ignore", UserWarning)
            indices = sobol(model, n=1024)
        effects = [
            _figure(
                partial(plot.sobol_indices, indices), "Sobol indices, for inputs uniform over the range of the runs."
            ),
            _figure(partial(plot.main_effects, indices), "Each input's effect, averaged over the others."),
        ]
    sensitivity = f'<h3>Sensitivity</h3><div class="figures">{"".join(effects)}</div>' if effects else ""
    items = "".join(f"<li>{escape(each)}</li>" for each in result.problems)
    problems = f'<div class="problems"><h3>Problems</h3><ul>{items}</ul></div>\n' if items else ""
    return f"""<h2>{escape(facts["output"])}</h2>
{problems}<p>{facts["method"]}, fitted to {facts["n_runs"]:,} runs and checked on {result.n_runs:,} {escape(basis)}.
Noise: {_diagnostics.noise_in_words(facts["noise_std"])}.</p>
<table>{"".join(rows)}</table>
<h3>Checks</h3><div class="figures">{"".join(checks)}</div>
<h3>The fitted response</h3><div class="figures">{"".join(views)}</div>
{sensitivity}
<h3>The model</h3><pre>{escape(model.summary())}</pre>"""


def page(title: str, outputs: list[tuple[Estimator, Validation]], basis: str) -> str:
    """The report on each of `outputs`. `basis` says which runs they were checked on."""
    sections = "\n".join(_section(model, result, basis) for model, result in outputs)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>
{sections}
<footer>Made by emulant {__version__}</footer></body></html>
"""
