"""Maximum marginal likelihood for a population."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxid.base.errors import listed
from jaxid.estimate.assessment import Covariance
from jaxid.estimate.derived import quantile
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit
from jaxid.estimate.uncertainty import with_variability
from jaxid.extend import (
    InputError,
    Minimiser,
    Minimum,
    Model,
    Objective,
    Records,
    Status,
    assess_minimum,
    fit_at_minimum,
    replaced,
    require_choice,
    require_count,
    storable,
)
from jaxid.optimise.coordinates import Vector
from jaxid.population import likelihood
from jaxid.population.base import PopulationBase
from jaxid.population.subjects import Subjects

_MOST_POINTS = 10_000  # of a subject's grid
_MOST_NODES = 100  # beyond which Hermite's weights underflow

# An approximation is poor if it is off by what one more parameter costs in AIC, and by so many
# standard errors of the sampling.
_POOR, _BEYOND_CHANCE = 1.0, 3.0


@storable
class PopulationHistory(History):
    """The search, and how well the subjects' effects were integrated out.

    Attributes:
        found: Whether each subject's mode was, `(subjects,)`.
        sampled_loglik: The log-likelihood at the estimates, by importance sampling.
        sampled_error: Its Monte Carlo standard error.
        names: Of the subjects.
    """

    found: Bool[Array, " subjects"]
    sampled_loglik: Float[Array, ""]
    sampled_error: Float[Array, ""]
    _gap: Float[Array, ""]  # by which that is above the fit's own
    _dof: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    _nodes: int = eqx.field(static=True)

    @property
    def error_dof(self) -> Float[Array, ""]:
        """The subjects, less the random effects: the spreads rest on no more than these."""
        return self._dof

    def profile_limit(self, level: float) -> float:
        t, dof = quantile(level, self._dof), float(self._dof)
        return float(np.sqrt(len(self.names) * np.log1p(t**2 / dof)))

    def remark(self) -> str:
        gap, error = float(self._gap), float(self.sampled_error)
        if not abs(gap) > max(_POOR, _BEYOND_CHANCE * error) or not np.all(self.found):
            return ""
        how = (
            "Laplace's approximation" if self._nodes == 1 else f"Quadrature at {self._nodes} nodes"
        )
        return (
            f"{how} is poor here: by importance sampling the log-likelihood is {abs(gap):.3g} "
            f"± {error:.2g} {'higher' if gap > 0 else 'lower'}. Use "
            f"jid.Laplace(nodes={max(5, 2 * self._nodes - 1)})."
        )

    def _culprits(self) -> str:
        lost = [name for name, found in zip(self.names, self.found, strict=True) if not found]
        whose = f"subject{'s' if lost[1:] else ''} {listed(lost)}"
        return f"No mode was found for {whose}." if lost else ""

    def _test_note(self, name: str, extra: int) -> str:
        return "The p of a further spread is up to twice too large, since 0 is its bound."


@storable
@dataclass(frozen=True, init=False)
class Laplace(Minimiser):
    """Maximise a `Population`'s likelihood, with each subject's effects integrated around its mode.

    Args:
        nodes: For each random effect. One is Laplace's approximation, and more give adaptive
            Gauss-Hermite quadrature, at nodes ** effects points for each subject.
        covariance: Where standard errors come from: the observed "hessian"; its "sandwich" with the
            subjects' scores, which allows for effects that are not normal; or the "information" of
            the model when linearised in its effects.
        **search: `optimizer`, `starts`, `max_iterations` and `tolerance`, as for
            `MaximumLikelihood`. By default it tries up to three starts, with a tolerance of 1e-4.
    """

    nodes: int = 1

    _remedies: ClassVar[Mapping[Status, str]] = {
        Status.NON_FINITE_START: (
            "Look for a measurement that the typical values rule out, as a proportional error does "
            "one before the first dose. A stiff ODEModel needs solver=diffrax.Kvaerno5() here."
        )
    }

    def __init__(
        self, nodes: int = 1, *, covariance: Covariance = "hessian", **search: Any
    ) -> None:
        for name in search:
            require_choice(
                "An option", name, ("optimizer", "starts", "max_iterations", "tolerance")
            )
        object.__setattr__(self, "nodes", require_count("nodes", nodes))
        settings: dict[str, Any] = {"tolerance": 1e-4} | search
        Minimiser.__init__(self, covariance=covariance, **settings)

    @property
    def maximises_likelihood(self) -> bool:
        return True

    def check_data(self, model: Model, records: Records) -> None:
        if not isinstance(model, PopulationBase):
            raise InputError(f"jid.Laplace fits a jid.Population, not a {type(model).__name__}.")
        most = min(_MOST_NODES, int(_MOST_POINTS ** (1 / len(model.varying)) + 1e-9))
        if self.nodes > most:
            raise InputError(
                f"{self.nodes} nodes in each of {len(model.varying)} dimensions are too many. "
                f"Use at most {most}."
            )

    def objective(self, model: Model, records: Records) -> Objective:
        given = replaced(model, _nodes=self.nodes), model.records(records)
        return Objective(
            Partial(_loss, *given), Partial(_sensitivity, *given), model.n_obs(records)
        )

    def _optimality(self, model: Model, records: Records) -> None:
        """The likelihood has a gradient in the parameters alone."""

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        assert isinstance(model, PopulationBase)
        model, subjects = replaced(model, _nodes=self.nodes), model.records(records)
        fit = super().estimate(model, subjects, key)
        _, _, modes, found, _ = likelihood.scored(model, fit.estimates, subjects)
        found |= subjects.weights == 0
        seed = jax.random.key_data(jax.random.key(0) if key is None else key)
        value, variance = likelihood.by_sampling(model, fit.estimates, subjects, modes, seed)
        dof = jnp.array(max(subjects.count - len(model.varying), 1), float)
        history = PopulationHistory(
            **vars(fit.history),
            found=found,
            sampled_loglik=value,
            sampled_error=jnp.sqrt(variance),
            _gap=value - fit.loglik,
            _dof=dof,
            names=subjects.names,
            _nodes=self.nodes,
        )
        lost = ~found.all() & jnp.isfinite(fit.loglik)
        status = jnp.where(lost, Status.MODE_NOT_FOUND.value, fit.status_code)
        return replaced(fit, history=history, status_code=status)

    def assessed(self, model: Model, records: Records, found: Minimum) -> Fit:
        kind: Covariance = "information" if self.covariance == "information" else "hessian"
        assessment = assess_minimum(model, found, kind, self.objective(model, records).loss)
        if self.covariance == "sandwich":
            robust = with_variability(assessment.uncertainty, found.local.variability)
            assessment = assessment._replace(uncertainty=robust)
        return fit_at_minimum(self, model, records, found, assessment)


def _loss(model: PopulationBase, subjects: Subjects, free: Vector) -> Float[Array, ""]:
    """Its value and its gradient come from the one program that `sensitivity` uses too."""

    @jax.custom_jvp
    def loss(model: PopulationBase, subjects: Subjects, free: Vector) -> Array:
        return -likelihood.weighted_sum(subjects, likelihood.scored(model, free, subjects).logliks)

    @loss.defjvp
    def derivative(given: Any, changes: Any) -> tuple[Array, Array]:
        model, subjects, free = given
        found = likelihood.scored(model, free, subjects)
        value, score = (likelihood.weighted_sum(subjects, x) for x in found[:2])
        return -value, -jnp.vdot(score, changes[2])

    return loss(model, subjects, free)


def _sensitivity(model: PopulationBase, subjects: Subjects, free: Vector) -> Any:
    return likelihood.sensitivity(model, free, subjects)
