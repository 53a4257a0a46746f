"""`select_order`: every model within a maximal one, ranked.

A candidate is the maximal model with some coefficients held at 0. So all are scored on the same
rows, and one compiled program fits them all.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count, suggest
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.data.records import DataLike, Records, as_records
from jaxid.estimate.fitting import fit
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.execution.program import LONG_LOOP, program
from jaxid.model.interface import Model
from jaxid.model.shaping import start_and_bounds
from jaxid.optimise.objective import Objective, holding
from jaxid.polynomial.arima import ARIMA
from jaxid.polynomial.model import Polynomial

MOST_CANDIDATES = 10_000
Orders = tuple[tuple[str, Any], ...]


@storable
class OrderSearch(Summarised, eqx.Module):
    """The result of `select_order`. `loglik`, `aic`, `bic` and `status_code` are `(candidates,)`.

    Attributes:
        fit: The best model, fitted in its own shapes. It is None under `jit` or `vmap`.
    """

    loglik: Float[Array, " candidates"]
    aic: Float[Array, " candidates"]
    bic: Float[Array, " candidates"]
    status_code: Int[Array, " candidates"]
    fit: Fit | None
    orders: tuple[Orders, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)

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
        return Table(["rank", *self.candidates[0], "loglik", "AIC", "BIC", "status"], rows, [note])

    @property
    def _single(self) -> bool:
        return not is_traced(self) and np.ndim(self.loglik) == 1


def select_order(
    model: Polynomial | ARIMA, data: DataLike, criterion: str = "bic", **ranges: Sequence[int]
) -> OrderSearch:
    """Fit every model whose orders are at most those of `model`, and rank them.

    Args:
        model: The maximal model. An ARIMA model's d is not searched, since likelihoods with
            different d do not compare.
        data: One record or a list.
        criterion: "bic" or "aic".
        **ranges: The values to try for some orders, such as `na=[1, 2]`, or `nk=range(1, 4)` to
            search the delay among the maximal model's lags. They apply to each input.
    """
    require_choice("criterion", criterion, ("bic", "aic"))
    if not isinstance(model, Polynomial | ARIMA) or not model.automatic:
        raise InputError("select_order takes a polynomial or ARIMA model without starting values.")
    records = as_records(data)
    model = model.shaped_for(records)
    model.check_data(records)
    orders = _candidates(model, ranges)
    active = np.array([_active(model, dict(candidate)) for candidate in orders])
    fit_all = _fit_all.compiled_whole if len(active) > LONG_LOOP else _fit_all
    loglik, status, dof = fit_all(model, records.rounded(), active)
    aic, bic = (-2 * loglik + penalty * dof for penalty in (2, jnp.log(model.n_obs(records))))
    found = OrderSearch(loglik, aic, bic, status, None, orders, criterion)
    if is_traced(found):
        return found
    return replace(found, fit=fit(_with_orders(model, found.best), data))


def _candidates(model: Polynomial | ARIMA, ranges: dict[str, Sequence[int]]) -> tuple[Orders, ...]:
    if isinstance(model, ARIMA):
        largest: dict[str, Any] = {"p": model.orders[0], "q": model.orders[2]}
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
        given = [require_count(name, value, least) for value in np.ravel(ranges[name]).tolist()]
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
        order = orders.get({"ar": "p", "ma": "q"}.get(letter, f"n{letter}"), np.inf)
        if place and isinstance(model, Polynomial) and np.ndim(order):
            j = int(place[:-1])
            order = order[j]
            index = index - (letter == "b") * (orders["nk"][j] - model.structure.nk[j])
        entries.append((index >= 0) & (index < order))
    return np.concatenate(entries)[list(model.space.layout.free)]


def _with_orders(model: Polynomial | ARIMA, orders: dict[str, Any]) -> Polynomial | ARIMA:
    if isinstance(model, ARIMA):
        return ARIMA(orders["p"], model.orders[1], orders["q"])
    return model.with_structure(replace(model.structure, **orders, skip=model.structure.margins))


@program(patience=2, activity="Fitting each candidate")
def _fit_all(
    model: Polynomial | ARIMA, records: Records, active: Bool[Array, "candidates k"]
) -> Any:
    """Each candidate's log-likelihood, status and number of estimated values."""
    method = MaximumLikelihood(max_iterations=500)

    def one(active: Bool[Array, " k"]) -> tuple[Array, Array, Array]:
        own = model._candidate(active) if isinstance(model, Polynomial) else model
        started = own.started_for(records, active)
        start = start_and_bounds(started)[0]

        def objective(model: Model) -> Objective:
            return holding(method.constrained(model, records), start, ~active)

        openings = None
        if isinstance(started, Polynomial):
            openings = started._openings(records, False, active)
        proposals = started._further_starts(records, active)
        chosen, tally = method._best(started, records, objective, openings, proposals, None)
        states = records.count * chosen._estimated_states(records, False)
        return -tally.best.value, tally.best.status, jnp.sum(active) + states

    return lax.map(one, active)
