"""Problems, recorded baselines and timing for the benchmarks.

With a folder `shared` beside the checkout, its problems, data and machine yardstick are used, and its recorded peer
times are shown. Without it the generated problems are drawn afresh at the same sizes.
"""

import importlib
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import emulant
import numpy as np
from emulant import simulators
from numpy.typing import NDArray
from scipy.stats import qmc

Array = NDArray[np.float64]
SHARED = Path(__file__).resolve().parents[2] / "shared"
# Inputs, sites, test points and runs at each site.
GENERATED = {
    "borehole": (8, 100_000, 20_000, 1),
    "robot_arm": (8, 100_000, 20_000, 1),
    "piston": (7, 100_000, 20_000, 1),
    "herbie": (2, 40_000, 10_000, 1),
    "herbie_noisy": (2, 10_000, 10_000, 10),
    "sin_inverse": (2, 24, 5_000, 1),
    "michalewicz": (10, 100, 5_000, 1),
    "sir": (2, 10_000, 10_000, 10),
}


class Problem(NamedTuple):
    X: Array
    y: Array
    X_test: Array
    y_test: Array
    f_test: Array | None = None


def shared(module: str) -> Any:
    if not (SHARED / f"{module}.py").exists():
        return None
    sys.path.append(str(SHARED))
    return importlib.import_module(module)


def available(*names: str) -> list[str]:
    return [name for name in names if name in GENERATED or shared("problems")]


def problem(name: str, seed: int = 0) -> Problem:
    if problems := shared("problems"):
        return Problem(*problems.load(name, seed))
    (d, n, n_test, replicates), rng = GENERATED[name], np.random.default_rng(seed)
    X, X_test = np.repeat(qmc.LatinHypercube(d, seed=rng).random(n), replicates, axis=0), rng.random((n_test, d))
    if name == "herbie_noisy":
        y, y_test = simulators.herbie(X, 0.02, rng), simulators.herbie(X_test, 0.02, rng)
        return Problem(X, y, X_test, y_test, simulators.herbie(X_test))
    simulator = partial(simulators.sir, random_state=rng) if name == "sir" else getattr(simulators, name)
    return Problem(X, simulator(X), X_test, simulator(X_test))


@cache
def slowness() -> float:
    """This machine's time for a fixed task over that of the machine of the recorded baselines."""
    yardstick = shared("yardstick")
    return float(yardstick.slowness()) if yardstick else float("nan")


def recorded(name: str, peer: str) -> tuple[float, float, int, float]:
    """A peer's recorded seconds to fit and to predict, its number of test points, and its RMSE."""
    lines = (SHARED / "peers.md").read_text().splitlines() if SHARED.exists() else []
    for cells in ([cell.strip() for cell in line.split("|")[1:]] for line in lines):
        if cells[:2] == [name, peer]:
            return float(cells[3]), float(cells[4]), int(cells[2]), float(cells[5])
    return float("nan"), float("nan"), 1, float("nan")


def against(name: str, peer: str, seconds: float, *, per_prediction: bool = False) -> str:
    """How many times faster than a recorded peer: as recorded, and with its time scaled to this machine."""
    fit, predict, n_test, _ = recorded(name, peer)
    ratio = (predict / n_test if per_prediction else fit + predict) / seconds
    return f"{ratio:.0f} / {ratio * slowness():.0f}" if np.isfinite(ratio) else "-"


@dataclass
class Result:
    fit: float
    predict: float
    rmse: float
    score: float
    coverage: float
    megabytes: float

    HEADINGS = ("Fit (s)", "Predict (s)", "RMSE", "Score", "Coverage", "Peak MB")

    @property
    def total(self) -> float:
        return self.fit + self.predict

    def cells(self) -> list[str]:
        accuracy = [f"{self.rmse:.4g}", f"{self.score:.3f}", f"{self.coverage:.1%}"]
        return [f"{self.fit:.2f}", f"{self.predict:.2f}", *accuracy, f"{self.megabytes:.0f}"]


def peak_megabytes() -> float:
    """The peak resident memory of this process, where Linux reports it."""
    status = Path("/proc/self/status")
    return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1000 if status.exists() else float("nan")


def evaluate(model: Any, data: Problem, repeats: int = 1, n_test: int | None = None) -> Result:
    """Median times, and the accuracy on the first `n_test` test points."""
    fits, predicts = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        model.fit(data.X, data.y)
        middle = time.perf_counter()
        mean, std = model.predict(data.X_test[:n_test], return_std=True)
        fits.append(middle - start)
        predicts.append(time.perf_counter() - middle)
    truth = (data.y_test if data.f_test is None else data.f_test)[:n_test]
    z = (data.y_test[:n_test] - mean) / std
    rmse, score, coverage = (
        np.sqrt(np.mean((truth - mean) ** 2)),
        np.mean(-(z**2) - 2 * np.log(std)),
        np.mean(abs(z) < 1.959964),
    )
    return Result(statistics.median(fits), statistics.median(predicts), rmse, score, coverage, peak_megabytes())


def _evaluate_named(model: Any, name: str, repeats: int, n_test: int | None) -> Result:
    return evaluate(model, problem(name), repeats, n_test)


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function` in a fresh process, so that peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(model: Any, name: str, repeats: int = 3, n_test: int | None = None) -> Result:
    result: Result = isolated(_evaluate_named, model, name, repeats, n_test)
    return result


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def run_studies(*studies: Callable[[], None]) -> None:
    """Runs those named on the command line, or else all."""
    by_name = {study.__name__: study for study in studies}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"there is no study {unknown.pop()!r}; choose from {', '.join(by_name)}")
    print(f"emulant {emulant.__version__} on {emulant.vector_path()}; yardstick {slowness():.2f}")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
