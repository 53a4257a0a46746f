"""A population's parameters, and how they give each subject's."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxid.base.errors import plural, suggest
from jaxid.data.events import made_alike
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.wrapper import unwrapped
from jaxid.extend import (
    InputError,
    Model,
    ParameterSpace,
    Records,
    is_traced,
    replaced,
    start_and_bounds,
)
from jaxid.model.params import Param
from jaxid.model.storage import Storage
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.scattering import scattered_nearby
from jaxid.population.effects import Entries, Term, covariance_root, shifted
from jaxid.population.subject import Subject
from jaxid.population.subjects import Covariates, Member, Subjects
from jaxid.regression.base import RegressionBase

_MOST_STARTS, _AGREEING = 3, 2


class PopulationBase(Model):
    """The fields of a `Population`, which describes them."""

    individual: Model
    space: ParameterSpace
    covariates: Callable[..., PyTree] | None = eqx.field(static=True)
    varying: tuple[str, ...] = eqx.field(static=True)
    _nodes: int = eqx.field(static=True, default=1, kw_only=True)  # that a fit's method chose
    # Whether the individual model's automatic start, and the data's own for sigma, are wanted.
    _automatic: bool = eqx.field(static=True, default=True, kw_only=True)

    code: ClassVar[tuple[str, ...]] = ("covariates",)
    settings: ClassVar[tuple[str, ...]] = ("varying",)
    _nested: ClassVar[str | None] = "individual"

    # From the parameters to a subject.

    def _subject(self, params: PyTree, member: Member) -> Subject:
        entries = self._typical(params, member.covariates)
        if "sigma" in params:
            entries = jnp.append(entries, params["sigma"])
        root = covariance_root(params["spread"], params.get("correlation", {}), self.varying)
        return Subject(self.individual, member.record, entries, root, self._places(self.varying))

    def _typical(self, params: PyTree, covariates: Covariates) -> Entries:
        typical, space = params["typical"], self.individual.space
        if self.covariates is not None:
            own = jax.tree.map(lambda x: x, typical)  # the function may change it in place
            typical = self.covariates(own, params.get("effects", {}), covariates)
        entries = jnp.concatenate([jnp.ravel(x) for x in space.layout.arrays(typical)])
        if self.covariates is not None or "effects" not in params:
            return entries
        shifts = jnp.zeros_like(entries)
        for name, terms in params["effects"].items():
            for text, size in terms.items():
                value = Term.of(text, list(covariates)).value(covariates)
                shifts = shifts.at[self._places([name])[0]].add(size * value)
        return shifted(entries, space.lower, space.upper, shifts)

    def _places(self, names: Any) -> tuple[int, ...]:
        known = self.individual.space.layout.names
        for name in names:
            if name not in known:
                raise InputError(
                    f"The individual model has no single parameter {name!r}. {suggest(name, known)}"
                )
        return tuple(map(known.index, names))

    def _terms(self, known: list[str]) -> Iterator[Term]:
        if self.covariates is None:
            for terms in self.params.get("effects", {}).values():
                yield from (Term.of(text, known) for text in terms)

    # Shaping.

    @property
    def dynamic(self) -> bool:
        return self.individual.dynamic

    @property
    def discrete(self) -> bool:
        return self.individual.discrete

    def records(self, data: DataLike | Records) -> Subjects:
        if isinstance(data, Subjects):
            return data
        if isinstance(data, Records):
            return Subjects.of(data, [])
        given = as_list(data)
        alike = made_alike(given, always=self.dynamic and not self.discrete)
        return Subjects.of(self.individual.records(alike), given)

    def _accepted(self, records: Records) -> Records:
        return self.individual._accepted(records)

    def padded(self, records: Records) -> Records:
        """Two studies seldom have as many subjects, so round lengths would share nothing."""
        return records

    def shaped_for(self, records: Records) -> Self:
        individual = self.individual.shaped_for(records)
        return self._around(individual, _lacks_noise(individual, records))

    def like(self, stored: Storage) -> Self:
        if not isinstance(stored, PopulationBase):
            return self
        has_sigma = "sigma" in stored.space.layout.names
        return self._around(self.individual.like(stored.individual), has_sigma)

    def _around(self, individual: Model, has_sigma: bool) -> Self:
        """With the parameters of a shaped individual model."""
        grown = individual.space.layout.names != self.individual.space.layout.names
        if not grown and has_sigma == ("sigma" in self.space.layout.names):
            return replaced(self, individual=individual)
        marked = self.space.marked()
        marked.pop("sigma", None)
        if grown:
            marked["typical"] = individual.space.marked()
        if has_sigma:
            variance = unwrapped(individual).variance  # type: ignore[attr-defined]
            marked["sigma"] = Param(jnp.sqrt(jnp.nan_to_num(variance, nan=1)), lower=0)
        return replaced(self, individual=individual, space=ParameterSpace(marked))

    def starting_at(self, params: PyTree) -> Self:
        has_sigma = isinstance(params, dict) and "sigma" in params
        shaped = self._around(self.individual, True) if has_sigma and self._may_lack_noise else self
        return replaced(shaped, space=shaped.space.updated(params), _automatic=False)

    def _with_space(self, space: ParameterSpace) -> Self:
        return replaced(self, space=space, _automatic=False)

    def started_for(self, records: Records) -> Self:
        if not self._automatic:
            return self
        individual = self.individual.started_for(records)
        params = self.params | {"typical": individual.params}
        if "sigma" in params:
            regression: Any = unwrapped(individual)
            cases = regression.cases(records)
            errors = cases.y - regression.observed_means(individual.params, cases)
            # The subjects' own differences are in these errors too.
            scatter = jnp.sum(cases.n * errors**2) / records.n_obs / 4
            scatter = jnp.where(jnp.isnan(regression.variance), scatter, regression.variance)
            params["sigma"] = jnp.sqrt(jnp.where(jnp.isfinite(scatter), scatter, 1))
        return replaced(self, space=self.space.starting_at(params))

    @property
    def _may_lack_noise(self) -> bool:
        return getattr(unwrapped(self.individual), "family", None) == "gaussian"

    def check_data(self, records: Records) -> None:
        subjects = self.records(records)
        if subjects.count < 2:
            raise InputError(
                f"A population needs a list of records, one for each subject, but has "
                f'{plural(subjects.count, "record")}. jid.read makes it, given record="column".'
            )
        if self.individual._estimated_states(records, False):
            raise InputError(
                "The individual model estimates each record's first state. Make x0 a parameter, "
                "and give that a spread."
            )
        regression = unwrapped(self.individual)
        if isinstance(regression, RegressionBase):  # covariates and subjects add to its conditions
            if regression.family == "negative_binomial":
                raise InputError(
                    "A population cannot share a negative binomial's size among its subjects. Use "
                    'family="poisson", with a spread on the level of the counts.'
                )
            regression.check_values(records)
        else:
            self.individual.check_data(records)
        for term in self._terms(list(subjects.covariates)):
            column = Covariates(subjects.covariates, subjects.lacking)[term.name]
            if not is_traced(column):
                term.check(column)

    def n_obs(self, records: Records) -> Int[Array, ""]:
        subjects = self.records(records)
        counts = subjects._in_order(subjects.map(lambda record: jnp.sum(record.data.observed)))
        return jnp.sum(counts * subjects.weights).astype(int)

    def _resampled(self, records: Records, key: PRNGKeyArray) -> Records:
        return self.records(records).resampled(key)

    # Hints for the search.

    def admissible(self, params: PyTree) -> Bool[Array, ""] | bool:
        return self.individual.admissible(params["typical"])

    def _further_starts(self, records: Records) -> Proposals:
        return scattered_nearby(*start_and_bounds(self), _MOST_STARTS)._replace(agreeing=_AGREEING)

    # What the individual model says.

    def check(self, params: PyTree, records: Records) -> None:
        self.individual.check(params["typical"], records)

    @property
    def infinite_variance(self) -> bool:
        return self.individual.infinite_variance

    @property
    def diffuse_states(self) -> int:
        return self.individual.diffuse_states

    def _is_log_normal(self, records: Records) -> bool:
        return self.individual._is_log_normal(records)

    def drawing_grid(self, data: Any) -> Any:
        return self.individual.drawing_grid(data)


def _lacks_noise(individual: Model, records: Records) -> bool:
    """A regression has no parameter for its noise, since a fit of its own needs none."""
    regression = unwrapped(individual)
    gaussian = isinstance(regression, RegressionBase) and regression.family == "gaussian"
    return gaussian and records.stacks[0].data.deviation is None
