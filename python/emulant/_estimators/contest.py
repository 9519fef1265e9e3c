"""Which methods suit a table of runs, and which of them predicts held-out sites best."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import geometry
from .._convert import Array
from .._parallel import deferred
from .._sites import Rows, Sites
from .base import Estimator
from .composite import CompositeGP
from .local import LocalGP, LocallyInducedGP
from .stationary import ExactGP, ScaledVecchia

FIRST_LOOK = 250
"""The held-out sites after which a clear loser is dropped."""
CLEAR_LEAD = 2
"""In standard errors."""
LEAST_SITES = 8


@dataclass
class Candidate:
    estimator: Estimator
    status: str = "finished"
    scores: Array = field(default_factory=lambda: np.empty(0))
    squared_errors: Array = field(default_factory=lambda: np.empty(0))
    n_covered: int = 0
    """The held-out sites whose mean is inside its 95% interval."""

    @property
    def name(self) -> str:
        return type(self.estimator).__name__

    @property
    def running(self) -> bool:
        return self.status == "finished"

    def add(self, fitted: Estimator, sites: Sites) -> None:
        prediction = fitted.predict_distribution(sites.x)
        noise = prediction.noise_variance if sites.known_noise is None else sites.known_noise
        variance, errors = prediction.latent_variance + noise, sites.squared_errors(prediction.mean)
        lower, upper = replace(prediction, noise_variance=noise / sites.counts).interval(0.95)
        self.n_covered += int(np.sum((lower <= sites.means) & (sites.means <= upper)))
        with np.errstate(over="ignore"):
            scores = -np.minimum(errors / variance, 1e100) - np.log(variance)
        self.scores, self.squared_errors = np.append(self.scores, scores), np.append(self.squared_errors, errors)

    def row(self) -> dict[str, Any]:
        """Its line of the leaderboard."""
        n = len(self.scores)
        score, rmse = (float(self.scores.mean()), float(np.sqrt(self.squared_errors.mean()))) if n else (None, None)
        return {
            "method": self.name,
            "score": score,
            "rmse": rmse,
            "coverage": self.n_covered / n if n else None,
            "n_held_out": n,
            "status": self.status,
        }


def _lead(values: Array, others: Array) -> float:
    """The mean of the paired differences, in standard errors."""
    differences = values - others
    differences = differences / (np.abs(differences).max() or 1)
    return float(differences.sum() / np.sqrt(np.sum((differences - differences.mean()) ** 2) + 1e-12))


def _has_gaps(x: Array, rng: np.random.Generator, n_threads: int | None) -> bool:
    """Whether much of the design's box is far from any run, compared with the spacing of the runs."""
    ranges = np.ptp(x, axis=0)
    cube = (x[rng.permutation(len(x))[:100_000]] - x.min(axis=0)) / np.where(ranges > 0, ranges, 1)
    probes = np.vstack([cube[:300], rng.random((300, x.shape[1])) * (ranges > 0)])
    second_nearest = cube[geometry.nearest_neighbors(cube, probes, 2, n_threads=n_threads)[:, 1]]
    spacing, reach = np.quantile(np.linalg.norm(probes - second_nearest, axis=1).reshape(2, -1), 0.9, axis=1)
    return bool(reach > 3 * spacing)


def _looks_noisy(sites: Sites, seed: int, n_threads: int | None) -> bool:
    """Whether a nugget makes the runs clearly more likely."""
    if sites.known_noise is not None:
        return bool(sites.known_noise.any())
    pilots = [ExactGP(nugget=nugget, random_state=seed, n_threads=n_threads)._refitted(sites) for nugget in ("auto", 0)]
    return bool(pilots[0].log_likelihood_ > pilots[1].log_likelihood_ + 2)


def shortlist(sites: Sites, seed: int, n_threads: int | None) -> tuple[list[Estimator], list[str]]:
    """The plausible methods, the one to keep in a tie first, and remarks on those left out."""
    (n, d), replicated = sites.x.shape, bool(sites.sums_of_squares.any())
    methods: list[Estimator] = []
    remarks = []
    if n <= 1500:
        methods.append(ExactGP(form="auto", noise="auto", calibrate=True))
    if LEAST_SITES <= n <= 300 and d <= 30:
        # So few held-out errors seldom settle the matter. The composite GP is then the safer, unless there is noise
        # that it would interpolate.
        methods.insert(int(replicated or _looks_noisy(sites, seed, n_threads)), CompositeGP())
    if n > 300:
        methods.append(ScaledVecchia(form="auto", noise="auto"))
        if sites.known_noise is not None:
            remarks.append("the local methods can't use known noise variances")
        elif _has_gaps(sites.x, np.random.default_rng(seed), n_threads):
            remarks.append("the local methods were left out: the runs have wide gaps, which they cross badly")
        else:
            methods += [LocallyInducedGP(), LocalGP()] if replicated else [LocalGP()]
    return methods, remarks


def _drop_losers(candidates: list[Candidate]) -> None:
    running = [each for each in candidates if each.running]
    if running and len(running[0].scores) >= FIRST_LOOK:
        leader = max(running, key=lambda each: each.scores.mean())
        for each in running:
            if _lead(leader.scores, each.scores) > 4 and _lead(each.squared_errors, leader.squared_errors) > 0:
                each.status = "dropped early"


def compete(candidates: list[Candidate], sites: Sites, folds: list[Rows]) -> None:
    """Scores the candidates on each fold in turn. One that fails is marked, and the rest go on."""
    pending = [{each.name: deferred(each.estimator._without, sites, fold) for each in candidates} for fold in folds]
    for fold, fits in zip(folds, pending, strict=True):
        fitted = {}
        for batch in filter(len, np.split(fold, [FIRST_LOOK, 3 * FIRST_LOOK])):
            _drop_losers(candidates)
            for each in (each for each in candidates if each.running):
                try:
                    if each.name not in fitted:
                        fitted[each.name] = fits[each.name]()
                    each.add(fitted[each.name], sites.select(batch))
                except Exception as error:
                    each.status = f"failed: {error}"


def rank(candidates: list[Candidate]) -> tuple[list[Candidate], str]:
    """The candidates from the winner down, and why it won.

    A later candidate takes the lead only if its score is clearly higher and its errors are no larger: a better score
    can come from the variances alone, and then isn't worth a worse mean.
    """
    running = [each for each in candidates if each.running]
    rest = sorted(candidates, key=lambda each: (not each.running, -each.scores.mean() if len(each.scores) else np.inf))
    if not running or not len(running[0].scores):
        return rest, "there are too few runs to compare methods"
    winner = running[0]
    for each in running[1:]:
        if (
            _lead(each.scores, winner.scores) > CLEAR_LEAD
            and each.squared_errors.mean() <= winner.squared_errors.mean()
        ):
            winner = each
    reason = f"it has the best score on {len(winner.scores):,} held-out sites"
    if rest[0] is not winner:
        larger = rest[0].squared_errors.mean() > winner.squared_errors.mean()
        reason = f"{rest[0].name} scores higher, but " + ("with larger errors" if larger else "within chance")
    return [winner, *(each for each in rest if each is not winner)], reason
