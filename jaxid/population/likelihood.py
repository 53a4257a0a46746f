"""The likelihood of all the subjects, and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxid.execution.marks import engine
from jaxid.extend import Sensitivity, or_impossible
from jaxid.numerics.random_numbers import threefry
from jaxid.optimise.coordinates import Vector
from jaxid.population.base import PopulationBase
from jaxid.population.marginal import Sampled, linearised_information, marginal, sampled
from jaxid.population.modes import Mode, mode_of
from jaxid.population.subjects import Member, Subjects


class Scored(NamedTuple):
    """Each subject's term of the log-likelihood, with its gradient. The subjects come first."""

    logliks: Float[Array, " subjects"]
    scores: Float[Array, "subjects k"]
    modes: Mode
    found: Bool[Array, " subjects"]
    slopes: Float[Array, "subjects q k"]  # of the modes


def _term(model: PopulationBase, params: PyTree, member: Member) -> tuple[Array, Mode]:
    subject = model._subject(params, member)
    mode = mode_of(subject)
    return or_impossible(marginal(subject, mode, model._nodes)), mode


def logliks(model: PopulationBase, params: PyTree, subjects: Subjects) -> Float[Array, " subjects"]:
    return subjects.gathered(lambda member: _term(model, params, member)[0])


def weighted_sum(subjects: Subjects, terms: Float[Array, "subjects ..."]) -> Array:
    """A subject that a bootstrap left out need have no likelihood."""
    weights = jnp.expand_dims(subjects.weights, range(1, terms.ndim))
    return jnp.sum(jnp.where(weights > 0, weights * terms, 0), axis=0)


@engine
@jax.jit
def _scored(model: PopulationBase, free: Vector, subjects: Subjects) -> Scored:
    def of_subject(member: Member) -> Scored:
        def term(x: Vector) -> tuple[Any, Any]:
            value, mode = _term(model, model.space.tree(x), member)
            return (value, mode.z), (value, mode)

        # In reverse, so that a fixed entry need have no derivative.
        (score, slopes), (value, mode) = jax.jacrev(term, has_aux=True)(free)
        return Scored(value, score, mode, mode.found, slopes)

    return subjects.gathered(of_subject)


# The costliest program of a fit. A reverse derivative would rewrite a plain call that it does not
# even differentiate, which would then be compiled a second time.
scored = jax.custom_jvp(_scored)
scored.defjvp(lambda given, changes: jax.jvp(_scored, given, changes))


@engine
def _information(model: PopulationBase, free: Vector, subjects: Subjects, z: Array) -> Array:
    def of_subject(member: Member) -> Float[Array, "k k"]:
        def moving(x: Vector) -> tuple[Array, Array]:
            subject = model._subject(model.space.tree(x), member)
            return subject.typical, subject.root

        subject = model._subject(model.space.tree(free), member)
        of_typical, of_root = jax.jacfwd(moving)(free)
        return linearised_information(subject, of_typical, of_root, member.extra)

    return weighted_sum(subjects, subjects.gathered(of_subject, z))


def sensitivity(model: PopulationBase, free: Vector, subjects: Subjects) -> Sensitivity:
    _, scores, modes, *_ = scored(model, free, subjects)
    products = weighted_sum(subjects, scores[:, :, None] * scores[:, None])
    information = _information(model, free, subjects, modes.z)
    return Sensitivity(-weighted_sum(subjects, scores), information, products)


@engine
def by_sampling(
    model: PopulationBase, free: Vector, subjects: Subjects, modes: Mode, key_data: Array
) -> Sampled:
    """The log-likelihood by importance sampling around these modes."""
    key: PRNGKeyArray = threefry(key_data)

    def of_subject(member: Member) -> Sampled:
        subject = model._subject(model.space.tree(free), member)
        return sampled(subject, member.extra, jax.random.fold_in(key, member.record.index))

    values, variances = subjects.gathered(of_subject, modes)
    return Sampled(
        weighted_sum(subjects, values), weighted_sum(subjects, subjects.weights * variances)
    )
