"""Prints the tables of docs/benchmarks.md. Name studies as arguments to run only those."""

if __name__ == "__main__":
    run_studies(vecchia, gpboost, induced, local, searches, composite, auto, every, tables)
