"""State-space models without structure: a subspace start, then maximum likelihood."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, plural, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.data.evenness import require_even
from jaxid.data.records import DataLike, Records, as_records
from jaxid.execution.program import program
from jaxid.linear import laguerre, subspace
from jaxid.linear.kalman import Spread, Update, covariance_step
from jaxid.linear.matrices import Matrices
from jaxid.linear.model import LinearModel
from jaxid.linear.start import Run, doubled
from jaxid.model.first_state import Openings
from jaxid.model.params import Param, ParameterSpace
from jaxid.model.precision import InputTerms
from jaxid.numerics.small import congruence, square_root
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum

# A predictor that grows by less in a row is on the unit circle, where a maximum may rightly lie.
_UNSTABLE = 1e-3

# Of the further starts: their Laguerre filters' poles, and the least horizon.
_LAGUERRE_POLES, _LAGUERRE_HORIZON = (0.5, 0.8, 0.9, 0.0, 0.65, 0.95), 8
_AGREEING = 4

# An iteration costs a filter pass for each parameter, so a larger model tries one start unasked.
_MOST_PARAMETERS = 150


@storable
def _innovations_form(p: dict[str, Array]) -> Matrices:
    """The first state is that after 8 rows of noise and of white inputs of the data's size.

    This prior is the same in any coordinates, and exists for unstable systems too.
    """
    R = p["L"] @ p["L"].T
    pushed = congruence(p["B"], jnp.diag(p["input_rms"] ** 2))
    pushed += congruence(p["K"], R) if "K" in p else 0
    P0 = doubled(Run(p["A"], jnp.zeros(len(pushed)), pushed), 3).cov
    matrices = Matrices(p["A"], p["B"], p["C"], p.get("D"), R=R, K=p.get("K"), P0=P0)
    if "offset" not in p:
        return matrices
    level = p["offset"] - (p["D"] @ p["input_mean"] if "D" in p else 0)
    return replace(matrices, state_bias=-p["B"] @ p["input_mean"], output_bias=level)


@storable
class StateSpace(LinearModel):
    """x⁺ = A x + B u + K e, y = C x + D u + e, with every entry free and cov(e) = L Lᵀ.

    The shapes and the starting values come from the data. The coordinates of the state are
    arbitrary, so single entries have no standard error, while poles and responses do.

    Args:
        order: The number of states. By default, what `suggest_order` gives.
        horizon: The rows of past and of future that the subspace start relates.
        feedthrough: Whether to estimate D. Otherwise it is 0.
        offset: Whether to estimate the outputs' level at the inputs' means, for data that
            keep their operating point.
        disturbance: Whether to estimate K. Without it the model is output error, which suits
            simulation rather than prediction.
        initial: The mean of each record's first state. It is "zero"; or "estimate"; or "auto",
            which estimates it if the data show a transient.
    """

    order: int | None = eqx.field(static=True)
    horizon: int | None = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    offset: bool = eqx.field(static=True)
    disturbance: bool = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)  # the starting values are still to be found
    initial: str = eqx.field(static=True, default="zero")

    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        order: int | None = None,
        horizon: int | None = None,
        *,
        feedthrough: bool = False,
        offset: bool = False,
        disturbance: bool = True,
        initial: str = "auto",
    ) -> None:
        require_choice("initial", initial, ("auto", "zero", "estimate"))
        super().__init__(
            _innovations_form, {}, False, "estimate" if initial == "estimate" else "given"
        )
        self.initial = initial
        self.order = None if order is None else require_count("order", order)
        self.horizon = None if horizon is None else require_count("horizon", horizon, 2)
        self.feedthrough, self.offset = bool(feedthrough), bool(offset)
        self.disturbance, self.automatic = bool(disturbance), True

    @property
    def redundancy(self) -> int:
        return (self.order or 0) ** 2

    @property
    def _has_own_start(self) -> bool:
        return False

    @property
    def _takes_bounds(self) -> bool:
        return False

    def _input_terms(self, records: Records) -> InputTerms:
        """The paths have n (nu + ny) parameters, and every output shows each input's signals."""
        ny, nu = records.channels
        each = math.ceil((self.order or 0) * (nu + ny) / max(nu * ny, 1)) + self.feedthrough
        return InputTerms((each,) * nu, self.offset)

    def _openings(self, records: Records, simulation: bool) -> Openings | None:
        if self.initial != "auto" or self.order is None:
            return None
        usual, other = (replaced(self, _estimated=jnp.array(count)) for count in (0, self.order))
        return Openings(usual, other, self.order * records.count)

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        if not self.disturbance:
            return free
        p = self.space.tree(free)
        stable = self.space.free(self.space.starting_at(_with_stable_predictor(p)).start)
        better = (_log_radius(p["A"] - p["K"] @ p["C"]) > _UNSTABLE) & jnp.all(jnp.isfinite(stable))
        return jnp.where(better, stable, free)

    def shaped_for(self, records: Records) -> Self:
        shaped = self if self.space.names else self._with_order(records)
        if not shaped.automatic:
            return shaped
        # The horizon follows the true length, which the padded records of a fit no longer have.
        return replaced(shaped, horizon=_horizon(records, shaped.order or 1, self.horizon))

    def _with_order(self, records: Records) -> Self:
        if not (self.disturbance or records.channels[1]):
            raise InputError("Without inputs, a state-space model needs disturbance=True.")
        if self.order is None and is_traced(records):
            raise InputError("Inside jit or vmap, StateSpace needs its order. See suggest_order.")
        order = self.order or max(suggest_order(records, self.horizon).order, 1)
        return self._shaped(order, *records.channels)

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        if self.automatic and self.order and self.horizon:
            _check_horizon(records, self.order, self.horizon)

    def started_for(self, records: Records) -> Self:
        if not self.automatic:
            return self
        assert self.order is not None and self.horizon is not None
        ny = records.channels[0]
        found = subspace.windows(records, self.horizon, self.offset)
        start = subspace.estimate(found, self.order, ny, self.feedthrough)
        values = start._asdict() | {"L": jnp.linalg.cholesky(start.R), "offset": found.mean[:ny]}
        if not self.disturbance:
            values |= {"A": _stabilised(start.A), "L": jnp.diag(found.scale[:ny])}
        values |= {"input_rms": found.scale[ny:], "input_mean": found.mean[ny:]}
        return self.starting_at({name: values[name] for name in self.params})

    def _further_starts(self, records: Records) -> Proposals:
        order, poles = self.order or 1, jnp.array(_LAGUERRE_POLES)
        horizon = max(min(_LAGUERRE_HORIZON, self.horizon or math.inf), _least(records, order))

        def start(number: Int[Array, ""], normal: Vector, best: Minimum) -> Vector:
            pole = jnp.where(number <= len(poles), poles[number - 1], jnp.tanh(1 + normal[0]))
            found = laguerre.estimate(
                records, pole, order, int(horizon), self.offset, self.feedthrough
            )
            values = self.space.tree(best.x) | {"A": _stabilised(found.A)}
            values |= {"B": found.B, "C": found.C, "D": found.D}
            if self.disturbance:
                values |= {"A": found.A, "K": found.K, "L": jnp.linalg.cholesky(found.R)}
            return self.space._vector({name: values[name] for name in self.params})

        most = 1 + len(poles) if len(self.space.names) <= _MOST_PARAMETERS else 1
        return Proposals(start, most, _AGREEING, estimated=True)

    def starting_at(self, params: PyTree) -> Self:
        model = self
        if not self.space.names:
            if not (isinstance(params, dict) and {"B", "C"} <= set(params)):
                raise InputError(
                    "StateSpace takes its start from the data, or from a fit's params."
                )
            model = self._shaped(len(params["B"]), len(params["C"]), np.shape(params["B"])[1])
        return replaced(model, space=model.space.starting_at(params), automatic=False)

    def _shaped(self, n: int, ny: int, nu: int) -> Self:
        shapes = {"A": (n, n), "B": (n, nu), "C": (ny, n)}
        shapes |= {"K": (n, ny)} if self.disturbance else {}
        shapes |= {"D": (ny, nu)} if self.feedthrough else {}
        params: dict[str, PyTree] = {name: np.zeros(shape) for name, shape in shapes.items()}
        params["L"] = Param(np.eye(ny), fixed=~np.tri(ny, dtype=bool))
        params["input_rms"] = Param(np.ones(nu), fixed=True)
        if self.offset:
            params |= {"offset": np.zeros(ny), "input_mean": Param(np.zeros(nu), fixed=True)}
        return replaced(self, space=ParameterSpace(params), order=n)


