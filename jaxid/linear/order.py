"""How many states a linear model needs: by canonical correlations, and by held-out fit."""

import math
from dataclasses import dataclass
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.errors import InputError, plural, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.table import Summarised, Table
from jaxid.data.evenness import require_even
from jaxid.data.records import DataLike, Record, Records, as_records
from jaxid.execution.program import program
from jaxid.linear import candidates, subspace
from jaxid.numerics.information import total

# The correlations end sharply if the last one above chance is this many times that level, on
# Fisher's scale. A nonlinear plant, or noise of a long memory, gives ones that taper off instead.
_SHARP = 3.0

_MOST_ORDERS = 32

# Points of fit % that a further state must gain. Fewer do not show in a plot.
_WORTH_A_STATE = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class OrderSuggestion(Summarised):
    """How many states the data show.

    Attributes:
        order: The suggestion.
        singular_values: The canonical correlations between past and future, largest first,
            `(horizon × ny,)`.
        floor: What the largest reaches by chance alone, with a margin.
        simulation: Where it was needed, the fit % on the held-out rows of the subspace estimates
            of order 1, 2 and so on, `(orders,)`. It is NaN for one that diverges, or has no input.
        prediction: Likewise, one step ahead.
    """

    order: int
    singular_values: Float[np.ndarray, " values"]
    floor: float
    simulation: Float[np.ndarray, " orders"] | None = None
    prediction: Float[np.ndarray, " orders"] | None = None
    _tolerance: float = _WORTH_A_STATE

    def summary(self) -> Table:
        """The singular values and any held-out fits, to three beyond the order."""
        above = int(np.sum(self.singular_values > self.floor))
        columns = {"singular value": self.singular_values[: self.order + 3]}
        notes = [f"Above the level of chance, {self.floor:.3g}: {above}."]
        if self.simulation is not None and self.prediction is not None:
            columns |= {"simulation, fit %": self.simulation, "one step, fit %": self.prediction}
            gain = f"gains {self._tolerance:g} in fit %" if self._tolerance else "is better"
            notes.append(
                f"On the held-out last quarter of the data, {plural(self.order, 'state')} "
                f"will do: no order up to {len(self.prediction)} {gain}."
            )
        rows = [[i + 1, *map(float, x)] for i, x in enumerate(zip(*columns.values(), strict=False))]
        return Table(["state", *columns], rows, notes)


def suggest_order(
    data: DataLike | Records,
    horizon: int | None = None,
    *,
    by: str = "auto",
    feedthrough: bool = False,
    tolerance: float = _WORTH_A_STATE,
) -> OrderSuggestion:
    """The order of a linear model.

    Args:
        data: Evenly spaced records.
        horizon: As for `StateSpace`.
        by: "correlations" counts the canonical correlations that are beyond chance. "held_out"
            takes the fewest states that nearly match any more on the last quarter of each record,
            in simulation and one step ahead; "simulation" in that alone. "auto" counts the
            correlations if they end sharply, and otherwise is "held_out".
        feedthrough: Whether the models that are tried have D.
        tolerance: The points of held-out fit % that fewer states may cost. With 0 it is the best
            order, which simulates a little better and is often twice as high.
    """
    require_choice("by", by, ("auto", "correlations", "held_out", "simulation"))
    if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < math.inf):
        raise InputError(f"tolerance must be points of fit %, from 0 up, not {tolerance!r}.")
    records = as_records(data)
    for stack in records.stacks:
        require_even(stack.data, "A subspace method", gaps=False)
    return suggestion(records, horizon, by, bool(feedthrough), float(tolerance))


