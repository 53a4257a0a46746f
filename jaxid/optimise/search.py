"""The settings of a search, and the best of its starts."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.status import Status
from jaxid.optimise.coordinates import Bounds, Vector, scatter
from jaxid.optimise.objective import NEAR_ENOUGH, Minimum, Objective
from jaxid.optimise.rounds import Problem, Rounds

Optimizer: TypeAlias = optax.GradientTransformation | Literal["lbfgs", "nelder_mead"] | None


@dataclass(frozen=True)
class Search:
    """The settings that all methods with an optimiser share."""

    optimizer: Optimizer = None
    starts: int = 1
    max_iterations: int | None = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if isinstance(self.optimizer, str):
            name = self.optimizer.lower().replace("-", "_")
            require_choice("optimizer", name, ("lbfgs", "nelder_mead"))
            object.__setattr__(self, "optimizer", None if name == "lbfgs" else name)
        elif not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise InputError(
                f"optimizer cannot be {self.optimizer!r}. Give an optax optimiser such as "
                "optax.adam(0.01), or 'lbfgs' or 'nelder_mead'."
            )
        object.__setattr__(self, "starts", require_count("starts", self.starts))
        if self.max_iterations is not None:
            limit = require_count("max_iterations", self.max_iterations)
            object.__setattr__(self, "max_iterations", limit)
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < np.inf):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}.")

    def minimise(
        self, objective: Objective, start: Vector, bounds: Bounds, key: PRNGKeyArray | None
    ) -> Minimum:
        """The lowest minimum found from `start` and from `starts − 1` points around it."""
        if self.starts == 1:
            return self._minimise_from(objective, start, bounds)

        def from_another(normal: Vector) -> Minimum:
            return self._minimise_from(objective, scatter(start, bounds, normal), bounds)

        minima = lax.map(from_another, _start_offsets(self.starts, len(start), key))
        # Among equal minima, prefer one that was reached cleanly.
        penalty = jnp.where(minima.status == Status.CONVERGED, 0, NEAR_ENOUGH)
        best = jnp.argmin(minima.value + penalty)
        return jax.tree.map(lambda stacked: stacked[best], minima)

    def _minimise_from(self, objective: Objective, start: Vector, bounds: Bounds) -> Minimum:
        limit = self.max_iterations or (1000 if self.optimizer is None else 10_000)
        solver, problem = (
            Rounds(self.optimizer, limit, self.tolerance),
            Problem(objective, start, bounds),
        )
        return solver.result(problem, solver.run(problem))


def _start_offsets(starts: int, size: int, key: PRNGKeyArray | None) -> Float[Array, "starts k"]:
    """Zeros, then normal numbers: random with a key, and an even fixed pattern without."""
    if key is not None:
        return jax.random.normal(key, (starts, size)).at[0].set(0)
    # The additive recurrence on square roots of primes fills a cube evenly in any dimension.
    numbers = np.arange(2, 20 + 20 * size)
    primes = [n for n in numbers if np.all(n % numbers[: int(np.sqrt(n)) - 1])][:size]
    uniform = (0.5 + np.outer(np.arange(starts), np.sqrt(primes))) % 1
    return jax.scipy.special.ndtri(uniform)
