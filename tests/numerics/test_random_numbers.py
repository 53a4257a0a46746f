import jax
import numpy as np
from scipy import stats

import jaxid as jid
from jaxid.numerics import random_numbers


def test_the_bits_are_jaxs_own_and_the_numbers_normal():
    key = jax.random.key(7)
    found = jax.jit(random_numbers.bits, static_argnums=1)(key, (3, 5))
    np.testing.assert_array_equal(found, jax.random.bits(key, (3, 5), np.uint32))
    drawn = jax.jit(random_numbers.normal, static_argnums=1)(key, (100_000,))
    assert stats.kstest(np.asarray(drawn, float), "norm").pvalue > 1e-4


def test_poisson_counts_at_small_and_large_rates():
    rates = np.array([0.02, 3.5, 60, 480, 5000, 2e4, 1e8])
    drawn = np.asarray(
        jax.jit(random_numbers.poisson)(jax.random.key(0), np.tile([0, -1, *rates], (20_000, 1)))
    )
    assert (drawn[:, 0] == 0).all() and np.isnan(drawn[:, 1]).all()
    jitter = np.random.default_rng(0).uniform(size=(20_000, len(rates)))
    uniform = stats.poisson.cdf(drawn[:, 2:], rates) - jitter * stats.poisson.pmf(
        drawn[:, 2:], rates
    )
    assert stats.kstest(uniform, "uniform").pvalue.min() > 1e-4


def test_the_poisson_distribution_keeps_its_variance_at_large_rates():
    drawn = jid.Poisson(np.full(100_000, 1e8)).sample(jax.random.key(0))
    assert abs(np.var(np.asarray(drawn)) / 1e8 - 1) < 4 * np.sqrt(2 / len(drawn))
