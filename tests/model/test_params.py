import equinox as eqx
import jax
import numpy as np
import pytest

import jaxid as jid
from jaxid.model.params import ParameterSpace


def test_names_and_fixed_entries_of_a_nested_tree():
    A = jid.Param([[1, 2], [3, 4]], fixed=[[False, True], [True, False]])
    space = ParameterSpace({"tank": {"area": 2}, "A": A, "b": (0.5, jid.Param(7, fixed=True))})
    assert space.names == ("A[0,0]", "A[1,1]", "b[0]", "tank.area")
    tree = jax.tree.map(lambda x: x.tolist(), space.tree(np.array([10.0, 20, 30, 40])))
    assert tree == {"A": [[10, 2], [3, 20]], "b": (30, 7), "tank": {"area": 40}}


def test_an_equinox_network_keeps_its_functions():
    network = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    space = ParameterSpace(network)
    assert len(space.names) == 13
    assert space.tree(space.start)(np.ones(2)) == network(np.ones(2))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (jid.Param(-1, lower=0), r"k starts at -1, outside its bounds \[0, inf\]"),
        (jid.Param([0, 3], upper=2), r"k\[1\] starts at 3"),
        (jid.Param(1, lower=2, upper=0), "lower must be the smaller"),
        (np.nan, "k starts at nan"),
        ("0.3", "is the text '0.3'"),
    ],
)
def test_bad_parameters_are_named(value, message):
    with pytest.raises(jid.InputError, match=message):
        ParameterSpace({"k": value})
