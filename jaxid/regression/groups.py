"""Parameters that take a separate value for each level of a text column."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, suggest
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.model.params import Param, ParameterSpace
from jaxid.regression.cases import Columns

Levels = Mapping[str, tuple[str, ...]]


@storable
@dataclass(frozen=True)
class Groups:
    """Which parameters are separate by which columns.

    Attributes:
        separate: Each such parameter's name, with its columns.
        cells: The combinations of the levels of all `columns` in the data; None before any data.
    """

    separate: tuple[tuple[str, tuple[str, ...]], ...]
    cells: tuple[tuple[str, ...], ...] | None = None

    @staticmethod
    def of(separate: Mapping[str, str | Sequence[str]] | None, params: PyTree) -> "Groups":
        if not isinstance(separate, Mapping | None):
            raise InputError('separate maps parameters to columns, as in {"scale": "experiment"}.')
        for name in separate or {}:
            known = params if isinstance(params, dict) else {}
            if name not in known:
                raise InputError(
                    f"separate names {name!r}, which is no parameter. {suggest(name, known)}"
                )
            if np.ndim(known[name].value if isinstance(known[name], Param) else known[name]):
                raise InputError(f"{name} must start as one number to be separate for each group.")
        pairs = (separate or {}).items()
        columns = ((name, (by,) if isinstance(by, str) else tuple(by)) for name, by in pairs)
        return Groups(tuple(columns))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple({column: None for _, by in self.separate for column in by})

    def label(self, cell: Sequence[str], by: Sequence[str]) -> str:
        return "/".join(cell[self.columns.index(column)] for column in by)

    def found_in(self, records: Records, inputs: Sequence[str], levels: Levels) -> "Groups":
        """The groups with the cells that these data have."""
        names = [_levels_of(column, levels) for column in self.columns]
        if is_traced([stack.data.u for stack in records.stacks]):
            if len(names) > 1:
                raise InputError(
                    "Inside jit or vmap, the groups that occur are unknown. Fit once outside, "
                    "and pass fit.model."
                )
            codes = np.array(list(np.ndindex(*map(len, names))))
        else:
            u = np.vstack([np.reshape(stack.data.u, (-1, len(inputs))) for stack in records.stacks])
            codes = np.unique(u[:, [inputs.index(column) for column in self.columns]], axis=0)
        cells = (
            tuple(own[int(code)] for own, code in zip(names, row, strict=True)) for row in codes
        )
        return Groups(self.separate, tuple(cells))

    def spread(self, params: dict[str, Any]) -> dict[str, Any]:
        """Give every level of a separate parameter its one value, unless it has its own already."""
        spread = dict(params)
        for name, by in self.separate:
            if name in params and not isinstance(params[name], dict):
                spread[name] = {self.label(cell, by): params[name] for cell in self.cells or ()}
        return spread

    def expanded(self, space: ParameterSpace) -> ParameterSpace:
        """The space with an entry for every level, and the same bounds."""
        return ParameterSpace(self.spread(space.marked()))

    def by_row(self, params: PyTree, x: Columns, levels: Levels) -> PyTree:
        """The parameters, with each separate one as a column."""
        if not self.separate:
            return params
        columns = dict(params)
        for name, by in self.separate:
            labels, names = list(params[name]), [_levels_of(column, levels) for column in by]
            table = np.full([len(own) for own in names], len(labels))
            for codes in np.ndindex(table.shape):
                label = "/".join(own[code] for own, code in zip(names, codes, strict=True))
                table[codes] = labels.index(label) if label in labels else len(labels)
            values = jnp.array([*params[name].values(), jnp.nan])
            columns[name] = values[jnp.asarray(table)[tuple(x[column] for column in by)]]
        return columns

    def each(
        self, function: Callable[[PyTree], Array], params: PyTree, names: Sequence[str]
    ) -> Any:
        """`function` of the parameters `names`: one result, or a dict with one for each group."""
        own = {
            name: by
            for name, by in self.separate
            if name in names and isinstance(params[name], dict)
        }
        columns = tuple({column: None for by in own.values() for column in by})
        if not own:
            return function(params)
        if len(set(own.values())) == 1:
            return {
                x: function(params | {name: params[name][x] for name in own})
                for x in params[next(iter(own))]
            }
        if self.cells is None:
            raise InputError(
                "Only the fitted model knows which groups occur together. Use fit.model."
            )
        return {
            self.label(cell, columns): function(
                params | {name: params[name][self.label(cell, by)] for name, by in own.items()}
            )
            for cell in self.cells
        }

    def require_known(self, other: "Groups") -> None:
        """Raise `InputError` if other data have a group without a parameter here."""
        for name, by in self.separate:
            known = {self.label(cell, by): None for cell in self.cells or ()}
            for label in (other.label(cell, by) for cell in other.cells or ()):
                if label not in known:
                    raise InputError(
                        f"The model has no {name} for {label!r}. {suggest(label, known)}"
                    )


def _levels_of(column: str, levels: Levels) -> tuple[str, ...]:
    if column not in levels:
        raise InputError(
            f"The data have no group column {column!r}. Name it in the groups of jid.read or "
            f"jid.Data. {suggest(column, levels)}".strip()
        )
    return levels[column]
