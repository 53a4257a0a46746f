"""Tapes against XLA, and when an engine is one."""

import pickle

import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from jax import lax

from jaxid.base import progress
from jaxid.execution import script
from jaxid.execution.operations import listing_of
from jaxid.execution.program import at_once
from jaxid.execution.simplification import simplified
from jaxid.execution.tapes import store
from jaxid.execution.tapes.assembly import assembled
from tests.execution.test_rules import ARGUMENTS, CASES, X, agree

EXTREMES = np.array([-(2**63), -(2**53) - 1, -7, -1, 0, 3, 2**31, 2**63 - 1])


def tape_of(function, *arguments):
    return assembled(simplified(listing_of(jax.make_jaxpr(function)(*arguments))))


def work_of(function, *arguments):
    """After checking that the tape gives what XLA gives, and leaves its arguments alone."""
    tape = pickle.loads(pickle.dumps(tape_of(function, *arguments)))
    arrays = [np.array(x)[()] for x in jax.tree.leaves(arguments)]
    with np.errstate(all="ignore"):
        found, work = tape(arrays)
        tape([0 * x if x.dtype.kind == "f" else x for x in arrays])  # which reuses the memory
        tape.work = 10**12  # so that it is unrolled
        jax.tree.map(np.testing.assert_array_equal, tape(arrays), (found, work))
    assert tape._unrolled is not None
    expected = jax.tree.leaves(jax.jit(function)(*arguments))
    agree(found, expected)
    for a, b in zip(found, expected, strict=True):
        assert a.dtype.kind == "f" or np.array_equal(a, b)
    jax.tree.map(np.testing.assert_array_equal, arrays, jax.tree.leaves(arguments))
    return work


def swapping(x, whole, **_):
    def step(state, row):
        a, b, c = state
        return (b, a[::-1], c.at[1].set(a[0] * row[0, 0])), (c, a)

    return lax.scan(step, (x[0], x[1], x[2]), x, reverse=True)


def reading_the_old_table(x, whole, **_):
    def step(i, state):
        table, total = state
        view, new = table[1:], lax.dynamic_update_index_in_dim(table, total, i, 0)
        return new, total + view.sum(0) - table[i]

    table = 2 * x
    return lax.fori_loop(0, whole[4], step, (table, x[0])), table


def one_array_twice(x, whole, **_):
    y = x + 1
    return lax.fori_loop(0, whole[3], lambda i, s: (s[0].at[i].add(y[0]), s[1] * s[0]), (y, y))


def integers(whole, **_):
    def functions(a):
        pairs = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.lt, lax.bitwise_xor
        return [f(*jnp.meshgrid(a, a)) for f in pairs], -a, ~a, a**3, a.sum(), a.astype(bool)

    a = lax.optimization_barrier(EXTREMES + 0 * whole[0])
    return functions(a), functions(a.astype(np.int32)), a.astype(float)


OWN = {
    **{f.__name__: f for f in (swapping, reading_the_old_table, one_array_twice, integers)},
    "casts": lambda odd, **_: [odd.astype(kind) for kind in (int, np.int32, bool)],
    "constants": lambda x, whole, **_: [2.5, np.arange(3), jnp.arange(9.0)[whole[4]], x, x[:0]],
    "loops": lambda x, whole, **_: [
        lax.scan(lambda c, _: (c + 1, c), x[0], length=0),
        *(lax.fori_loop(0, i, lambda j, c: c / 2 + j, x[0]) for i in whole),
        *(lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], x) for i in whole),
    ],
    "large product": lambda x, **_: jnp.tile(x[0], (9, 9)) @ jnp.tile(x[1].T, (9, 9)),
}
ALL = {name: case for name, case in CASES.items() if name not in ("complex", "transforms")} | OWN


@pytest.mark.parametrize("name", ALL)
def test_a_tape_gives_what_xla_gives(name):
    work_of(lambda given: ALL[name](**given), ARGUMENTS)


