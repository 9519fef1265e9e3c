import pickle

import numpy as np
import pytest
from emulant import ScaledVecchia, plot
from emulant.stopping import GeometricBrownianMotion, MaxCall, fit_policy
from matplotlib.figure import Figure

PRICES = GeometricBrownianMotion(rate=0.06, volatility=0.2, time_step=0.2)


def put(step, x):
    return np.exp(-0.06 * 0.2 * step) * np.maximum(40 - x[:, 0], 0)


def binomial_put(per_step=200):
    """Exercise is allowed at the end of each of five steps."""
    n, dt = 5 * per_step, 0.2 / per_step
    up = np.exp(0.2 * np.sqrt(dt))
    chance, values = (np.exp(0.06 * dt) - 1 / up) / (up - 1 / up), np.zeros(n + 1)
    for level in range(n, 0, -1):
        if level % per_step == 0:
            values = np.maximum(values, 40 - 36 * up ** np.arange(-level, level + 1, 2))
        values = np.exp(-0.06 * dt) * (chance * values[1:] + (1 - chance) * values[:-1])
    return values[0]


@pytest.mark.parametrize("options", [{}, {"design": [(20, 45)], "estimator": ScaledVecchia(n_neighbors_predict=30)}])
def test_a_put_agrees_with_a_binomial_tree(options):
    policy = fit_policy(PRICES, put, [36], 5, n_sites=300, replicates=40, **options)
    value, error = policy.price(30_000)
    assert error == pytest.approx(0.018, rel=0.25)
    assert abs(value - binomial_put()) < 3 * error
    assert list(pickle.loads(pickle.dumps(policy)).exercise(3, [[30], [39.5], [45]])) == [True, False, False]
    prices, timing = plot.exercise_boundary(policy, 3, [(28, 39.9)], ax=Figure().add_subplot()).lines[0].get_data()
    assert 33 < prices[np.argmax(timing > 0)] < 38


def test_the_max_call_waits_on_the_diagonal_and_stops_off_it():
    prices = GeometricBrownianMotion(rate=0.05, dividend=0.1, volatility=0.2, time_step=1)
    policy = fit_policy(
        prices, MaxCall(strike=100, rate=0.05, time_step=1), [90, 90], 3, n_sites=400, design=2 * [(50, 150)]
    )
    assert list(policy.exercise(2, [[140, 60], [60, 140], [110, 110], [90, 90]])) == [True, True, False, False]
    assert len(plot.exercise_boundary(policy, 2, ax=Figure().add_subplot()).collections) == 2


def test_a_worthless_option_is_priced_at_zero():
    assert fit_policy(PRICES, put, [4000], 3, n_sites=20).price(100) == (0, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_steps": 0}, "n_steps must be"),
        ({"start": [np.nan]}, "start must be finite"),
        ({"design": "grid"}, "design must be"),
        ({"design": 2 * [(0, 1)]}, r"shape \(1, 2\)"),
        ({"payoff": lambda step, x: x}, "payoff returned shape"),
        ({"simulator": lambda step, x, rng: x * np.nan}, "simulator returned missing"),
        ({"simulator": GeometricBrownianMotion(rate=0, volatility=[1, 2], time_step=1)}, "one for each asset"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        fit_policy(**{"simulator": PRICES, "payoff": put, "start": [36], "n_steps": 2} | changes)
