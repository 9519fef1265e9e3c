"""Our speed over the authors' R packages, carried forward from a release that was timed side by side with them.

Install that release with `pip install --no-deps --target FOLDER`, and set `EMULANT_RELEASED` to the folder.
"""

import os
import subprocess
import sys
from collections.abc import Callable

import numpy as np
from emulant import CompositeGP, LocalGP, LocallyInducedGP
from harness import evaluate, heading, problem, row
from vecchia import as_in_the_paper

RELEASE, ROUNDS = "4e98c02", 5
# The problem, our model, the test points, the peer, and how many times as fast as it the release was.
CASES: list[tuple[str, Callable[[], object], int | None, str, int]] = [
    ("borehole", as_in_the_paper, None, "svecchia", 42),
    ("piston", as_in_the_paper, None, "svecchia", 52),
    ("robot_arm", as_in_the_paper, None, "svecchia", 41),
    ("herbie", LocalGP, 2000, "laGP", 152),
    ("herbie_noisy", LocallyInducedGP, None, "liGP", 312),
    ("michalewicz", CompositeGP, None, "CGP", 335),
]


def _seconds(path: str) -> list[float]:
    """For each case, in a process that looks for the package in `path` first."""
    printed = subprocess.check_output([sys.executable, __file__], env=os.environ | {"PYTHONPATH": path})
    return list(map(float, printed.split()))


def released() -> None:
    if not (folder := os.environ.get("EMULANT_RELEASED")):
        print(f"\nEMULANT_RELEASED doesn't name an installation of {RELEASE}; skipped")
        return
    if not os.path.isdir(os.path.join(folder, "emulant")):
        sys.exit(f"EMULANT_RELEASED is {folder}, which has no package emulant in it")
    heading("Side by side", "Problem", "Peer", f"{RELEASE} over it", f"We over {RELEASE}", "Times faster")
    ratios = np.median([np.divide(_seconds(folder), _seconds("")) for _ in range(ROUNDS)], axis=0)
    for (name, _, _, peer, times), ratio in zip(CASES, ratios, strict=True):
        row(name, peer, times, f"{ratio:.2f}", f"{times * ratio:.0f}")


if __name__ == "__main__":
    for name, make, n_test, *_ in CASES:
        print(evaluate(make(), problem(name), 3, n_test).total)
