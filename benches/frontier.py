"""Error against time on borehole, for every package. Writes frontier.png."""

from importlib.util import find_spec

from emulant import LocalGP, LocallyInducedGP, ScaledVecchia
from harness import heading, measure, recorded, row, slowness
from matplotlib.figure import Figure
from peers import GPBoost, LaGPy
from vecchia import as_in_the_paper

N_TEST = 20_000
OURS, BESIDE, RECORDED = "emulant", "PyPI, run beside us", "R, recorded and scaled to this machine"


def frontier() -> None:
    # The slower ones predict the first points only, and their time is scaled up.
    entries: list[tuple[str, str, object, int]] = [
        (OURS, "ScaledVecchia", ScaledVecchia(), N_TEST),
        (OURS, "ScaledVecchia, paper's settings", as_in_the_paper(), N_TEST),
        (OURS, "LocalGP", LocalGP(), 2000),
        (OURS, "LocallyInducedGP", LocallyInducedGP(), 2000),
    ]
    entries += [(BESIDE, "GPBoost", GPBoost(), N_TEST)] if find_spec("gpboost") else []
    entries += [(BESIDE, "laGPy", LaGPy(), 40)] if find_spec("laGPy") else []
    points = []
    for kind, name, model, n_test in entries:
        result = measure(model, "borehole", 1, n_test)
        points.append((kind, name, result.fit + result.predict * N_TEST / n_test, result.rmse))
    for name in "svecchia", "hlagp", "lagp_alc", "twingp":
        fit, predict, n_test, rmse = recorded("borehole", name)
        points.append((RECORDED, name, (fit + predict * N_TEST / n_test) * slowness(), rmse))

    heading("Borehole: 100,000 runs, 20,000 predictions", "Method", "From", "Seconds", "RMSE")
    axes = Figure(figsize=(7.5, 4.2), layout="constrained").add_subplot(xscale="log", yscale="log")
    for kind, name, seconds, rmse in points:
        row(name, kind, f"{seconds:,.1f}", f"{rmse:.2g}")
        offset = (5, -11) if name in ("LocalGP", "twingp") else (-5, 6)
        axes.annotate(
            name.replace("ScaledVecchia, ", ""), (seconds, rmse), xytext=offset, textcoords="offset points", fontsize=8
        )
    for kind, marker in (OURS, "o"), (BESIDE, "s"), (RECORDED, "x"):
        axes.plot([p[2] for p in points if p[0] == kind], [p[3] for p in points if p[0] == kind], marker, label=kind)
    axes.set(xlabel="seconds to fit 100,000 runs and predict 20,000", ylabel="RMSE on the borehole function")
    axes.margins(0.12)
    axes.legend(loc="upper left")
    axes.figure.savefig("frontier.png", dpi=100)  # type: ignore[union-attr]
