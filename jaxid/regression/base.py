"""What the estimator and the tests of a regression need of it: its means and its criterion."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxid.base.arrays import first_row, is_traced
from jaxid.base.errors import InputError, suggest
from jaxid.base.node import replaced
from jaxid.data.records import DataLike, Records, as_records
from jaxid.estimate.wrapper import unwrapped
from jaxid.model.interface import Model
from jaxid.model.params import ParameterSpace
from jaxid.numerics.information import or_impossible
from jaxid.regression import criteria, negative_binomial
from jaxid.regression.cases import Cases, Column, Columns, Conditions, as_cases, find_conditions
from jaxid.regression.groups import Groups

FAMILIES = ("poisson", "gaussian", "binomial", "negative_binomial")


class RegressionBase(Model):
    """The part of a `Regression` that knows no estimator."""

    function: Callable[[PyTree, Columns], ArrayLike] = eqx.field(static=True)
    space: ParameterSpace
    variance: Float[Array, ""]
    family: str = eqx.field(static=True)
    exposure: str | None = eqx.field(static=True)
    replicates: str | None = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)
    # Of the data that the model was last shaped for.
    inputs: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    numbering: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)  # the first levels

    trials: str | None = eqx.field(static=True, default=None, kw_only=True)
    size: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def _counts(self) -> bool:
        return self.family != "gaussian"

    @property
    def _repeats(self) -> int | None:
        """The place of the input that says how many replicates or trials a row stands for."""
        return self.place(self.trials or self.replicates)

    @property
    def _is_linear(self) -> bool:
        """Whether the mean is known to be linear in the parameters, which leaves one minimum."""
        return False

    @property
    def dynamic(self) -> bool:
        return False

    def records(self, data: DataLike | Records) -> Records:
        return as_records(data, named=True)

    def shaped_for(self, records: Records) -> Self:
        data = records.stacks[0].data
        if len(data.inputs) != records.channels[1]:  # the names were dropped, and are as before
            return self
        numbering = self.numbering or data.levels
        model = replaced(self, inputs=data.inputs, levels=data.levels, numbering=numbering)
        if not self.groups.separate:
            return model
        found = self.groups.found_in(records, data.inputs, dict(data.levels))
        if self.groups.cells is None:
            return replaced(model, groups=found, space=found.expanded(self.space))
        if not is_traced(data.u):
            self.groups.require_known(found)
        return model

    def place(self, name: str | None) -> int | None:
        """Where this input stands among the columns."""
        places = Columns(zip(self.inputs, range(len(self.inputs)), strict=True))  # type: ignore[arg-type]
        return None if name is None else places[name]  # type: ignore[return-value]

    def cases(self, records: Records) -> Cases:
        """All records as one table."""
        cases = as_cases(records, self._repeats)
        if cases.variance is not None and self._counts:
            raise InputError('Counts need no sigma. Leave it out, or use family="gaussian".')
        if self.family == "binomial":
            return cases._replace(y=cases.y / jnp.maximum(cases.n, 1))
        return cases

    def _conditions(self, cases: Cases) -> Conditions:
        return find_conditions(cases, self._repeats)

    def _settled(self, cases: Cases, means: Column) -> Cases:
        """With the best size for these means, if the family has one and it is still open."""
        if self.family != "negative_binomial" or cases.alpha is not None:
            return cases
        return cases._replace(alpha=negative_binomial.best_alpha(cases, means))

    def columns(self, u: Float[Array, "rows nu"]) -> Columns:
        """Group columns keep the numbering of the first data, in whatever order labels appear."""
        x = Columns({name: u[:, i] for i, name in enumerate(self.inputs)})
        for name, labels in self.levels:
            known = dict(self.numbering).get(name, labels)
            if unknown := [label for label in labels if label not in known]:
                label = unknown[0]
                raise InputError(f"The model knows no {name} {label!r}. {suggest(label, known)}")
            x[name] = jnp.array(list(map(known.index, labels)))[x[name].astype(int)]
        return x

    def means(self, params: PyTree, u: Float[Array | np.ndarray, "rows nu"]) -> Column:
        """The expected outputs, `(rows,)`, at the inputs `u`, `(rows, nu)`."""
        means = self._case_means(params, u)
        return means if self.trials is None else means * u[:, self._repeats]

    def _case_means(self, params: PyTree, u: Float[Array | np.ndarray, "rows nu"]) -> Column:
        """Of one replicate, or of one trial."""
        x = self.columns(jnp.asarray(u))
        by_row = self.groups.by_row(params, x, dict(self.numbering))
        mean = jnp.asarray(self.function(by_row, x), float)
        if mean.shape not in ((), (len(u),)):
            raise InputError(
                f"The mean has shape {mean.shape}; it must be {(len(u),)}, one for each row."
            )
        return jnp.broadcast_to(mean if self.exposure is None else mean * x[self.exposure], len(u))

    def observed_means(self, params: PyTree, cases: Cases) -> Column:
        """The means of `cases.y`, `(rows,)`, with 1 in the rows that have no measurement."""
        return jnp.where(cases.observed, self._case_means(params, cases.u), 1)

    def criterion(self, cases: Cases) -> criteria.Criterion:
        """−loglik apart from a constant, and from a factor if the variance is unknown."""
        if self.family == "poisson":
            return criteria.poisson(cases)
        if self.family == "binomial":
            return criteria.binomial(cases)
        if self.family == "negative_binomial":
            if cases.alpha is None:
                return negative_binomial.at_best_alpha(cases)
            return negative_binomial.with_alpha(cases, cases.alpha)
        known = cases.n if cases.variance is None else 1 / cases.variance
        return criteria.least_squares(cases.y, jnp.where(cases.observed, known, 0))

    def estimates_variance(self, cases: Cases) -> bool:
        """Whether the noise is Gaussian and the data have no `sigma`."""
        return self.family == "gaussian" and cases.variance is None

    def loglik_of(self, means: Column, cases: Cases) -> Float[Array, ""]:
        """The log-likelihood of these means, `(rows,)`; −inf where there is none."""
        cases = self._settled(cases, means)
        terms, count = self.criterion(cases)(means), jnp.sum(cases.observed)
        loss = jnp.sum(terms.loss)
        if self._counts:
            saturated = _saturated(cases.n * cases.y)
            if self.family == "binomial":  # two Poisson counts, given their sum
                saturated += _saturated(cases.n * (1 - cases.y)) - _saturated(cases.n)
            if cases.alpha is not None:
                saturated -= negative_binomial.saturated_loss(cases, cases.alpha)
            total = jnp.sum(saturated) - loss
        else:
            if self.estimates_variance(cases):
                variance = jnp.maximum(2 * loss / count, jnp.finfo(float).tiny)
                loss = count / 2 * (1 + jnp.log(variance))
            logs = jnp.log(jnp.where(cases.observed, terms.weight / (2 * jnp.pi), 1))
            total = jnp.sum(logs) / 2 - loss
        return or_impossible(total)

    def check_values(self, records: Records) -> None:
        """Raise `InputError` for a count, an exposure or a number of replicates that cannot be."""
        places = self.place(self.exposure), self._repeats
        for stack in () if is_traced(records) else records.stacks:
            y, u = np.asarray(stack.data.y)[..., 0], np.asarray(stack.data.u)
            exposure, n = (np.ones_like(y) if place is None else u[..., place] for place in places)
            _refuse(exposure < 0, exposure, f"The exposure {self.exposure!r} cannot be negative")
            measured = ~np.isnan(y)
            improper = measured & ((n < 1) | (n % 1 != 0))
            repeats = "replicates" if self.trials is None else "trials"
            _refuse(improper, n, f"The number of {repeats} must be whole and at least 1")
            if stack.data.sigma is not None:
                sigma = np.asarray(stack.data.sigma)[..., 0]
                _refuse((sigma == 0) & measured, sigma, "A regression needs every sigma above 0")
            _refuse((y < 0) & self._counts, y, "A count cannot be negative")
            if self.family == "binomial":
                advice = " Give the number of successes, not their share."
                _refuse(y % 1 > 0, y, "A binomial count must be whole", advice)
                if self.trials is None:
                    advice = ' Name the column of the totals, as in trials="total".'
                    _refuse(y > 1, y, "The outcome of one trial must be 0 or 1", advice)
                _refuse(y > n, y, f"A count cannot exceed its trials, {self.trials!r}")
            elif self._counts:
                _refuse((exposure == 0) & (y > 0), y, "Without exposure the count must be 0")
                advice = (
                    ' For means, name the column of their replicates; or use family="gaussian".'
                )
                fractional = (y % 1 > 0) & (self.replicates is None)
                _refuse(fractional, y, "A raw count must be whole", advice)

    def check(self, params: PyTree, records: Records) -> None:
        cases = self.cases(records)
        means = self.observed_means(params, cases)
        rules = {"gaussian": "finite", "binomial": "a probability, above 0 and below 1"}
        rule = rules.get(self.family, "finite and positive")
        bad = ~np.isfinite(self.criterion(cases)(means).loss)
        advice = " Start from other values."
        if self._counts and len(self.space.names) < len(self.space.layout.names):
            advice += " If a fixed parameter holds it there, as E0 = 0 does a control's, free that."
        _refuse(bad, np.asarray(means), f"The mean must be {rule}", advice)


def _saturated(counts: Column) -> Column:
    """The log probability of each Poisson count, if its mean is the count itself."""
    return special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)


def _refuse(bad: Bool[np.ndarray, "..."], values: np.ndarray, rule: str, advice: str = "") -> None:
    if np.any(bad):
        place = first_row(bad)
        raise InputError(f"{rule}, but is {values[place]:g} at row {place[-1]} (from 0).{advice}")


def require_regression(model: Model, user: str) -> RegressionBase:
    model = unwrapped(model)
    if not isinstance(model, RegressionBase):
        raise InputError(
            f"{user} needs a jid.Regression or a jid.Curve, not {type(model).__name__}."
        )
    return model
