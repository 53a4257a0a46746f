"""What `Process` and `TransferFunction` share: shapes, starts, and how records begin."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.arrays import array_module, is_traced, real_array
from jaxid.base.digits import with_error
from jaxid.base.errors import InputError, plural, require_choice, suggest
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.records import Records
from jaxid.estimate.result import Fit
from jaxid.linear import early_rows, path_start
from jaxid.linear.matrices import Matrices
from jaxid.linear.model import LinearModel
from jaxid.linear.path_start import Shape, Trial
from jaxid.linear.paths import Paths
from jaxid.model.first_state import Openings
from jaxid.model.params import Param, ParameterSpace
from jaxid.numerics.trees import rarely
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum

Params = dict[str, Array]

# The likelihood has a corner wherever a dead time is a whole number of rows, and may have a
# maximum between any two. So some further starts only move the best dead time, by so many rows.
_MOVES = (1.0, -1.0, 0.5, -0.5)

# The others search afresh, for dead times between these multiples of the best.
_WINDOWS = ((0, np.inf), (0, np.inf), (0, 0.6), (1.4, np.inf), (0, 0.2), (0.7, 1.3), (1.1, 2))
_AGREEING = 4


class PathModel(LinearModel):
    """One output, with a path in continuous time from each input.

    A path's parameters gain a first axis if there are several inputs.
    """

    initial: str = eqx.field(static=True)
    _inputs: int = eqx.field(static=True)
    _given: tuple[str, ...] = eqx.field(static=True)  # the parameters that have starting values

    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(self, function: Callable[[Params], Matrices], initial: str, hold: str) -> None:
        super().__init__(function, {}, hold=hold)
        require_choice("initial", initial, ("auto", "steady", "estimate"))
        self.initial, self._inputs, self._given = initial, 1, ()
        shared = {"offset": Param(0.0, fixed=self._shape.integrator), "variance": Param(1.0, 0)}
        shared |= {"drift": Param(0.0)} if self._shape.integrator else {}
        self.space = ParameterSpace(self._path() | shared)
        vars(self).update(vars(self._with_states()))

    @property
    @abc.abstractmethod
    def _shape(self) -> Shape: ...

    @abc.abstractmethod
    def _dynamics(self) -> dict[str, Param]:
        """The parameters of one path, but for its dead time."""

    @abc.abstractmethod
    def _from_paths(self, paths: Paths) -> Params:
        """Those parameters for the nearest paths that this model has, with an axis of inputs."""

    @abc.abstractmethod
    def _described(self, fit: Fit, input: int) -> list[str]:
        """One path in words."""

    def _path(self) -> dict[str, Param]:
        return self._dynamics() | ({"dead_time": Param(1.0, lower=0)} if self._shape.delay else {})

    @property
    def automatic(self) -> bool:
        """Whether any starting values are still to be found."""
        return len(self._given) < len(self.space.layout.leaves)

    @property
    def _order(self) -> int:
        return self._inputs * self._shape.poles + self._shape.integrator

    @property
    def _takes_doses(self) -> bool:
        return False

    def _with_states(self) -> Self:
        """An integrator has no equilibrium, so each record's own level is always estimated."""
        integrator = self._shape.integrator
        kinds = ("steady",) * (self._order - 1) + ("given",) if integrator else "steady"
        estimated = jnp.array(self._order) if integrator or self.initial == "estimate" else None
        return replaced(self, form=self.form._replace(initial=kinds), _estimated=estimated)

    def _for_inputs(self, nu: int) -> Self:
        """What is given for one input holds for each of several."""
        if nu == self._inputs:
            return self
        if self._inputs != 1:
            raise InputError(
                f"This {type(self).__name__} has values for {self._inputs} inputs, not for {nu}."
            )

        def repeated(one: Param) -> Param:
            parts = one.value, one.lower, one.upper, np.reshape(one.fixed, one.value.shape)
            return Param(*(array_module(x).stack([x] * nu) for x in parts))

        marked = self.space.marked()
        marked |= {name: repeated(marked[name]) for name in self._path()}
        return replaced(self, space=ParameterSpace(marked), _inputs=nu)._with_states()

    def shaped_for(self, records: Records) -> Self:
        (ny, nu), name = records.channels, type(self).__name__
        if ny != 1 or not nu:
            raise InputError(
                f"{name} needs one output and at least one input, but the data have "
                f"{plural(ny, 'output')} and {plural(nu, 'input')}. Fit each output by itself, "
                "or use jid.StateSpace."
            )
        return self._for_inputs(nu)

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        (name, *_), free = self._dynamics(), self.space.names
        if is_traced(records) or not {"offset", "drift"} & set(free):
            return
        given = (
            x for s in records.stacks for x in (s.data.u, s.data.input_before, s.data._preceding)
        )
        values = np.vstack([np.reshape(x, (-1, self._inputs)) for x in given if x is not None])
        for j in np.flatnonzero(np.nanmax(values, axis=0) == np.nanmin(values, axis=0)):
            if any(x.startswith(name if self._inputs == 1 else f"{name}[{j}") for x in free):
                raise InputError(
                    f"Input {j} (from 0) is {values[0, j]:g} throughout, so its gain cannot be "
                    "found. If it steps at the first row, give the data their input_before."
                )

    def starting_at(self, params: PyTree) -> Self:
        """The same model with starting values, or `Param`s, for some or all of its parameters.

        The rest still start from the data.
        """
        if not isinstance(params, dict):
            raise InputError(f"Give the starting values by name, not as {type(params).__name__}.")
        model, known = self, list(self.params)
        for name in params:
            if name not in known:
                raise InputError(f"The model has no parameter {name!r}. {suggest(name, known)}")
        for name, one in self._path().items():
            value = params.get(name, 0)
            shape = real_array(name, value.value if isinstance(value, Param) else value).shape
            if len(shape) > one.value.ndim and shape[0]:
                model = model._for_inputs(shape[0])
        space, given = model.space.updated(model.params | params), {*self._given, *params}
        return replaced(model, space=space, _given=tuple(sorted(given)))

    def _with_space(self, space: ParameterSpace) -> Self:
        return replaced(self, space=space, _given=tuple(name for name, _ in space.layout.leaves))

    def started_for(self, records: Records) -> Self:
        if not self.automatic:
            return self
        # With an input_before, the step is often in the first row, where a transient would hide it.
        told = all(stack.data.input_before is not None for stack in records.stacks)
        transient = self.initial == "estimate" or (self.initial == "auto" and not told)
        own, limits = self.params, self._dead_time_range()
        if "dead_time" in self._given:
            limits = jnp.ravel(own["dead_time"]), jnp.ravel(own["dead_time"])
        trial = Trial(jnp.array(0), jnp.array(transient), *limits)
        found = self._estimate(records, trial) | {name: own[name] for name in self._given}
        start = jnp.concatenate([jnp.ravel(x) for x in self.space.layout.arrays(found)])
        start = jnp.where(jnp.isfinite(start), start, self.space.start)
        start = jnp.clip(start, self.space.lower, self.space.upper)
        return self._with_space(replaced(self.space, start=start))

    def _dead_time_range(self) -> tuple[Float[Array, " nu"], Float[Array, " nu"]]:
        if not self._shape.delay:
            return jnp.zeros(self._inputs), jnp.zeros(self._inputs)
        marked = self.space.marked()["dead_time"]
        value, fixed = jnp.ravel(marked.value), np.array(marked.fixed)
        lower, upper = (jnp.where(fixed, value, jnp.ravel(x)) for x in (marked.lower, marked.upper))
        return lower, upper

    def _estimate(self, records: Records, trial: Trial) -> Params:
        before = jnp.concatenate(records.map(lambda record: self._input_before(record.data)))
        start = path_start.estimate(self._shape, path_start.on_grid(records, before), trial)
        found: dict[str, Any] = (
            start._asdict() | self._from_paths(start.paths) | {"dead_time": start.paths.delay}
        )
        return {name: jnp.reshape(found[name], shape) for name, shape in self.space.layout.leaves}

    def _further_starts(self, records: Records) -> Proposals:
        moves, nu = _MOVES if self._shape.delay else (), self._inputs
        lower, upper = self._dead_time_range()
        row = path_start.grid_step(records)

        def fresh(number: Int[Array, ""], best: Params) -> Params:
            window = jnp.array(_WINDOWS)[(number - 1) % len(_WINDOWS)]
            dead_time = jnp.ravel(best.get("dead_time", 0.0)) + row
            limits = (jnp.clip(multiple * dead_time, lower, upper) for multiple in window)
            transient = (number % 3 != 1) & (self.initial != "steady") | (
                self.initial == "estimate"
            )
            return self._estimate(records, Trial(number, transient, *limits))

        def moved(number: Int[Array, ""], best: Params) -> Params:
            turn, which = divmod(number - len(_WINDOWS) - 1, len(moves))
            move = (jnp.arange(nu) == turn % nu) * jnp.array(moves)[which] * (1 + turn // nu) * row
            return best | {"dead_time": best["dead_time"] + move.reshape(best["dead_time"].shape)}

        def start(number: Int[Array, ""], normal: Vector, best: Minimum) -> Vector:
            given = number, self.space.tree(best.x)
            if not moves:
                return self.space._vector(fresh(*given))
            near = (number > len(_WINDOWS)) & (number < most)
            return self.space._vector(lax.cond(near, moved, fresh, *given))

        def doubtful(_: Minimum) -> Bool[Array, ""]:
            """Starts that agree on a dead time say nothing of the maxima beside it."""
            return jnp.array(self._shape.delay)

        most = 1 + len(_WINDOWS) + nu * len(moves)
        return Proposals(start, most, _AGREEING, doubtful=doubtful)

    def _input_before(self, data: Data) -> Float[Array, " nu"]:
        """What the data say. Otherwise the first row's, or 0 if a fit has found that better."""
        if data.input_before is not None:
            return data.input_before
        assumed = data.u[0] if self._held is None else self._held * data.u[0]
        known = assumed if data._preceding is None else data._preceding
        return jnp.where(jnp.isnan(known), assumed, known)

    def _openings(self, records: Records, simulation: bool) -> Openings | None:
        def opening(held: Array | bool, states: int) -> "PathModel":
            return replaced(self, _held=jnp.asarray(held), _estimated=jnp.array(states))

        if self.initial == "estimate" or self._shape.integrator:
            held, rest = opening(True, self._order), opening(False, self._order)
            differ = records.map(lambda r: held._input_before(r.data) != rest._input_before(r.data))
            return (
                Openings(held, rest, 0, jnp.concatenate(differ).any())
                if self._shape.delay
                else None
            )
        if self.initial == "steady":
            return None

        def loglik(held: Array) -> Float[Array, ""]:
            return replaced(self, _held=held, _estimated=None).loglik(self.params, records)

        at_rest, if_held = lax.map(loglik, jnp.array([False, True]))
        usual, other = opening(~(at_rest > if_held), 0), opening(True, self._order)
        return Openings(usual, other, self._order * records.count)

    def _opening_warning(self) -> str:
        return ""

    def _early_pull(self, free: Vector, records: Records) -> Float[Array, ""] | None:
        if not self._shape.delay or self._estimated is None:
            return None
        longest = jnp.max(self.space.tree(free)["dead_time"])
        unassuming = replaced(self, _estimated=jnp.array(self._order))
        # A record that begins in equilibrium with its own first input hides no change.
        moving = (self._estimated > 0) | (False if self._held is None else ~self._held)
        pull = partial(early_rows.pull, self, unassuming, free, records, longest)
        return rarely(moving, lambda _: pull(), jnp.zeros(()))

    def equation(self, fit: Fit) -> list[str]:
        lines = [line for j in range(self._inputs) for line in self._described(fit, j)]
        if self._held is not None and not self._held:
            lines.append(
                "The data start from rest: the inputs are taken as 0 before the first row."
            )
        elif self._start_is_estimated and self._shape.delay:
            lines.append(
                "The inputs are taken as constant for one dead time before the first row. If they "
                "were not, mark the outputs of the first dead time as missing."
            )
        return lines

    def _of_input(self, tree: Params, input: int) -> dict[str, np.ndarray]:
        """One path's entries of the parameters, or of their errors."""
        known = jax.device_get(tree)
        return {
            name: known[name][input] if self._inputs > 1 else known[name] for name in self._path()
        }


def gain_unit(fit: Fit, input: int, per_time: bool = False) -> str:
    """Empty unless the data give every unit that it needs."""
    names = [fit.outputs[0], fit.inputs[input], *(["time"] if per_time else [])]
    units = [dict(fit.units).get(name, "") for name in names]
    return " per ".join(units) if all(units) else ""


def measured(name: str, value: float, error: float, unit: str = "") -> str:
    """A quantity with any standard error and unit."""
    return f"{name} {with_error(value, error)} {unit}".rstrip()
