"""Prints the tables of docs/papers.md. Name studies as arguments to run only those."""

import warnings
from typing import Any

import numpy as np
from bermudan import max_call
from drag import drag
from emulant import CompositeGP, ExactGP, LocalGP, LocallyInducedGP, ScaledVecchia, design, geometry, simulators
from emulant.sensitivity import sobol
from harness import Array, Problem, Result, evaluate, heading, measure, problem, row, run_studies
from scipy.linalg import cholesky, solve
from scipy.stats import norm, qmc
from sklearn.gaussian_process.kernels import RBF, Matern

REPEATS = 10
AS_IN_THE_PAPER: dict[str, Any] = {"smoothness": 3.5, "nugget": 0, "trend": "zero", "calibrate": False}


def _low_rank_log_likelihood(X: Array, y: Array, kernel: Matern, m: int) -> float:
    """Every run conditions on the first `m` of the maximin order."""
    first, rest = np.split(geometry.maximin_order(X), [m])
    among, between = kernel(X[first]), kernel(X[first], X[rest])
    weights, root = solve(among, between), cholesky(among, lower=True)
    head = norm.logpdf(solve(root, y[first])).sum() - np.log(np.diag(root)).sum()
    return float(head + norm(y[first] @ weights, np.sqrt(1 - (weights * between).sum(axis=0))).logpdf(y[rest]).sum())


def matern() -> None:
    lengthscales = np.sqrt(7) * np.array(2 * [0.05] + 8 * [5])  # The paper's ranges leave out the √(2ν).
    known: dict[str, Any] = AS_IN_THE_PAPER | {"lengthscales": lengthscales, "variance": 1}
    X = qmc.LatinHypercube(10, seed=0).random(5000)
    draws = ExactGP(**known).fit(X[:1] + 1e6, [0]).sample_y(X, REPEATS).T
    exact = np.array([ExactGP(**known).fit(X, y).log_likelihood_ for y in draws])
    heading("Loss in log score on Matérn draws", "m", "Scaled", "Scaled, estimated", "Plain", "Low rank")
    for m in 5, 10, 30, 50:
        models = [ScaledVecchia(n_neighbors=m, subsample=None, scaling=scaling, **known) for scaling in (True, False)]
        models.insert(1, ScaledVecchia(n_neighbors=m, subsample=None, refine=False, **AS_IN_THE_PAPER))
        scores = [[model.fit(X, y).log_likelihood_ for y in draws] for model in models]
        scores.append([_low_rank_log_likelihood(X, y, Matern(lengthscales, nu=3.5), m) for y in draws])
        row(m, *(f"{np.mean(exact - each):,.0f}" for each in scores))


def _borehole_rmse(model: ScaledVecchia, n: int) -> str:
    squares = []
    for seed in range(REPEATS):
        X, X_test = qmc.LatinHypercube(8, seed=seed).random(n), np.random.default_rng(seed + 100).random((2000, 8))
        squares.append(
            evaluate(model, Problem(X, simulators.borehole(X), X_test, simulators.borehole(X_test))).rmse ** 2
        )
    return f"{np.sqrt(np.mean(squares)):.3f}"


def borehole() -> None:
    heading("RMSE on borehole", "n", "m", "Scaled", "Plain")
    for n, m in (1000, 30), (10_000, 10), (10_000, 30), (10_000, 50), (100_000, 30):
        shared: dict[str, Any] = {"n_neighbors": m, "n_neighbors_predict": 2 * m, "subsample": 3000} | AS_IN_THE_PAPER
        models = (ScaledVecchia(scaling=scaling, refine=False, **shared) for scaling in (True, False))
        row(f"{n:,}", m, *(_borehole_rmse(model, n) for model in models))


def replicated() -> None:
    heading("Locally induced against local", "Problem", "Model", *Result.HEADINGS)
    for name in "herbie_noisy", "sir":
        for model in LocallyInducedGP(), LocalGP(search="nearest"), LocalGP():
            row(name, f"`{model}`", *measure(model, name, repeats=1).cells())


def designs() -> None:
    # The first steps of an optimisation have a poor model, as expected.
    warnings.filterwarnings("ignore", "the model of")
    heading("Choosing runs, and sensitivity", "Study", "Result")
    cube, test, errors = 8 * [(0, 1)], np.random.default_rng(0).random((2000, 8)), []
    for seed in range(REPEATS):
        first = design.latin_hypercube(cube, 50, random_state=seed)
        second = design.extend(ExactGP().fit(first, simulators.borehole(first)), cube, 450, random_state=seed)
        both = np.vstack([first, second]), design.latin_hypercube(cube, 500, random_state=seed)
        errors.append(
            [
                evaluate(ExactGP(), Problem(X, simulators.borehole(X), test, simulators.borehole(test))).rmse
                for X in both
            ]
        )
    row("Borehole RMSE from 500 runs: two stages, one hypercube", "{:.4f}, {:.4f}".format(*np.median(errors, axis=0)))

    found = 0
    for seed in range(REPEATS):
        X = design.latin_hypercube(cube[:2], 10, random_state=seed)
        while len(X) < 50:
            X = np.vstack([X, design.suggest(ExactGP().fit(X, simulators.branin(X)), cube[:2], random_state=seed)])
        found += simulators.branin(X).min() <= 1.01 * 0.397887
    row("Seeds within 1% of the Branin minimum in 50 runs", f"{found} of {REPEATS}")

    X = design.latin_hypercube(cube[:3], 2000)
    result = sobol(ScaledVecchia().fit(X, simulators.ishigami(X)), cube[:3])
    misses = np.subtract([result.first_order, result.total_order], [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]])
    row("Largest error in Ishigami's Sobol indices, from 2,000 runs", f"{np.abs(misses).max():.4f}")


def composite_examples() -> None:
    heading("The composite GP's examples 1 and 2", "Study", "Result")
    rng, X = np.random.default_rng(0), design.latin_hypercube(2 * [(0, 1)], 24)
    ratios = []
    for rates in rng.uniform(1, 5, (50, 2)):
        correlations = RBF(np.sqrt(0.5 / rates))(X)
        ratios.append(CompositeGP().fit(X, rng.multivariate_normal(np.zeros(24), correlations)).variance_ratio_)
    row("Stationary draws with λ = 0, and the largest λ", f"{ratios.count(0)} of 50, {max(ratios):.2g}")
    wins = 0
    for seed in range(50):
        data, kriging = problem("michalewicz", seed), ExactGP(smoothness=np.inf, nugget=0)
        wins += evaluate(CompositeGP(), data).rmse < evaluate(kriging, data).rmse
    row("Hypercubes on which it beats kriging for Michalewicz's function", f"{wins} of 50")


if __name__ == "__main__":
    run_studies(matern, borehole, drag, replicated, max_call, composite_examples, designs)
