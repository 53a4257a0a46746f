import jax
import numpy as np
import pytest

import jaxid as jid
from jaxid.data.records import as_list


def test_shapes_and_defaults():
    data = jid.Data([1, np.nan, 3], u=[[1, 2], [3, 4], [5, 6]], sigma=0.5)
    assert (data.y.shape, data.u.shape, data.sigma.shape) == ((3, 1), (3, 2), (3, 1))
    assert (data.outputs, data.inputs) == (("y",), ("u1", "u2"))
    assert data.t.tolist() == [0, 1, 2]
    assert data.observed.ravel().tolist() == [True, False, True]


def test_one_output_of_several():
    second = jid.Data([[1, 2], [3, 4]], sigma=[0.1, 0.2]).only("y2")
    assert (second.outputs, second.y.tolist(), second.sigma[0].tolist()) == (
        ("y2",),
        [[2], [4]],
        [0.2],
    )


def test_masked_values_are_missing():
    assert np.isnan(jid.Data(np.ma.masked_equal([1, -99, 3], -99)).y[1, 0])


def test_rounded_times_are_even_but_uneven_ones_are_not():
    assert jid.Data(np.zeros(1000), t=1.7e9 + 0.1 * np.arange(1000)).dt == 0.1
    assert jid.Data(np.zeros(3), t=[0, 1e-9, 2.001e-9]).dt is None


def test_data_can_be_built_under_vmap():
    batch = jax.vmap(lambda y: jid.Data(y, dt=0.5))(np.ones((4, 3)))
    assert batch.y.shape == (4, 3, 1)
    with pytest.raises(jid.InputError, match="batch"):
        as_list(batch)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u": [1, 2]}, "u has 2 rows but y has 3"),
        ({"u": [1, np.nan, 3], "inputs": "flow"}, "Input 'flow' is NaN at row 1"),
        ({"t": [0, 2, 1]}, "row 2 .* has t = 1 after 2"),
        ({"t": [0, 1, 0.5]}, "row 2"),
        ({"t": [0, np.nan, 1]}, "t is nan at row 1"),
        ({"t": [0, 1]}, "y has 3 rows"),
        ({"t": [0, 1, 2], "dt": 1}, "not both"),
        ({"dt": 0}, "dt must be positive"),
        ({"sigma": [1, -1, 1]}, "sigma of output 'y' is -1.0 at row 1"),
        ({"sigma": [1, 1]}, r"sigma has shape \(2,\)"),
        ({"outputs": ["a", "b"]}, "2 names, but y has 1 channel"),
        ({"y": []}, "empty"),
        ({"y": [1, np.inf]}, "is inf at row 1"),
        ({"y": ["1", "2"]}, "holds text"),
        ({"y": [1j]}, "complex"),
        ({"y": [[1, 2], [3]]}, "not a rectangular array"),
        ({"y": np.ones((2, 2, 2))}, "list of Data"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.Data(**{"y": [1, 2, 3]} | arguments)


def test_records_need_the_same_channels():
    with pytest.raises(jid.InputError, match="Record 1 has"):
        as_list([jid.Data([1, 2]), jid.Data([1, 2], [0, 1])])
