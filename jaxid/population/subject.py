"""One subject: the individual model on its record, as a function of its random effects."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base.node import Node
from jaxid.data.measurements import Data
from jaxid.estimate.wrapper import unwrapped
from jaxid.extend import Model, Prediction, Record, Records, replaced
from jaxid.numerics.forward_mode import by_jacobian
from jaxid.numerics.kernel import forward_only
from jaxid.numerics.small import matvec
from jaxid.population.effects import Entries, shifted

Effects = Float[Array, " q"]  # in units in which they are independent and standard normal


class Subject(Node):
    """Its entries are all the individual model's, and then any `sigma` of a regression."""

    individual: Model
    record: Record
    typical: Entries  # for its covariates
    root: Float[Array, "q q"]  # of the covariance of the random effects
    varying: tuple[int, ...] = eqx.field(static=True)

    def entries(self, z: Effects) -> Entries:
        return self.moved(self.typical, matvec(self.root, z))

    def moved(self, entries: Entries, effects: Float[Array, " q"]) -> Entries:
        """With these effects added on the scales on which they are normal."""
        space, places = self.individual.space, np.array(self.varying)
        own = shifted(entries[places], space.lower[places], space.upper[places], effects)
        source = np.arange(len(entries))
        source[places] = len(entries) + np.arange(len(places))
        return jnp.concatenate([entries, own])[source]

    def params(self, entries: Entries) -> PyTree:
        layout = self.individual.space.layout
        return layout.build(layout.split(entries[: len(layout.names)]))

    def loglik(self, z: Effects) -> Float[Array, ""]:
        """Of its measurements, given its effects; −inf where there is none."""
        return self._in_forward_mode(_loglik, z)[0]

    def expansion(self, z: Effects) -> tuple[Float[Array, ""], Effects, Float[Array, "q q"]]:
        """`loglik`, its gradient and its Hessian."""
        value, gradient, hessian = self._in_forward_mode(_expansion, z)
        return value, matvec(self.root.T, gradient), self.root.T @ hessian @ self.root

    def information(self, entries: Entries) -> Float[Array, "entries entries"]:
        """Fisher's, of its record alone. An entry without a derivative has none."""
        space, count = self.individual.space, len(self.individual.space.start)
        layout = replace(space.layout, free=tuple(range(count)))
        unfixed = replaced(self.individual, space=replaced(space, layout=layout))
        found = unfixed.sensitivity(entries[:count], self._records(entries)).information
        if len(entries) > count:
            of_sigma = 2 * jnp.sum(self.record.data.observed) / entries[-1] ** 2
            found = jax.scipy.linalg.block_diag(found, of_sigma)
        return jnp.where(jnp.isfinite(found), found, 0)

    def prediction(self, z: Effects, horizon: int | None) -> Prediction:
        """The individual model's; a simulation if `horizon` is None."""
        entries = self.entries(z)
        if horizon is None:
            return self.individual.simulate(self.params(entries), self._data(entries))
        return self.individual.predict(self.params(entries), self._data(entries), horizon)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "rows ny"]:
        """The measurements of a new subject with this one's design and covariates."""
        effects, noise = jax.random.split(key)
        entries = self.entries(jax.random.normal(effects, (len(self.varying),)))
        return self.individual.sample(self.params(entries), self._data(entries), noise).y

    def _data(self, entries: Entries) -> Data:
        data = self.record.data
        if len(entries) == len(self.individual.space.start):
            return data
        regression: Any = unwrapped(self.individual)
        place = regression.place(regression.replicates)
        n = jnp.ones((1, 1)) if place is None else jnp.maximum(data.u[:, place, None], 1)
        return replaced(data, deviation=entries[-1] / jnp.sqrt(n))

    def _records(self, entries: Entries) -> Records:
        alone = Record(self._data(entries), self.record.length, jnp.zeros((), int))
        return Records((alone,), ((0,),))

    def _in_forward_mode(self, function: Any, z: Effects) -> list[Array]:
        """All derivatives then pass through one Jacobian in the few entries."""
        arrays, structure = jax.tree.flatten(replaced(self, typical=self.entries(z), root=None))
        return by_jacobian(lambda *x: function(jax.tree.unflatten(structure, x)))(
            *map(jnp.asarray, arrays)
        )


@jax.jit
def _loglik(subject: Subject) -> list[Array]:
    entries = subject.typical
    with forward_only(True):
        value = subject.individual.loglik(subject.params(entries), subject._records(entries))
    return [jnp.where(jnp.isfinite(value), value, -jnp.inf)]


@jax.jit
def _expansion(subject: Subject) -> list[Array]:
    def value(effects: Array) -> tuple[Array, Array]:
        (found,) = _loglik(replaced(subject, typical=subject.moved(subject.typical, effects)))
        return found, found

    def gradient(effects: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, found = jax.jacfwd(value, has_aux=True)(effects)
        return slope, (found, slope)

    hessian, lower = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(len(subject.varying)))
    return [*lower, hessian]
