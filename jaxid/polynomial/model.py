"""Polynomial models, from ARX to Box-Jenkins."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, plural, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.evenness import require_even
from jaxid.data.measurements import Data, Numbers
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Record, Records, extended, last_rows, with_samples
from jaxid.estimate.fitting import require_key
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.linear.realisation import Realisation
from jaxid.model.description import Check
from jaxid.model.first_state import innovation_sensitivity
from jaxid.model.interface import Method
from jaxid.model.params import ParameterSpace, require_plain
from jaxid.numerics.information import Residuals, Sensitivity, or_impossible
from jaxid.polynomial import equations, wording
from jaxid.polynomial.base import PolynomialBase
from jaxid.polynomial.checks import polynomial_checks
from jaxid.polynomial.filters import is_stable, monic
from jaxid.polynomial.least_squares import LeastSquares
from jaxid.polynomial.paths import input_paths
from jaxid.polynomial.regression import count_rows
from jaxid.polynomial.start import automatic_start
from jaxid.polynomial.structure import Params, PerInput, Structure, make_structure
from jaxid.polynomial.suitability import require_one_output, without_gaps

# On data without noise, the noise runs to a bound of so many roundings of the output, and no
# further. In single precision that would be a real noise, so there it is 0.
_LEAST_NOISE = 1e4


@storable
class Polynomial(PolynomialBase):
    """A(q) y(t) = Σ B(q)/F(q) u(t − nk) + offset + C(q)/D(q) e(t), with A = 1 + a1 q⁻¹ + …

    It has one output. The likelihood is conditional on each record's first rows, and the starting
    values come from the data. The parameters are `a`, `b` (an array for each input), `c`, `d`,
    `f` (an array for each input), `variance` and any `offset`.

    Args:
        na: The order of A.
        nb: The number of terms in B, for all inputs or for each.
        nc: The order of C.
        nd: The order of D.
        nf: The order of F, for all inputs or for each.
        nk: The first lag in B, for all inputs or for each. It may be negative.
        offset: Estimate a constant term.
        integrate: Put an integrator, 1/(1 − q⁻¹), in the noise.
        skip: Leave out at least this many first rows, or (first, last) rows, so that models of
            different orders are scored on the same ones.
        initial: The state of C and F before each record. It is "zero"; or "estimate"; or "auto",
            which estimates it if the data show a transient.
    """

    def __init__(
        self,
        na: int = 0,
        nb: PerInput = 0,
        nc: int = 0,
        nd: int = 0,
        nf: PerInput = 0,
        nk: PerInput = 1,
        *,
        offset: bool = False,
        integrate: bool = False,
        skip: PerInput = 0,
        initial: str = "auto",
    ) -> None:
        require_choice("initial", initial, ("auto", "zero", "estimate"))
        self.initial = initial
        self.structure = make_structure(na, nb, nc, nd, nf, nk, offset, integrate, skip)
        self.space, self.automatic = ParameterSpace(self.structure.blank()), True

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood of the one-step errors, with every constant."""
        return self.evaluate(_loglik, params, without_gaps(data))

    @by_record
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, 1)`, from the inputs alone, starting at rest."""
        return self.by_row(_each_record, params, data, equation=equations.simulated)

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, 1)`, `horizon` rows ahead.

        Too short a past gives infinite variance.
        """
        without_gaps(data)
        extra = (require_count("horizon", horizon),)
        return self.by_row(_each_record, params, data, equation=equations.predicted, extra=extra)

    @by_record
    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(steps, 1)`, after the data, given the inputs `u`, `(steps, nu)`."""
        without_gaps(data)
        steps = require_count("steps", steps)
        longer = extended(data, steps, u, t, None, discrete=True)
        found = self.by_row(
            _each_record, params, longer, equation=equations.forecast, extra=(steps,)
        )
        return last_rows(found, longer, steps)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` on the same times and inputs, starting at rest."""
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def default_method(self) -> Method:
        return LeastSquares() if self.structure.is_arx else MaximumLikelihood()

    def with_structure(self, structure: Structure) -> Self:
        """This kind of model with other orders, and its starting values still to be found."""
        space = ParameterSpace(structure.blank())
        return replaced(self, structure=structure, space=space, automatic=True)

    def shaped_for(self, records: Records) -> Self:
        (ny, nu), stacks = records.channels, [stack.data for stack in records.stacks]
        require_one_output(ny)
        for data in stacks:
            require_even(data, "A polynomial model", gaps=False)
        if any(data.deviation is not None for data in stacks):
            raise InputError("A polynomial model takes no known sigma. jid.LinearModel does.")
        structure = self.structure.for_inputs(nu)
        if structure != self.structure and not self.automatic:
            raise InputError(
                f"These values are for {len(self.structure.nb)} inputs, but the data have {nu}."
            )
        return self if structure == self.structure else self.with_structure(structure)

    def check_data(self, records: Records) -> None:
        super().check_data(without_gaps(records))
        lengths = [stack.length for stack in records.stacks]
        if not is_traced(lengths):
            lost = sum(self.structure.margins)
            rows = sum(int(np.sum(np.maximum(np.asarray(n) - lost, 0))) for n in lengths)
            states = self.structure._predictor_states if self.initial == "estimate" else 0
            needed = len(self.space.names) + states * records.count
            if rows < needed:
                raise InputError(
                    f"These orders leave {plural(rows, 'row')} to estimate {needed} "
                    "parameters from. Lower the orders or the delay."
                )

    def started_for(self, records: Records, active: Array | None = None) -> Self:
        if not self.automatic:
            return self
        states = self._estimated_states(records, False) if self.initial == "estimate" else 0
        start = automatic_start(self.structure, records, self._mask(active), states)
        peaks = records.map(lambda record: jnp.max(jnp.abs(equations.output(record))))
        size = jnp.max(jnp.concatenate(peaks))
        least = (_LEAST_NOISE * jnp.finfo(size.dtype).eps * size) ** 2 * (size.dtype == jnp.float64)
        model = self.starting_at(start | {"variance": jnp.maximum(start["variance"], least)})
        lower = jnp.asarray(self.space.lower).at[-1].set(least)
        return eqx.tree_at(lambda m: m.space.lower, model, lower)

    def _expected(self, params: Params, records: Records, simulation: bool) -> list[Prediction]:
        if simulation:
            return _each_record(self, params, records, equations.simulated)
        return _each_record(self, params, records, equations.predicted, (1,))

    def starting_at(self, params: PyTree) -> Self:
        require_plain(params)
        model, params = self, _with_arrays(params)
        any_inputs = self.structure.listed is None and isinstance(params, dict)
        if any_inputs and np.ndim(next(iter(params.get("b", ())), 0)):
            model = self.with_structure(self.structure.for_inputs(len(params["b"])))
        space = model.space.starting_at(model.arranged(params))
        return replaced(model, space=space, automatic=False)

    def arranged(self, params: PyTree) -> PyTree:
        """Polynomials of order 0 may be left out, and one input's array needs no list around it."""
        if not isinstance(params, dict):
            return params
        s, params = self.structure, _with_arrays(params)
        for name, order in {"a": s.na, "c": s.nc, "d": s.nd}.items():
            params |= {} if order or name in params else {name: np.zeros(0)}
        for name, orders in {"b": s.nb, "f": s.nf}.items():
            if name not in params and not any(orders):
                params[name] = [np.zeros(0)] * len(orders)
            elif name in params:
                bare = len(orders) == 1 and not np.ndim(next(iter(params[name]), 0))
                params[name] = [params[name]] if bare else list(params[name])
        return params

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """A may be unstable, as under feedback. The others would make the predictor diverge."""
        return jnp.all(jnp.stack([is_stable(p) for p in (params["c"], params["d"], *params["f"])]))

    @property
    def discrete(self) -> bool:
        return True

    @property
    def infinite_variance(self) -> bool:
        return True

    def n_obs(self, records: Records) -> Array:
        return count_rows(self.structure, records)

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        return innovation_sensitivity(self, free, records)

    def prediction_errors(
        self, params: PyTree, records: Records, horizons: tuple[int, int] | None
    ) -> list[Residuals]:
        def of_record(record: Record) -> Residuals:
            s = self.structure
            found = [equations.simulated(s, params, record)]
            if horizons is not None:
                steps = range(horizons[0], horizons[1] + 1)
                found = [equations.predicted(s, params, record, p) for p in steps]
            mean = jnp.stack([one.mean for one in found])
            var = jnp.stack([one.var for one in found])
            known = jnp.isfinite(var) & s.used(len(record.data), record.length)[None, :, None]
            error = mean - equations.output(record)[None, :, None]
            return Residuals(error, jnp.where(known, var, 1)[..., None], known)

        return records.map(of_record)

    def realisation(self, params: Params, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The paths B / (A F) from the `nu` inputs, without the noise."""
        return input_paths(self.structure, params, dt)

    def factors(self, params: Params, part: str, input: int | None) -> list[Array]:
        """The polynomials whose roots are this `part`, as `Factored` describes."""
        if part in ("zeros", "noise zeros"):
            return [monic(params["c"]) if part == "noise zeros" else params["b"][input]]
        if part == "noise poles":
            rest = [equations.noise_denominator(self.structure, params)]
        else:
            rest = params["f"]
        return [monic(p) for p in (params["a"], *(rest if input is None else [rest[input]]))]

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        return polynomial_checks(fit, records, [j for j, nb in enumerate(self.structure.nb) if nb])

    def tested_parameters(self, input: int | None) -> int | None:
        s = self.structure
        if s.na and any(s.nb):
            return None  # A is in both the path and the noise
        if input is None:
            return s.na + s.nc + s.nd
        return s.nb[input] + s.nf[input] - sum(j == input for j, _ in s.gaps)

    def equation(self, fit: Fit) -> list[str]:
        p, s = jax.device_get(fit.params), self.structure
        paths = zip(p["b"], p["f"], s.nk, fit.inputs, strict=True)
        terms = [
            wording.ratio(f"({wording.written(b, nk)}) ", wording.factor(f), name)
            for b, f, nk, name in paths
            if len(b)
        ]
        terms += [f"({float(p['offset']):.4g})"] if s.offset else []
        below = wording.factor(p["d"]) + ("(1 − q⁻¹) " if s.integrate else "")
        terms.append(wording.ratio(wording.factor(p["c"]), below, "e"))
        return [f"{wording.factor(p['a'])}{fit.outputs[0]}(t) = {' + '.join(terms)}"]


def _with_arrays(params: PyTree) -> PyTree:
    """A polynomial of one coefficient may be given as a number."""
    if not isinstance(params, dict):
        return params
    return {k: [v] if k in tuple("abcdf") and not np.iterable(v) else v for k, v in params.items()}


def _loglik(model: Polynomial, params: Params, records: Records) -> Float[Array, ""]:
    states = model._estimated_states(records, False)
    squares = equations.squared_errors(model.structure, params, records, states)
    variance = params["variance"]
    total = -(squares / variance + model.n_obs(records) * jnp.log(2 * jnp.pi * variance)) / 2
    return or_impossible(total)


def _each_record(
    model: Polynomial, params: Params, records: Records, equation: Any, extra: tuple = ()
) -> Any:
    return records.map(lambda record: equation(model.structure, params, record, *extra))


def _sample(model: Polynomial, params: Params, records: Records, key: PRNGKeyArray) -> list[Array]:
    def draw(record: Record) -> Array:
        e = jax.random.normal(jax.random.fold_in(key, record.index), (len(record.data),))
        noise = equations.noise(model.structure, params, jnp.sqrt(params["variance"]) * e)
        noise = jnp.where(record.real, noise, 0)
        return equations.simulated(model.structure, params, record).mean + noise[:, None]

    return records.map(draw)
