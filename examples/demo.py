"""From a CSV of 100,000 borehole runs to checked predictions, with the two commands. Files go to demo/."""

import time
from pathlib import Path

import emulant
import numpy as np
from emulant.cli import main

INPUTS = "radius,reach,upper_flow,upper_head,lower_flow,lower_head,length,conductivity"


def simulate(path: Path, n: int, seed: int) -> None:
    X = np.random.default_rng(seed).random((n, 8))
    runs = np.column_stack([X, emulant.simulators.borehole(X)])
    np.savetxt(path, runs, fmt="%.17g", delimiter=",", header=f"{INPUTS},flow", comments="")
    print(f"simulated {n:,} runs to {path}", flush=True)


def timed(command: str) -> float:
    print(f"$ emulant {command}", flush=True)
    start = time.perf_counter()
    if status := main(command.split()):
        raise SystemExit(status)
    return time.perf_counter() - start


Path("demo").mkdir(exist_ok=True)
simulate(Path("demo/runs.csv"), 100_000, seed=0)
simulate(Path("demo/new.csv"), 20_000, seed=1)
fitting = timed("fit demo/runs.csv --target flow --method vecchia --no-check -o demo/model.emu")
predicting = timed("predict demo/model.emu demo/new.csv -o demo/predictions.csv")

truth, mean, _, lower, upper = np.loadtxt("demo/predictions.csv", delimiter=",", skiprows=1)[:, -5:].T
print(f"error     RMSE {np.sqrt(np.mean((mean - truth) ** 2)):.4f}, on outputs with a spread of {truth.std():.0f}")
print(f"coverage  {np.mean((lower <= truth) & (truth <= upper)):.1%} of new runs inside their 95% intervals")
print(f"time      {fitting:.1f} s to fit and {predicting:.1f} s to predict, files included ({emulant.vector_path()})")
