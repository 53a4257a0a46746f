"""Ready-made dose-response curves, which take their starting values from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.result import Fit
from jaxid.model.params import Param
from jaxid.numerics.small import matvec, solve
from jaxid.regression.cases import Column, Columns
from jaxid.regression.derivatives import information
from jaxid.regression.model import Regression
from jaxid.regression.shapes import SHAPES, Shape, Values

KINDS = ("linear", "polynomial", *SHAPES)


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

    Args:
        kind: From the table.
        dose: The input that is D.
        exposure: The input that multiplies the curve, such as the number of cells plated.
        degree: Of a polynomial; 2 by default.
        intercept: Whether a line or a polynomial has c0.
        family, replicates, separate: As for `Regression`.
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
        family: str = "poisson",
        replicates: str | None = None,
        separate: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        require_choice("kind", kind, KINDS)
        if (degree is not None and kind != "polynomial") or (kind in SHAPES and not intercept):
            raise InputError(
                f"{'intercept' if degree is None else 'degree'} does not apply to a {kind} curve."
            )
        degree = 2 if degree is None else degree
        highest = 1 if kind == "linear" else require_count("degree", degree, int(not intercept))
        powers = () if kind in SHAPES else tuple(range(not intercept, highest + 1))
        lower = (
            {"scale": 0, **SHAPES[kind].lower}
            if kind in SHAPES
            else {f"c{i}": None for i in powers}
        )
        params = {name: Param(1.0, bound) for name, bound in lower.items()}
        formula = Formula(kind, dose, powers)
        super().__init__(
            formula, params, family, exposure=exposure, replicates=replicates, separate=separate
        )
        self.automatic = True

    @property
    def _is_linear(self) -> bool:
        return self.function.kind not in SHAPES

    def starting_at(self, params: PyTree) -> Self:
        started = super().starting_at(self.arranged(params) if self.groups.cells else params)
        return replaced(started, automatic=False)

    def started_for(self, records: Records) -> Self:
        if not self.automatic:
            return self
        kind, name, powers = self.function.kind, self.function.dose, self.function.powers
        cases = self.cases(records)
        x = self.columns(cases.u)
        dose, exposure = x[name], cases.n * (1 if self.exposure is None else x[self.exposure])
        totals = cases.n * cases.y
        if kind in SHAPES:
            # Half a count, or a trace of a measurement, keeps the logarithm of 0 finite.
            least = 0.5 if self.family == "poisson" else 1e-3 * jnp.max(totals)
            totals = jnp.maximum(totals, least)
            weights = jnp.where(exposure > 0, totals, 0)
            logs = jnp.log(totals / jnp.where(exposure > 0, exposure, 1))
            line, parabola = (_polynomial(dose, logs, weights, terms) for terms in (2, 3))
            start = SHAPES[kind].start(line, parabola, 0.75 * jnp.max(dose * (exposure > 0)))
            start["scale"] = jnp.exp((line if kind in ("exponential", "weibull") else parabola)[0])
        else:  # the lowest power alone keeps the mean positive
            lowest = jnp.sum(totals) / jnp.sum(exposure * jnp.abs(dose) ** powers[0])
            lowest *= jnp.abs(jnp.sum(totals)) > 1e-10 * jnp.sum(jnp.abs(totals))  # centred data
            start = {f"c{i}": lowest * (i == powers[0]) for i in powers}
        return replaced(self, space=self.space.starting_at(self.arranged(start)))

    def check_values(self, records: Records) -> None:
        super().check_values(records)
        place = self.place(self.function.dose)
        if self.function.kind in ("target", "weibull") and not is_traced(records):
            lowest = min(np.min(np.asarray(stack.data.u)[..., place]) for stack in records.stacks)
            if lowest < 0:
                raise InputError(
                    f"A {self.function.kind} curve needs doses of at least 0, not {lowest:g}."
                )

    def equation(self, fit: Fit) -> list[str]:
        kind, dose, powers = self.function.kind, self.function.dose, self.function.powers
        terms = ({0: "c0", 1: "c1 D"}.get(i, f"c{i} D^{i}") for i in powers)
        curve = f"scale {SHAPES[kind].equation}" if kind in SHAPES else f"({' + '.join(terms)})"
        factor = f"{self.exposure} × " if self.exposure else ""
        return [f"mean = {factor}{curve}, where D is {dose}"]

    @property
    def shape(self) -> Shape:
        """The survival curve. Raises `InputError` for a line or a polynomial."""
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

    def derived(self, params: PyTree) -> dict[str, Any]:
        """D37 and D10, the doses that leave 1/e and a tenth; and D0 = 1 / rate or alpha / beta."""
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


def _polynomial(x: Column, y: Column, weights: Column, terms: int) -> Array:
    """Weighted least-squares coefficients, from the constant up. Undetermined ones are about 0."""
    basis = jnp.stack([x**i for i in range(terms)])
    matrix = information(basis, weights)
    return solve(matrix * (1 + 1e-10 * jnp.eye(terms)), matvec(basis, weights * y))
