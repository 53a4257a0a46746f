"""The estimator of `FIR`: a posterior whose prior maximises the marginal likelihood."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Record, Records
from jaxid.estimate.assessment import fit_at
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import unwrapped
from jaxid.model.interface import Method, Model
from jaxid.numerics.information import Residuals, total
from jaxid.numerics.kernel import one_at_a_time
from jaxid.numerics.small import decorrelate
from jaxid.numerics.tolerances import COLLINEAR, epsilon
from jaxid.optimise.search import Search
from jaxid.polynomial import lagged_equations as equations
from jaxid.polynomial.evidence import Evidence
from jaxid.polynomial.lagged_model import LaggedModel
from jaxid.polynomial.regression import reduced
from jaxid.polynomial.structure import Structure

# A response has not died out if its last tenth is this share of its peak, the usual band of a
# settling time, and is so many standard errors from 0.
_SETTLED, _SIGNIFICANT = 0.02, 2.0

# With fewer effective degrees of freedom, a path's estimate and its band are mostly the prior's.
_SEEN = 0.5

# It is worth asking for the earlier input if the lost rows hold this share of an input's changes.
_MUCH_LOST = 0.4


class KernelModel(LaggedModel):
    """A regression on the lags of the inputs, with a prior for each path."""

    kernel: str = eqx.field(static=True)

    def __init__(self, structure: Structure, kernel: str) -> None:
        self.kernel = kernel
        super().__init__(structure)


@storable
class KernelHistory(History):
    """The prior that a `FIR` fit chose. Its `loss` is minus the log marginal likelihood.

    Attributes:
        marginal_loglik: Summed over the outputs. With an offset, it is that of the contrasts.
        prior_std: Of the first coefficient of each path, `(ny, nu)`.
        prior_decay: The lags in which that standard deviation falls by e, `(ny, nu)`.
        effective: Each path's effective degrees of freedom, `(ny, nu)`.
        unsettled: Which paths have not died out by the last lag, `(ny, nu)`.
    """

    marginal_loglik: Float[Array, ""]
    prior_std: Float[Array, "ny nu"]
    prior_decay: Float[Array, "ny nu"]
    effective: Float[Array, "ny nu"]
    unsettled: Bool[Array, "ny nu"]
    _redundant: Bool[Array, "ny nu"]  # the input is constant, or follows from those before it
    _lost: Float[Array, ""]  # the largest share of an input's changes in rows without a past

    def _culprits(self) -> str:
        if not np.any(self._redundant):
            return ""
        which = ", ".join(map(str, np.flatnonzero(np.any(self._redundant, axis=0))))
        return (
            f"Input {which} (from 0) is constant in the rows that are fitted, or a combination of "
            "the other inputs, so the data do not show its response."
        )

    def remark(self) -> str:
        return " ".join(self._doubts())

    def _doubts(self) -> Iterator[str]:
        if np.any(self.unsettled):
            yield (
                f"The response{_paths(self.unsettled)} has not died out by the last lag, so the "
                "gain and the step response miss its tail. Raise lags."
            )
        if np.any(unseen := (np.asarray(self.effective) < _SEEN) & ~np.asarray(self._redundant)):
            yield (
                f"The data show no response{_paths(unseen)}. The prior has shrunk it and its band "
                "to nearly 0, which does not rule out a small one."
            )
        if self._lost > _MUCH_LOST:
            yield (
                f"The first rows are not fitted, since they depend on unknown earlier inputs, and "
                f"they hold {float(self._lost):.0%} of an input's changes. If the inputs were "
                "steady before the record, give the data their input_before."
            )


def _paths(chosen: Bool[Array, "ny nu"] | np.ndarray) -> str:
    if np.size(chosen) == 1:
        return ""
    named = (f"from input {j} to output {i}" for i, j in np.argwhere(chosen))
    return f" {' and '.join(named)} (counting from 0)"


class _Output(NamedTuple):
    """One output's estimates, in the data's units."""

    coefficients: Float[Array, " m"]  # and then any offset
    covariance: Float[Array, "m m"]
    variance: Float[Array, ""]
    spare_rows: Float[Array, ""]  # behind that variance
    marginal_loglik: Float[Array, ""]
    prior_std: Float[Array, " nu"]
    prior_decay: Float[Array, " nu"]
    effective: Float[Array, " nu"]
    unsettled: Bool[Array, " nu"]
    redundant: Bool[Array, " nu"]
    status: Int[Array, ""]


@storable
@dataclass(frozen=True)
class MarginalLikelihood(Method):
    """Empirical Bayes for `FIR`, and its default. The estimates are the posterior's mean.

    Args:
        max_iterations: The limit of the search for each output's prior.
        tolerance: Stop when the best prior is estimated to be this many standard errors away.
    """

    max_iterations: int = 200
    tolerance: float = 1e-5

    ignores_padding = True
    _remedies: ClassVar[Mapping[Status, str]] = {
        Status.ITERATION_LIMIT: "Raise max_iterations.",
        Status.STALLED: "Try the other kernel, or fewer lags.",
        Status.INVALID_ESTIMATE: "Look for values so large that their squares overflow.",
    }

    def __post_init__(self) -> None:
        self._search()  # for its checks

    def _search(self) -> Search:
        return Search(max_iterations=self.max_iterations, tolerance=self.tolerance)

    def check_data(self, model: Model, records: Records) -> None:
        if not isinstance(unwrapped(model), KernelModel):
            raise InputError("MarginalLikelihood fits only jid.FIR.")

    def fitted(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        return self.estimate(model, records, key)  # it needs no start

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        fir = unwrapped(model)
        assert isinstance(fir, KernelModel)
        s, (X, y, used) = fir.structure, equations.regression(fir.structure, records)
        found = lax.map(lambda one: _fitted(fir, self._search(), X, *one), (y.T, used.T))
        params = {"b": equations.from_coefficients(s, found.coefficients.T)["b"]}
        params |= {"offset": found.coefficients[:, -1]} if s.offset else {}
        params |= {"variance": found.variance}
        fit = fit_at(self, fir, records, params, _joint_covariance(found))
        evidence = jnp.sum(found.marginal_loglik)
        history = KernelHistory(
            jnp.array(0),
            -evidence[None],
            evidence,
            found.prior_std,
            found.prior_decay,
            found.effective,
            found.unsettled,
            found.redundant,
            _lost_changes(s, records),
        )
        status = jnp.where(fit.ok, jnp.max(found.status), fit.status_code)
        covariance = jnp.where(status == Status.INSEPARABLE, jnp.nan, fit.uncertainty.covariance)
        return replaced(
            fit,
            history=history,
            status_code=status,
            uncertainty=fit.uncertainty._replace(covariance=covariance),
            dof=jnp.sum(found.effective) + y.shape[1] * (1 + s.offset),
        )

    def _output_errors(
        self, model: Model, free: Float[Array, " k"], records: Records
    ) -> list[Residuals]:
        return model._innovations(model.space.tree(free), records)


def _centred(table: Float[Array, "rows k"], used: Bool[Array, " rows"], offset: bool) -> tuple:
    """The used rows about their means, if there is an offset; and those means."""
    table = jnp.where(used[:, None], table, 0)
    mean = offset * jnp.sum(table, axis=0) / jnp.sum(used)
    centred = jnp.where(used[:, None], table - mean[None], 0)
    varies = jnp.max(jnp.abs(centred), axis=0) > COLLINEAR.share * jnp.abs(mean)
    return jnp.where(varies[None], centred, 0), mean


def _fitted(model: KernelModel, search: Search, X: Array, y: Array, used: Array) -> _Output:
    """A flat prior on the offset leaves the regression about the means, with one row fewer."""
    s, rows = model.structure, jnp.sum(used)
    table, mean = _centred(jnp.column_stack([X, y]), used, s.offset)
    T, size, _ = one_at_a_time(reduced)(table, rows)
    R, edges = T[:-1, :-1] * size[None, :-1], np.cumsum(s.nb)[:-1]
    blocks = jnp.split(R, edges, axis=1)
    power = jnp.stack([jnp.sum(block**2) / block.shape[1] for block in blocks])
    input_size = jnp.sqrt(jnp.where(power > 0, power, 1))
    column_size = input_size[np.repeat(np.arange(len(s.nb)), s.nb)]
    R, unexplained = R / column_size[None], T[-1, -1] ** 2 + epsilon() ** 2
    evidence = Evidence(R, T[:-1, -1], unexplained, rows - s.offset, s.nb, model.kernel)
    best = evidence.maximised(search)
    posterior = evidence.posterior(best.x)

    units = size[-1] / column_size
    b, root = units * posterior.mean, units[:, None] * posterior.root
    variance = posterior.variance * size[-1] ** 2
    parts = jnp.split(b, edges), jnp.split(jnp.linalg.norm(root, axis=1), edges)
    unsettled = jnp.stack(list(map(_is_unsettled, *parts)))
    if s.offset:  # ȳ − x̄ᵀ b, where the error of ȳ is independent of b's
        b = jnp.append(b, mean[-1] - mean[:-1] @ b)
        last = jnp.append(-mean[:-1] @ root, jnp.sqrt(variance / rows))
        root = jnp.vstack([jnp.pad(root, ((0, 0), (0, 1))), last])
    first = jnp.stack([jnp.linalg.norm(F[0]) for F in evidence.roots(best.x)])
    effective = jnp.stack([jnp.sum(part) for part in jnp.split(posterior.effective, edges)])
    redundant = _redundant(jnp.split(R, edges, axis=1))
    hopeless = redundant.any() | jnp.all(table[:, -1] == 0)
    return _Output(
        coefficients=b,
        covariance=root @ root.T,
        variance=variance,
        spare_rows=evidence.rows - jnp.sum(effective),
        marginal_loglik=-best.value - evidence.rows * jnp.log(size[-1]),
        prior_std=first * jnp.sqrt(variance) / input_size,
        prior_decay=jnp.exp(best.x[1::2]),
        effective=effective,
        unsettled=unsettled,
        redundant=redundant,
        status=jnp.where(hopeless, Status.INSEPARABLE, best.status),
    )


def _is_unsettled(b: Float[Array, " lags"], errors: Float[Array, " lags"]) -> Bool[Array, ""]:
    tail, error = (jnp.sqrt(jnp.mean(x[-max(len(b) // 10, 1) :] ** 2)) for x in (b, errors))
    return (tail > _SETTLED * jnp.max(jnp.abs(b))) & (tail > _SIGNIFICANT * error)


def _redundant(blocks: list[Float[Array, "m lags"]]) -> Bool[Array, " nu"]:
    """Which inputs add nothing to those before them, at the lags that all have."""
    shared = min(block.shape[1] for block in blocks)
    inputs = jnp.stack([block[:, :shared].ravel() for block in blocks])
    return decorrelate(inputs @ inputs.T)[1] <= COLLINEAR.share * shared


def _joint_covariance(found: _Output) -> Float[Array, "k k"]:
    """The outputs are independent. Among the parameters, the output is the fastest index."""
    ny, m = found.coefficients.shape
    blocks = jnp.zeros((ny, m + 1, m + 1)).at[:, :m, :m].set(found.covariance)
    blocks = blocks.at[:, m, m].set(
        2 * found.variance**2 / jnp.maximum(found.spare_rows, epsilon())
    )
    return jnp.einsum("rij,rs->irjs", blocks, jnp.eye(ny)).reshape(ny * (m + 1), -1)


def _lost_changes(s: Structure, records: Records) -> Float[Array, ""]:
    def squares(record: Record) -> Float[Array, "2 nu"]:
        changes = jnp.diff(record.data.u, axis=0) ** 2
        lost = changes[: max(equations.unknown_past(s, record.data) - 1, 0)]
        return jnp.stack([jnp.sum(lost, axis=0), jnp.sum(changes, axis=0)])

    lost, every = total(records.map(squares), keep=2)
    return jnp.max(lost / jnp.where(every > 0, every, 1))
