"""`select_order`: the models within a maximal one, ranked.

A candidate is the maximal model with some coefficients held at 0. So all are scored on the same
rows, and one compiled program fits them all.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count, require_flag, suggest
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.data.records import DataLike, Records, as_list, as_records
from jaxid.estimate.fitting import fit
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.execution.program import LONG_LOOP, program
from jaxid.model.interface import Model
from jaxid.model.shaping import start_and_bounds
from jaxid.optimise.objective import Objective, holding
from jaxid.polynomial.arima import ARIMA
from jaxid.polynomial.differencing import needed_differences
from jaxid.polynomial.model import Polynomial
from jaxid.polynomial.stepwise import Score, walk
from jaxid.polynomial.suitability import require_one_output

MOST_CANDIDATES = 10_000
Orders = tuple[tuple[str, Any], ...]

# A seasonal candidate is dear, so its search is shorter. The chosen one then gets a whole search.
_ITERATIONS, _SEASONAL_ITERATIONS = 500, 100
_SEASONAL_STARTS, _SEASONAL_AGREEING = 4, 2

# The order that counts each of an ARIMA model's parameters.
_ARIMA_ORDERS = {"ar": "p", "ma": "q", "sar": "P", "sma": "Q", "drift": "drift"}


@storable
class OrderSearch(Summarised, eqx.Module):
    """The result of `select_order`. `loglik`, `aic`, `bic` and `status_code` are `(candidates,)`.

    Attributes:
        fit: The best model, fitted in its own shapes. It is None under `jit` or `vmap`.
        notes: What any tests for differences found, and how far a stepwise search went.
    """

    loglik: Float[Array, " candidates"]
    aic: Float[Array, " candidates"]
    bic: Float[Array, " candidates"]
    status_code: Int[Array, " candidates"]
    fit: Fit | None
    orders: tuple[Orders, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def candidates(self) -> list[dict[str, Any]]:
        """Each candidate's orders, by the names of the model's arguments."""
        return [dict(orders) for orders in self.orders]

    @property
    def index(self) -> Int[Array, ""]:
        """The place of the best candidate whose search converged."""
        converged = self.status_code == Status.CONVERGED.value
        usable = converged | ~jnp.any(converged, axis=-1, keepdims=True)
        return jnp.argmin(jnp.where(usable, getattr(self, self.criterion), jnp.inf), axis=-1)

    @property
    def best(self) -> dict[str, Any]:
        """The orders of the candidate at `index`."""
        return self.candidates[int(self.index)]

    def summary(self, top: int | None = 20) -> Table:
        """The `top` candidates, from the best."""
        figures = np.column_stack([self.loglik, self.aic, self.bic]).tolist()
        ranked = np.argsort(np.asarray(getattr(self, self.criterion)))[:top]
        rows = []
        for rank, i in enumerate(ranked, 1):
            status = Status(int(self.status_code[i])).name.lower()
            rows.append([rank, *self.candidates[i].values(), *figures[i], status])
        note = f"{len(self.orders)} candidates on the same rows, by {self.criterion.upper()}."
        columns = ["rank", *self.candidates[0], "loglik", "AIC", "BIC", "status"]
        return Table(columns, rows, [note, *self.notes])

    @property
    def _single(self) -> bool:
        return not is_traced(self) and np.ndim(self.loglik) == 1


class _Fitted(NamedTuple):
    loglik: Float[Array, "*candidates"]
    status: Int[Array, "*candidates"]
    dof: Int[Array, "*candidates"]  # how many values are estimated


def select_order(
    model: Polynomial | ARIMA,
    data: DataLike,
    criterion: str = "bic",
    *,
    stepwise: bool | None = None,
    differences: str = "given",
    **ranges: Sequence[int],
) -> OrderSearch:
    """Fit models whose orders are at most those of `model`, and rank them.

    Args:
        model: The maximal model. If it has a drift, candidates come with and without.
        data: One record or a list.
        criterion: "bic" or "aic".
        stepwise: Whether to walk from neighbour to better neighbour, in place of fitting every
            ARIMA model. It is the default for a seasonal one.
        differences: An ARIMA model's d and D are as "given", since likelihoods do not compare
            across them. Or "test" chooses them first, up to the model's own, and then tries a
            drift if they add up to 1.
        **ranges: The values to try for some orders, such as `na=[1, 2]`, or `nk=range(1, 4)` to
            search the delay among the maximal model's lags. They apply to each input.
    """
    require_choice("criterion", criterion, ("bic", "aic"))
    require_choice("differences", differences, ("given", "test"))
    if not isinstance(model, Polynomial | ARIMA) or not model.automatic:
        raise InputError("select_order takes a polynomial or ARIMA model without starting values.")
    if stepwise is None:
        stepwise = isinstance(model, ARIMA) and model._is_seasonal
    require_flag("stepwise", stepwise)
    records, tested = as_records(data), _Tested()
    if stepwise or differences == "test":
        _require_known_series(model, records)
    if differences == "test":
        assert isinstance(model, ARIMA)
        model, ranges, tested = _with_tested_differences(model, data, ranges)
    model = model.shaped_for(records)
    model.check_data(records)
    orders, notes = tuple(tested.orders + one for one in _candidates(model, ranges)), tested.notes
    active = np.array([_active(model, dict(candidate)) for candidate in orders])
    penalties: dict[str, Array | int] = {"aic": 2, "bic": jnp.log(model.n_obs(records))}
    if stepwise:
        places, fitted = _walked(model, records, orders, active, float(penalties[criterion]))
        notes += (f"A stepwise search chose them among {len(orders)}.",)
        orders = tuple(orders[place] for place in places)
    else:
        fit_all = _fit_all.compiled_whole if len(active) > LONG_LOOP else _fit_all
        fitted = fit_all(model, records.rounded(), active)
    aic, bic = (-2 * fitted.loglik + penalty * fitted.dof for penalty in penalties.values())
    found = OrderSearch(fitted.loglik, aic, bic, fitted.status, None, orders, criterion, notes)
    if is_traced(found):
        return found
    return replace(found, fit=fit(_with_orders(model, found.best), data))


def _require_known_series(model: Polynomial | ARIMA, records: Records) -> None:
    if not isinstance(model, ARIMA):
        raise InputError('stepwise=True and differences="test" apply only to an ARIMA model.')
    if is_traced(records):
        raise InputError(
            'A stepwise search and differences="test" let the data decide what is fitted, so they '
            "cannot run under jit or vmap. Give stepwise=False, and d and D."
        )
    require_one_output(records.channels[0])


class _Tested(NamedTuple):
    """The differences that tests chose, and why."""

    orders: Orders = ()
    notes: tuple[str, ...] = ()


def _with_tested_differences(
    model: ARIMA, data: DataLike, ranges: dict[str, Sequence[int]]
) -> tuple[ARIMA, dict[str, Sequence[int]], _Tested]:
    """The maximal model, and the ranges that still apply to it."""
    (p, most_d, q), (P, most_D, Q, period) = model.orders, model.seasonal
    d, D, evidence = needed_differences(as_list(data), most_d, most_D, period)
    tested = ARIMA(p, d, q, (P, D, Q, period), drift=d + D == 1)
    if not tested.drift:
        ranges = {name: values for name, values in ranges.items() if name != "drift"}
    return tested, ranges, _Tested((("d", d), ("D", D)) if most_D else (("d", d),), evidence)


def _walked(
    model: Polynomial | ARIMA,
    records: Records,
    orders: tuple[Orders, ...],
    active: Bool[np.ndarray, "candidates k"],
    penalty: float,
) -> tuple[list[int], _Fitted]:
    """The places of the candidates that a stepwise search fits, and their fits."""
    padded, fits = records.rounded(), {}

    def score(place: int) -> Score:
        loglik, status, dof = fits[place] = jax.device_get(_fit_one(model, padded, active[place]))
        return bool(status != Status.CONVERGED), float(-2 * loglik + penalty * dof)

    walk([dict(candidate) for candidate in orders], score)
    columns = zip(*fits.values(), strict=True)
    return list(fits), _Fitted(*(jnp.asarray(np.array(column)) for column in columns))


def _candidates(model: Polynomial | ARIMA, ranges: dict[str, Sequence[int]]) -> tuple[Orders, ...]:
    if isinstance(model, ARIMA):
        largest: dict[str, Any] = {_ARIMA_ORDERS[name]: n for name, n in model._sizes.items()}
        largest |= {"drift": 1} if model.drift else {}
    else:
        names = "na", "nb", "nc", "nd", "nf", "nk"
        largest = {name: getattr(model.structure, name) for name in names}
        largest = {
            name: order
            for name, order in largest.items()
            if np.any(order) or (name == "nk" and order)
        }
    for name in ranges.keys() - largest.keys():
        raise InputError(f"This model has no order {name!r} to search. {suggest(name, largest)}")

    def values(name: str, top: int) -> list[int]:
        if name not in ranges:
            return [top] if name == "nk" else list(range(min(name == "nb", top), top + 1))
        least = top if name == "nk" else 0
        listed = np.ravel(ranges[name])
        if name == "drift" and listed.dtype == bool:
            listed = listed.astype(int)
        given = [require_count(name, value, least) for value in listed.tolist()]
        return sorted({value for value in given if name == "nk" or value <= top})

    axes = [
        list(itertools.product(*(values(name, one) for one in top)))
        if isinstance(top, tuple)
        else values(name, top)
        for name, top in largest.items()
    ]
    if math.prod(map(len, axes)) > MOST_CANDIDATES:
        raise InputError(f"These orders make over {MOST_CANDIDATES} candidates. Narrow the ranges.")
    found = (dict(zip(largest, chosen, strict=True)) for chosen in itertools.product(*axes))  # type: ignore[arg-type]
    kept = tuple(tuple(orders.items()) for orders in found if _within(orders, largest))
    if not kept:
        raise InputError(
            f"No candidate with {ranges} lies within the maximal model. Raise its orders."
        )
    return kept


def _within(orders: dict[str, Any], largest: dict[str, Any]) -> bool:
    nb, nk, nf = (np.array(orders.get(name, 0)) for name in ("nb", "nk", "nf"))
    reach = np.add(largest.get("nb", 0), largest.get("nk", 0))
    return bool(np.all(nb + nk <= reach) and np.all((nb > 0) | (nf == 0)))


def _active(model: Polynomial | ARIMA, orders: dict[str, Any]) -> np.ndarray:
    """Which free parameters a candidate has."""
    entries = []
    for name, shape in model.space.layout.leaves:
        index, (letter, _, place) = np.arange(math.prod(shape)), name.partition("[")
        order = orders.get(_ARIMA_ORDERS.get(letter, f"n{letter}"), np.inf)
        if place and isinstance(model, Polynomial) and np.ndim(order):
            j = int(place[:-1])
            order = order[j]
            index = index - (letter == "b") * (orders["nk"][j] - model.structure.nk[j])
        entries.append((index >= 0) & (index < order))
    return np.concatenate(entries)[list(model.space.layout.free)]


def _with_orders(model: Polynomial | ARIMA, orders: dict[str, Any]) -> Polynomial | ARIMA:
    if isinstance(model, ARIMA):
        seasonal = orders.get("P", 0), model.seasonal[1], orders.get("Q", 0), model.seasonal[3]
        return ARIMA(orders["p"], model.orders[1], orders["q"], seasonal, bool(orders.get("drift")))
    return model.with_structure(replace(model.structure, **orders, skip=model.structure.margins))


def _fitted(model: Polynomial | ARIMA, records: Records, active: Bool[Array, " k"]) -> _Fitted:
    seasonal = isinstance(model, ARIMA) and model._is_seasonal
    method = MaximumLikelihood(max_iterations=_SEASONAL_ITERATIONS if seasonal else _ITERATIONS)
    own = model._candidate(active) if isinstance(model, Polynomial) else model
    started = own.started_for(records, active)
    start = start_and_bounds(started)[0]

    def objective(model: Model) -> Objective:
        return holding(method.constrained(model, records), start, ~active)

    openings = None
    if isinstance(started, Polynomial):
        openings = started._openings(records, False, active)
    proposals = started._further_starts(records, active)
    if seasonal:
        assert proposals is not None
        most = min(proposals.most, _SEASONAL_STARTS)
        proposals = proposals._replace(most=most, agreeing=_SEASONAL_AGREEING)
    chosen, tally = method._best(started, records, objective, openings, proposals, None)
    states = records.count * chosen._estimated_states(records, False)
    return _Fitted(-tally.best.value, tally.best.status, jnp.sum(active) + states)


_fit_one = program(activity="Fitting a candidate")(_fitted)


@program(patience=2, activity="Fitting each candidate")
def _fit_all(
    model: Polynomial | ARIMA, records: Records, active: Bool[Array, "candidates k"]
) -> _Fitted:
    return lax.map(partial(_fitted, model, records), active)
