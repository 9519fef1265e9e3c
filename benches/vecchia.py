"""Scaled Vecchia at its paper's settings and with no arguments."""

from importlib.util import find_spec

from emulant import ScaledVecchia
from harness import Result, against, available, heading, measure, row
from peers import GPBoost

PROBLEMS = ["borehole", "piston", "robot_arm"]


def as_in_the_paper(n_threads: int = 2) -> ScaledVecchia:
    return ScaledVecchia(
        smoothness=3.5, subsample=3000, n_neighbors=30, n_neighbors_predict=140, calibrate=False, n_threads=n_threads
    )


def vecchia() -> None:
    heading("At the paper's settings", "Problem", *Result.HEADINGS, "Times svecchia", "Two threads over one")
    for name in PROBLEMS:
        two, one = measure(as_in_the_paper(), name), measure(as_in_the_paper(1), name)
        row(name, *two.cells(), against(name, "svecchia", two.total), f"{one.total / two.total:.2f}")
    heading("With no arguments", "Problem", *Result.HEADINGS)
    for name in available(*PROBLEMS, "herbie", "modis"):
        row(name, *measure(ScaledVecchia(), name).cells())


def gpboost() -> None:
    if not find_spec("gpboost"):
        print("\nGPBoost is not installed; skipped")
        return
    heading("GPBoost beside us, at its settings", "Problem", "Package", *Result.HEADINGS, "Times faster")
    for name in PROBLEMS:
        theirs, ours = measure(GPBoost(), name, repeats=1), measure(as_in_the_paper().set_params(smoothness=2.5), name)
        row(name, "GPBoost", *theirs.cells(), "")
        row(name, "emulant", *ours.cells(), f"{theirs.total / ours.total:.0f}")