MOVES = (
    lambda a, b, i: a.T,
    lambda a, b, i: a[::-1],
    lambda a, b, i: a - b / 2,
    lambda a, b, i: jnp.concatenate([a[:1], b[1:]]),
    lambda a, b, i: lax.dynamic_update_index_in_dim(a, b[i] / 2, i, 0),
    lambda a, b, i: a.at[i, 1:].add(b[0, :-1] / 4),
    lambda a, b, i: lax.cond(i > 0, lambda: a, lambda: b.at[0].set(1.0)),
    lambda a, b, i: lax.fori_loop(0, i, lambda j, c: c.at[j].set(b[j] - c[0]), a),
)
_place = st.integers(0, 2)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(MOVES), _place, _place, _place), min_size=2, max_size=8))
def test_changes_in_place_never_show(moves):
    def step(i, arrays):
        arrays = list(arrays)
        for move, a, b, result in moves:
            arrays[result] = move(arrays[a], arrays[b], i)
        return arrays

    work_of(lambda x, turns: lax.fori_loop(0, turns, step, list(x)), X[:, :3, :3], 3)


def test_nested_loops_fill_a_table_without_copying_it():
    def filled(table, rows):
        def pair(i, table):
            return lax.fori_loop(i, i + 2, lambda j, t: t.at[j].set(t[j - 1] + 1), table)

        return lax.fori_loop(0, rows, pair, table)

    short, long = (work_of(filled, np.zeros(rows), rows) for rows in (500, 1000))
    assert long < 2.1 * short


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.astype(np.float32) * 2,
        lambda x: abs(x + 1j),
        lambda x: jnp.sort(x),
        lambda x: jnp.tile(x, 1000).sum(),
        lambda x: lax.fori_loop(0, 10**6, lambda _, c: jnp.cos(c), x),
        lambda x: jax.vmap(lambda c: lax.while_loop(lambda c: c < 3, lambda c: c + 1, c))(x[0, 0]),
    ],
)
def test_what_is_heavy_or_of_another_kind_is_left_to_xla(function):
    assert tape_of(function, X) is None


def cosines(x):
    return lax.fori_loop(0, 5000, lambda _, c: jnp.cos(c), x)


def test_a_tape_that_proves_slow_gives_way_to_xla(empty_cache, compilations, monkeypatch):
    def twice(x):
        return cosines(cosines(x) + 1)

    with compilations() as compiled:
        expected = at_once(twice, X)
        assert not compiled
        monkeypatch.setattr(script, "_TOO_SLOW", 1)
        agree(at_once(twice, X), expected)
    assert len(compiled) == 1
    np.testing.assert_allclose(expected, 0.7390851332)


def test_a_system_that_forbids_the_machine_compiles_instead(empty_cache, compilations, monkeypatch):
    monkeypatch.setattr(store, "machine", lambda: None)
    with compilations() as compiled:
        np.testing.assert_allclose(at_once(cosines, X), 0.7390851332)
    assert len(compiled) == 1


def test_a_stored_tape_is_not_assembled_again_unless_it_is_damaged(empty_cache, monkeypatch):
    expected, calls = at_once(cosines, X), []
    monkeypatch.setattr(store, "assembled", lambda x: calls.append(x) or assembled(x))
    for count in (0, 1):
        jax.clear_caches()
        np.testing.assert_array_equal(at_once(cosines, X), expected)
        assert len(calls) == count
        for entry in empty_cache.iterdir():
            entry.write_bytes(entry.read_bytes()[:-1])


@pytest.mark.parametrize("work", [0, 10**12], ids=["machine", "unrolled"])
def test_ctrl_c_ends_a_loop_without_end(monkeypatch, work):
    def interrupt():
        raise KeyboardInterrupt

    tape = tape_of(lambda x: lax.while_loop(lambda c: c.max() < 2, jnp.cos, x), X / 9)
    tape.work = work
    monkeypatch.setattr(progress, "still_working", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tape([X / 9])
    assert np.float64(1e-300) * 1e-20 > 0  # the processor keeps denormal numbers again
