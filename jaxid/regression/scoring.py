"""Fitting a regression, and judging how far its errors can be trusted."""

from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.base import limits
from jaxid.base.arrays import first_of, is_traced
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.derived import quantile
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit, make_fit
from jaxid.estimate.uncertainty import assess, magnitudes, resolved
from jaxid.estimate.wrapper import rewrapped
from jaxid.model.interface import Method, Model, Optimality
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.information import Sensitivity
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Multistart, Tally
from jaxid.optimise.scattering import normal_table, scattered
from jaxid.regression import criteria, derivatives, negative_binomial
from jaxid.regression.base import RegressionBase, require_regression
from jaxid.regression.cases import Cases, Column, Conditions
from jaxid.regression.edges import edges, onto_bounds
from jaxid.regression.partition import LEVEL, Partition, of_trials, partition
from jaxid.regression.search import local_minimum
from jaxid.regression.solver import LevenbergMarquardt, Problem

_CRITERIA = ("likelihood", "empirical", "chi_square", "neyman")


@storable
class Scatter(History):
    """The course of scoring, and the scatter that it left.

    Attributes:
        partition: Of the weighted squared residuals.
        factor: What the covariance was multiplied by: H, a dispersion, a variance, or 1.
        factor_dof: The degrees of freedom behind `factor`; infinite if it was not estimated.
        vanishing: Whether some expected count has run to 0.
        conditions: The number of distinct conditions.
        size_error: The standard error of a negative binomial's size.
    """

    partition: Partition
    factor: Float[Array, ""]
    factor_dof: Float[Array, ""]
    vanishing: Bool[Array, ""]
    conditions: Int[Array, ""]
    source: str = eqx.field(static=True)  # of the factor: a `dispersion`, "variance" or "size"
    size_error: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def error_dof(self) -> Float[Array, ""]:
        return self.factor_dof

    @property
    def dispersion(self) -> float:
        return 1.0 if self.source == "variance" else float(self.factor)

    @property
    def scale(self) -> float:
        return float(self.factor) ** 0.5

    def profile_limit(self, level: float) -> float:
        t = float(quantile(level, self.factor_dof))
        if self.source != "variance":
            return t * self.dispersion**0.5
        rows = float(self.partition.Dw + self.conditions)
        return float(np.sqrt(rows * np.log1p(t**2 / self.factor_dof)))

    def p_value(self, ratio: float, extra: int) -> float:
        """The F test, if the variance or a dispersion was estimated."""
        from scipy.special import fdtrc

        dof = float(self.factor_dof)
        if np.isinf(dof):
            return super().p_value(ratio, extra)
        if self.source == "variance":
            ratio = dof * np.expm1(ratio / float(self.partition.Dw + self.conditions))
        return float(fdtrc(extra, dof, ratio / extra))

    def remark(self) -> str:
        if not self.vanishing:
            return self._scatter()
        return (
            "An expected count is 0, on the edge of the model, so the errors are rough. Take "
            f"intervals from jid.profile, or fix the parameter at the edge. {self._scatter()}"
        ).strip()

    def _scatter(self) -> str:
        if self.source == "variance":
            return ""
        if self.source == "size":
            poisson = "The counts scatter no more than Poisson counts, so the size is infinite."
            return poisson if np.isinf(np.asarray(self.size_error)) else ""
        if np.isfinite(self.factor_dof):
            name = "heterogeneity factor H" if self.source == "auto" else "Pearson dispersion"
            return f"The covariance is multiplied by the {name} = {float(self.factor):.4g}."
        total, _, about, ratio = map(float, self.partition.p_values())
        # Many replicates that agree can hide from Qt what the conditions' means show.
        if not (total < LEVEL or (about < LEVEL and ratio < LEVEL)):
            return ""
        parts = self.partition
        excess = float(parts.Qr / parts.Dr if ratio < LEVEL else parts.Qt / parts.Dt)
        cause = (
            f"The model misses the data (F test, p = {ratio:.2g})"
            if ratio < LEVEL
            else f"The data scatter more than the model allows (Qt, p = {total:.2g})"
        )
        return (
            f"{cause}, so the errors are too small, by a factor of about {excess**0.5:.2g}. Try "
            'another curve, or allow for the scatter with dispersion="pearson".'
        )


