"""ARIMA models by exact likelihood, in Harvey's state-space form."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.errors import InputError, require_count
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, Record, Records, as_records
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.linear.matrices import Matrices
from jaxid.linear.model import LinearModel
from jaxid.linear.realisation import Realisation
from jaxid.model.description import Check
from jaxid.model.interface import Method
from jaxid.model.params import Param, ParameterSpace
from jaxid.model.precision import InputTerms
from jaxid.model.transient import pseudo_inverse
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum
from jaxid.polynomial import wording
from jaxid.polynomial.checks import polynomial_checks
from jaxid.polynomial.filters import is_stable, monic, product, stabilised
from jaxid.polynomial.further_starts import from_noise_filter
from jaxid.polynomial.stability import from_reflections, reflected
from jaxid.polynomial.start import automatic_start
from jaxid.polynomial.structure import Params, Structure
from jaxid.polynomial.suitability import require_one_output

_MOST_STARTS, _AGREEING = 18, 12

# The pole and the zero that each estimated start is given. A season of even length, or a drift, has
# its maximum at a pair that nearly cancels at −1 or at 1, which few draws come near.
_PAIRS = np.array([[0, 0], [-0.999, -0.99], [0.999, 0.99]])

# Of the moving average's roots: the largest that a search may visit, and that a fit may report.
_FARTHEST_ROOT, _ON_THE_CIRCLE = 3.0, 1.0001


def _differencing(d: int) -> np.ndarray:
    """(1 − q⁻¹)ᵈ."""
    return np.atleast_1d(np.poly(np.ones(d)))


def _as_polynomials(p: Params) -> Params:
    """The ARMA part, in the arrangement of a polynomial model. The sign of A is left as it is."""
    empty = {"b": [], "d": jnp.zeros(0), "f": []}
    return {"a": p["ar"], "c": p["ma"], "variance": p["variance"]} | empty


@storable
@dataclass(frozen=True)
class _StateSpaceForm:
    """The states are those of the ARMA part, then the last d values of the undifferenced series."""

    d: int

    def __call__(self, p: Params) -> Matrices:
        r = max(len(p["ar"]), len(p["ma"]) + 1)
        C = np.concatenate([np.eye(r)[0], -_differencing(self.d)[1:]])
        A = np.zeros((r + self.d, r + self.d))
        A[:r, :r], A[r:, r:], A[r : r + 1] = np.eye(r, k=1), np.eye(self.d, k=-1), C
        first_column = jnp.outer(jnp.pad(p["ar"], (0, len(A) - len(p["ar"]))), np.eye(len(A))[0])
        push = jnp.pad(monic(p["ma"]), (0, len(A) - len(p["ma"]) - 1))
        Q = p["variance"] * jnp.outer(push, push)
        return Matrices(A + first_column, C=C, D=p.get("beta"), Q=Q, output_bias=p.get("mean"))


@storable
class ARIMA(LinearModel):
    """(1 − Σ arᵢ q⁻ⁱ) (1 − q⁻¹)ᵈ (y − mean − beta · u) = (1 + Σ maᵢ q⁻ⁱ) e, as in R.

    The likelihood is exact, with any gaps. The parameters are `ar`, `ma`, `variance`, `mean` if
    d is 0, and `beta` if the data have inputs. The starting values come from the data.
    """

    orders: tuple[int, int, int] = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)  # the starting values are still to be found

    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(self, p: int, d: int, q: int) -> None:
        p, d, q = (require_count(*named, 0) for named in (("p", p), ("d", d), ("q", q)))
        self.orders, self.automatic = (p, d, q), True
        initial = ("stationary",) * max(p, q + 1) + ("diffuse",) * d
        super().__init__(_StateSpaceForm(d), self._blank(0), False, initial)

    def _blank(self, nu: int) -> Params:
        p, d, q = self.orders
        params = {"ar": np.zeros(p), "ma": np.zeros(q), "variance": Param(1, lower=0)}
        return params | ({} if d else {"mean": 0.0}) | ({"beta": np.zeros(nu)} if nu else {})

    def _for_inputs(self, nu: int) -> Self:
        if nu == sum(shape[0] for name, shape in self.space.layout.leaves if name == "beta"):
            return self
        return replaced(self, space=ParameterSpace(self._blank(nu)))

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood, given the first d values of each record."""
        records = as_records(data)
        constant = self.orders[1] * records.count * np.log(2 * np.pi) / 2
        return super().loglik(params, records) + constant

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        return super()._record_logliks(params, records) + self.orders[1] * np.log(2 * np.pi) / 2

    def n_obs(self, records: Records) -> Array:
        return records.n_obs - self.orders[1] * records.count

    def _state_size(self, records: Records, simulation: bool) -> None:
        """Every state belongs to the noise, and the exact likelihood allows for it."""

    def _openings(self, records: Records, simulation: bool) -> None:
        return None

    @property
    def _takes_bounds(self) -> bool:
        return False

    @property
    def _may_be_ill_conditioned(self) -> bool:
        """An input may be far from zero, as a date is."""
        return "beta" in self.params

    def noise_variances(self, params: Params, records: Records) -> Float[Array, ""]:
        return params["variance"]

    def _input_terms(self, records: Records) -> InputTerms:
        return InputTerms((1,) * records.channels[1], offset=True)

    def default_method(self) -> Method:
        return MaximumLikelihood(covariance="hessian")

    def shaped_for(self, records: Records) -> Self:
        require_one_output(records.channels[0])
        return self._for_inputs(records.channels[1]) if self.automatic else self

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        rows = int(np.sum(np.maximum(records.lengths - self.orders[1], 0)))
        if rows < len(self.space.names):
            raise InputError(f"{rows} rows cannot determine {len(self.space.names)} parameters.")

    def starting_at(self, params: PyTree) -> Self:
        model = self._for_inputs(np.size(params.get("beta", ())) if isinstance(params, dict) else 0)
        space = model.space.starting_at(model.arranged(params))
        return replaced(model, space=space, automatic=False)

    def arranged(self, params: PyTree) -> PyTree:
        """Parts of order 0 may be left out."""
        p, _, q = self.orders
        empty = {name: np.zeros(0) for name, order in (("ar", p), ("ma", q)) if not order}
        return empty | params if isinstance(params, dict) else params

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """A search may cross the unit circle, where a maximum often lies, but not go far."""
        return is_stable(params["ma"] / _FARTHEST_ROOT ** np.arange(1, self.orders[2] + 1))

    @property
    def _has_equivalents(self) -> bool:
        return self.orders[2] > 0

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        """The invertible moving average with the same autocovariances."""
        p = self.space.tree(free)
        inside = is_stable(p["ma"] / _ON_THE_CIRCLE ** np.arange(1, self.orders[2] + 1))
        ma = reflected(p["ma"])
        variance = p["variance"] * jnp.sum(monic(p["ma"]) ** 2) / jnp.sum(monic(ma) ** 2)
        return jnp.where(inside, free, self.space._vector(p | {"ma": ma, "variance": variance}))

    def _further_starts(self, records: Records, active: Array | None = None) -> Proposals:
        """Estimates by conditional least squares, and then stationary and invertible draws.

        Every other draw has its zeros beside its poles. It is then nearly white noise, from which
        a search finds a narrow peak or notch that the rest pass by.
        """
        (p, _, q), space, mask = self.orders, self.space, self._mask(active)
        estimate = partial(from_noise_filter, Structure(na=p, nc=q), self._regressed(records)[1])

        def estimated(number: Int[Array, ""], like: Params) -> Params:
            orders = {part: jnp.sum(mask[part]) - (number > 1) for part in "ac"}
            lower = {
                part: mask[part] * (np.arange(len(like[part])) < orders[part]) for part in "ac"
            }
            found = estimate(mask | lower, jnp.array(1), like, like)
            for part, root in zip("ac", jnp.asarray(_PAIRS)[number - 1], strict=True):
                found[part] = mask[part] * product(found[part], -root[None])[:-1]
            return found

        def start(number: Int[Array, ""], normal: Vector, best: Minimum) -> Vector:
            drawn = _as_polynomials(space.tree(normal))
            poles, zeros = (0.97 * jnp.tanh(1.3 * drawn[part]) for part in "ac")
            zeros = jnp.where(number % 2 == 0, jnp.concatenate([poles, zeros[p:]])[:q], zeros)
            a, c = from_reflections(mask["a"] * poles), from_reflections(mask["c"] * zeros)
            drawn |= {"a": a, "c": c, "variance": self.params["variance"]}
            found = lax.cond(number <= len(_PAIRS), estimated, lambda *_: drawn, number, drawn)
            values = {"ar": -found["a"], "ma": found["c"], "variance": found["variance"]}
            return space._vector(self.params | values)

        return Proposals(start, _MOST_STARTS if q else 1, _AGREEING, estimated=True)

    def _regressed(self, records: Records) -> tuple[Float[Array, " terms"], Records]:
        """The coefficients of the inputs and of any mean, and what they leave; 0 in the gaps."""
        d = self.orders[1]

        def table(record: Record) -> Array:
            constant = jnp.ones((len(record.data), int(d == 0)))
            columns = jnp.hstack([record.data.u, constant, record.data.y])
            columns = jnp.pad(jnp.diff(columns, d, axis=0), ((d, 0), (0, 0)))
            return jnp.where(jnp.isnan(columns[:, -1:]), 0, columns)

        tables = records.map(table)
        rows = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in tables])
        level = jnp.zeros(0)
        if rows.shape[1] > 1:
            level = pseudo_inverse(rows[:, :-1].T) @ rows[:, -1]

        def left(stack: Record, part: Array) -> Record:
            y = (part[..., -1] - part[..., :-1] @ level).reshape(stack.data.y.shape)
            return stack._replace(data=replaced(stack.data, y=y, u=stack.data.u[..., :0]))

        return level, Records(tuple(map(left, records.stacks, tables)), records.members)

    def _mask(self, active: Array | None) -> Params:
        """As a polynomial model's parameters: 1 for those that are free and `active`."""
        flags = jnp.ones(len(self.space.names)) if active is None else 1.0 * active
        return _as_polynomials(self.space.tree(flags, 0.0))

    def started_for(self, records: Records, active: Array | None = None) -> Self:
        """Regress on the inputs, then start an ARMA model on what is left."""
        if not self.automatic:
            return self
        (p, _, q), nu, (level, rest) = self.orders, records.channels[1], self._regressed(records)
        arma = automatic_start(Structure(na=p, nc=q), rest, self._mask(active))
        values = {"ar": -stabilised(arma["a"]), "ma": arma["c"], "variance": arma["variance"]}
        values |= {"beta": level[:nu], "mean": jnp.sum(level[nu:])}
        return self.starting_at({name: values[name] for name in self.params})

    def realisation(self, params: Params, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The inputs act at once, through `beta`. Every state belongs to the noise."""
        A, B, C = jnp.zeros((0, 0)), jnp.zeros((0, nu)), jnp.zeros((1, 0))
        return Realisation(A, B, C, params.get("beta", jnp.zeros(0))[None], jnp.zeros(nu), dt)

    def factors(self, params: Params, part: str, input: int | None) -> list[Array]:
        """The polynomials whose roots are this `part`, as `Factored` describes."""
        if part == "noise poles":
            return [monic(-params["ar"]), *[jnp.array([1.0, -1.0])] * self.orders[1]]
        return [monic(params["ma"])] if part == "noise zeros" else []

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        return polynomial_checks(fit, records, [])

    def tested_parameters(self, input: int | None) -> int | None:
        return self.orders[0] + self.orders[2] if input is None else 1

    def equation(self, fit: Fit) -> list[str]:
        p, series = jax.device_get(fit.params), f"{fit.outputs[0]}(t)"
        slopes = zip(p.get("beta", ()), fit.inputs, strict=True)
        terms = [(float(p.get("mean", 0)), ""), *((b, f" {name}(t)") for b, name in slopes)]
        removed = "".join(
            f" {'+' if value < 0 else '−'} {abs(value):.4g}{name}" for value, name in terms if value
        )
        left = wording.factor(-p["ar"]) + "(1 − q⁻¹) " * self.orders[1]
        centred = f"({series}{removed})" if removed else series
        return [f"{left}{centred} = {wording.factor(p['ma'])}e(t)"]
