"""The local GP beside laGP."""

from importlib.util import find_spec

from emulant import LocalGP
from harness import Result, against, heading, measure, row
from peers import LaGPy

N_TEST = 2000


def local() -> None:
    heading(f"Local GP, {N_TEST:,} targets", "Problem", "Settings", *Result.HEADINGS, "ms each", "Times lagp_alc")
    for name in "herbie", "borehole":
        for settings, model in {
            "no arguments": LocalGP(),
            '`search="nearest"`': LocalGP(search="nearest"),
            "`prescale=False`": LocalGP(prescale=False),
        }.items():
            result = measure(model, name, n_test=N_TEST)
            each = result.predict / N_TEST
            row(
                name,
                settings,
                *result.cells(),
                f"{1000 * each:.2f}",
                against(name, "lagp_alc", each, per_prediction=True),
            )
    if find_spec("laGPy"):
        heading("laGPy beside us on herbie, 100 targets", "Package", *Result.HEADINGS, "Times faster")
        theirs, ours = measure(LaGPy(), "herbie", 1, 100), measure(LocalGP(prescale=False), "herbie", 5, 100)
        row("laGPy", *theirs.cells(), "")
        row("emulant", *ours.cells(), f"{theirs.predict / ours.predict:.0f}")
