"""What a model expects of the outputs."""

from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.stored import storable
from jaxid.base.table import Table
from jaxid.data.dates import written

_SHOWN = 60  # rows, as pandas shows


@storable
@dataclass(frozen=True, eq=False)
class RowLabels:
    """What a forecast's rows and columns stand for.

    It is a pytree that forgets its content. Leaves would change what `jax.tree.map` sees of a
    prediction, and static labels would keep forecasts of other dates from being combined.
    """

    t: np.ndarray | None = None
    dates: np.ndarray | None = None
    outputs: tuple[str, ...] = ()


_UNLABELLED = RowLabels()
jax.tree_util.register_pytree_node(RowLabels, lambda _: ((), None), lambda *_: _UNLABELLED)


@storable
class Prediction(eqx.Module):
    """The outputs' `mean` and `var`, each `(rows, ny)`. The variance includes the noise.

    A forecast also has `t` and any `dates`, which `jit`, `vmap` and `jax.tree.map` drop.
    """

    mean: Float[Array, "rows ny"]
    var: Float[Array, "rows ny"]
    _labels: RowLabels = eqx.field(default=_UNLABELLED, repr=False, kw_only=True)

    @property
    def t(self) -> np.ndarray | None:
        """The times of a forecast's rows, `(rows,)`; otherwise None."""
        return self._labels.t

    @property
    def dates(self) -> np.ndarray | None:
        """The dates of a forecast's rows as `datetime64`, `(rows,)`, if they are known."""
        return self._labels.dates

    def _table(self) -> Table | None:
        if self.t is None:
            return None
        when = self.t[:_SHOWN].tolist() if self.dates is None else written(self.dates[:_SHOWN])
        names = [name + part for name in self._labels.outputs for part in ("", " sd")]
        numbers = np.stack([self.mean, np.sqrt(self.var)], axis=-1).reshape(len(self.t), -1)
        rows = [[label, *numbers[row].tolist()] for row, label in enumerate(when)]
        notes = [f"The first {_SHOWN} of {len(self.t)} rows."] if len(self.t) > _SHOWN else []
        return Table(["time" if self.dates is None else "date", *names], rows, notes)

    def __repr__(self) -> str:
        table = self._table()
        return eqx.tree_pformat(self) if table is None else str(table)

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table._repr_html_()
