"""Every estimator on every problem, and the automatic choice on the two tiny problems."""

import numpy as np
from emulant import AutoEmulator, CompositeGP, ExactGP, LocalGP, LocallyInducedGP, ScaledVecchia
from harness import Problem, Result, available, evaluate, heading, measure, problem, row

LARGE = ["borehole", "piston", "robot_arm", "herbie", "herbie_noisy", "sir", "modis"]
TINY = ["sin_inverse", "michalewicz"]
N_TEST = 2000
"""The local models are slower, so the comparison uses about this many test points, evenly spread."""


def auto() -> None:
    heading("AutoEmulator", "Problem", *Result.HEADINGS)
    for name in available(*LARGE, "ato", *TINY):
        row(name, *measure(AutoEmulator(), name, repeats=1).cells())


def every() -> None:
    methods = [ScaledVecchia, LocalGP, LocallyInducedGP, ExactGP, CompositeGP]
    heading("RMSE / score / coverage, with no arguments", "Problem", *(method.__name__ for method in methods))

    def cell(*results: Result) -> str:
        rmse, score, coverage = np.median([[each.rmse, each.score, each.coverage] for each in results], axis=0)
        return f"{rmse:.3g} / {score:.2f} / {coverage:.0%}"

    for name in available(*LARGE, "ato"):
        X, y, X_test, y_test, f_test = problem(name)
        step = max(len(X_test) // N_TEST, 1)
        data = Problem(X, y, X_test[::step], y_test[::step], None if f_test is None else f_test[::step])
        row(
            name,
            *(cell(evaluate(method(), data)) if name == "ato" or method in methods[:3] else "" for method in methods),
        )

    methods.append(AutoEmulator)
    heading("The same, as medians over 20 seeds", "Problem", *(method.__name__ for method in methods))
    for name in TINY:
        row(
            name,
            *(cell(*(evaluate(method(), problem(name, seed), n_test=500) for seed in range(20))) for method in methods),
        )