class _Power(NamedTuple):
    """A power Aᵏ, without the factor that would overflow."""

    scaled: Float[Array, "n n"]
    log_factor: Float[Array, ""]  # over k


def _log_radius(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius is the limit of ‖Aᵏ‖^(1/k)."""

    def square(doublings: Array, power: _Power) -> _Power:
        size = jnp.linalg.norm(power.scaled) + jnp.finfo(A.dtype).tiny
        unit = power.scaled / size
        return _Power(unit @ unit, power.log_factor + jnp.log(size) / 2.0**doublings)

    return lax.fori_loop(0, 24, square, _Power(A, jnp.zeros(()))).log_factor


def _stabilised(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    excess = _log_radius(A)
    return A * jnp.where(excess > 0, 0.98 * jnp.exp(-excess), 1)


def _with_stable_predictor(p: dict[str, Array]) -> dict[str, Array]:
    """K and L of the steady Kalman filter. They give the same spectrum, with A − K C stable."""
    matrices, ny = _innovations_form(p), len(p["C"])
    H, W = jnp.vstack([p["C"], p["A"]]), congruence(jnp.vstack([jnp.eye(ny), p["K"]]), matrices.R)

    def step(spread: Spread, _: None) -> tuple[Spread, Update]:
        return covariance_step(H, W, 0 * matrices.P0, jnp.ones(ny, bool), spread)

    updates = lax.scan(step, Spread(matrices.P0, 0 * matrices.P0, None), length=1000)[1]
    return p | {"K": -updates.gain[-1, ny:], "L": square_root(updates.F[-1])}


def _horizon(records: Records, order: int, given: int | None) -> int:
    """By default, as long as the data allow with ten windows for each entry of a window."""
    rows, least = records.lengths, _least(records, order)
    affordable = int(min(rows.sum() // (20 * sum(records.channels)), rows.max() // 4))
    return given or max(min(max(15, 2 * least), affordable), least)


def _least(records: Records, order: int) -> int:
    return max(math.ceil(order / records.channels[0]) + 1, 2)


def _check_horizon(records: Records, order: int, horizon: int) -> None:
    rows, least = records.lengths, _least(records, order)
    if horizon < least:
        raise InputError(f"{order} states need a horizon of at least {least}, not {horizon}.")
    if np.maximum(rows - 2 * horizon + 1, 0).sum() <= 2 * horizon * sum(records.channels):
        raise InputError(
            f"{plural(int(rows.sum()), 'row')} are too few for a subspace start with a horizon of "
            f"{horizon}. Lower the order or the horizon."
        )


@dataclass(frozen=True, eq=False, repr=False)
class OrderSuggestion(Summarised):
    """How many states the data show.

    Attributes:
        order: The number of singular values above `floor`.
        singular_values: The canonical correlations between past and future, largest first,
            `(horizon × ny,)`.
        floor: What the largest reaches by chance alone, with a margin.
    """

    order: int
    singular_values: Float[np.ndarray, " values"]
    floor: float

    def summary(self) -> Table:
        """The singular values, to three beyond the order."""
        rows = [[i + 1, float(value)] for i, value in enumerate(self.singular_values)]
        note = f"Above the level of chance, {self.floor:.3g}: {self.order}."
        return Table(["state", "singular value"], rows[: self.order + 3], [note])


def suggest_order(data: DataLike | Records, horizon: int | None = None) -> OrderSuggestion:
    """The order of a linear model, from the singular values of the subspace method."""
    records = as_records(data)
    for stack in records.stacks:
        require_even(stack.data, "A subspace method", gaps=False)
    given = None if horizon is None else require_count("horizon", horizon, 2)
    horizon = _horizon(records, 1, given)
    _check_horizon(records, 1, horizon)
    ny, nu = records.channels
    values, count = _correlations(records.rounded(), horizon)
    # The largest singular value of an a × b matrix of unit noise is about √a + √b.
    edge = (math.sqrt(horizon * ny) + math.sqrt(horizon * (ny + nu))) / math.sqrt(count)
    floor = math.tanh(1.25 * edge)
    return OrderSuggestion(int(np.sum(np.asarray(values) > floor)), np.asarray(values), floor)


@program(1)
def _correlations(records: Records, horizon: int) -> tuple[Array, Array]:
    found = subspace.windows(records, horizon, centred=True)
    return subspace.canonical(found, records.channels[0])[0], found.size
