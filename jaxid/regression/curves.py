"""Ready-made dose-response curves, which take their starting values from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count, suggest
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.records import Records
from jaxid.estimate.result import Fit
from jaxid.model.description import Check
from jaxid.model.params import Param, named_entries
from jaxid.numerics.tolerances import checksum_slack
from jaxid.regression.cases import Column, Columns
from jaxid.regression.derivatives import weighted_least_squares
from jaxid.regression.goodness import checked
from jaxid.regression.model import Regression
from jaxid.regression.saturating import SATURATING
from jaxid.regression.shapes import SHAPES, Shape, Values

KINDS = ("linear", "polynomial", *SHAPES, *SATURATING)

# A start keeps this share of its range from a mean of 0 and from a probability of 1.
_MARGIN = 0.01


@storable
@dataclass(frozen=True)
class Formula:
    """The mean per unit of exposure. Equal formulas share their compiled programs."""

    kind: str
    dose: str
    powers: tuple[int, ...]  # of a polynomial

    def __call__(self, p: Values, x: Columns) -> Array:
        if self.kind in SHAPES:
            return p["scale"] * SHAPES[self.kind].survival(p, x[self.dose])
        if self.kind in SATURATING:
            return SATURATING[self.kind].response(p, x[self.dose])
        return sum((p[f"c{i}"] * x[self.dose] ** i for i in self.powers), jnp.zeros(()))


@storable
class Curve(Regression):
    """mean = exposure × curve(D), with automatic starting values.

    | kind | curve |
    | --- | --- |
    | "linear", "polynomial" | c0 + c1 D + c2 D² + … |
    | "exponential" | scale exp(−rate D) |
    | "target" | scale (1 − (1 − exp(−rate D))^targets) |
    | "weibull" | scale exp(−rate D^shape) |
    | "linear_quadratic" | scale exp(−alpha D − beta D²) |
    | "hill" | E0 + (Einf − E0) D^slope / (ED50^slope + D^slope) |
    | "emax" | E0 + Emax D / (ED50 + D) |
    | "michaelis_menten" | Vmax D / (Km + D) |

    Args:
        kind: From the table.
        dose: The input that is D.
        exposure: The input that multiplies the curve, such as the number of cells plated.
        degree: Of a polynomial; 2 by default.
        intercept: Whether a line or a polynomial has c0.
        family: As for `Regression`. By default it is "binomial" if there are `trials`,
            "gaussian" for the last three kinds, and "poisson" for the others.
        replicates, separate, trials: As for `Regression`.
        fixed: Parameters to hold, with their values, as in `{"E0": 0, "Einf": 1}`.
    """

    function: Formula = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)

    code: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        kind: str,
        dose: str = "dose",
        exposure: str | None = None,
        *,
        degree: int | None = None,
        intercept: bool = True,
        family: str | None = None,
        replicates: str | None = None,
        separate: Mapping[str, str | Sequence[str]] | None = None,
        trials: str | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        require_choice("kind", kind, KINDS)
        polynomial = kind in ("linear", "polynomial")
        if (degree is not None and kind != "polynomial") or not (polynomial or intercept):
            raise InputError(
                f"{'intercept' if degree is None else 'degree'} does not apply to a {kind} curve."
            )
        degree = 2 if degree is None else degree
        highest = 1 if kind == "linear" else require_count("degree", degree, int(not intercept))
        formula = Formula(
            kind, dose, tuple(range(not intercept, highest + 1)) if polynomial else ()
        )
        if family is None:
            family = "binomial" if trials else "gaussian" if kind in SATURATING else "poisson"
        super().__init__(
            formula,
            _holding(_parameters(formula, family), fixed),
            family,
            exposure=exposure,
            replicates=replicates,
            separate=separate,
            trials=trials,
        )
        if both := [name for name in separate or {} if name in (fixed or {})]:
            raise InputError(f"{both[0]} cannot be both fixed and separate. Drop one of them.")
        self.automatic = True

    @property
    def _is_linear(self) -> bool:
        return bool(self.function.powers)

    def starting_at(self, params: PyTree) -> Self:
        started = super().starting_at(self.arranged(params) if self.groups.cells else params)
        return replaced(started, automatic=False)

    def started_for(self, records: Records) -> Self:
        if not self.automatic:
            return self
        cases, layout = self.cases(records), self.space.layout
        x = self.columns(cases.u)
        exposure = cases.n * (1 if self.exposure is None else x[self.exposure])
        entries = enumerate(zip(layout.names, self.space.start, strict=True))
        fixed = {name: value for i, (name, value) in entries if i not in layout.free}
        observed = x[self.function.dose], cases.n * cases.y, exposure
        if self.function.kind in SATURATING:
            start = self._saturating_start(*observed, fixed)
        elif self.function.kind in SHAPES:
            start = self._survival_start(*observed)
        else:
            start = self._polynomial_start(*observed)
        if self.family == "binomial" and self.function.kind not in SATURATING:
            # The whole curve is a multiple of this parameter.
            name = "scale" if self.function.kind in SHAPES else f"c{self.function.powers[0]}"
            highest = jnp.max(jnp.where(cases.observed, self.function(start | fixed, x), 0))
            start[name] /= jnp.maximum(highest / (1 - _MARGIN), 1)
        return replaced(self, space=self.space.starting_at(self.arranged(start | fixed)))

    def _survival_start(self, dose: Column, totals: Column, exposure: Column) -> Values:
        # Half a count, or a trace of a measurement, keeps the logarithm of 0 finite.
        totals = jnp.maximum(totals, 0.5 if self._counts else 1e-3 * jnp.max(totals))
        weights = jnp.where(exposure > 0, totals, 0)
        logs = jnp.log(totals / jnp.where(exposure > 0, exposure, 1))
        bases = (jnp.stack([dose**i for i in range(terms)]) for terms in (2, 3))
        line, parabola = (weighted_least_squares(basis, logs, weights) for basis in bases)
        start = self.shape.start(line, parabola, 0.75 * jnp.max(dose * (exposure > 0)))
        straight = self.function.kind in ("exponential", "weibull")
        return start | {"scale": jnp.exp((line if straight else parabola)[0])}

    def _polynomial_start(self, dose: Column, totals: Column, exposure: Column) -> Values:
        """The lowest power alone, which keeps the mean positive."""
        powers = self.function.powers
        lowest = jnp.sum(totals) / jnp.sum(exposure * jnp.abs(dose) ** powers[0])
        lowest *= jnp.abs(jnp.sum(totals)) > 1e-10 * jnp.sum(jnp.abs(totals))  # centred data
        return {f"c{i}": lowest * (i == powers[0]) for i in powers}

    def _saturating_start(
        self, dose: Column, totals: Column, exposure: Column, fixed: Values
    ) -> Values:
        curve = SATURATING[self.function.kind]
        response = totals / jnp.where(exposure > 0, exposure, 1)
        start = curve.start(dose, response, exposure, fixed)
        if not self._counts:
            return start
        average = jnp.maximum(jnp.sum(totals), 0.5) / jnp.sum(exposure)
        possible = _MARGIN * average, 1 - _MARGIN if self.family == "binomial" else jnp.inf
        start |= {name: jnp.clip(start[name], *possible) for name in curve.responses} | fixed
        if "Emax" in start:
            start["Emax"] = jnp.clip(start["E0"] + start["Emax"], *possible) - start["E0"]
        return start

    def check_values(self, records: Records) -> None:
        super().check_values(records)
        place = self.place(self.function.dose)
        if self.function.kind in ("target", "weibull", *SATURATING) and not is_traced(records):
            lowest = min(np.min(np.asarray(stack.data.u)[..., place]) for stack in records.stacks)
            if lowest < 0:
                raise InputError(
                    f"The {self.function.kind} curve needs doses of at least 0, not {lowest:g}. "
                    "Give the doses themselves, not their logarithms."
                )

    def equation(self, fit: Fit) -> list[str]:
        kind, dose, powers = self.function.kind, self.function.dose, self.function.powers
        terms = ({0: "c0", 1: "c1 D"}.get(i, f"c{i} D^{i}") for i in powers)
        curve = f"scale {SHAPES[kind].equation}" if kind in SHAPES else f"({' + '.join(terms)})"
        curve = SATURATING[kind].equation if kind in SATURATING else curve
        factor = f"{units} × " if (units := self.exposure or self.trials) else ""
        if kind in SATURATING and factor:
            curve = f"({curve})"
        same = ", and Km is the ED50" if kind == "michaelis_menten" else ""
        return [f"mean = {factor}{curve}, where D is {dose}{same}", *super().equation(fit)]

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        checks = super().checks(fit, records)
        if self.function.kind not in SATURATING:
            return checks
        model, table = checked(fit, records, "validate")
        if not np.isclose(fit.checksum, table.checksum, checksum_slack(), 0):
            return checks  # only the doses that were fitted bear on the estimate
        cases, name = model.cases(table), SATURATING[self.function.kind].midpoint
        x = model.columns(cases.u)
        doses = np.where(cases.observed, x[self.function.dose], 0)
        by_row = np.asarray(model.groups.by_row(fit.params, x, dict(model.numbering))[name])
        for label, value in named_entries({name: fit.params[name]}).items():
            own = doses[(by_row == value) & (doses > 0)]  # of its group, if it has one
            if label in fit.names and own.size:
                checks.append(_among_doses(label, value, own))
        return checks

    @property
    def shape(self) -> Shape:
        """The survival curve. Raises `InputError` for any other kind."""
        if self.function.kind not in SHAPES:
            raise InputError(f"A {self.function.kind} curve is not a survival curve.")
        return SHAPES[self.function.kind]

    def survival(self, params: PyTree, dose: ArrayLike) -> Array | dict[str, Array]:
        """The fraction that survives, shaped like `dose`; a dict by group if the curve differs."""
        dose = jnp.asarray(dose, float)
        names = list(self.shape.lower)
        return self.groups.each(lambda p: self.shape.survival(p, dose), params, names)

    def dose_for(self, params: PyTree, survival: ArrayLike) -> Array | dict[str, Array]:
        """The dose that leaves this fraction, arranged likewise. NaN if no dose does."""
        if not is_traced(survival) and not np.all(
            (np.asarray(survival) > 0) & (np.asarray(survival) < 1)
        ):
            raise InputError(f"survival is a fraction between 0 and 1, not {survival!r}.")

        def dose(p: Values) -> Array:
            found = self.shape.dose(p, jnp.asarray(survival, float))
            return found * jnp.where(found >= 0, 1, jnp.nan)

        return self.groups.each(dose, params, list(self.shape.lower))

    def effective_dose(self, params: PyTree, share: ArrayLike) -> Array | dict[str, Array]:
        """The dose with this share of the full effect, as ED90 has 0.9; a dict if groups differ."""
        if self.function.kind not in SATURATING:
            raise InputError(
                f"The {self.function.kind} curve has no full effect. Use one of {list(SATURATING)}."
            )
        if not is_traced(share) and not np.all((np.asarray(share) > 0) & (np.asarray(share) < 1)):
            raise InputError(f"share is a fraction between 0 and 1, not {share!r}.")
        curve, shares = SATURATING[self.function.kind], jnp.asarray(share, float)
        return self.groups.each(lambda p: curve.dose(p, shares), params, curve.shaping)

    def derived(self, params: PyTree) -> dict[str, Any]:
        """D37 and D10, the doses that leave 1/e and a tenth; and D0 = 1 / rate or alpha / beta.

        For a curve that levels off, they are ED10, ED50 and ED90.
        """
        if self.function.kind in SATURATING:
            return {f"ED{x}": self.effective_dose(params, x / 100) for x in (10, 50, 90)}
        if self.function.kind not in SHAPES:
            return {}
        found = {"D37": self.dose_for(params, np.exp(-1)), "D10": self.dose_for(params, 0.1)}
        if self.function.kind in ("exponential", "target"):
            found["D0"] = self.groups.each(lambda p: 1 / p["rate"], params, ["rate"])
        if self.function.kind == "linear_quadratic":
            found["alpha/beta"] = self.groups.each(
                lambda p: p["alpha"] / p["beta"], params, ["alpha", "beta"]
            )
        return found


def _among_doses(name: str, value: float, doses: np.ndarray) -> Check:
    span = f"the doses from {doses.min():g} to {doses.max():g}"
    if doses.min() <= value <= doses.max():
        return Check(name, value, True, f"It lies among {span}.")
    return Check(name, value, False, f"It is extrapolated beyond {span}. Measure a wider range.")


def _parameters(formula: Formula, family: str) -> dict[str, Param]:
    """With their bounds. The data will give the values."""
    highest = 1 if family == "binomial" else None
    if formula.kind in SHAPES:
        own = {name: Param(1.0, lower) for name, lower in SHAPES[formula.kind].lower.items()}
        return {"scale": Param(1.0, 0, highest), **own}
    if formula.kind not in SATURATING:
        return {f"c{i}": Param(1.0) for i in formula.powers}
    curve, lowest = SATURATING[formula.kind], None if family == "gaussian" else 0
    levels = {name: Param(0.5) for name in curve.levels}
    levels |= {name: Param(0.5, lowest, highest) for name in curve.responses}
    return levels | {name: Param(1.0, 0) for name in curve.shaping}


def _holding(params: dict[str, Param], fixed: Mapping[str, float] | None) -> dict[str, Param]:
    if not isinstance(fixed, Mapping | None):
        raise InputError('fixed maps parameters to their values, as in {"E0": 0}.')
    held = dict(params)
    for name, value in (fixed or {}).items():
        if name not in params:
            raise InputError(
                f"fixed names {name!r}, which is no parameter. {suggest(name, params)}"
            )
        if np.ndim(value):
            raise InputError(f"{name} must be fixed at one number, not {value!r}.")
        held[name] = Param(value, params[name].lower, params[name].upper, fixed=True)
    return held
