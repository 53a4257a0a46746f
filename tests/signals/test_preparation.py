import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid import signals

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.6, 1.1, 50))
X = np.where(np.isin(np.arange(50), [0, 7, 8, 49]), np.nan, 3 - 0.2 * T + RNG.normal(size=50))
SEEN = ~np.isnan(X)


def test_detrending_with_gaps():
    found, line = signals.detrend(X, T), np.polyfit(T[SEEN], X[SEEN], 1)
    assert_allclose([found.slope, found.intercept], line, rtol=1e-12)
    assert_allclose(found.residual, X - np.polyval(line, T), atol=1e-12)


def test_resampling_bridges_gaps_also_under_jit():
    grid, values = signals.resample(T, X, 0.25)
    assert 0 <= T[-1] - grid[-1] < 0.25
    assert_allclose(values, np.interp(grid, T[SEEN], X[SEEN]), rtol=1e-12)
    assert_allclose(jax.jit(lambda t, x: signals.resample(t, x, 0.25, len(grid))[1])(T, X), values)
    assert signals.resample([0, 0.3, 0.5], [1, 2, 3], 0.1, hold="zero")[1].tolist() == [
        1,
        1,
        1,
        2,
        2,
        3,
    ]


def test_validation_data_get_the_training_trend():
    t = 0.5 * np.arange(20)
    data = jid.Data(np.where(t < 5, 1 + 2 * t, 100), u=t**2, dt=0.5)
    training, done = jid.prepare(data, rows=(0, 10), remove="trend")
    assert_allclose([done.intercept[0], done.slope[0]], [1, 2])
    assert_allclose(training.y, 0, atol=1e-12)
    later = done.apply(data, rows=(10, 20))
    assert_allclose(np.ravel(later.y), 99 - 2 * t[10:])
    assert (later.dt, later.t[0]) == (0.5, 5)


def test_means_of_records_and_separate_differences():
    records = [jid.Data([1, np.nan, 3], [0, 1, 4]), jid.Data([8, 8, 10], [9, 16, 30])]
    (_, second), done = jid.prepare(records, remove="mean", difference=(0, 2))
    assert done.intercept.tolist() == [6, 10]
    assert np.hstack([second.t[:, None], second.y, second.u]).tolist() == [[2, 4, 7]]
    assert signals.difference([1, 4, 9, 16], 2).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": (0, 51)}, "within the 50 rows"),
        ({"remove": "means"}, "Did you mean"),
        ({"difference": 1}, "evenly spaced"),
    ],
)
def test_bad_steps_are_named(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.prepare(jid.Data(X, t=T), **arguments)


def test_a_resampled_input_keeps_its_dose():
    data, _ = jid.prepare(jid.Data([0, 5, 2], [1, 0, 0], t=[0, 10, 25]), resample=1)
    assert (np.sum(data.u), data.y[4, 0]) == (10, 2)
