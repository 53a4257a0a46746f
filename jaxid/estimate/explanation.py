"""A single fit in words: why it failed and what to do, and any doubts that remain."""

from collections.abc import Iterator

import numpy as np

from jaxid.base.digits import with_error
from jaxid.base.errors import listed, plural
from jaxid.base.status import EXPLANATIONS, Status
from jaxid.estimate.estimates import Estimates
from jaxid.estimate.findings import SUFFICIENT
from jaxid.model.shaping import start_and_bounds
from jaxid.optimise.incumbent import SAME_LOSS
from jaxid.optimise.objective import NEAR_ENOUGH

# An error beyond the estimate may only mean that the estimate is near 0. It is a doubt if it is
# also this many times the starting value, or what it would be were the other parameters known.
_INFLATED = 10

# Standard errors. By chance, rows move a fit by about the root of their share of its information.
_PULLED = 3.0

_STALLED_BLACK_BOX = (
    "A pole or a zero may be running to the unit circle, as the spare ones of too large a model "
    "do. Lower the orders, or try more starts."
)


def explain(fit: Estimates) -> str:
    """The text of `Fit.message`."""
    status = Status(int(fit.status_code))
    if status != Status.CONVERGED and fit._findings is not None and all(fit._findings.constant):
        return (
            f"{listed(fit.outputs)} {'is' if len(fit.outputs) == 1 else 'are'} constant, which "
            "leaves no noise and no dynamics to estimate. Check that the right column was read."
        )
    parts = [fit.history._culprits(), _failure(fit, status), *_poor_inputs(fit)]
    if status not in (Status.NON_FINITE_START, Status.SOLVER_FAILED) and np.isfinite(fit.distance):
        parts += [*_undetermined(fit, status), *_on_bounds(fit)]
        if status == Status.CONVERGED:
            parts += [_vagueness(fit), _rival(fit), _colour(fit), _decay(fit)]
        parts += [warning(fit), fit.history.remark()]
    return " ".join(filter(None, parts))


def warning(fit: Estimates) -> str:
    """The part of the message that calls for a `FitWarning` even if the fit is `ok`."""
    parts = fit.model._opening_warning(), _early_rows(fit), fit.history._warning()
    return " ".join(filter(None, parts))


def _early_rows(fit: Estimates) -> str:
    pull = None if fit._findings is None else fit._findings.early_pull
    if pull is None or not pull > _PULLED:
        return ""
    return (
        f"The outputs of the first dead time move the estimates by {float(pull):.2g} standard "
        "errors, as they do if an input changed just before a record began. Mark them as NaN, "
        "with a margin, or begin the record before that change."
    )


def poorly_determined(fit: Estimates) -> np.ndarray:
    """Which free parameters have errors beyond their own size, or their distance from a bound."""
    own, bounds = start_and_bounds(fit.model)
    x, errors, lower, upper, start = map(np.asarray, (fit.estimates, fit.errors, *bounds, own))
    alone = np.asarray(fit.uncertainty.scale) * fit.history.scale
    expected = np.where(fit.model._takes_bounds & (start != 0), np.abs(start), np.inf)
    vague = (errors > np.abs(x)) & (errors > _INFLATED * np.minimum(alone, expected))
    return (vague | (errors > np.minimum(x - lower, upper - x))) & ~np.asarray(fit.on_bound)


def _failure(fit: Estimates, status: Status) -> str:
    if status not in EXPLANATIONS:
        return ""
    (cause, remedy), distance = EXPLANATIONS[status], float(fit.distance)
    if status == Status.STALLED and not fit.model._takes_bounds:
        remedy = _STALLED_BLACK_BOX
    how_far = f" about {distance:.2g} standard errors from the optimum"
    cause = cause.format(distance=how_far if 0 < distance < np.inf else "")
    return f"{cause} {fit.method._remedies.get(status, remedy)}"


def _poor_inputs(fit: Estimates) -> Iterator[str]:
    orders = () if fit._findings is None else np.asarray(fit._findings.poor_order)
    for name, order in zip(fit.inputs, orders, strict=False):
        if order != SUFFICIENT:
            yield (
                f"The input {name} excites too little for this model: it can fix "
                f"{plural(int(order), 'number')} in its path, as a constant fixes one and a "
                "sinusoid two. Use a richer input, such as jid.inputs.prbs, or a simpler model."
            )


