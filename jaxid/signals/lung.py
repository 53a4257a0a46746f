"""The lung's equation of motion, (6.1.2) in Frome (1972), fitted whole or breath by breath."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.arrays import is_traced
from jaxid.base.errors import FitWarning, InputError, plural, require_flag
from jaxid.base.table import Table
from jaxid.data.measurements import Numbers
from jaxid.estimate.derived import Derived, normal_quantile
from jaxid.estimate.long_run import long_run_covariance
from jaxid.execution.program import program
from jaxid.numerics import lapack
from jaxid.numerics.tolerances import Rounding
from jaxid.signals.breaths import breath_starts
from jaxid.signals.series import Series, as_pair, as_spacing

# With a smaller singular value, unit regressors leave their coefficients under half the digits.
_SEPARABLE = Rounding(1e-8)
_POOR_FIT = 0.9  # an R² below which the equation misses a third of the pressure's spread
_SHIFT = 0.05  # of the compliance: a smaller bias is within the calibration of a flow meter
_CLEAR = 3  # standard errors, so that noise is seldom taken for a leak
_NOTABLE, _GROSS = 0.02, 0.2  # leaks that are worth a sentence, and that spoil even a single breath
_WHOLE = 0.2  # a breath moves at least this share as much air one way as the other
_FEWEST_BREATHS = 3  # for a median and a scatter
# For normal values: the sd of a median times √n over their median deviation, and the degrees of
# freedom that each value gives that deviation.
_MEDIAN_ERROR, _DEVIATION_DOF = np.sqrt(np.pi / 2) / normal_quantile(0.5), 0.37

Breathwise = Float[Array, " breaths"]


class Breaths(NamedTuple):
    """Each breath's own fit. Every array is `(breaths,)`.

    A breath is not `used` if it is cut short or cannot separate the terms. Its values are NaN.
    """

    start: Int[Array, " breaths"]  # its first row
    value: dict[str, Breathwise]
    r_squared: Breathwise
    leak: Breathwise  # the share of the inspired volume that is not expired
    used: Bool[Array, " breaths"]


class Mechanics(Derived):
    """Scalar `value` and `stderr` by name, and how well they describe the recording.

    Attributes:
        fitted: The fitted pressure, `(rows,)`.
        r_squared: The share of the pressure's variance that is explained; or the breaths' median.
        leak: The share of the inspired volume that does not come back; or the breaths' median.
        breaths: Each breath's own fit, if that was asked for.
    """

    fitted: Series
    r_squared: Float[Array, ""]
    leak: Float[Array, ""]
    breaths: Breaths | None = None
    _with_drift: Derived | None = None  # the compliance, had the equation a drift

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether there is no sign of a leak, a poor fit or an impossible value."""
        return jnp.asarray(~(self._leaks | self._gross | self._poor | self._negative))

    @property
    def message(self) -> str:
        """The fit's quality and any doubts, in sentences. It needs one result, outside `jit`."""
        if not self._single:
            raise InputError("A message needs one result outside jit. Read ok and r_squared.")
        sentences = [self._quality()]
        if self._leaks:
            sentences.append(self._leak_warning())
        elif abs(self.leak) > _NOTABLE and (self._gross or "compliance" in self.value):
            effect = "is too much to trust" if self._gross else "may bias"
            sentences.append(f"{self._balance()}, which {effect} the estimates.")
        if self._poor and not self._leaks:
            remedy = "" if self.breaths is not None else " Try fitting breath by breath."
            sentences.append(
                "That is a poor fit, so the estimates are doubtful. The cause may be the "
                f"patient's own effort, a changing leak or a missing term.{remedy}"
            )
        if self._negative and not self._leaks:
            sentences.append(
                "No lung has a negative compliance or resistance: check that flow into the lungs "
                "and the pressure that drives it are positive, and that the pressure includes "
                "the lung's recoil if compliance is fitted."
            )
        return " ".join(sentences)

    def summary(self) -> Table:
        """Each term with its standard error and its 95% interval, and the `message`."""
        table = super().summary()
        return Table(table.columns, table.rows, [self.message])

    @property
    def _single(self) -> bool:
        return not is_traced(self) and self.r_squared.ndim == 0

    @property
    def _poor(self) -> Array:
        return ~(self.r_squared >= _POOR_FIT)

    @property
    def _negative(self) -> Array:
        return (self.value["resistance"] < 0) | (self.value.get("compliance", 0) < 0)

    @property
    def _gross(self) -> Array:
        """A whole record's drift may be a meter's offset, which its term takes up exactly."""
        return (jnp.abs(self.leak) > _GROSS) & (self.breaths is not None)

    @property
    def _leaks(self) -> Array:
        if self._with_drift is None:
            return jnp.zeros(self.r_squared.shape, bool)
        other = self._with_drift
        shift = jnp.abs(self.value["compliance"] - other.value)
        return (shift > _SHIFT * jnp.abs(other.value)) & (shift > _CLEAR * other.stderr)

    def _quality(self) -> str:
        fit = f"R² = {float(self.r_squared):.4f}"
        if self.breaths is None:
            return f"The equation of motion fits the pressure with {fit}."
        used = np.asarray(self.breaths.used)
        poor = int(np.sum(np.asarray(self.breaths.r_squared)[used] < _POOR_FIT))
        sentence = f"The estimates are medians over {used.sum()} breaths, whose median {fit}"
        if poor:
            sentence += f"; it is below {_POOR_FIT} in {poor}"
        if not used.all():
            sentence += f"; they leave out {plural(int(np.sum(~used)), 'incomplete breath')}"
        return f"{sentence}."

    def _balance(self) -> str:
        side = "less" if self.leak > 0 else "more"
        size = abs(float(self.leak))
        return f"About {size:.{0 if size > _NOTABLE else 2}%} {side} air comes out than goes in"

    def _leak_warning(self) -> str:
        assert self._with_drift is not None
        remedy = "Set drift, or breaths." if self.breaths is None else "Set drift too."
        return (
            f"{self._balance()}, as with a leak, an offset of the flow meter or a drifting "
            f"pressure. So the compliance of {float(self.value['compliance']):.3g} is doubtful: "
            f"with a drift term it is {float(self._with_drift.value):.3g}. {remedy}"
        )


