"""The marginal likelihood of one output's regularised regression, and the posterior at its maximum.

The regression is reduced to z = R b + e, with a sum of squares that no b explains. Under the prior
b ~ N(0, σ² F Fᵀ), z has the covariance σ² S with S = I + R F Fᵀ Rᵀ, and σ² has a closed form.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxid.base.node import Node
from jaxid.numerics import lapack
from jaxid.numerics.information import Sensitivity, independent
from jaxid.numerics.kernel import one_at_a_time
from jaxid.numerics.small import outer
from jaxid.numerics.tolerances import Rounding
from jaxid.optimise.coordinates import Bounds
from jaxid.optimise.objective import Minimum, Objective
from jaxid.optimise.search import Search
from jaxid.polynomial.kernels import KERNELS

# For each input in turn: the logarithms of its prior's strength, and of its decay in lags. The
# strength is the sum of squares that a white input of that size would explain, over σ².
Tuning = Float[Array, " 2*nu"]

# Below the weakest prior the marginal likelihood is flat. Beyond the strongest the noise is
# rounding; and the grid, which squares the condition number, must stop sooner.
_WEAKEST, _FINEST, _FINEST_ON_GRID = 1e-4, Rounding(1e-18), Rounding(1e-13)

# From a response that is a single pulse, to one that hardly falls in so many times its lags.
_FASTEST, _SLOWEST = 0.1, 1000

_DECAYS, _STRENGTHS = 32, 160  # points of the grid
_SWEEPS = 3  # over several inputs, each of which is tuned with the others held

# A logarithm counts as known to ±10, so that a search ends where the surface has gone flat.
_LEAST_INFORMATION = 1e-2


class Posterior(NamedTuple):
    mean: Float[Array, " m"]
    root: Float[Array, "m columns"]  # of the covariance
    variance: Float[Array, ""]  # of the noise
    effective: Float[Array, " m"]  # degrees of freedom, which sum to the hat matrix's trace


class Evidence(Node):
    """The columns of R are the lags of each input in turn, with a mean sum of squares of 1."""

    R: Float[Array, "m m"]
    z: Float[Array, " m"]
    unexplained: Float[Array, ""]
    rows: Int[Array, ""]
    lags: tuple[int, ...] = eqx.field(static=True)
    kernel: str = eqx.field(static=True)

    def roots(self, x: Tuning) -> list[Array]:
        """Of each input's prior."""
        roots = []
        for lags, (strength, decay) in zip(self.lags, x.reshape(-1, 2), strict=True):
            F = KERNELS[self.kernel](lags, jnp.exp(decay))
            roots.append(F * jnp.exp(strength / 2) / jnp.linalg.norm(F))
        return roots

    def _signal(self, x: Tuning) -> Float[Array, "m columns"]:
        """R F."""
        return self.R @ block_diag(*self.roots(x))

    def _loss(self, squares: Array, log_determinant: Array) -> Array:
        variance = (self.unexplained + squares) / self.rows
        return (self.rows * (jnp.log(2 * jnp.pi * variance) + 1) + log_determinant) / 2

    def loss(self, x: Tuning) -> Float[Array, ""]:
        """Minus the log of the marginal likelihood, at the best σ²."""
        U = _root_of_covariance(self._signal(x))
        log_determinant = 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(U))))
        return self._loss(jnp.sum(_whitened(U, self.z) ** 2), log_determinant)

    def sensitivity(self, x: Tuning) -> Sensitivity:
        """The information is ½ tr(S⁻¹ ∂S S⁻¹ ∂S), less what σ² takes of it."""
        signal = self._signal(x)
        U = _root_of_covariance(signal)
        w, white = _whitened(U, self.z), _whitened(U, signal)

        def change(direction: Tuning) -> Float[Array, "m m"]:
            half = _whitened(U, jax.jvp(self._signal, (x,), (direction,))[1]) @ white.T
            return half + half.T

        changes = lax.map(change, jnp.eye(len(x)))
        traces = jnp.trace(changes, axis1=1, axis2=2)
        gradient = (traces - self.rows * (changes @ w @ w) / (self.unexplained + w @ w)) / 2
        information = (independent(changes) - outer(traces, traces) / self.rows) / 2
        information += _LEAST_INFORMATION * jnp.eye(len(x))
        return Sensitivity(gradient, information, information)

    def _bounds(self) -> Bounds:
        lower = [(_WEAKEST, _FASTEST) for _ in self.lags]
        upper = [(1 / _FINEST.share, _SLOWEST * lags) for lags in self.lags]
        return Bounds(*(jnp.asarray(np.log(ends).ravel()) for ends in (lower, upper)))

    def _retuned(self, x: Tuning, j: int) -> Tuning:
        """With input j at its best on a grid. One eigendecomposition serves every strength."""
        U = _root_of_covariance(self._signal(x.at[2 * j].set(-jnp.inf)))
        first = sum(self.lags[:j])
        w, R = _whitened(U, self.z), _whitened(U, self.R[:, first : first + self.lags[j]])
        strengths = np.geomspace(10 * _WEAKEST, 1 / _FINEST_ON_GRID.share, _STRENGTHS)
        decays = np.geomspace(3 * _FASTEST, 30 * self.lags[j], _DECAYS)

        def losses(decay: Float[Array, ""]) -> Float[Array, " strengths"]:
            F = KERNELS[self.kernel](self.lags[j], decay)
            signal = R @ F / jnp.linalg.norm(F)
            values, vectors = lapack.eigh(signal @ signal.T)
            spread = 1 + outer(jnp.asarray(strengths), jnp.maximum(values, 0))
            return self._loss((1 / spread) @ (w @ vectors) ** 2, jnp.sum(jnp.log(spread), axis=1))

        grid = np.log(np.stack(np.meshgrid(strengths, decays), axis=-1)).reshape(-1, 2)
        best = jnp.argmin(lax.map(losses, jnp.asarray(decays)))
        return x.at[2 * j : 2 * j + 2].set(jnp.asarray(grid)[best])

    def maximised(self, search: Search) -> Minimum:
        """The best point of a grid over the whole range, and then a search from there."""

        def sweep(_: int, x: Tuning) -> Tuning:
            for j in range(len(self.lags)):
                x = self._retuned(x, j)
            return x

        bounds = self._bounds()
        start = lax.fori_loop(0, _SWEEPS if len(self.lags) > 1 else 1, sweep, bounds.lower)
        loss, sensitivity = Partial(Evidence.loss, self), Partial(Evidence.sensitivity, self)
        return search.minimise(Objective(loss, sensitivity, self.rows), start, bounds, None)

    def posterior(self, x: Tuning) -> Posterior:
        """From ridge regression on c, where b = F c."""
        F = block_diag(*self.roots(x))
        signal, n = self.R @ F, F.shape[1]
        T = lapack.triangle(jnp.block([[signal, self.z[:, None]], [jnp.eye(n, n + 1)]]))
        root, variance = _whitened(T[:n, :n], F.T).T, (self.unexplained + T[n, n] ** 2) / self.rows
        effective = jnp.sum(root * (self.R.T @ (self.R @ root)), axis=1)
        return Posterior(root @ T[:n, n], jnp.sqrt(variance) * root, variance, effective)


def _root_of_covariance(signal: Float[Array, "m columns"]) -> Float[Array, "m m"]:
    """The triangle U with Uᵀ U = S. Forming S itself would lose its I where the noise is small."""
    return lapack.triangle(jnp.vstack([signal.T, jnp.eye(len(signal))]))


@one_at_a_time
def _whitened(U: Float[Array, "m m"], x: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
    """U⁻ᵀ x."""
    return solve_triangular(U.T, x, lower=True)
