"""ARIMA models, with any season and drift, by exact likelihood."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.errors import InputError, require_count, require_flag
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Record, Records, as_records
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.linear.model import LinearModel
from jaxid.linear.realisation import Realisation
from jaxid.model.description import Check
from jaxid.model.interface import Method
from jaxid.model.params import Param, ParameterSpace
from jaxid.model.precision import InputTerms
from jaxid.numerics.information import Residuals, or_impossible
from jaxid.optimise.multistart import Proposals
from jaxid.polynomial import arima_start, wording
from jaxid.polynomial.arima_form import _StateSpaceForm, at_seasons
from jaxid.polynomial.checks import polynomial_checks, seasonal_checks
from jaxid.polynomial.filters import is_stable, monic
from jaxid.polynomial.seasonal_filter import diffuse_rows, filtered
from jaxid.polynomial.stability import reflected
from jaxid.polynomial.structure import Params
from jaxid.polynomial.suitability import require_one_output

# Of the moving average's roots: the largest that a search may visit, and that a fit may report.
_FARTHEST_ROOT, _ON_THE_CIRCLE = 3.0, 1.0001

# The likelihood costs the square of the longest lag for each row, and a simulation its cube.
_LONGEST_PERIOD, _LONGEST_LAG = 100, 200

Season = tuple[int, int, int, int]  # P, D, Q and the period
_NO_SEASON = 0, 0, 0, 0


def _season(seasonal: Sequence[int] | None, p: int, d: int, q: int) -> Season:
    if seasonal is None:
        return _NO_SEASON
    if not isinstance(seasonal, tuple | list | np.ndarray) or len(seasonal) != len(_NO_SEASON):
        raise InputError(
            f"seasonal is (P, D, Q, period), such as (0, 1, 1, 12) for months, not {seasonal!r}."
        )
    P, D, Q = (require_count(*named, 0) for named in zip("PDQ", seasonal[:3], strict=True))
    period = require_count("The period", seasonal[3], 2 if P or D or Q else 0)
    lag = max(p + d + period * (P + D), q + period * Q)
    if (P or D or Q) and (period > _LONGEST_PERIOD or lag > _LONGEST_LAG):
        raise InputError(
            f"A seasonal ARIMA takes periods up to {_LONGEST_PERIOD} and lags up to "
            f"{_LONGEST_LAG}, but this has the period {period} and reaches lag {lag}. Lower the "
            "orders, or give sines and cosines of a long season as inputs."
        )
    return P, D, Q, period


def _is_within(radius: float, ma: Array) -> Bool[Array, ""]:
    """Whether all the roots are."""
    return is_stable(ma / radius ** np.arange(1, len(ma) + 1))


@storable
class ARIMA(LinearModel):
    """φ(q) Φ(qˢ) (1 − q⁻¹)ᵈ (1 − q⁻ˢ)ᴰ (y − mean − drift · row − beta · u) = θ(q) Θ(qˢ) e.

    As in R, φ = 1 − Σ arᵢ q⁻ⁱ and θ = 1 + Σ maᵢ q⁻ⁱ, and Φ and Θ have `sar` and `sma` likewise.
    The other parameters are `variance`, `mean` if nothing is differenced, `beta` if the data have
    inputs, and any `drift`. The likelihood is exact, with any gaps. The starting values come from
    the data.

    Args:
        p: The order of the autoregression.
        d: The number of differences.
        q: The order of the moving average.
        seasonal: (P, D, Q, period): the same three at lags of a period s, which is in rows.
        drift: Whether to estimate a steady growth a row. It needs d + D = 1.
    """

    orders: tuple[int, int, int] = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)  # the starting values are still to be found
    seasonal: Season = eqx.field(static=True, default=_NO_SEASON, kw_only=True)
    drift: bool = eqx.field(static=True, default=False, kw_only=True)

    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, p: int, d: int, q: int, seasonal: Sequence[int] | None = None, drift: bool = False
    ) -> None:
        p, d, q = (require_count(*named, 0) for named in (("p", p), ("d", d), ("q", q)))
        require_flag("drift", drift)
        self.orders, self.automatic = (p, d, q), True
        self.seasonal, self.drift = _season(seasonal, p, d, q), bool(drift)
        P, D, Q, period = self.seasonal
        if drift and d + D != 1:
            remedy = "Two differences remove any drift." if d + D else "Give a trend as an input."
            raise InputError(f"A drift needs d + D = 1, not {d + D}. {remedy}")
        initial = ("stationary",) * max(p + period * P, q + period * Q + 1)
        initial += ("diffuse",) * (d + period * D)
        super().__init__(self._polynomials, self._blank(0), False, initial)

    @property
    def _polynomials(self) -> _StateSpaceForm:
        return _StateSpaceForm(self.orders[1], self.seasonal[1], self.seasonal[3])

    @property
    def _is_seasonal(self) -> bool:
        return any(self.seasonal[:3])

    @property
    def _period(self) -> int:
        return self.seasonal[3]

    @property
    def _sizes(self) -> dict[str, int]:
        """The order of each polynomial, by the name of its parameters."""
        (p, _, q), (P, _, Q, _) = self.orders, self.seasonal
        return {"ar": p, "ma": q} | ({"sar": P, "sma": Q} if self._is_seasonal else {})

    @property
    def _moving_averages(self) -> list[str]:
        return [name for name in ("ma", "sma") if self._sizes.get(name)]

    def _blank(self, nu: int) -> Params:
        params: Params = {name: np.zeros(order) for name, order in self._sizes.items()}
        params |= {"variance": Param(1, lower=0)} | ({"drift": 0.0} if self.drift else {})
        params |= {} if self._polynomials.lags else {"mean": 0.0}
        return params | ({"beta": np.zeros(nu)} if nu else {})

    def _for_inputs(self, nu: int) -> Self:
        if nu == sum(shape[0] for name, shape in self.space.layout.leaves if name == "beta"):
            return self
        return replaced(self, space=ParameterSpace(self._blank(nu)))

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood, given the first d + D · period values of each record."""
        records = as_records(data)
        if self._is_seasonal:
            return self.evaluate(_seasonal_loglik, params, records)
        constant = self.orders[1] * records.count * np.log(2 * np.pi) / 2
        return super().loglik(params, records) + constant

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        if self._is_seasonal:
            terms = records.map(
                lambda r: filtered(self._polynomials, params, r.data).loglik(r.data)
            )
            return or_impossible(records._in_order(terms))
        return super()._record_logliks(params, records) + self.orders[1] * np.log(2 * np.pi) / 2

    def _innovations(self, params: PyTree, records: Records) -> list[Residuals]:
        if not self._is_seasonal:
            return super()._innovations(params, records)
        return records.map(lambda r: filtered(self._polynomials, params, r.data).residuals(r.data))

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, 1)`, from measurements at least `horizon` rows earlier."""
        if self._is_seasonal and require_count("horizon", horizon) == 1:
            return self.by_row(_seasonal_predictions, params, data)
        return super().predict(params, data, horizon)

    def n_obs(self, records: Records) -> Array:
        if not self._is_seasonal:
            return records.n_obs - self.orders[1] * records.count

        def counted(record: Record) -> Int[Array, ""]:
            finite = diffuse_rows(self._polynomials, record.data).size == 0
            return jnp.sum(record.data.observed[:, 0] & finite)

        return jnp.sum(jnp.concatenate(records.map(counted)))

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
        left = np.maximum(records.lengths - self.diffuse_states, 0)
        P, _, Q, period = self.seasonal
        if (P or Q) and left.max() <= period * max(P, Q):
            raise InputError(
                f"The seasonal terms reach back {period * max(P, Q)} rows, but the longest record "
                f"has {left.max()} after any differences. Lower the seasonal orders."
            )
        if left.sum() < len(self.space.names):
            raise InputError(
                f"{left.sum()} rows cannot determine {len(self.space.names)} parameters."
            )

    def check(self, params: Params, records: Records) -> None:
        for name, order in (("ar", "d"), ("sar", "D")) if self._is_seasonal else ():
            finite = np.isfinite(params[name]).all()
            if finite and np.any(np.abs(np.roots(np.append(1, -np.asarray(params[name])))) >= 1):
                raise InputError(
                    f"{name} is not stationary: it has a root on or beyond the unit circle. Change "
                    f"its values, or raise {order}."
                )
        super().check(params, records)

    def starting_at(self, params: PyTree) -> Self:
        model = self._for_inputs(np.size(params.get("beta", ())) if isinstance(params, dict) else 0)
        space = model.space.starting_at(model.arranged(params))
        return replaced(model, space=space, automatic=False)

    def arranged(self, params: PyTree) -> PyTree:
        """Parts of order 0 may be left out."""
        empty = {name: np.zeros(0) for name, order in self._sizes.items() if not order}
        return empty | params if isinstance(params, dict) else params

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """A search may cross the unit circle, where a maximum often lies, but not go far."""
        near = [_is_within(_FARTHEST_ROOT, params[name]) for name in self._moving_averages]
        return jnp.all(jnp.array(near, bool))

    @property
    def _has_equivalents(self) -> bool:
        return bool(self._moving_averages)

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        """The invertible moving averages with the same autocovariances."""
        for name in self._moving_averages:
            p = self.space.tree(free)
            ma = reflected(p[name])
            variance = p["variance"] * jnp.sum(monic(p[name]) ** 2) / jnp.sum(monic(ma) ** 2)
            mirrored = self.space._vector(p | {name: ma, "variance": variance})
            free = jnp.where(_is_within(_ON_THE_CIRCLE, p[name]), free, mirrored)
        return free

    def _further_starts(self, records: Records, active: Array | None = None) -> Proposals:
        flags = self._flags(active)
        rest = arima_start.regressed(records, self._polynomials.lags, flags).rest
        return arima_start.further_starts(self.space, self.params, rest, flags)

    def _flags(self, active: Array | None) -> Params:
        """Like the parameters: 1 for those that are free and `active`."""
        flags = jnp.ones(len(self.space.names)) if active is None else 1.0 * active
        return self.space.tree(flags, 0.0)

    def started_for(self, records: Records, active: Array | None = None) -> Self:
        """Regress on the inputs, then start an ARMA model on what is left."""
        if not self.automatic:
            return self
        flags = self._flags(active)
        regression = arima_start.regressed(records, self._polynomials.lags, flags)
        return self.starting_at(arima_start.first_start(regression, flags, self._period))

    def realisation(self, params: Params, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The inputs act at once, through `beta`. Every state belongs to the noise."""
        A, B, C = jnp.zeros((0, 0)), jnp.zeros((0, nu)), jnp.zeros((1, 0))
        return Realisation(A, B, C, params.get("beta", jnp.zeros(0))[None], jnp.zeros(nu), dt)

    def factors(self, params: Params, part: str, input: int | None) -> list[Array]:
        """The polynomials whose roots are this `part`, as `Factored` describes."""
        if part not in ("noise poles", "noise zeros"):
            return []
        name, sign = ("ar", -1) if part == "noise poles" else ("ma", 1)
        found = [monic(sign * params[name])]
        if self._is_seasonal:
            found.append(monic(at_seasons(sign * params[f"s{name}"], self._period)))
        if part == "noise poles":
            found += map(jnp.asarray, self._polynomials.differences)
        return found

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        if self._is_seasonal:
            return seasonal_checks(fit, self._period)
        return polynomial_checks(fit, records, [])

    def tested_parameters(self, input: int | None) -> int | None:
        return sum(self._sizes.values()) if input is None else 1

    def equation(self, fit: Fit) -> list[str]:
        p, series = jax.device_get(fit.params), f"{fit.outputs[0]}(t)"
        slopes = zip(p.get("beta", ()), fit.inputs, strict=True)
        terms = [(float(p.get("mean", 0)), ""), (float(p.get("drift", 0)), " row")]
        terms += [(b, f" {name}(t)") for b, name in slopes]
        removed = "".join(
            f" {'+' if value < 0 else '−'} {abs(value):.4g}{name}" for value, name in terms if value
        )
        sar, sma = (p.get(name, np.zeros(0)) for name in ("sar", "sma"))
        left = wording.factor(-p["ar"]) + wording.factor(-sar, self._period)
        left += "".join(map(wording.difference, self._polynomials.lags))
        right = wording.factor(p["ma"]) + wording.factor(sma, self._period)
        centred = f"({series}{removed})" if removed else series
        return [f"{left}{centred} = {right}e(t)"]


def _seasonal_loglik(model: ARIMA, params: Params, records: Records) -> Float[Array, ""]:
    return jnp.sum(model._record_logliks(params, records))


def _seasonal_predictions(model: ARIMA, params: Params, records: Records) -> list[Prediction]:
    return records.map(lambda r: filtered(model._polynomials, params, r.data).prediction())
