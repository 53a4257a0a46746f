"""The loss around an optimum: along each parameter alone, and with the others re-estimated."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.errors import FitWarning, InputError, require_count
from jaxid.base.status import Status
from jaxid.base.table import Summarised, Table
from jaxid.data.records import DataLike, Records
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.minimiser import Minimiser
from jaxid.estimate.padding import padded_for
from jaxid.estimate.result import Fit
from jaxid.execution.program import program
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.tolerances import Rounding
from jaxid.optimise.coordinates import Bounds, Vector
from jaxid.optimise.objective import Objective, holding
from jaxid.optimise.search import Search

# A profile that has not crossed its level after this many growing steps never does.
_STEPS = 24

# Searches before they are compiled whole. One profile takes about twenty for each parameter.
_MANY_PROFILES = 1000

# In the log-likelihood, or in its signed root: well above what a search that converged leaves.
_NOTICEABLE = 0.01

# The relative and absolute differences of one log-likelihood, when two programs sum it.
_SAME_LOGLIK = Rounding(1e-8), Rounding(1e-5)


class Curve(NamedTuple):
    """The loss above the fit's, on the scale of −log L, at some values of one parameter."""

    values: Float[np.ndarray, " points"]
    rise: Float[np.ndarray, " points"]


def _objective(fit: Fit, records: Records) -> Objective:
    if isinstance(fit.method, Minimiser):
        return fit.method.constrained(fit.model, records)
    if not fit.method.maximises_likelihood:
        raise InputError(f"{type(fit.method).__name__} minimises no loss that could be drawn.")
    return MaximumLikelihood().constrained(fit.model, records)


def _as_fitted(fit: Fit, data: DataLike) -> Records:
    """Padded as they were for the fit, whose engines then serve."""
    records = fit.model.records(fit._matched(data))
    return padded_for(fit.model, fit.method, records, traced=False)


def _bounds(fit: Fit) -> Bounds:
    return start_and_bounds(fit.model)[1]


def _widths(fit: Fit, errors: Array) -> np.ndarray:
    """The errors, or where there is none, a share of each estimate."""
    fallback = 0.1 * np.where(np.asarray(fit.estimates) == 0, 1, np.abs(fit.estimates))
    return np.where(np.asarray(errors) > 0, errors, fallback)


def loss_slices(fit: Fit, data: DataLike, width: float = 3.0, points: int = 41) -> dict[str, Curve]:
    """The loss as each free parameter moves alone, which shows whether the fit is a minimum.

    Each moves `width` times the standard error that it would have were the others known.
    """
    fit.require_single("loss_slices")
    offsets = width * np.linspace(-1, 1, require_count("points", points, 3))
    x, (lower, upper) = np.asarray(fit.estimates), np.asarray(_bounds(fit))
    values = np.clip(
        x + np.outer(offsets, _widths(fit, fit.uncertainty.scale * fit.history.scale)), lower, upper
    ).T
    moved = np.where(np.eye(len(x), dtype=bool)[:, None], values[:, :, None], x).reshape(-1, len(x))
    losses = np.asarray(_losses(fit, _as_fitted(fit, data), np.vstack([x, moved])))
    rises = (losses[1:] - losses[0]).reshape(values.shape)
    return dict(zip(fit.names, map(Curve, values, rises), strict=True))


@program()
def _losses(fit: Fit, records: Records, points: Float[Array, "points k"]) -> Array:
    return lax.map(_objective(fit, records).loss, points)


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Summarised):
    """Profile-likelihood intervals.

    Attributes:
        fit: The fit that was profiled.
        level: The confidence level.
        ends: Each free parameter's interval, `(k, 2)`. An end that the data do not limit is the
            parameter's bound, which may be infinite.
        curves: Each free parameter's profile, by name.
    """

    fit: Fit
    level: float
    ends: Float[np.ndarray, "k 2"]
    curves: dict[str, Curve]

    @property
    def lower(self) -> PyTree:
        """The lower ends, arranged like the parameters."""
        return self.fit.model.space.tree(jnp.asarray(self.ends[:, 0]))

    @property
    def upper(self) -> PyTree:
        """The upper ends, arranged like the parameters."""
        return self.fit.model.space.tree(jnp.asarray(self.ends[:, 1]))

    def summary(self) -> Table:
        numbers = np.column_stack([self.fit.estimates, self.ends]).tolist()
        ends = (f"{end} {100 * self.level:g}%" for end in ("lower", "upper"))
        rows = [[name, *row] for name, row in zip(self.fit.names, numbers, strict=True)]
        return Table(["parameter", "estimate", *ends], rows)