def mechanics(
    pressure: Numbers,
    flow: Numbers,
    dt: Any,
    *,
    quadratic: bool = False,
    inertance: bool = False,
    drift: bool = False,
    elastic: bool = True,
    breaths: Any = False,
) -> Mechanics:
    """Fit P = V / compliance + resistance · F + baseline by least squares, where V = ∫ F dt.

    The standard errors allow for correlated noise in the pressure. Flow is taken as exact. After a
    leak or a poor fit the result is not `ok`, and outside `jit` there is a `FitWarning`.

    Args:
        pressure: The transpulmonary pressure, or a passive patient's airway pressure, `(rows,)`.
        flow: The flow into the lungs, `(rows,)`.
        dt: The time from row to row.
        quadratic: Add `quadratic` · F |F|, which opposes the flow in both directions.
        inertance: Add `inertance` · dF/dt.
        drift: Add `drift` · t, which absorbs a steady leak or an offset of the flow meter.
        elastic: False leaves out V / compliance, for the pressure from the mouth to the alveoli.
        breaths: Fit each breath alone, and give the medians, with errors from the scatter. True
            finds the breaths in the flow; or give a label for each row, `(rows,)`.
    """
    pressure, flow = as_pair(("pressure", "flow"), pressure, flow, rows=16)
    extra = {"quadratic": quadratic, "inertance": inertance, "drift": drift}
    for name, flag in {**extra, "elastic": elastic}.items():
        require_flag(name, flag)
    terms = {"compliance": elastic, "resistance": True, "baseline": True, **extra}
    names = tuple(name for name in terms if terms[name])
    breaths = bool(breaths) if isinstance(breaths, np.bool_) else breaths
    if breaths is False or breaths is None:
        found = _whole(names, pressure, flow, as_spacing(dt))
    else:
        found = _by_breath(names, pressure, flow, as_spacing(dt), breath_starts(breaths, flow))
    if is_traced(found):
        return found
    if found.breaths is not None and (count := int(np.sum(found.breaths.used))) < _FEWEST_BREATHS:
        raise InputError(
            f"The record has {plural(count, 'whole breath')} that can separate "
            f"{', '.join(names)}, but a median needs {_FEWEST_BREATHS}. Fit it whole, or leave a "
            "term out."
        )
    if not np.isfinite(list(found.stderr.values())).all():
        raise InputError(
            f"This flow is too plain to separate {', '.join(names)}. Leave a term out."
        )
    if not found.ok:
        warnings.warn(found.message, FitWarning, stacklevel=2)
    return found