def _undetermined(fit: Estimates, status: Status) -> Iterator[str]:
    undetermined = np.asarray(fit.uncertainty.undetermined)
    inert, fixable = np.asarray(fit.uncertainty.scale) == 0, fit.model._takes_bounds
    if fit.model.redundancy and status != Status.INSEPARABLE:
        yield (
            "The coordinates of the state are arbitrary, so the matrices in fit.params have no "
            "standard errors. Poles, gains and responses do."
        )
    elif fit.model.redundancy:
        yield "The data do not determine a model of this order. Try a lower one."
    elif (undetermined & ~inert).any():
        remedy = "Fix one of them, or estimate only the combination that matters."
        yield f"The data cannot separate {listed(fit.names, undetermined & ~inert)}."
        yield remedy if fixable else "Lower the orders, or leave out an input."
    if (undetermined & inert).any():
        remedy = "Fix or remove what is unused, or start from other values."
        yield f"The fit does not depend on {listed(fit.names, undetermined & inert)} here."
        yield remedy if fixable else "Leave out what is unused."


def _on_bounds(fit: Estimates) -> Iterator[str]:
    lower, upper = map(np.asarray, start_and_bounds(fit.model)[1])
    for i in np.flatnonzero(fit.on_bound):
        below = fit.estimates[i] - lower[i] <= upper[i] - fit.estimates[i]
        side, bound = ("lower", lower[i]) if below else ("upper", upper[i])
        inert = fit.uncertainty.scale[i] == 0
        error = "it has no standard error" if inert else "its interval is only approximate"
        yield f"{fit.names[i]} ended on its {side} bound, {bound:g}, so {error}."


def _vagueness(fit: Estimates) -> str:
    vague = np.flatnonzero(poorly_determined(fit))
    if not len(vague):
        return ""
    x, errors = np.asarray(fit.estimates), np.asarray(fit.errors)
    named = [f"{fit.names[i]} ({with_error(x[i], errors[i])})" for i in vague]
    return f"The data hardly determine {listed(named)}."


def _rival(fit: Estimates) -> str:
    if fit.starts is None or np.isinf(gap := float(fit.starts.rival_gap)):
        return ""
    rival = np.asarray(fit.starts.rival)
    differs = ~(np.abs(rival - fit.estimates) < np.asarray(fit.errors))
    values = [f"{name} = {value:.4g}" for name, value in zip(fit.names, rival, strict=True)]
    where = "" if fit.model.redundancy else listed(values, differs if differs.any() else None)
    where = f", at {where}" if where else ""
    if gap < -SAME_LOSS:
        return (
            f"A search that did not converge got {-gap:.2g} higher in log-likelihood{where}. "
            "fit.starts.rival holds that point."
        )
    how = "as high" if gap < SAME_LOSS else f"only {gap:.2g} lower in log-likelihood"
    return (
        f"Another maximum is {how}{where}. The standard errors do not allow for that point, "
        "which is in fit.starts.rival."
    )


def _colour(fit: Estimates) -> str:
    if fit._findings is None or not (correlation := float(fit._findings.colour)):
        return ""
    remedy = "Give the model a disturbance"
    if fit.model._has_prediction_errors:
        remedy += ", or use jid.PredictionError(horizon=None), whose errors allow for it"
    return (
        f"The residuals are coloured, with an autocorrelation of {correlation:.2g}, so the "
        f"standard errors are {'too small' if correlation > 0 else 'wrong'}. {remedy}."
    )


def _decay(fit: Estimates) -> str:
    """Nothing else leaves an optimiser's fit `ok` at a distance."""
    limit = max(NEAR_ENOUGH, getattr(fit.method, "tolerance", 0))
    if getattr(fit.method, "optimizer", None) is None or fit.distance <= limit:
        return ""
    return (
        f"The optimiser's weight decay holds the estimates {float(fit.distance):.2g} standard "
        "errors from the optimum."
    )
