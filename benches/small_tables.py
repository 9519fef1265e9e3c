"""Tables of 70 to 400 runs, scored against the best of four recorded R packages, with egobox run beside us."""

import os
from functools import partial
from importlib.util import find_spec

from emulant import AutoEmulator
from harness import heading, isolated, peak_megabytes, row, shared, slowness
from peers import Egobox

RECORDED_YARDSTICK = 1.2
"""That of the machine which timed RobustGaSP."""
MAKERS = {"emulant": partial(AutoEmulator, n_threads=1), "egobox": Egobox}
EGOBOX_GROUPS = ("real", "100")
"""It estimates no noise, so it runs on the smaller tables that have none added."""


def _cells(package: str, group: str) -> list[str]:
    os.environ["RAYON_NUM_THREADS"] = "1"
    tables = shared("small")
    results = list(tables.evaluate(MAKERS[package], group))
    summary = tables.summarize(results)
    return [
        f"{summary['ratio']:.2f}",
        f"{summary['worst']:.2f}",
        f"{summary['median_coverage']:.1%}",
        f"{sum(result.coverage < 0.85 for result in results)} of {len(results)}",
        f"{summary['time_ratio']:.2f} / {summary['time_ratio'] * RECORDED_YARDSTICK / slowness():.2f}",
        f"{peak_megabytes():.0f}",
    ]


def small() -> None:
    if not (tables := shared("small")):
        print("\nThe small tables are in the folder `shared`, which isn't here; skipped")
        return
    columns = "CRPS ratio", "Worst", "Median coverage", "Under 85%", "CPU time over RobustGaSP's", "MB"
    heading("Small tables", "Group", "Package", *columns)
    for group in tables.GROUPS:
        row(group, "emulant", *isolated(_cells, "emulant", group))
        if group in EGOBOX_GROUPS and find_spec("egobox"):
            row(group, "egobox", *isolated(_cells, "egobox", group))
