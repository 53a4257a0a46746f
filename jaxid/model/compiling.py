"""Running a model's pure functions compiled, and explaining a result that is not finite."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import FitWarning
from jaxid.data.evenness import require_sequence
from jaxid.data.records import DataLike, Records
from jaxid.execution.program import program
from jaxid.execution.sockets import Pluggable
from jaxid.model.shaping import Shaping

T = TypeVar("T")


class Compiling(Shaping, Pluggable):
    """A public method hands a pure `function(model, params, records, ...)` to one of these.

    That function is compiled once for each shape, so define it once, and not inside the method.
    """

    def by_row(
        self,
        function: Callable[..., list[T]],
        params: PyTree,
        data: DataLike,
        *args: Any,
        **options: Any,
    ) -> T | list[T]:
        """`evaluate` for a function with a result for each row, arranged like `data`."""
        records = self.records(data)
        if not jax.tree.leaves(args):  # padding would change what a random key draws
            records = self.padded(records)
        stacked = self.compiled(function, params, records, *args, **options)
        return self._explained(records.unstack(stacked, data), params, records)

    def evaluate(
        self,
        function: Callable[..., T],
        params: PyTree,
        records: Records,
        *args: PyTree,
        **options: Any,
    ) -> T:
        """`compiled`, with an error or a warning that explains a result which is not finite."""
        result = self.compiled(function, params, records, *args, **options)
        return self._explained(result, params, records)

    def compiled(
        self,
        function: Callable[..., T],
        params: PyTree,
        records: Records,
        *args: PyTree,
        **options: Any,
    ) -> T:
        """`function(self, params, records, *args, **options)`, compiled.

        `options` must be hashable: each new value compiles again.
        """
        if self.dynamic:
            require_sequence(stack.data for stack in records.stacks)
        model = self.shaped_for(self._accepted(records))
        arrays = model.space.layout.arrays(model.arranged(params))
        return _compiled(function, tuple(options.items()), model, arrays, records, args)

    def check(self, params: PyTree, records: Records) -> None:
        """Raise `InputError` if these known values are not a valid model. Called on failure."""

    @property
    def infinite_variance(self) -> bool:
        """Whether an infinite variance is a proper result, as it is after a diffuse start."""
        return False

    def _explained(self, result: PyTree, params: PyTree, records: Records) -> PyTree:
        def failed(path: tuple[Any, ...], x: Array) -> bool:
            spread = bool(path) and getattr(path[-1], "name", "") in ("var", "cov")
            return bool(
                np.any(np.isnan(x) if spread and self.infinite_variance else ~np.isfinite(x))
            )

        if not is_traced(result) and any(
            failed(*leaf) for leaf in jax.tree.leaves_with_path(result)
        ):
            model = self.shaped_for(records)
            layout = model.space.layout
            model.check(layout.build(layout.arrays(model.arranged(params))), records)
            message = (
                "The model's result is not finite at these parameters. Look for a division by "
                "zero, a measurement without variance, or an unstable system that overflows."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
        return result


@program(0, 1)
def _compiled(
    function: Callable[..., PyTree],
    options: tuple[tuple[str, Any], ...],
    model: Compiling,
    arrays: list[Array],
    records: Records,
    args: tuple[PyTree, ...],
) -> PyTree:
    return function(model, model.space.layout.build(arrays), records, *args, **dict(options))
