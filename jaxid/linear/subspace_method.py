"""The subspace estimate as a fit of its own."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxid.base.errors import InputError, require_choice
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.assessment import assess_minimum, fit_at_minimum
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import unwrapped
from jaxid.linear.black_box import StateSpace
from jaxid.linear.feedback import reactions
from jaxid.model.interface import Method, Model
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.small import outer
from jaxid.optimise.objective import Minimum, Progress


@storable
class SubspaceHistory(History):
    """There was no search."""

    _reacts_later: Bool[Array, ""] | None = None
    _reacts_in_row: Bool[Array, ""] | None = None

    def remark(self) -> str:
        text = (
            "This is a subspace estimate, and no maximum of the likelihood. Its errors are rough: "
            "they are the maximum's, widened by the estimated way to it."
        )
        if self._reacts_in_row and not self._reacts_later:
            text += (
                " The inputs and outputs move together within a row, which biases this estimate. "
                "If the inputs act at once, give the model feedthrough=True. If a controller "
                "reacts at once, use jid.MaximumLikelihood."
            )
        return text

    def _warning(self) -> str:
        if not self._reacts_later:
            return ""
        return (
            "The inputs react to earlier outputs, as under a controller, and that biases a "
            "subspace estimate. Check it on other data, or use jid.MaximumLikelihood, which is "
            "free of that bias if the model can hold both the system and its disturbance."
        )


@storable
@dataclass(frozen=True)
class Subspace(Method):
    """The subspace estimate of a `StateSpace`, without a search.

    It tries two weightings, and unless the model has a `horizon` up to three of those, and keeps
    the estimate that follows the data best. Feedback biases it, and it warns if it finds any.

    Args:
        focus: With "simulation" that is judged from the inputs alone, and B, D and the offset are
            fitted to the simulation if that gains on held-out rows. With "prediction" it is judged
            one step ahead, as it also is for an unstable system or one without inputs.
    """

    focus: str = "simulation"

    ignores_padding = True

    def __post_init__(self) -> None:
        require_choice("focus", self.focus, ("simulation", "prediction"))

    def check_data(self, model: Model, records: Records) -> None:
        model = unwrapped(model)
        if not isinstance(model, StateSpace):
            raise InputError(f"Subspace fits a jid.StateSpace, not a {type(model).__name__}.")
        if not model.automatic:
            raise InputError("Subspace takes no starting values. Give it a new jid.StateSpace.")
        if any(stack.data.irregular for stack in records.stacks):
            raise InputError(
                "Subspace needs evenly spaced rows, but these times are irregular. Use "
                "jid.MaximumLikelihood, or jid.prepare(data, resample=dt)."
            )

    def fitted(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        return self.estimate(model, records, key)  # it needs no start

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        """An efficient estimate is uncorrelated with its difference from any other (Hausman, 1978).

        So this one's covariance is the maximum's plus that of the Newton step towards it.
        """
        model = unwrapped(model)
        assert isinstance(model, StateSpace)
        model = model._at_best_subspace(records, self.focus == "simulation")
        x, zero = model.preferred(start_and_bounds(model)[0]), jnp.zeros(())
        loss = -model.loglik(model.space.tree(x), records)
        local, span = model._spanned_sensitivity(x, records, scored=False)
        valid = jnp.isfinite(loss) & jnp.all(jnp.isfinite(local.gradient))
        status = jnp.where(valid, Status.CONVERGED, Status.INVALID_ESTIMATE)
        point = Minimum(x, loss, local, zero, status, Progress(jnp.array(0), loss[None]))
        assessment = assess_minimum(model, point, _span=span)
        covariance = assessment.uncertainty.covariance
        step = covariance @ local.gradient
        widened = assessment.uncertainty._replace(covariance=covariance + outer(step, step))
        fit = fit_at_minimum(self, model, records, point, assessment._replace(uncertainty=widened))
        if not records.channels[1]:
            return replaced(fit, history=SubspaceHistory(*point.progress))
        assert model.horizon is not None
        later, same_row = reactions(records, model.horizon)
        history = SubspaceHistory(*point.progress, later, same_row & (not model.feedthrough))
        return replaced(fit, history=history)
