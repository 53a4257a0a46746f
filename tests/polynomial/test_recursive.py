import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid


@pytest.mark.slow
def test_long_records_reach_the_batch_estimate_in_any_unit():
    model = jid.Polynomial(1, 2, 2, 1, 0, 2)
    truth = {"a": [-0.8], "b": [1, 0.5], "c": [-0.9, 0.4], "d": [-0.3], "variance": 0.5}
    blanks = [
        jid.Data(np.zeros(n), np.random.default_rng(n).normal(size=n)) for n in (12_000, 9000)
    ]
    records = model.sample(truth, blanks, jax.random.key(0))
    batch, fit = jid.fit(model, records), jid.fit(model, records, jid.Recursive())
    assert fit.ok
    assert 1 < fit.history.iterations < 10
    # Each pass forgets about 200 of the 21,000 rows, which moves it by a tenth of an error.
    assert np.abs((fit.estimates - batch.estimates) / batch.errors).max() < 0.4
    assert_allclose(fit.errors, batch.errors, rtol=0.05)
    scaled = jid.fit(model, [jid.Data(1e-6 * r.y, 1e3 * r.u) for r in records], jid.Recursive())
    assert_allclose(scaled.params["c"], fit.params["c"], rtol=1e-6)


def test_a_jump_is_followed_live_and_in_a_fit():
    u, e = np.random.default_rng(0).normal(size=(2, 1000))
    y = signal.lfilter([0, 1], [1, -0.5], np.where(np.arange(1000) < 500, 1, 2) * u + 0.1 * e)
    method, model = jid.Recursive(forgetting=0.97), jid.ARX(1, 1, 1)
    fit = jid.fit(model, jid.Data(y, u), method)
    for row, gain in ((490, 1), (750, 2), (999, 2)):
        assert abs(fit.history.path[row, 1] - gain) < 3.5 * fit.history.errors[row, 1] < 0.1
    state = method.init(
        model,
        scale=np.sqrt([np.mean(y**2), np.mean(u**2)]),
        variance=np.sum(np.diff(y) ** 2) / 1000,
    )
    for row in zip(y, u, strict=True):
        state = method.step(state, *row)
    assert_allclose(state.params["b"][0], fit.params["b"][0], rtol=1e-9)
    assert_allclose(jid.plot.path(fit).axes[1].lines[0].get_ydata(), fit.history.path[:, 1])
    plt.close("all")


def test_a_long_silence_is_survived_and_reported():
    u, e = np.pad(np.random.default_rng(0).normal(size=(2, 500)), ((0, 0), (40_000, 0)))
    data = jid.Data(signal.lfilter([0, 1], [1, -0.7], u + 0.1 * e), u)
    fit = jid.fit(jid.ARX(1, 1, 1), data, jid.Recursive(forgetting=0.98))
    assert np.isfinite(fit.history.errors).all()
    assert fit.ok
    assert "Poor excitation" in fit.message
    assert abs(fit.params["a"][0] + 0.7) < 3.5 * fit.stderr["a"][0] < 0.06


def test_bad_use_is_named():
    with pytest.raises(jid.InputError, match="forgetting must"):
        jid.Recursive(forgetting=1.1)
    with pytest.raises(jid.InputError, match="future inputs"):
        jid.Recursive().init(jid.ARX(1, 1, -1))
    with pytest.raises(jid.InputError, match="no gaps"):
        jid.Recursive().step(jid.Recursive().init(jid.ARX(1, 1)), np.nan, 1)


@pytest.mark.parametrize(
    "schedule", [{}, {"initial_forgetting": 1.0}, {"decay": 0.999}, {"forgetting": 0.98}]
)
@pytest.mark.slow
def test_the_errors_match_the_scatter_under_any_schedule(schedule):
    trials, method = 300, jid.Recursive(**schedule)
    u, e = np.random.default_rng(0).normal(size=(2, trials, 400))
    y = signal.lfilter([0, 1], [1, -0.6], u) + signal.lfilter([1], [1, -0.6], e)
    fits = jax.lax.map(lambda yu: jid.fit(jid.ARX(1, 1), jid.Data(*yu), method), (y, u))
    scatter = np.std(fits.estimates[:, 1], ddof=1)
    error = np.sqrt(np.mean(fits.errors[:, 1] ** 2))
    assert error == pytest.approx(scatter, rel=3.3 / np.sqrt(2 * trials))
    assert error > 0.99 / np.sqrt(400)  # that of least squares
