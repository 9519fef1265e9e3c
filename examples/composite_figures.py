"""Figures 2 to 4 of Ba and Joseph (2012), with ExactGP beside CompositeGP. Writes composite.png.

The paper doesn't list its designs, so these are ours.
"""

import numpy as np
from emulant import CompositeGP, ExactGP, metrics, simulators
from matplotlib.figure import Figure

CASES = {
    "Figure 2": (simulators.xiong, np.r_[np.linspace(0, 0.4, 12), np.linspace(0.5, 1, 5)]),
    "Figure 3": (simulators.gramacy_lee, np.r_[0, np.random.default_rng(0).random(18), 1]),
    "Figure 4": (simulators.damped_sine, np.linspace(0, 1, 17)),
}
grid = np.linspace(0, 1, 500)[:, None]
figure = Figure(figsize=(9, 8), layout="constrained")
for row, (title, (simulator, design)) in zip(figure.subplots(3, 2, sharey="row"), CASES.items(), strict=True):
    X, truth = design[:, None], simulator(grid)
    for axes, model in zip(row, [ExactGP(smoothness=np.inf, nugget=0), CompositeGP()], strict=True):
        prediction = model.fit(X, simulator(X)).predict_distribution(grid)
        axes.fill_between(grid[:, 0], *prediction.interval(), alpha=0.2, linewidth=0, label="95% interval")
        axes.plot(grid, truth, "k", linewidth=0.8, label="truth")
        axes.plot(grid, prediction.mean, "C0", label="mean")
        if isinstance(model, CompositeGP):
            axes.plot(grid, model.predict_components(grid).trend, "C1--", label="global trend")
        axes.plot(X, simulator(X), "k.")
        axes.set_title(f"{title}: {type(model).__name__}, RMSE {metrics.rmse(truth, prediction.mean):.3f}")
figure.legend(*figure.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig("composite.png", dpi=90)