@storable
@dataclass(frozen=True)
class Scoring(Method):
    """Fit a `Regression` by the method of scoring, damped so that it converges from poor starts.

    Args:
        criterion: "likelihood"; "empirical" for least squares weighted by the replicates' own
            variances; or, for counts, the minimum of Pearson's "chi_square" or of "neyman"'s,
            which has the observed means as variances.
        dispersion: For scatter beyond the model's. "auto" multiplies the covariance of counts
            by H = Qw / Dw if Qt and Qw are significant at 5% and the F test is not. "pearson"
            always multiplies it by Qt / Dt, and "none" never does. A negative binomial's size
            allows for the scatter itself, so "auto" leaves its covariance alone.
        max_iterations: The limit, rejected steps included.
        tolerance: Stop when the optimum is estimated to be this many standard errors away.
        starts: How many starting points to try, of which the first is the model's own. By
            default it tries up to 16, and stops once they agree.
    """

    criterion: str = "likelihood"
    dispersion: str = "auto"
    max_iterations: int = 5000
    tolerance: float = 1e-8
    starts: int | None = None

    def __post_init__(self) -> None:
        require_choice("criterion", self.criterion, _CRITERIA)
        require_choice("dispersion", self.dispersion, ("auto", "pearson", "none"))
        limit = require_count("max_iterations", self.max_iterations)
        limits.require_at_most("max_iterations", limit, limits.ITERATIONS)
        object.__setattr__(self, "max_iterations", limit)
        if self.starts is not None:
            object.__setattr__(self, "starts", require_count("starts", self.starts))
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < np.inf):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}.")

    @property
    def maximises_likelihood(self) -> bool:
        return self.criterion == "likelihood"

    def check_data(self, model: Model, records: Records) -> None:
        model = require_regression(model, "Scoring")
        if self.criterion in ("chi_square", "neyman") and model.family != "poisson":
            raise InputError(f'criterion={self.criterion!r} is for family="poisson".')
        if self.criterion != "likelihood" and model.family == "negative_binomial":
            raise InputError('The size of a negative binomial needs criterion="likelihood".')
        if self.criterion not in ("empirical", "neyman") or is_traced((model, records)):
            return
        cases = model.cases(records)
        variances = self._variances(cases, model._conditions(cases))
        if (row := first_of(np.flatnonzero(cases.observed & ~(variances > 0)))) is not None:
            need = "replicates that differ" if self.criterion == "empirical" else "a count above 0"
            raise InputError(
                f"criterion={self.criterion!r} needs {need} in every condition, but that of row "
                f'{row} (from 0) has none. Use criterion="likelihood".'
            )

    def _variances(self, cases: Cases, conditions: Conditions) -> Column:
        if self.criterion == "neyman":
            return conditions.mean(cases.y, cases.n)
        return criteria.sample_variances(cases, conditions)

    def _criterion(
        self, model: RegressionBase, cases: Cases, conditions: Conditions
    ) -> criteria.Criterion:
        if self.criterion == "likelihood":
            return model.criterion(cases)
        if self.criterion == "chi_square":
            return criteria.chi_square(cases, conditions)
        return criteria.with_variances(cases, conditions, self._variances(cases, conditions))

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        return self._estimate(require_regression(model, "Scoring"), records)

    def _estimate(self, model: RegressionBase, records: Records) -> Fit:
        cases, (start, bounds) = model.cases(records), start_and_bounds(model)
        conditions, k = model._conditions(cases), len(start)
        criterion = self._criterion(model, cases, conditions)
        unknown = model.estimates_variance(cases) and self.criterion == "likelihood"

        def mean(free: Vector) -> Column:
            return model.observed_means(model.space.tree(free), cases)

        dof = records.n_obs - k if unknown else None
        problem = Problem(Partial(mean), Partial(criterion), start, bounds, dof)
        tally = self._search(model, records, problem)
        solution = tally.best
        x = onto_bounds(solution.x, start, bounds, lambda x: jnp.sum(criterion(mean(x)).loss))
        means, slopes = derivatives.linearise(mean, x)
        cases = model._settled(cases, means)
        criterion = self._criterion(model, cases, conditions)
        weights = criterion(means).weight
        converged = solution.status == Status.CONVERGED
        on_bound = converged & ((x == bounds.lower) | (x == bounds.upper))
        parts = partition(cases, conditions, means, weights, k, jnp.sum(on_bound))
        distinct = parts.Dr + k
        if model.family == "binomial":
            parts = of_trials(parts, cases, conditions)
        source = "variance" if unknown else self._source(model)
        factor, factor_dof = _factor(parts, source)

        size = magnitudes(start, x)
        vanishing, pinned, telling = edges(model, cases, means, weights, slopes, size)
        if unknown:  # in units of the data, which an exact fit's variance is not
            size /= jnp.sqrt(jnp.sum(weights * cases.y**2) / records.n_obs)
        information = derivatives.information(slopes, telling)
        uncertainty = assess(information, size, on_bound)

        def in_basis(basis: Array) -> Sensitivity:
            matrix = derivatives.information(basis.T @ slopes, weights)
            return Sensitivity(jnp.zeros(k), matrix, matrix)

        regular = converged & ~on_bound.any() & ~(vanishing | pinned).any()
        uncertainty, root = resolved(
            uncertainty, information, x / jnp.sqrt(factor), in_basis, regular
        )
        singular = uncertainty.undetermined.any()
        expected = derivatives.information(slopes, weights)
        saddle = converged & derivatives.curves_down(mean, criterion, x, expected, on_bound)
        status = jnp.where(saddle, Status.NOT_A_MINIMUM, solution.status)
        status = jnp.where(converged & singular, Status.INSEPARABLE, status)
        status = jnp.where(vanishing.any() & singular, Status.NO_FINITE_ESTIMATE, status)
        usable = jnp.isfinite(solution.distance) & (status != Status.NOT_A_MINIMUM)
        covariance = jnp.where(usable, factor * uncertainty.covariance, jnp.nan)

        # The far tails of a logistic curve are no edge.
        edge, error = jnp.any(pinned if model.family == "binomial" else vanishing | pinned), None
        if cases.alpha is not None:
            error = negative_binomial.size_error(cases, means, cases.alpha)
        history = Scatter(
            *solution.progress, parts, factor, factor_dof, edge, distinct, source, size_error=error
        )
        return make_fit(
            _with_noise(model, cases, means, records.n_obs - k),
            self,
            records,
            estimates=x,
            uncertainty=uncertainty._replace(covariance=covariance),
            loglik=model.loglik_of(means, cases),
            history=history,
            status_code=status,
            on_bound=on_bound,
            distance=jnp.where(status == Status.NO_FINITE_ESTIMATE, jnp.inf, solution.distance),
            dof=jnp.array(k + _estimates_noise(model, cases)),
            starts=tally.starts,
            _root=jnp.sqrt(factor) * root,
        )

    def _source(self, model: RegressionBase) -> str:
        """Of the factor in the covariance, unless that is a Gaussian variance."""
        if self.dispersion != "pearson" and model.family == "negative_binomial":
            return "size"
        if self.dispersion == "auto" and (not model._counts or self.criterion == "empirical"):
            return "none"
        return self.dispersion

    def _optimality(self, model: Model, records: Records) -> Optimality:
        known = require_regression(model, "Scoring")
        cases = known.cases(records)

        def means(free: Vector) -> Column:
            return known.observed_means(known.space.tree(free), cases)

        def loss(free: Vector) -> Float[Array, ""]:
            conditions = known._conditions(cases)
            return jnp.sum(self._criterion(known, cases, conditions)(means(free)).loss)

        def loglik(free: Vector) -> Float[Array, ""]:
            return known.loglik_of(means(free), cases)

        def fitted(free: Vector) -> Model:
            dof = records.n_obs - len(free)
            return rewrapped(model, _with_noise(known, cases, means(free), dof))

        with_noise = fitted if _estimates_noise(known, cases) else None
        return Optimality(loss, loglik, self.maximises_likelihood, False, with_noise)

    def _search(self, model: RegressionBase, records: Records, problem: Problem) -> Tally:
        solver = LevenbergMarquardt(self.max_iterations, self.tolerance)
        proposals = scattered(problem.start, problem.bounds)
        count = self.starts or (1 if model._is_linear else proposals.most)
        normals = normal_table(count, len(problem.start), None)
        plan = Multistart(proposals, normals, bool(self.starts), problem.bounds, records.n_obs)
        return plan.run(partial(local_minimum, solver, problem, records.n_obs), problem.start)


def _estimates_noise(model: RegressionBase, cases: Cases) -> bool:
    return model.estimates_variance(cases) or model.family == "negative_binomial"


def _with_noise(model: RegressionBase, cases: Cases, means: Column, dof: Array) -> RegressionBase:
    """The model with the variance or the size that these means leave, if it has one."""
    if model.estimates_variance(cases):
        return replaced(model, variance=jnp.sum(cases.n * (cases.y - means) ** 2) / dof)
    alpha = model._settled(cases, means).alpha
    if alpha is None:
        return model
    return replaced(model, size=jnp.where(alpha > 0, 1 / jnp.where(alpha > 0, alpha, 1), jnp.inf))


def _factor(parts: Partition, source: str) -> tuple[Array, Array]:
    """What multiplies the covariance, and its degrees of freedom."""
    if source in ("none", "size"):
        return jnp.ones(()), jnp.array(jnp.inf, float)
    if source == "auto":
        applies, Q, D = parts.heterogeneous(), parts.Qw, parts.Dw
    else:
        applies, Q, D = parts.Dt > 0, parts.Qt, parts.Dt
    return jnp.where(applies, Q / jnp.maximum(D, 1), 1), jnp.where(applies, D, jnp.inf)
