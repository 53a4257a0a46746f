import jax
import jax.numpy as jnp
import numpy as np

from jaxid.optimise.coordinates import Bounds
from jaxid.optimise.damped import Damping, improve


def test_the_m_step_never_goes_uphill_or_out_of_bounds_even_with_a_wrong_information():
    def loss(x):  # a mean whose best value, 3, is beyond its bound, and a variance
        return ((x[0] - 3) ** 2 + 0.5) / x[1] + jnp.log(x[1])

    bounds = Bounds(jnp.array([-jnp.inf, 0]), jnp.array([2.0, jnp.inf]))
    step = jax.jit(
        lambda x, memory: improve(
            loss, jnp.diag(jnp.array([2 / x[1], x[1] ** -2])) / 10, x, bounds, memory, 0.1
        )
    )
    path = [jnp.array([-4.0, 0.1])]
    memory = Damping.start(path[0])
    for _ in range(60):
        x, memory = step(path[-1], memory)
        path.append(x)
    assert np.diff([loss(x) for x in path]).max() <= 0 and np.max(path, axis=0)[0] <= 2
    np.testing.assert_allclose(path[-1], [2, 1.5], rtol=1e-4)


def test_a_saturated_parameter_does_not_run_off():
    """Plain scoring takes 0 to 2, to 16.6, and then beyond 1e13."""

    def loss(x):
        return (2 - jnp.tanh(x[0])) ** 2 / 2

    x, bounds = jnp.zeros(1), Bounds(jnp.array([-jnp.inf]), jnp.array([jnp.inf]))
    step = jax.jit(lambda x, memory: improve(loss, jnp.cosh(x)[None] ** -4, x, bounds, memory, 10))
    memory = Damping.start(x)
    for _ in range(20):
        x, memory = step(x, memory)
    assert 2 < x[0] < 17