def suggestion(
    records: Records,
    horizon: int | None,
    by: str,
    feedthrough: bool,
    tolerance: float = _WORTH_A_STATE,
) -> OrderSuggestion:
    """`suggest_order` for rows that are known to be even steps."""
    if by == "simulation" and not records.channels[1]:
        raise InputError('Without inputs there is nothing to simulate. Use by="held_out".')
    given = None if horizon is None else require_count("horizon", horizon, 2)
    horizon = given or subspace.default_horizon(records, 1)
    subspace.check_horizon(records, 1, horizon)
    ny, nu = records.channels
    values, count = map(np.asarray, _correlations(records.rounded(), horizon))
    # The largest singular value of an a × b matrix of unit noise is about √a + √b.
    edge = 1.25 * (math.sqrt(horizon * ny) + math.sqrt(horizon * (ny + nu))) / math.sqrt(count)
    counted = OrderSuggestion(int(np.sum(values > math.tanh(edge))), values, math.tanh(edge))
    sharp = counted.order < len(values) - 1 and values[counted.order - 1] > math.tanh(_SHARP * edge)
    if by == "correlations" or (by == "auto" and (sharp or counted.order <= 1)):
        return counted

    horizons = (horizon, *(() if given else subspace.longer_horizons(records, horizon)))
    most = counted.order if by == "auto" else 2 * counted.order + 2
    most = min(most, _MOST_ORDERS, (horizon - 1) * ny)
    fits = _held_out_fits(records.rounded(), horizons, most, feedthrough)
    simulation, prediction = map(np.asarray, fits)
    judged = [simulation] if by == "simulation" else [simulation, prediction]
    judged = [np.nan_to_num(fits, nan=-np.inf) for fits in judged if not np.isnan(fits).all()]
    if not judged:
        if by == "auto":
            return counted
        raise InputError('Every order diverges on the held-out rows. Use by="correlations".')
    order = max(np.argmax(fits >= fits.max() - tolerance) for fits in judged) + 1
    return OrderSuggestion(int(order), values, counted.floor, simulation, prediction, tolerance)


@program(1)
def _correlations(records: Records, horizon: int) -> tuple[Array, Array]:
    found = subspace.windows(records, horizon, centred=True)
    return subspace.projection(found, records.channels[0]).states(canonical=True)[0], found.size


def _first_held_out(record: Record) -> Int[Array, "*members"]:
    return record.length - record.length // candidates.PARTS


def _is_held_out(record: Record) -> Bool[Array, "*members rows ny"]:
    rows = lax.broadcasted_iota(int, record.data.y.shape, record.data.y.ndim - 2)
    return record.data.observed & (rows >= _first_held_out(record)[..., None, None])


def _earlier_part(stack: Record) -> Record:
    y = jnp.where(_is_held_out(stack), jnp.nan, stack.data.y)
    return stack._replace(data=replaced(stack.data, y=y), length=_first_held_out(stack))


@program(1, 2, 3, activity="Choosing the order")
def _held_out_fits(
    records: Records, horizons: tuple[int, ...], most: int, feedthrough: bool
) -> tuple[Float[Array, " orders"], Float[Array, " orders"]]:
    """In simulation and one step ahead. The outputs count in units of their own spread."""
    (ny, nu), terms = records.channels, candidates.Terms(feedthrough, offset=True)
    earlier = replaced(records, stacks=tuple(map(_earlier_part, records.stacks)))
    found = subspace.windows(earlier, max(horizons), centred=True)
    ranked = candidates.ranked_states(found, horizons, most, ny)

    def spread(record: Record) -> Array:
        y = jnp.where(_is_held_out(record), record.data.y / found.scale[None, :ny], jnp.nan)
        return jnp.nansum((y - jnp.nanmean(y, axis=0, keepdims=True)) ** 2)

    def percent(chosen: candidates.Candidate, squares: list[Array]) -> Array:
        fit = 100 * (1 - jnp.sqrt(total(squares) / total(records.map(spread))))
        return jnp.where(jnp.isfinite(chosen.loss + fit), fit, jnp.nan)

    def simulated(models: subspace.Estimate) -> Array:
        chosen = candidates.for_simulation(models, terms, earlier, found)

        def squares(record: Record) -> Array:
            first = _first_held_out(record)
            return candidates.simulation_squares(chosen, terms, record, found, first)

        return percent(chosen, records.map(squares))

    def predicted(models: subspace.Estimate) -> Array:
        chosen = candidates.best(models, terms, earlier, found, simulation=False)

        def squares(record: Record) -> Array:
            errors = candidates.predictor_errors(chosen.model, chosen.level, record, found)[0]
            return jnp.where(_is_held_out(record), errors, 0) ** 2

        return percent(chosen, records.map(squares))

    def of_order(order: Array) -> tuple[Array, Array]:
        models = candidates.estimates(ranked, order, ny, terms.feedthrough)
        return simulated(models) if nu else jnp.array(jnp.nan), predicted(models)

    return lax.map(of_order, jnp.arange(1, most + 1))
