"""The settings of a search, and the best of its starts."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.optimise.coordinates import Bounds, Vector
from jaxid.optimise.incumbent import Incumbent
from jaxid.optimise.multistart import Multistart, Proposals
from jaxid.optimise.objective import Minimum, Objective
from jaxid.optimise.rounds import Problem, Rounds
from jaxid.optimise.scattering import normal_table, scattered

Optimizer: TypeAlias = optax.GradientTransformation | Literal["lbfgs", "nelder_mead"] | None


@dataclass(frozen=True)
class Search:
    """The settings that all methods with an optimiser share."""

    optimizer: Optimizer = None
    starts: int | None = None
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
        if self.starts is not None:
            object.__setattr__(self, "starts", require_count("starts", self.starts))
        if self.max_iterations is not None:
            limit = require_count("max_iterations", self.max_iterations)
            object.__setattr__(self, "max_iterations", limit)
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < np.inf):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}.")

    def minimise(
        self, objective: Objective, start: Vector, bounds: Bounds, key: PRNGKeyArray | None
    ) -> Minimum:
        """The lowest minimum found from `start`, and from `starts − 1` points around it, if set."""
        if (self.starts or 1) == 1:
            return self._minimise_from(objective, bounds, start, None)
        plan = self._plan(scattered(start, bounds), objective, bounds, key)
        return plan.run(partial(self._minimise_from, objective, bounds), start).best

    @property
    def _limit(self) -> int:
        return self.max_iterations or (1000 if self.optimizer is None else 10_000)

    def _plan(
        self, proposals: Proposals, objective: Objective, bounds: Bounds, key: PRNGKeyArray | None
    ) -> Multistart:
        """Other optimisers than the default are too slow to try further starts unasked."""
        count = self.starts or (proposals.most if self.optimizer is None else 1)
        normals = normal_table(count, len(bounds.lower), key if self.starts else None)
        exhaustive = self.starts is not None
        return Multistart(
            proposals, normals, exhaustive, bounds, objective.n_obs, objective.redundancy
        )

    def _minimise_from(
        self, objective: Objective, bounds: Bounds, start: Vector, incumbent: Incumbent | None
    ) -> Minimum:
        solver = Rounds(self.optimizer, self._limit, self.tolerance)
        problem = Problem(objective, start, bounds, incumbent if self.optimizer is None else None)
        return solver.result(problem, solver.run(problem))
