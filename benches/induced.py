"""The locally induced GP on replicated runs."""

import numpy as np
from emulant import LocallyInducedGP, simulators
from harness import Result, against, available, evaluate, heading, measure, problem, row


def induced() -> None:
    heading("Locally induced GP", "Problem", "Template", *Result.HEADINGS, "Times ligp")
    for name in available("herbie_noisy", "sir"):
        for template in "qnorm", "wimse":
            result = measure(LocallyInducedGP(template=template), name)
            row(name, template, *result.cells(), against(name, "ligp", result.total))

    heading("Ten times the replicates", "Runs", "Predict (s)")
    data = problem("herbie_noisy")
    X = np.repeat(data.X, 10, axis=0)
    more = data._replace(X=X, y=simulators.herbie(X, 0.02, random_state=0))
    times = [[evaluate(LocallyInducedGP(), each).predict for each in (data, more)] for _ in range(5)]
    for each, seconds in zip((data, more), np.median(times, axis=0), strict=True):
        row(f"{len(each.y):,}", f"{seconds:.2f}")
