"""What a population's fit says of each subject."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.errors import listed, suggest
from jaxid.base.table import Summarised, Table
from jaxid.data.records import DataLike
from jaxid.estimate.derived import Derived
from jaxid.estimate.result import Fit
from jaxid.execution.program import program
from jaxid.extend import InputError, is_traced
from jaxid.numerics.small import matvec
from jaxid.population.base import PopulationBase
from jaxid.population.likelihood import scored
from jaxid.population.subjects import Member, Subjects


class Estimated(NamedTuple):
    """Each array has the subjects first."""

    entries: Float[Array, "subjects entries"]
    errors: Float[Array, "subjects entries"]
    z: Float[Array, "subjects q"]
    effects: Float[Array, "subjects q"]
    found: Bool[Array, " subjects"]


@dataclass(frozen=True, eq=False, repr=False)
class Individuals(Summarised, Mapping[str, Derived]):
    """Maps each subject's name to its parameters, whose `value` and `stderr` are arranged like the
    individual model's. A subject whose mode was not found has NaN.

    Attributes:
        names: Of the subjects. One without a name goes by its place, from "0".
    """

    names: tuple[str, ...]
    _fit: Fit
    _estimated: Estimated

    @property
    def params(self) -> PyTree:
        """All the subjects' parameters: each array is `(subjects, ...)`."""
        return self._tree(self._estimated.entries)

    @property
    def stderr(self) -> PyTree:
        """Their standard errors, which include the uncertainty of the population's parameters."""
        return self._tree(self._estimated.errors)

    @property
    def effects(self) -> dict[str, np.ndarray]:
        """Each random effect, `(subjects,)`, on the scale on which it is normal."""
        return dict(zip(self._model.varying, self._estimated.effects.T, strict=True))

    @property
    def found(self) -> np.ndarray:
        """Whether each subject's mode was found, `(subjects,)`."""
        return np.asarray(self._estimated.found)

    @property
    def shrinkage(self) -> dict[str, float]:
        """1 − sd(effects) / spread. Near 1, the subjects' own data say little of that parameter."""

        def of_effect(name: str, effects: np.ndarray) -> float:
            spread = float(self._fit.params["spread"][name])
            if self.found.sum() < 2:
                return np.nan
            return 1 - float(np.std(effects[self.found], ddof=1)) / spread if spread else 1.0

        return {name: of_effect(name, effects) for name, effects in self.effects.items()}

    def __getitem__(self, name: Any) -> Derived:
        if (i := self._places.get(str(name))) is None:
            raise KeyError(f"There is no subject {name!r}. {suggest(str(name), self.names)}")
        return Derived(
            self._tree(self._estimated.entries[i]), self._tree(self._estimated.errors[i])
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def summary(self) -> Table:
        """A row for each subject, with the parameters in which subjects differ."""
        entries, errors = self._estimated.entries, self._estimated.errors
        known = self._model.individual.space.layout.names
        shown = [
            i
            for i, name in enumerate(known)
            if name in self._model.varying or len(set(entries[self.found, i])) > 1
        ]
        header = ["subject", *(x for i in shown for x in (known[i], f"{known[i]} ±"))]
        cells = np.stack([entries[:, shown], errors[:, shown]], axis=-1).reshape(len(self), -1)
        rows = [[name, *row] for name, row in zip(self.names, cells.tolist(), strict=True)]
        shares = [f"{name} {x:z.0%}" for name, x in self.shrinkage.items() if not np.isnan(x)]
        notes = [f"Shrinkage: {', '.join(shares)}."] if shares else []
        if not self.found.all():
            notes.append(f"No mode was found for {listed(self.names, ~self.found)}.")
        return Table(header, rows, notes)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @property
    def _model(self) -> Any:
        return self._fit.model

    def _tree(self, entries: Any) -> PyTree:
        layout = self._model.individual.space.layout
        return layout.build(layout.split(entries[..., : len(layout.names)]))


def individuals(fit: Fit, data: DataLike) -> Individuals:
    """Each subject's most probable parameters, given its own data and a `Population`'s fit.

    The subjects need not be the fitted ones, so this also adapts the model to a new patient.
    """
    subjects = subjects_of(fit, data, "individuals")
    if len(set(subjects.names)) < subjects.count:
        twice = next(name for name in subjects.names if subjects.names.count(name) > 1)
        raise InputError(f"Two records are named {twice!r}. Give each subject a name of its own.")
    return Individuals(subjects.names, fit, estimated(fit, subjects))


def subjects_of(fit: Fit, data: DataLike, user: str) -> Subjects:
    if not (isinstance(fit, Fit) and isinstance(fit.model, PopulationBase)):
        raise InputError(f"{user} takes the fit of a jid.Population, and then its records.")
    fit.require_single(user)
    if is_traced((fit, data)):
        raise InputError(f"{user} gives names, so it cannot run inside jit. Use fit.predict.")
    if not np.isfinite(fit.loglik):
        raise InputError(f"This fit has no population to describe. {fit.message}")
    return fit.model.records(fit._matched(data))


def estimated(fit: Fit, subjects: Subjects) -> Estimated:
    model = fit.model.shaped_for(subjects)
    return jax.device_get(_estimated(model, fit.estimates, fit.uncertainty, subjects))


@program()
def _estimated(model: PopulationBase, free: Array, uncertainty: Any, subjects: Subjects) -> Any:
    def of_subject(member: Member) -> Estimated:
        _, _, mode, found, of_mode = member.extra

        def entries(x: Array, z: Array) -> Array:
            return model._subject(model.space.tree(x), member).entries(z)

        direct, of_effects = jax.jacfwd(entries, (0, 1))(free, mode.z)
        own = jnp.sum((of_effects @ mode.root) ** 2, axis=1)
        errors = jnp.sqrt(own + uncertainty.stderr(direct + of_effects @ of_mode) ** 2)
        effects = matvec(model._subject(model.space.tree(free), member).root, mode.z)
        arrays = entries(free, mode.z), errors, mode.z, effects
        return Estimated(*(jnp.where(found, x, jnp.nan) for x in arrays), found)  # type: ignore[call-arg]

    return subjects.gathered(of_subject, scored(model, free, subjects))
