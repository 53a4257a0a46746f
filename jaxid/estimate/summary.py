"""A fit in words and as a table."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxid.base.errors import plural
from jaxid.base.status import EXPLANATIONS, Status
from jaxid.base.table import Table
from jaxid.estimate.derived import Derived
from jaxid.estimate.estimates import Estimates

_MOST_NAMES = 12
_ESTIMATED_START = "The initial state was estimated. With it, AIC and BIC count {dof} values."


def _listed(names: Sequence[str], chosen: Any) -> str:
    picked = [name for name, flag in zip(names, chosen, strict=True) if flag]
    if len(picked) > _MOST_NAMES:
        picked = [*picked[:_MOST_NAMES], f"{len(picked) - _MOST_NAMES} more"]
    return " and ".join(filter(None, [", ".join(picked[:-1]), *picked[-1:]]))


def explain(fit: Estimates) -> str:
    """The cause and remedy of a single fit's failure, and notes on parameters at their bounds."""
    status, distance = Status(int(fit.status_code)), float(fit.distance)
    sentences = []
    if status in EXPLANATIONS:
        how_far = f" about {distance:.2g} standard errors from the optimum"
        sentences.append(
            EXPLANATIONS[status].format(distance=how_far if 0 < distance < np.inf else "")
        )
    if status == Status.NON_FINITE_START or not np.isfinite(distance):
        return " ".join(sentences)

    undetermined = np.asarray(fit.uncertainty.undetermined)
    inert = np.asarray(fit.uncertainty.scale) == 0
    if fit.model.redundancy and status != Status.INSEPARABLE:
        sentences.append(
            "The coordinates of the state are arbitrary, so single entries have no standard "
            "error. Poles and responses do."
        )
    elif fit.model.redundancy:
        sentences.append("The data do not determine a model of this order. Try a lower one.")
    elif (undetermined & ~inert).any():
        sentences.append(
            f"The data cannot separate {_listed(fit.names, undetermined & ~inert)}. Fix one of "
            "them, or estimate only the combination that matters."
        )
    if (undetermined & inert).any():
        sentences.append(
            f"The fit does not depend on {_listed(fit.names, undetermined & inert)} here. Fix or "
            "remove what is unused, or start from other values."
        )
    space = fit.model.space
    for i in np.flatnonzero(fit.on_bound):
        value = float(fit.estimates[i])
        side = "lower" if value == space.free(space.lower)[i] else "upper"
        error = "it has no standard error" if inert[i] else "its interval is only approximate"
        sentences.append(f"{fit.names[i]} ended on its {side} bound, {value:g}, so {error}.")
    return " ".join(filter(None, [*sentences, fit.model._opening_warning(), fit.history.remark()]))


def summarise(fit: Estimates, derived: Derived | None) -> Table:
    """Estimates with standard errors and 95% intervals, and the figures of the fit."""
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
    if derived is not None:
        rows += [[*row, "derived"] for row in derived.summary().rows]

    noise = f" ± {float(fit.loglik_error):.2g} (Monte Carlo)" if fit.loglik_error else ""
    figures = (
        f"log-likelihood {float(fit.loglik):.4f}{noise}, AIC {float(fit.aic):.2f}, "
        f"BIC {float(fit.bic):.2f}, {int(fit.n_obs)} observations"
    )
    iterations = int(fit.history.iterations)
    ending = f"status: {fit.status}"
    if iterations:
        ending += f", after {plural(iterations, 'iteration')}"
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