def profile(fit: Fit, data: DataLike, level: float = 0.95) -> Profile:
    """For each parameter, the values that a likelihood-ratio test would not reject.

    Unlike `fit.confint`, these intervals follow a likelihood that is skewed or flat on one side.
    """
    fit.require_single("profile")
    if not fit.method.maximises_likelihood or fit.model.redundancy:
        raise InputError(
            "A profile needs a maximum-likelihood fit with meaningful parameters. A method of your "
            "own says that it is one by its property maximises_likelihood."
        )
    records, target = _as_fitted(fit, data), fit._profile_limit(level)
    x = np.asarray(fit.estimates)
    loglik, (relative, absolute) = -np.asarray(_losses(fit, records, x[None]))[0], _SAME_LOGLIK
    if not np.isclose(loglik, fit.loglik, relative.share, absolute.share):
        raise InputError("The fit has another likelihood on these data. Give it its own data.")
    ends, curves = [], {}
    for index, name in enumerate(fit.names):
        seen = {float(x[index]): (0.0, x)}
        ends.append([_follow(fit, records, index, side, target, seen) for side in (-1, 1)])
        values = np.array(sorted(seen))
        curves[name] = Curve(values, np.array([seen[value][0] for value in values]))
        if curves[name].rise.min() < -_NOTICEABLE:
            better = values[curves[name].rise.argmin()]
            message = f"The likelihood is higher at {name} = {better:.5g}. Fit again from there."
            warnings.warn(message, FitWarning, stacklevel=2)
    return Profile(fit, level, np.array(ends), curves)


def _follow(fit: Fit, records: Records, index: int, side: int, target: float, seen: dict) -> float:
    """Where √(2 rise) reaches `target` on one side. `seen` gathers each rise and optimum."""
    from scipy.optimize import brentq

    start, limit = (
        float(np.asarray(fit.estimates)[index]),
        float(np.asarray(_bounds(fit)[side > 0])[index]),
    )
    held, error = np.arange(len(fit.names)) == index, _widths(fit, fit.errors)[index]

    doubts: set[float] = set()

    def excess(value: float) -> float:
        if value not in seen:
            # Continue from the nearest point on the way here.
            passed = (v for v in seen if 0 <= side * (v - start) <= side * (value - start))
            nearest = seen[max(passed, key=lambda v: side * v)][1]
            loss, x, converged = _refit(fit, records, np.where(held, value, nearest), held)
            doubts.update([] if converged else [value])
            seen[value] = float(loss) + float(fit.loglik), np.asarray(x)
        return min(np.sqrt(2 * max(seen[value][0], 0)), 1e3) - target

    inside = start
    for step in range(_STEPS):
        value = inside + side * error * 0.4 * 1.7 ** max(step - 4, 0)
        if side * (value - limit) >= 0:
            value = limit if step > 6 or inside == limit else (inside + limit) / 2
        if excess(value) > 0:
            end = brentq(excess, inside, value, xtol=1e-7 * error, rtol=1e-10)
            if abs(excess(end)) > _NOTICEABLE or end in doubts:
                message = f"The profile of {fit.names[index]} was lost at {end:.5g}. It may go on."
                warnings.warn(message, FitWarning, stacklevel=3)
            return end
        if value == limit:
            break
        inside = value
    return limit


@program(patience=_MANY_PROFILES, activity="Profiling")
def _refit(
    fit: Fit, records: Records, start: Vector, held: Bool[Array, " k"]
) -> tuple[Array, Vector, Array]:
    """The least loss with some parameters held."""
    objective = holding(_objective(fit, records), start, held)
    found = Search(max_iterations=300).minimise(objective, start, _bounds(fit), None)
    return found.value, found.x, found.status == Status.CONVERGED
