"""Types for methods that take one record or a list, and answer likewise.

The decorators change nothing when the program runs. Each stands for a pair of overloads.
"""

from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

from jaxtyping import PyTree

from jaxid.data.measurements import Data
from jaxid.data.records import DataLike

P = ParamSpec("P")
T = TypeVar("T")


class OfData(Protocol[P, T]):
    @overload
    def __call__(self, data: Data, *args: P.args, **kwargs: P.kwargs) -> T: ...
    @overload
    def __call__(self, data: Sequence[Data], *args: P.args, **kwargs: P.kwargs) -> list[T]: ...


class OfParamsAndData(Protocol[P, T]):
    @overload
    def __call__(self, params: PyTree, data: Data, *args: P.args, **kwargs: P.kwargs) -> T: ...
    @overload
    def __call__(
        self, params: PyTree, data: Sequence[Data], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]: ...


def like_data(method: Callable[Concatenate[Any, DataLike, P], T | list[T]]) -> OfData[P, T]:
    """For `method(self, data, ...)`."""
    return cast(OfData[P, T], method)


def by_record(
    method: Callable[Concatenate[Any, PyTree, DataLike, P], T | list[T]],
) -> OfParamsAndData[P, T]:
    """For a model's `method(self, params, data, ...)`."""
    return cast(OfParamsAndData[P, T], method)
