"""The same solver steps run in a compiled loop and from Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxid as jid
from jaxid.extend import Bounds, Objective, Sensitivity, python_loop, start_and_bounds
from jaxid.optimise.rounds import Problem, Rounds

T = np.linspace(0, 4, 30)


def errors(y, x):
    return (x[0] * jnp.exp(-x[1] * T) - y) / 0.1


def loss(y, x):
    return jnp.sum(errors(y, x) ** 2) / 2


def sensitivity(y, x):
    J = jax.jacfwd(errors, 1)(y, x)
    return Sensitivity(J.T @ errors(y, x), J.T @ J, J.T @ J)


def decay(size, rate):
    y = jnp.asarray(size * np.exp(-rate * T))
    objective = Objective(Partial(loss, y), Partial(sensitivity, y), jnp.array(len(T)))
    return Problem(objective, jnp.ones(2), Bounds(jnp.zeros(2), jnp.full(2, jnp.inf)))


@pytest.mark.slow
def test_a_python_loop_takes_the_steps_of_the_compiled_one():
    problem = decay(3.0, 0.4)
    compiled = jax.jit(Rounds(None, 100, 1e-6).run)(problem).minimum
    stepped = Rounds(None, 100, 1e-6, loop=python_loop).run(problem).minimum
    np.testing.assert_allclose(compiled.x, [3, 0.4], rtol=1e-6)
    np.testing.assert_allclose(stepped.x, compiled.x, rtol=1e-9)
    assert stepped.progress.iterations == compiled.progress.iterations


def driven(solver, step, problem):
    state = python_loop(
        lambda state: solver.going(problem, state),
        lambda state: step(problem, state),
        solver.init(problem),
    )
    return np.asarray(state.minimum.x)


def test_one_compiled_step_serves_other_data(compilations):
    solver, generator = Rounds(None, 100, 1e-6), np.random.default_rng(0)
    step, model = jax.jit(solver.step), jid.ARX(0, 1, 0)

    def regression():
        u, noise = generator.normal(size=(2, 50))
        records = model.records(jid.Data(2 * u + noise, u))
        started = model.starting_at({"b": [1.0], "variance": 1.0})
        objective = jid.MaximumLikelihood().constrained(started, records)
        return Problem(objective, *start_and_bounds(started)), 2 + u @ noise / (u @ u)

    (first, _), (second, slope) = regression(), regression()
    driven(solver, step, first)
    with compilations() as events:
        assert driven(solver, step, second)[0] == pytest.approx(slope, rel=1e-6)
    assert not events
