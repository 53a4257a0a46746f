import jax
import numpy as np
import pytest

import jaxid as jid
from jaxid.data.future import extend
from jaxid.data.grids import subdivided

ROWS = np.arange(10.0)


def record(**arguments):
    return jid.Data(ROWS, ROWS**2, dt=0.1, **arguments)


def test_a_slice_keeps_what_its_rows_had():
    labels = {"outputs": "h", "units": {"h": "cm"}, "groups": {"lab": list("aaaaabbbbb")}}
    data = record(sigma=ROWS + 1, **labels)
    part = data[-4:-1]
    assert (part.y[:, 0].tolist(), part.sigma[:, 0].tolist()) == ([6, 7, 8], [7, 8, 9])
    assert (part.t.tolist(), part.dt) == (data.t[6:9].tolist(), 0.1)
    assert (part.outputs, part.units, part.levels) == (("h",), data.units, data.levels)


def test_a_slice_knows_the_input_before_it():
    data = record(input_before=5)
    assert (data[3:].input_before, data[3:]._preceding, data[3:][:2]._preceding) == (4, 4, 4)
    assert data[:3].input_before == 5
    assert np.isnan(data[:3]._preceding)
    assert jax.tree.structure(data[:3]) == jax.tree.structure(data[3:])
    assert record()[3:].input_before is None
    assert jid.Data(ROWS)[3:]._preceding is None
    for kept in (extend(data[3:], 1, [0], None, None), subdivided(data[3:], 2, False)):
        assert (kept.input_before, kept._preceding) == (4, 4)


@pytest.mark.parametrize("cut", [lambda d: d[1:4], jax.jit(lambda d: d[1:4])], ids=["eager", "jit"])
def test_a_slice_of_uneven_times(cut):
    clock = cut(jid.Data(ROWS[:5], t=[0, 1, 3, 7, 15])).clock
    assert (clock.t.tolist(), clock.by_row(clock.intervals).tolist()) == ([1, 3, 7], [2, 4, 4])


def test_the_rows_before_a_gap_are_even():
    assert jid.Data(ROWS[:5], t=[0, 2, 4, 6, 15])[:4].dt == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [(3, "stretch"), (slice(0, 8, 2), "no step"), (slice(5, 5), "none"), (slice(0.5, 3), "whole")],
)
def test_bad_slices(rows, message):
    with pytest.raises(jid.InputError, match=message):
        record()[rows]


def test_a_record_is_no_sequence():
    data = record()
    with pytest.raises(TypeError):
        iter(data)
    held = np.array([data, data], dtype=object)
    assert held.shape == (2,)
    assert held[0] is data


@pytest.mark.parametrize("steps", [{"remove": "trend"}, {"difference": 1}, {"difference": (2, 1)}])
def test_the_row_before_is_prepared_like_the_others(steps):
    whole, done = jid.prepare(record(), **steps)
    part = done.apply(record(), rows=(4, 10))
    np.testing.assert_allclose(part._preceding, whole.u[-len(part) - 1])


def test_a_held_input_is_prepared_like_the_others():
    data = record(input_before=5)
    assert jid.prepare(data, remove="mean")[0].input_before == 5 - 28.5
    assert jid.prepare(data, difference=1)[0].input_before == 0
    with pytest.warns(jid.FitWarning, match="too coarse"):
        assert jid.prepare(data, rows=(4, 10), resample=0.2)[0].input_before == 4
    np.testing.assert_allclose(
        jid.prepare(data, rows=(4, 10), resample=0.05, hold="linear")[0].input_before, 12.5
    )
