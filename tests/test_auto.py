import numpy as np
import pytest
from emulant import AutoEmulator, CompositeGP, ExactGP, LocalGP, ScaledVecchia, metrics, simulators, validate
from emulant._sites import Sites
from helpers import coverage, rmse, runs, wave
from numpy.testing import assert_allclose


def methods(model):
    return {row["method"]: row["status"] for row in model.leaderboard_}


def test_candidates_follow_the_size_and_the_replication():
    X, y = runs(1700, noise=0.1)
    assert set(methods(AutoEmulator().fit(X[:30], y[:30]))) == {"ExactGP", "CompositeGP"}
    assert set(methods(AutoEmulator().fit(X, y))) == {"ScaledVecchia", "LocalGP"}
    assert "LocallyInducedGP" in methods(AutoEmulator().fit(np.vstack([X, X]), np.concatenate([y, 2 * wave(X) - y])))


def test_the_winner_is_refitted_to_every_run_and_explained():
    X = runs(24)[0]
    model = AutoEmulator().fit(X, simulators.sin_inverse(X))
    assert model.leaderboard_[0]["method"] == type(model.best_).__name__
    assert model.leaderboard_[0]["n_held_out"] == 24
    assert_allclose(model.predict(X + 0.01), model.best_.fit(X, simulators.sin_inverse(X)).predict(X + 0.01))
    assert f"chose {type(model.best_).__name__}: " in model.summary()


def test_few_noisy_runs_are_smoothed():
    model, (queries, observed) = AutoEmulator().fit(*runs(80, noise=0.2)), runs(500, noise=0.2, seed=1)
    assert isinstance(model.best_, ExactGP)
    assert rmse(model.predict(queries), wave(queries)) < 0.12
    assert coverage(model, queries, observed) > 0.88


def test_a_clear_loser_is_dropped_early():
    X = runs(5000, 4)[0]
    assert methods(AutoEmulator().fit(X, np.exp(X.sum(axis=1)))) == {
        "ScaledVecchia": "chosen",
        "LocalGP": "dropped early",
    }


def test_local_methods_stay_out_of_designs_with_gaps():
    X, y = runs(4000, noise=0.05)
    model = AutoEmulator().fit(*(each[np.abs(X - 0.5).max(axis=1) > 0.3] for each in (X, y)))
    assert list(methods(model)) == ["ScaledVecchia"]
    assert "wide gaps" in model.summary()


@pytest.mark.parametrize("least_failing", [0, 30])
def test_a_failing_candidate_is_reported_and_the_fit_goes_on(least_failing, monkeypatch):
    original = CompositeGP._fit_output

    def failing(self, X, *rest):
        if len(X) >= least_failing:
            raise ValueError("out of luck")
        return original(self, X, *rest)

    monkeypatch.setattr(CompositeGP, "_fit_output", failing)
    X = runs(30)[0]
    model = AutoEmulator().fit(X, simulators.sin_inverse(X))
    assert methods(model) == {"ExactGP": "chosen", "CompositeGP": "failed: out of luck"}


def test_validation_on_test_data_gives_the_metrics():
    model, (X, y) = LocalGP().fit(*runs(200, noise=0.1)), runs(100, noise=0.1, seed=1)
    result, prediction = validate(model, X, y), model.predict_distribution(X)
    assert result.rmse == result["rmse"] == rmse(prediction.mean, y)
    assert result.coverage == coverage(model, X, y)
    assert result.score == metrics.score(y, prediction.mean, prediction.variance)
    assert result.r2 == pytest.approx(model.score(X, y))
    with pytest.raises(ValueError, match="only one of X and y"):
        validate(model, X)
    with pytest.raises(ValueError, match="100 rows but y has shape"):
        validate(model, X, y[1:])


@pytest.mark.parametrize("estimator", [ExactGP, AutoEmulator])
def test_validation_by_held_out_sites_keeps_replicates_together(estimator):
    X = np.repeat(runs(60)[0], 5, axis=0)
    rng = np.random.default_rng(1)
    # Each site has an offset of its own, which only its other replicates could reveal.
    y = wave(X) + np.repeat(0.3 * rng.normal(size=60), 5) + 0.01 * rng.normal(size=300)
    result = validate(estimator().fit(X, y))
    assert result.n_runs == 300
    assert 0.25 < result.rmse < 0.6


def test_validation_by_held_out_sites_equals_refitting_by_hand():
    X, y = runs(40, noise=0.1)
    X, y = np.repeat(X, 2, axis=0), np.repeat(y, 2) + np.tile([0.05, -0.05], 40)
    model = ScaledVecchia(smoothness=2.5, lengthscales=0.7, nugget=0.01).fit(X, y)
    result, sites, errors = validate(model), Sites(*model._model.sites(0)), []
    for fold in sites.folds(0):
        held = np.isin(X[:, 0], sites.x[fold, 0])
        errors += list(model.fit(X[~held], y[~held]).predict(X[held]) - y[held])
    assert result.rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))
