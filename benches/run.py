"""Prints the tables of docs/benchmarks.md. Name studies as arguments to run only those."""

import sys

import emulant
from composite import composite
from every import auto, every
from harness import slowness
from induced import induced
from local import local, searches
from tables import tables
from vecchia import gpboost, vecchia

STUDIES = {
    study.__name__: study for study in (vecchia, gpboost, induced, local, searches, composite, auto, every, tables)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(STUDIES):
        sys.exit(f"there is no study {unknown.pop()!r}; choose from {', '.join(STUDIES)}")
    print(f"emulant {emulant.__version__} on {emulant.vector_path()}; yardstick {slowness():.2f}")
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()
