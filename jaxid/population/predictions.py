"""A population's predictions: of the typical subject, and of each one at its own mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxid.execution.marks import engine
from jaxid.extend import Prediction
from jaxid.numerics.random_numbers import threefry
from jaxid.population.base import PopulationBase
from jaxid.population.modes import Mode, mode_of
from jaxid.population.subjects import Member, Subjects


class Linearised(NamedTuple):
    """A subject's prediction at some effects, and how its mean moves with them."""

    mean: Float[Array, "rows ny"]
    var: Float[Array, "rows ny"]
    slopes: Float[Array, "rows ny q"]


@engine
def modes(model: PopulationBase, arrays: list[Array], subjects: Subjects) -> Mode:
    params = model.space.layout.build(arrays)
    return subjects.gathered(lambda member: mode_of(model._subject(params, member)))


def modes_at(model: PopulationBase, params: PyTree, subjects: Subjects) -> Mode:
    return modes(model, model.space.layout.arrays(params), subjects)


def linearised(
    model: PopulationBase, params: PyTree, subjects: Subjects, z: Array, horizon: int | None
) -> list[Linearised]:
    """At each subject's `z`, `(subjects, q)`."""

    @engine
    def of_all(model: PopulationBase, arrays: list[Array], subjects: Subjects, z: Array) -> PyTree:
        def of_subject(member: Member) -> Linearised:
            subject = model._subject(model.space.layout.build(arrays), member)

            def mean(z: Array) -> tuple[Array, Prediction]:
                found = subject.prediction(z, horizon)
                return found.mean, found

            slopes, found = jax.jacfwd(mean, has_aux=True)(member.extra)
            return Linearised(found.mean, found.var, slopes)

        return subjects.each(of_subject, z)

    return of_all(model, model.space.layout.arrays(params), subjects, z)


def typical(model: PopulationBase, params: PyTree, subjects: Subjects) -> list[Linearised]:
    return linearised(
        model, params, subjects, jnp.zeros((subjects.count, len(model.varying))), None
    )


def of_population(model: PopulationBase, params: PyTree, subjects: Subjects) -> list[Prediction]:
    found = typical(model, params, subjects)
    return [Prediction(mean, var + jnp.sum(slopes**2, axis=-1)) for mean, var, slopes in found]


def of_individuals(
    model: PopulationBase, params: PyTree, subjects: Subjects, horizon: int
) -> list[Prediction]:
    own = modes_at(model, params, subjects)
    roots = jax.vmap(lambda mode: jnp.where(mode.found, mode.root, jnp.nan))(own)
    found = linearised(model, params, subjects, own.z, horizon)

    def widened(stack: Linearised, members: tuple[int, ...]) -> Prediction:
        spread = jnp.einsum("srcq,sqp->srcp", stack.slopes, roots[jnp.array(members)])
        return Prediction(stack.mean, stack.var + jnp.sum(spread**2, axis=-1))

    return list(map(widened, found, subjects.members))


def samples(model: PopulationBase, params: PyTree, subjects: Subjects, key: Array) -> list[Array]:
    @engine
    def of_all(
        model: PopulationBase, arrays: list[Array], subjects: Subjects, seed: Array
    ) -> PyTree:
        def of_subject(member: Member) -> Array:
            own = jax.random.fold_in(threefry(seed), member.record.index)
            return model._subject(model.space.layout.build(arrays), member).sample(own)

        return subjects.each(of_subject)

    return of_all(model, model.space.layout.arrays(params), subjects, jax.random.key_data(key))
