import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxid as jid

KEY = jax.random.key(0)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_prbs_has_the_flat_autocorrelation_of_a_maximal_sequence(key):
    u = np.asarray(jid.inputs.prbs(3 * 63, key, amplitude=2, hold=3)).reshape(63, 3)
    assert (u == u[:, :1]).all()
    assert [u[:, 0] @ np.roll(u[:, 0], lag) for lag in range(63)] == [4 * 63] + [-4] * 62


@pytest.mark.parametrize("key", [None, KEY])
def test_a_multisine_is_flat_within_its_band(key):
    u = np.asarray(jid.inputs.multisine(200, key, amplitude=3, band=(0.1, 0.5), dt=0.5))
    power = 2 * np.abs(np.fft.rfft(u) / 200) ** 2
    assert_allclose(power, np.isin(np.arange(101), range(10, 51)) * 9 / 41, atol=1e-12)
    assert key is not None or np.abs(u).max() < 2 * 3


def test_white_noise_and_a_step():
    u = np.asarray(jid.inputs.white(20_000, KEY, amplitude=2, hold=2))
    assert (u[::2] == u[1::2]).all()
    assert abs(u.std() - 2) < 3.5 * 2 / np.sqrt(20_000)
    assert jid.inputs.step(4, amplitude=-2, at=1).tolist() == [0, -2, -2, -2]


def test_signals_that_would_be_empty_are_refused():
    with pytest.raises(jid.InputError, match="no harmonic"):
        jid.inputs.multisine(10, band=(0.01, 0.02))
    with pytest.raises(jid.InputError, match="beyond"):
        jid.inputs.step(10, at=10)
