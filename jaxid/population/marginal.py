"""A subject's likelihood with its random effects integrated out, and its information."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.numerics.small import diagonal, matvec
from jaxid.population.modes import Mode
from jaxid.population.subject import Effects, Subject

# Importance sampling takes so many opposite pairs. One in `_WIDE` has the population's own spread,
# so that no weight can be huge (Hesterberg's defensive mixture).
_PAIRS, _WIDE = 200, 8


def _joint(subject: Subject, z: Effects) -> Float[Array, ""]:
    return subject.loglik(z) - jnp.vdot(z, z) / 2


def marginal(subject: Subject, mode: Mode, nodes: int) -> Float[Array, ""]:
    """Gauss-Hermite quadrature around the mode, scaled by its curvature. One node is Laplace's."""
    root = mode.root
    volume = jnp.sum(jnp.log(diagonal(root)))
    if nodes == 1:
        return mode.value + volume
    points, logs = _grid(nodes, len(mode.z))
    values = lax.map(lambda x: _joint(subject, mode.z + matvec(root, x)), points)
    return logsumexp(values + logs) + volume


def _grid(nodes: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the logs of their weights over exp(−x² / 2)."""
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    places = np.array(list(itertools.product(range(nodes), repeat=q)))
    return x[places], np.sum((np.log(weights / np.sqrt(2 * np.pi)) + x**2 / 2)[places], axis=1)


class Sampled(NamedTuple):
    loglik: Float[Array, ""]
    variance: Float[Array, ""]  # of that estimate


def sampled(subject: Subject, mode: Mode, key: PRNGKeyArray) -> Sampled:
    """The same integral by importance sampling, which assumes nothing of the integrand's shape."""
    root = mode.root
    volume = jnp.sum(jnp.log(diagonal(root)))

    def log_weight(given: tuple[Effects, Array]) -> Float[Array, ""]:
        move = jnp.where(given[1], given[0], matvec(root, given[0]))
        near = -jnp.sum(matvec(root.T, matvec(mode.curvature, move)) ** 2) / 2 - volume
        far = -jnp.vdot(move, move) / 2
        proposal = jnp.logaddexp(near + np.log(1 - 1 / _WIDE), far - np.log(_WIDE))
        return _joint(subject, mode.z + move) - proposal

    normal = jax.random.normal(key, (_PAIRS, len(mode.z)))
    wide = np.tile(np.arange(_PAIRS) % _WIDE == 0, 2)
    logs = lax.map(log_weight, (jnp.concatenate([normal, -normal]), wide))
    mean = logsumexp(logs) - np.log(2 * _PAIRS)
    pairs = jnp.mean(jnp.exp(logs - mean).reshape(2, -1), axis=0)
    variance = jnp.var(pairs) / _PAIRS
    # The log of a mean is too low by half its relative variance, which many subjects would add up.
    return Sampled(mean + variance / 2, variance)


def linearised_information(
    subject: Subject,
    of_typical: Float[Array, "entries k"],
    of_root: Float[Array, "q q k"],
    z: Effects,
) -> Float[Array, "k k"]:
    """Fisher's information were the subject's entries linear in its effects near `z`.

    It takes the derivatives of the subject's `typical` and `root` in the k parameters.
    """
    L, effects = subject.root, matvec(subject.root, z)
    along, G = jax.jacfwd(subject.moved, (0, 1))(subject.typical, effects)
    own = subject.information(subject.entries(z))
    pulled = own @ G @ L
    R = Mode(z, jnp.zeros(()), z, jnp.eye(len(z)) + L.T @ G.T @ pulled).root
    left = own - (pulled @ R) @ (pulled @ R).T  # once the effects are integrated out
    J = along @ of_typical
    half = jnp.einsum("abk,cb->kac", of_root, L)
    spread = jnp.einsum("ab,kbc->kac", G.T @ left @ G, half + half.mT)
    return J.T @ left @ J + jnp.einsum("iab,jba->ij", spread, spread) / 2
