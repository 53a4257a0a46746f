"""One asymmetric linear system in both families, so that the Kalman filter is the oracle."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid

C = np.array([[1.0, 0.3], [-0.4, 0.8]])
R = np.array([[0.5, 0.2], [0.2, 0.8]])
X0, P0 = np.array([0.5, -1.0]), np.array([[1.0, 0.3], [0.3, 0.6]])
PARAMS = {"a": 0.7, "b": 0.8, "q": jid.Param(0.4, lower=0)}


def dynamics(p):
    A = jnp.array([[p["a"], 0.2], [-0.3, 0.5]])
    return A, jnp.array([[p["b"]], [0.1]]), p["q"] * jnp.array([[1, 0.3], [0.3, 0.7]])


def matrices(p):
    A, B, Q = dynamics(p)
    return jid.Matrices(A=A, B=B, Q=Q, C=C, R=R, x0=X0, P0=P0)


def initial(p):
    return jid.Normal(X0, cov=P0)


def transition(p, x, u, t):
    A, B, Q = dynamics(p)
    return jid.Normal(A @ x + B @ u, cov=Q)


def observation(p, x, u, t):
    return jid.Normal(C @ x, cov=R)


def optimal(p, x, u, t, ahead):
    """The proposal p(x⁺ | x, y⁺). It is NaN if one output is missing."""
    A, B, Q = dynamics(p)
    mean, gain = A @ x + B @ u, Q @ C.T @ jnp.linalg.inv(C @ Q @ C.T + R)
    return jid.Normal(mean + gain @ (ahead.y - C @ mean), cov=Q - gain @ C @ Q)


class Disguised:
    """A normal distribution that jaxid cannot recognise as one."""

    def __init__(self, normal):
        self.sample, self.log_prob = normal.sample, normal.log_prob


linear = jid.LinearModel(matrices, PARAMS, continuous=False)
nonlinear = jid.NonlinearModel(initial, transition, observation, PARAMS)
disguised = jid.NonlinearModel(
    lambda p: Disguised(initial(p)), lambda *a: Disguised(transition(*a)), observation, PARAMS
)


def record(rows=30, seed=0):
    """The first three rows, and some later values, are missing."""
    blank = jid.Data(np.zeros((rows, 2)), np.random.default_rng(seed).normal(size=rows))
    y = np.array(linear.sample(linear.params, blank, jax.random.key(seed)).y)
    y[:3], y[7, 0], y[11, 1], y[15] = np.nan, np.nan, np.nan, np.nan
    return blank.with_outputs(y)
