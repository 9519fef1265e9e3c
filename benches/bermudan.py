"""The Bermudan max-call of section 5 of the locally induced GP paper."""

import time
from functools import partial
from typing import Any

from emulant import LocallyInducedGP, stopping
from harness import heading, row

N_PATHS = 200_000
START = {2: 2 * [90.0], 5: 5 * [70.0]}
VOLATILITY = {2: 2 * [0.2], 5: [0.08, 0.16, 0.24, 0.32, 0.4]}
AS_IN_THE_PAPER: dict[int, dict[str, Any]] = {
    2: {"n_sites": 650, "replicates": 25, "design": 2 * [(50, 150)]},
    5: {"n_sites": 2000, "replicates": 5},
}
N_INDUCING = {2: 10, 5: 30}


def max_call() -> None:
    heading("Bermudan max-call", "Assets", "Policy", "Training (s)", "Price", "Lead over the default")
    payoff = stopping.MaxCall(strike=100, rate=0.05, time_step=1 / 3)
    for n_assets, start in START.items():
        volatility = VOLATILITY[n_assets]
        prices = stopping.GeometricBrownianMotion(rate=0.05, dividend=0.1, volatility=volatility, time_step=1 / 3)
        fit = partial(stopping.fit_policy, prices, payoff, start, 9)
        induced = LocallyInducedGP(n_inducing=N_INDUCING[n_assets], n_neighbors=50)
        began = time.perf_counter()
        default = fit()
        seconds = time.perf_counter() - began
        row(n_assets, "Defaults", f"{seconds:.0f}", "{:.3f} ± {:.3f}".format(*default.price(5 * N_PATHS)), "")
        for title, options in {
            "Ten times the paths": {"n_sites": 5000, "replicates": 40},
            "The paper's": {"estimator": induced, **AS_IN_THE_PAPER[n_assets]},
        }.items():
            began = time.perf_counter()
            policy = fit(**options)
            seconds = time.perf_counter() - began
            lead = policy.lead_over(default, N_PATHS)
            row(n_assets, title, f"{seconds:.0f}", "", "{:+.3f} ± {:.3f}".format(*lead))