def _regressors(flow: Series, dt: Array) -> dict[str, Series]:
    slope = jnp.asarray(jnp.gradient(flow, dt))
    # The trapezoid rule, with Euler and Maclaurin's correction for the curvature.
    volume = dt * (jnp.cumsum(flow) - (flow + flow[0]) / 2) - dt**2 / 12 * (slope - slope[0])
    return {
        "compliance": volume,  # whose coefficient is 1 / compliance
        "resistance": flow,
        "baseline": jnp.ones(len(flow)),
        "quadratic": flow * jnp.abs(flow),
        "inertance": slope,
        "drift": dt * jnp.arange(len(flow)),
    }


def _lacks_drift(names: tuple[str, ...]) -> bool:
    """Whether a leak would bias these terms."""
    return "compliance" in names and "drift" not in names


def _compliance(estimates: Derived) -> Derived:
    return Derived(estimates.value["compliance"], estimates.stderr["compliance"])


def _regression(
    names: tuple[str, ...], terms: dict[str, Series], pressure: Series
) -> tuple[Derived, Series]:
    """The estimates and the fitted pressure."""
    X = jnp.stack([terms[name] for name in names], axis=1)
    sizes = jnp.linalg.norm(X, axis=0)
    U, values, Vt = jnp.linalg.svd(X / sizes[None], full_matrices=False)
    influence = (
        (Vt.T / jnp.where(values > _SEPARABLE.share, values, jnp.nan)[None]) @ U.T / sizes[:, None]
    )
    estimates = influence @ pressure
    fitted = X @ estimates
    errors = influence * (pressure - fitted)[None]
    stderr = jnp.sqrt(jnp.diagonal(long_run_covariance(errors[:, None], 0)))
    value, error = (dict(zip(names, part, strict=True)) for part in (estimates, stderr))
    if "compliance" in names:
        value["compliance"] = 1 / value["compliance"]
        error["compliance"] *= value["compliance"] ** 2
    return Derived(value, error), fitted


@program(0)
def _whole(names: tuple[str, ...], pressure: Series, flow: Series, dt: Array) -> Mechanics:
    terms = _regressors(flow, dt)
    found, fitted = _regression(names, terms, pressure)
    r_squared = 1 - jnp.mean((pressure - fitted) ** 2) / jnp.var(pressure)
    drifting = _regression((*names, "drift"), terms, pressure)[0] if _lacks_drift(names) else found
    lost = jnp.mean(flow)
    if "compliance" in names:  # the pressure tells lost air from a last breath that is still held
        steady = -drifting.value["drift"] * drifting.value["compliance"]
        lost = jnp.where(jnp.isfinite(steady), steady, lost)
    leak = lost / jnp.mean(jnp.maximum(flow, 0))
    other = _compliance(drifting) if _lacks_drift(names) else None
    return Mechanics(found.value, found.stderr, fitted, r_squared, leak, None, other)


