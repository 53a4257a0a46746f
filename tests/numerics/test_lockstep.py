"""A batch in lockstep computes what its members would alone, and no more than they need."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxid as jid
from jaxid.numerics.lockstep import in_lockstep, lockstep, without_stragglers


def collatz(n, turned=lambda: None):
    def step(state):
        turned()
        return jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2), state[1] + 1

    return lax.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]


def tangled(n, key):
    def row(total, shift):
        branches = [lambda: collatz(n + shift), lambda: n, lambda: jax.jit(collatz)(n * shift)]
        total += lax.switch((n + shift) % 3, branches)
        return total, total

    def draw(_, key):
        return jax.random.split(key)[0]

    rows = lax.scan(row, 0, jnp.arange(1, 5), reverse=True)[1]
    return rows, jax.random.normal(lax.fori_loop(0, n, draw, key))


@pytest.mark.slow
def test_it_equals_each_member_alone():
    n, keys = jnp.arange(1, 13), jax.random.split(jax.random.key(0), 12)
    expected = lax.map(lambda given: tangled(*given), (n, keys))
    found = jax.jit(lockstep(tangled))(n, keys)
    nested = jax.vmap(jax.vmap(in_lockstep(tangled)))(n.reshape(3, 4), keys.reshape(3, 4))
    for x, ours, deeper in zip(expected, found, nested, strict=True):
        assert_allclose(ours, x)
        assert_allclose(deeper.reshape(x.shape), x)


def turns_of(batching, function, n):
    turns = []
    batching(lambda n: function(n, lambda: jax.debug.callback(lambda: turns.append(1))))(n)
    jax.effects_barrier()
    return len(turns)


def test_nobody_waits_for_a_branch_or_a_loop_that_its_member_has_left():
    def branching(n, turned):
        return lax.cond(n < 20, lambda: collatz(n, turned), lambda: 0)

    def nested(n, turned):
        return lax.fori_loop(0, 3 * (n < 20), lambda _, total: total + collatz(n, turned), 0)

    n = jnp.array([8, 27])  # these take 3 and 111 turns
    assert [turns_of(jax.vmap, f, n) for f in (branching, nested)] == [111, 333]
    assert [turns_of(lockstep, f, n) for f in (branching, nested)] == [3, 9]
    assert turns_of(lambda f: jax.vmap(in_lockstep(f)), branching, n) == 3


def test_a_loop_that_all_take_alike_selects_nothing():
    def filling(x, count):
        return lax.fori_loop(0, count, lambda i, table: table.at[i].set(x), jnp.zeros(77))

    def selects(axis, count):
        text = jax.jit(lockstep(filling, (0, axis))).lower(np.ones(5), count).compile().as_text()
        return any("[5,77]" in line and " select(" in line for line in text.splitlines())

    assert selects(0, np.arange(5)) and not selects(None, 4)


def counting(limit):
    return lax.while_loop(lambda count: count < limit, lambda count: count + 1, 0)


def test_only_a_lone_slow_member_is_dropped():
    limits = np.full(64, 300)
    limits[[3, 9]] = 700, 10**15
    found, dropped = jax.jit(without_stragglers(counting))(limits)
    assert_array_equal(np.flatnonzero(dropped), [9])
    assert_array_equal(found[~dropped], limits[~dropped])


def test_a_study_finishes_its_slow_trials_apart():
    def trial(key):
        slow = jax.random.uniform(key) < 0.01
        return {"count": counting(jnp.where(slow, 5000, 3)), "slow": slow}

    found = jid.monte_carlo(trial, 500, batching="vmap").results
    assert 0 < found["slow"].sum() < 500 / 32
    assert_array_equal(found["count"], np.where(found["slow"], 5000, 3))
