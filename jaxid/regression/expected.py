"""Observed beside expected values, as the program of Frome (1972) prints them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxid.base.table import Table
from jaxid.data.records import DataLike, Records
from jaxid.estimate.result import Fit
from jaxid.execution.program import program
from jaxid.regression.base import RegressionBase
from jaxid.regression.curves import Curve
from jaxid.regression.goodness import as_fitted, checked
from jaxid.regression.shapes import SHAPES


def observed_and_expected(fit: Fit, data: DataLike) -> Table:
    """A regression's conditions in the order of their inputs, each with its term of Qr.

    `n` counts replicates or trials. "observed" and "expected" are the means of one, per unit of
    any exposure. A survival curve also has them as fractions of what a dose of 0 would give.
    """
    model, records = checked(fit, data, "observed_and_expected")
    u, place, figures = jax.device_get(_by_row(model, fit.estimates, records))
    measured = np.flatnonzero(figures["measured"])
    rows = measured[np.unique(place[measured], return_index=True)[1]]
    shown, levels = [i for i in range(u.shape[1]) if i != model._repeats], dict(model.levels)
    if isinstance(model, Curve):
        shown.sort(key=lambda i: i != model.place(model.function.dose))
    shown.sort(key=lambda i: model.inputs[i] not in levels)
    rows = rows[np.lexsort(u[rows][:, shown[::-1]].T)] if shown else rows

    def cells(i: int) -> list[Any]:
        labels = levels.get(model.inputs[i])
        return [x if labels is None else labels[int(x)] for x in u[rows, i].tolist()]

    def over(divisor: Any) -> list[list[float]]:
        with np.errstate(divide="ignore", invalid="ignore"):  # a row without exposure has no rate
            return [(figures[name][rows] / divisor).tolist() for name in ("observed", "expected")]

    names = [*(model.inputs[i] for i in shown), "n", "observed", "expected"]
    columns = [*map(cells, shown), figures["n"][rows].astype(int).tolist()]
    columns += over(1 if model.exposure is None else u[rows, model.place(model.exposure)])
    if "undosed" in figures:
        names += ["observed fraction", "expected fraction"]
        columns += over(figures["undosed"][rows])
    terms, notes = figures["terms"][rows], []
    if model.exposure is not None:
        notes.append(f"Observed and expected values are per unit of {model.exposure}.")
    if model.family == "binomial":
        notes.append("Observed and expected values are shares of the n trials.")
    last = "sum of squares" if model.estimates_variance(model.cases(records)) else "chi-square"
    notes.append(f"The last column adds up to {terms.sum():.5g}.")
    return Table([*names, last], list(zip(*columns, terms.tolist(), strict=True)), notes)


@program()
def _by_row(
    model: RegressionBase, free: Array, records: Records
) -> tuple[Array, Array, dict[str, Array]]:
    """The inputs, each row's condition, and the figures of that condition."""
    cases, means = as_fitted(model, free, records)
    conditions, (loss, _, weights) = model._conditions(cases), model.criterion(cases)(means)
    observed = conditions.mean(cases.y, cases.n if model._counts else weights)
    terms = jnp.where(jnp.isfinite(loss), weights * (observed - means) ** 2, jnp.inf)
    figures = {
        "measured": cases.observed,
        "n": conditions.total(cases.n),
        "observed": observed,
        "expected": means,
        "terms": conditions.total(terms),
    }
    if isinstance(model, Curve) and model.function.kind in SHAPES:
        undosed = cases._replace(u=cases.u.at[:, model.place(model.function.dose)].set(0))
        figures["undosed"] = model.observed_means(model.space.tree(free), undosed)
    return cases.u, conditions.place, figures
