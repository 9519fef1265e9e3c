"""Many queries of one large model, each time from a fresh copy that has kept nothing."""

import pickle
import statistics
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from emulant import AutoEmulator, sensitivity
from harness import heading, problem, row


def queries() -> None:
    data = problem("borehole")
    saved = pickle.dumps(AutoEmulator().fit(data.X, data.y))
    X = np.random.default_rng(0).random((1_000_000, 8))
    tasks: dict[str, Callable[..., object]] = {
        "1,000,000 with standard deviations": partial(AutoEmulator.predict, X=X, return_std=True),
        "`sobol` at its defaults": sensitivity.sobol,
        "1,000,000 means": partial(AutoEmulator.predict, X=X),
    }
    heading("AutoEmulator on borehole, from cold", "Task", "Seconds", "Two threads over one")
    for name, task in tasks.items():
        seconds = []
        for n_threads in 1, 2:
            model = pickle.loads(saved).set_params(n_threads=n_threads)
            seconds.append(timeit.timeit(partial(task, model), number=1))
        row(name, f"{seconds[1]:.1f}", f"{seconds[0] / seconds[1]:.2f}")
    times = [timeit.timeit(partial(model.predict, each[None]), number=1) for each in data.X_test[:2000]]
    row("Then one mean at a time", f"{statistics.median(times):.1e}", "")
