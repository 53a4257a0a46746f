"""Maximum likelihood for a Gaussian model that is linearised along its smoothed states.

The likelihood of the model itself is jagged when the process noise is small, since a slight
change of a parameter can send the state down another branch. Held to one path it is smooth, and
as the noise goes to 0 the search becomes output error by multiple shooting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.data.records import Records
from jaxid.execution.marks import busy_engine, is_for_host
from jaxid.model.shaping import start_and_bounds
from jaxid.nonlinear import draws, kalman
from jaxid.nonlinear.base import NonlinearBase, padded_rows
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.proposal import Proposal
from jaxid.nonlinear.smoothing import smooth
from jaxid.nonlinear.system import Row, System
from jaxid.numerics.information import Residuals, Sensitivity, gaussian_sensitivity, minus_loglik
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Minimum, Objective
from jaxid.optimise.search import Search

_ROUNDS = 15
_DIVERGED = 20.0  # a loss of log-likelihood in one round
_SETTLED = 1e-3  # a change of log-likelihood that moves the estimates by 0.05 standard errors
_SEARCH = Search(max_iterations=60, tolerance=1e-3)

# Up to these sizes, gradients in forward mode lose less time than compiling the reverse mode takes.
_FEW_PARAMETERS, _FEW_ROWS = 8, 512


class _Alternation(NamedTuple):
    rounds: Int[Array, ""]
    minimum: Minimum
    paths: list[Array]
    going: Bool[Array, ""]


def _along(
    function: Callable[[System, Row, kalman.Path], PyTree],
    model: NonlinearBase,
    free: Vector,
    records: Records,
    paths: list[Array],
) -> list[PyTree]:
    stacks = model.map_systems(lambda _, rows, __: rows, model.params, records)
    each = jax.vmap(lambda rows, path: function(model.system_at(free), rows, path))
    return list(map(each, stacks, paths))


def objective(model: NonlinearBase, records: Records, paths: list[Array]) -> Objective:
    def errors(system: System, rows: Row, path: kalman.Path) -> Residuals:
        return kalman.filter_pass(system, rows, kalman.extended, path)[1]

    def residuals(free: Vector) -> list[Residuals]:
        return _along(errors, model, free, records, paths)

    count = len(start_and_bounds(model)[0])
    if is_for_host() and count <= _FEW_PARAMETERS and padded_rows(records) <= _FEW_ROWS:
        return _in_forward_mode(jax.jit(residuals), records.n_obs)
    return Objective(
        lambda free: minus_loglik(residuals(free)),
        lambda free: gaussian_sensitivity(residuals, free),
        records.n_obs,
    )


def _in_forward_mode(residuals: Callable[[Vector], list[Residuals]], n_obs: Array) -> Objective:
    """One engine gives the loss, its gradient and the information, so no pass back is compiled."""

    @busy_engine
    def survey(free: Vector) -> tuple[Float[Array, ""], Sensitivity]:
        return minus_loglik(residuals(free)), gaussian_sensitivity(residuals, free)

    def loss(free: Vector) -> Float[Array, ""]:
        """Its tangent at `free`, which has the same value and gradient there."""
        here = lax.stop_gradient(free)
        value, sensitivity = survey(here)
        return value + jnp.vdot(sensitivity.gradient, free - here)

    return Objective(loss, lambda free: survey(free)[1], n_obs)


def maximise(model: NonlinearBase, records: Records, start: Vector, paths: list[Array]) -> Minimum:
    """Alternate between the smoothed paths for the parameters and the best parameters for those."""
    bounds = start_and_bounds(model)[1]

    @jax.jit
    def search(x: Vector, paths: list[Array]) -> Minimum:
        return _SEARCH.minimise(objective(model, records, paths), x, bounds, None)

    def one_round(state: _Alternation) -> _Alternation:
        rounds, before, paths, _ = state
        paths = _along(kalman.smoothed_path, model, before.x, records, paths)
        found = search(before.x, paths)
        usable = jnp.isfinite(found.value) & (found.value < before.value + _DIVERGED)
        going = usable & ~(jnp.abs(found.value - before.value) < _SETTLED)
        return _Alternation(rounds + 1, choose(usable, found, before), paths, going)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, start, paths))
    unseen = blank._replace(x=start, value=jnp.array(jnp.inf, float))
    state = _Alternation(jnp.array(0), unseen, paths, jnp.array(True))
    return lax.while_loop(lambda s: (s.rounds < _ROUNDS) & s.going, one_round, state).minimum


def candidates(
    model: NonlinearBase,
    records: Records,
    starts: Float[Array, "starts k"],
    key: Key,
    particles: int,
    proposal: Proposal | None = None,
) -> Minimum:
    """A maximum from each start, along a path that is drawn from the smoother there.

    A drawn path keeps to one branch. The smoothed mean may lie between two.
    """

    def draw(system: System, rows: Row, key: Key) -> kalman.Path:
        return smooth(system, rows, key, particles, "mcmc", proposal=proposal)[0].x[
            :, particles // 2
        ]

    def from_start(given: tuple[Vector, Key]) -> Minimum:
        x, key = given
        paths = model.map_systems(draw, model.space.tree(x), records, key)
        return maximise(model, records, x, paths)

    return lax.map(from_start, (starts, draws.split(key, len(starts))))
