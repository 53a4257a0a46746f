"""A fit as a table."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxid.base.digits import with_error
from jaxid.base.errors import plural
from jaxid.base.table import Table
from jaxid.estimate.derived import Derived
from jaxid.estimate.estimates import Estimates
from jaxid.estimate.explanation import explain

_ESTIMATED_START = "The initial state was estimated. With it, AIC and BIC count {dof} values."


def summarise(fit: Estimates, derived: Derived | None, entries: bool = False) -> Table:
    """Estimates with standard errors and 95% intervals, and the figures of the fit."""
    own = None if entries else fit.model._summary_rows(fit)
    rows: list[Sequence[Any]] = [*(own or _parameters(fit))]
    if derived is not None:
        listed = {tuple(row[:2]) for row in rows}  # as a curve's ED50 may be
        rows += [[*row, "derived"] for row in derived.summary().rows if row[:2] not in listed]

    loglik = f"{float(fit.loglik):.4f}"
    if float(fit.loglik_error) > 0:
        loglik = f"{with_error(float(fit.loglik), float(fit.loglik_error))} (Monte Carlo)"
    figures = (
        f"log-likelihood {loglik}, AIC {float(fit.aic):.2f}, "
        f"BIC {float(fit.bic):.2f}, {int(fit.n_obs)} observations"
    )
    iterations = int(fit.history.iterations)
    ending = f"status: {fit.status}"
    if iterations:
        ending += f", after {plural(iterations, 'iteration')}"
    if fit.starts is not None and int(fit.starts.tried) > 1:
        ending += f"; {int(fit.starts.reached)} of {int(fit.starts.tried)} starts reached it"
    header = ["parameter", "estimate", "stderr", "lower 95%", "upper 95%", "note"]
    start = [_ESTIMATED_START.format(dof=int(fit.dof))] if fit.model._start_is_estimated else []
    notes = [
        *fit.model.equation(fit),
        figures,
        *start,
        ending,
        *filter(None, [explain(jax.device_get(fit))]),
    ]
    return Table(header, rows, notes)


def _parameters(fit: Estimates) -> list[Sequence[Any]]:
    layout = fit.model.space.layout
    columns = [
        np.concatenate([np.zeros(0), *map(np.ravel, layout.arrays(tree))]).tolist()
        for tree in (fit.params, fit.stderr, *fit.confint())
    ]
    on_bound = dict(zip(layout.free, np.asarray(fit.on_bound), strict=True))
    rows: list[Sequence[Any]] = []
    for i, (name, value, *errors) in enumerate(zip(layout.names, *columns, strict=True)):
        if i in on_bound:
            rows.append([name, value, *errors, "on bound" if on_bound[i] else ""])
        else:
            rows.append([name, value, None, None, None, "fixed"])
    return rows
