import numpy as np
import pytest
from emulant import ExactGP, design
from emulant.inverse import history_match
from numpy.testing import assert_allclose
from scipy import stats

X = design.latin_hypercube(3 * [(0, 1)], 40)
IDENTITY = ExactGP(nugget=0).fit(X, X)
UNIT = dict.fromkeys(["x0", "x1", "x2"], (0, 1))


@pytest.mark.parametrize("std", [0.1, 0.002])
def test_the_share_is_the_volume_of_a_box_however_small(std):
    match = history_match(IDENTITY, [0.4, 0.5, 0.6], std**2, parameters=UNIT, cutoff=3)
    assert match.share == pytest.approx((6 * std) ** 3, rel=0.3)
    assert_allclose(list(match.ranges().values()), np.add.outer([0.4, 0.5, 0.6], [-3 * std, 3 * std]), atol=0.2 * std)
    runs = match.design(30)
    assert len(np.unique(runs, axis=0)) == 30
    assert (match.implausibility(runs) <= 3).all()
    assert_allclose(runs.std(axis=0), 6 * std / np.sqrt(12), rtol=0.35)


def test_implausibility_counts_every_variance():
    model = ExactGP().fit(X[:20], np.sin(5 * X[:20]) @ [1, 0.1, 0.1])
    match = history_match(model, 0.5, 0.01, parameters=UNIT, discrepancy_variance=0.02)
    mean, std = model.predict(X, return_std=True)
    assert_allclose(match.implausibility(X), np.abs(0.5 - mean) / np.sqrt(std**2 + 0.03))


def test_the_share_is_of_the_prior():
    match = history_match(IDENTITY, {"y0": 0.5}, (0.1 / 3) ** 2, parameters=UNIT | {"x0": stats.norm(0.5, 0.1)})
    assert match.share == pytest.approx(0.683, abs=0.01)


def test_waves_narrow_the_space_and_keep_the_truth():
    def simulator(x):
        return np.column_stack([np.sin(4 * x[:, 0]) + x[:, 1], x[:, 0] * np.exp(2 * x[:, 1]) + x[:, 2] ** 2, x[:, 2]])

    truth, runs, match, shares = np.array([[0.7, 0.4, 0.3]]), X[:16], None, []
    for _ in range(2):
        model = ExactGP().fit(runs, simulator(runs))
        match = history_match(model, simulator(truth), 0.002**2, parameters=UNIT, previous=match)
        runs = match.design(20)
        shares.append(match.share)
        assert match.implausibility(truth) <= match.cutoff
    assert 0 < shares[1] < shares[0] / 3


def test_the_design_takes_the_observed_settings_in_turn():
    match = history_match(IDENTITY, {"y0": [0.5, 0.5]}, 0.05**2, parameters=["x0"], X={"x1": [0.2, 0.8], "x2": 0.3})
    assert match.design(4)[:, 1:].tolist() == 2 * [[0.2, 0.3], [0.8, 0.3]]


def test_nothing_left_is_a_warning():
    with pytest.warns(UserWarning, match="no input explains"):
        match = history_match(IDENTITY, [2, 0.5, 0.5], 0.01, parameters=UNIT)
    assert match.share == 0
    assert match.least_implausibility == pytest.approx(10, rel=0.02)
    with pytest.raises(ValueError, match="nowhere to run"):
        match.design(5)
