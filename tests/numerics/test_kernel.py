"""`one_kernel` changes how a function is compiled, and nothing about what it computes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid.numerics.kernel import one_kernel
from tests import dense

HINT = "xla_cpu_small_call"


def recursion(a, xs, unused):
    def step(state, x):
        state = jnp.sum(a * state[None], axis=1) / (1 + x**2) + x
        return state, jnp.sum(state**2)

    return {"total": jnp.sum(lax.scan(step, jnp.ones(3), xs)[1]), "count": jnp.sum(xs > 0)}


def with_library_calls(a, xs, unused):
    return recursion(jnp.linalg.inv(a + 3 * jnp.eye(3)).at[jnp.array([0, 2]), 1].add(1), xs, unused)


TRANSFORMATIONS = {
    "plain": lambda f: f,
    "forward": jax.jacfwd,
    "reverse": jax.grad,
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.grad(f)),
    "vmap of grad": lambda f: lambda a: jax.vmap(jax.grad(f))(jnp.stack([a, a.T])),
    "grad of vmap": lambda f: jax.grad(lambda a: jnp.sum(jax.vmap(f)(jnp.stack([a, a.T])))),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize("function", [recursion, with_library_calls])
def test_every_transformation_agrees_with_the_plain_function(function, name):
    rng = np.random.default_rng(0)
    a, xs = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=20)

    def transformed(inner):
        unused = np.ones(2), np.zeros(0)
        return jax.jit(TRANSFORMATIONS[name](lambda a: inner(a, xs, unused)["total"]))(a)

    assert_allclose(transformed(one_kernel(function)), transformed(function), rtol=1e-11)


def test_constant_arguments_inside_a_loop():
    def call(inner):
        def step(a, _):
            return a / inner(a, jnp.ones(1), jnp.zeros(1))["total"], None

        return jax.jit(lambda a: lax.scan(step, a, length=3)[0])(np.arange(9.0).reshape(3, 3))

    assert_allclose(call(one_kernel(recursion)), call(recursion), rtol=1e-12)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_likelihood_and_its_gradient_call_no_library(continuous):
    rng = np.random.default_rng(0)
    p, data = dense.random_system(rng, continuous), dense.random_data(rng, irregular=continuous)
    model = jid.LinearModel(dense.as_matrices, p, continuous)
    text = jax.jit(jax.value_and_grad(model.loglik)).lower(p, data).as_text()
    assert not re.search("custom_call|cholesky|triangular_solve", text)
    # One product, outside every loop, sums the series of all the intervals.
    products = re.findall(r"dot_general.*", text)
    assert bool(products) == continuous and all("22x" in p or "x22" in p for p in products)
    assert (HINT in text) == (jax.__version_info__ < (0, 12))


def test_a_model_function_may_hold_anything():
    def awkward(p):
        A = jax.scipy.linalg.expm(jnp.zeros((2, 2)).at[jnp.arange(2), jnp.arange(2)].set(-p))
        return jid.Matrices(A=A, C=[1, 2], Q=jnp.linalg.inv(jnp.diag(p)), R=1)

    def tame(p):
        return jid.Matrices(A=jnp.diag(jnp.exp(-p)), C=[1, 2], Q=jnp.diag(1 / p), R=1)

    p, data = np.array([0.3, 1.1]), jid.Data(np.sin(np.arange(30)))
    models = (jid.LinearModel(function, p, continuous=False) for function in (awkward, tame))
    assert_allclose(*(jax.jit(jax.grad(model.loglik))(p, data) for model in models), rtol=1e-10)
