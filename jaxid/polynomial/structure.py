"""The orders of A y = Σ B/F u(t − nk) + offset + C/D e, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxid.base.errors import InputError, plural, require_count
from jaxid.base.stored import storable
from jaxid.model.params import Param

PerInput = int | Sequence[int]
Params = dict[str, Any]


@storable
@dataclass(frozen=True)
class Structure:
    """The arguments of `Polynomial`, with an entry for each input."""

    na: int = 0
    nb: tuple[int, ...] = ()
    nc: int = 0
    nd: int = 0
    nf: tuple[int, ...] = ()
    nk: tuple[int, ...] = ()
    offset: bool = False
    integrate: bool = False
    skip: tuple[int, int] = (0, 0)
    gaps: tuple[tuple[int, int], ...] = ()  # (input, lag) of each b that is held at 0
    listed: str | None = None  # an argument that was given for each input, and so counts them

    @property
    def reach(self) -> int:
        """The longest lag of an input."""
        return max([0, *(k + b - 1 for b, k in zip(self.nb, self.nk, strict=True) if b)])

    @property
    def lead(self) -> int:
        """How many rows ahead an input is needed."""
        return max([0, *(-k for b, k in zip(self.nb, self.nk, strict=True) if b)])

    @property
    def margins(self) -> tuple[int, int]:
        """The rows at each end of a record that have no prediction error."""
        first = max(self.na, self.reach) + self.nd + self.integrate
        return max(first, self.skip[0]), max(self.lead, self.skip[1])

    @property
    def _predictor_states(self) -> int:
        """Those of C and of each F. The first rows stand in for the past of A, B and D."""
        return self.nc + sum(self.nf)

    @property
    def _simulator_states(self) -> int:
        """Those of A and of each F, and any more that hold earlier inputs."""
        delayed = (k + b - 1 - f for b, f, k in zip(self.nb, self.nf, self.nk, strict=True) if b)
        return sum(self.nf) + max([self.na, *delayed])

    @property
    def is_arx(self) -> bool:
        return not (self.nc or self.nd or any(self.nf))

    def used(self, rows: int, length: Int[Array, ""]) -> Bool[Array, " rows"]:
        """Which rows of a record, padded beyond `length`, have a prediction error."""
        return (jnp.arange(rows) >= self.margins[0]) & (jnp.arange(rows) < length - self.margins[1])

    def for_inputs(self, nu: int) -> "Structure":
        """Orders that were given as one number serve any number of inputs."""
        if nu == len(self.nb):
            return self
        if self.listed is not None:
            raise InputError(
                f"{self.listed} has {plural(len(self.nb), 'item')}, but the data have "
                f"{plural(nu, 'input')}."
            )
        if not nu:
            raise InputError("The model has input terms, but the data have no input. Give nb=0.")
        nb, nf, nk = ((orders or (0,)) * nu for orders in (self.nb, self.nf, self.nk))
        return replace(self, nb=nb[:nu], nf=nf[:nu], nk=nk[:nu])

    def blank(self) -> Params:
        """Parameters of these shapes, for white noise of unit variance."""
        b = [
            Param(np.zeros(nb), fixed=[(j, nk + i) in self.gaps for i in range(nb)])
            for j, (nb, nk) in enumerate(zip(self.nb, self.nk, strict=True))
        ]
        monics = {"a": np.zeros(self.na), "c": np.zeros(self.nc), "d": np.zeros(self.nd)}
        f = [np.zeros(nf) for nf in self.nf]
        params = {**monics, "b": b, "f": f, "variance": Param(1, lower=0)}
        return params | ({"offset": 0.0} if self.offset else {})


def make_structure(
    na: int,
    nb: PerInput,
    nc: int,
    nd: int,
    nf: PerInput,
    nk: PerInput,
    offset: bool,
    integrate: bool,
    skip: PerInput,
) -> Structure:
    """The checked structure."""
    given = {"nb": nb, "nf": nf, "nk": nk}
    counts = {name: len(np.ravel(value)) for name, value in given.items() if np.ndim(value)}
    listed = next(iter(counts), None)
    for name, count in counts.items():
        if listed is not None and count != counts[listed]:
            raise InputError(
                f"{name} has {plural(count, 'item')}, but {listed} has {counts[listed]}. Give one "
                "for each input."
            )
    nu = counts[listed] if listed else int(nb != 0)

    def each(name: str, value: Any, count: int, least: int = 0) -> Any:
        items = np.broadcast_to(value, count).tolist()
        return tuple(require_count(name, item, least) for item in items)

    if offset and integrate:
        raise InputError("An integrator in the noise absorbs any offset. Choose one of the two.")
    if np.shape(skip) not in ((), (2,)):
        raise InputError(f"skip must be a number or a pair, not {skip!r}.")
    found = Structure(
        na=require_count("na", na, 0),
        nb=each("nb", nb, nu),
        nc=require_count("nc", nc, 0),
        nd=require_count("nd", nd, 0),
        nf=each("nf", nf, nu),
        nk=each("nk", nk, nu, -(10**9)),
        offset=bool(offset),
        integrate=bool(integrate),
        skip=each("skip", skip if np.ndim(skip) else (skip, 0), 2),
        listed=listed,
    )
    if any(f and not b for b, f in zip(found.nb, found.nf, strict=True)) or (np.any(nf) and not nu):
        raise InputError(
            "nf is positive for an input whose nb is 0, so its F would act on nothing."
        )
    return found