class _Partition(NamedTuple):
    """Rows divided into breaths."""

    start: Int[Array, " breaths"]
    owner: Int[Array, " rows"]

    def sums(self, x: Float[Array, "rows *rest"]) -> Float[Array, "breaths *rest"]:
        return jax.ops.segment_sum(x, self.owner, len(self.start), indices_are_sorted=True)

    def from_start(self, x: Series) -> Series:
        return x - x[self.start][self.owner]


def _regressions(
    names: tuple[str, ...], terms: dict[str, Series], pressure: Series, parts: _Partition
) -> tuple[dict[str, Breathwise], Series, Bool[Array, " breaths"]]:
    """Each breath's estimates, the fitted pressure, and which breaths separate the terms."""
    X = jnp.stack([terms[name] for name in names], axis=1)
    sizes = jnp.sqrt(parts.sums(X**2))
    sizes = jnp.where(sizes > 0, sizes, 1)
    X = X / sizes[parts.owner]
    values, vectors = jax.vmap(lapack.eigh)(parts.sums(X[:, :, None] * X[:, None, :]))
    kept = values > _SEPARABLE.share  # the normal equations lose digits by their eigenvalues
    projections = jnp.einsum("bij,bi->bj", vectors, parts.sums(X * pressure[:, None]))
    scaled = jnp.einsum("bij,bj->bi", vectors, projections / jnp.where(kept, values, jnp.inf))
    value = dict(zip(names, (scaled / sizes).T, strict=True))
    if "compliance" in names:
        value["compliance"] = 1 / value["compliance"]
    separable = kept.all(axis=1) & (parts.sums(terms["baseline"]) >= 2 * len(names))
    return value, jnp.sum(X * scaled[parts.owner], axis=1), separable


def _medians(value: dict[str, Breathwise]) -> Derived:
    """Over the breaths that are not NaN, which are taken as independent."""
    x = jnp.stack(list(value.values()))
    middle, count = jnp.nanmedian(x, axis=1), jnp.sum(~jnp.isnan(x[0]))
    deviation = jnp.nanmedian(jnp.abs(x - middle[:, None]), axis=1)
    parts = middle, _MEDIAN_ERROR * deviation / jnp.sqrt(count - 1)
    medians, stderr = (dict(zip(value, part, strict=True)) for part in parts)
    return Derived(medians, stderr, dof=_DEVIATION_DOF * count)


@program(0)
def _by_breath(
    names: tuple[str, ...], pressure: Series, flow: Series, dt: Array, start: Int[Array, " breaths"]
) -> Mechanics:
    parts = _Partition(start, jnp.cumsum(jnp.zeros(len(flow), int).at[start].set(1)) - 1)
    terms = _regressors(flow, dt)
    terms |= {name: parts.from_start(terms[name]) for name in ("compliance", "drift")}
    inspired, expired = (parts.sums(jnp.maximum(side, 0)) for side in (flow, -flow))
    mean = parts.sums(pressure) / parts.sums(terms["baseline"])
    spread = parts.sums((pressure - mean[parts.owner]) ** 2)
    whole = jnp.minimum(inspired, expired) > _WHOLE * jnp.maximum(inspired, expired)

    value, fitted, separable = _regressions(names, terms, pressure, parts)
    used = whole & separable & (spread > 0)
    own = value, 1 - parts.sums((pressure - fitted) ** 2) / spread, 1 - expired / inspired
    value, r_squared, leak = jax.tree.map(lambda x: jnp.where(used, x, jnp.nan), own)
    found, other = _medians(value), None
    if _lacks_drift(names):
        drifting, _, separable = _regressions((*names, "drift"), terms, pressure, parts)
        compliance = jnp.where(used & separable, drifting["compliance"], jnp.nan)
        other = _compliance(_medians({"compliance": compliance}))
    typical = jnp.nanmedian(r_squared), jnp.nanmedian(leak)
    breaths = Breaths(start, value, r_squared, leak, used)
    return Mechanics(found.value, found.stderr, fitted, *typical, breaths, other, dof=found.dof)
