"""An engine's small arrays as one vector, since handing each over outlasts most engines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid.execution.operations import Value

_SMALL = 2048  # entries, which take less time to copy than to hand over


@dataclass(frozen=True, slots=True)
class Packing:
    """The first of the packed arrays is the vector, and the others follow as they are."""

    dtype: np.dtype
    joined: tuple[int, ...]
    apart: tuple[int, ...]
    places: tuple[tuple[int, Any, tuple[int, ...]], ...]  # for each: in which array, and where

    @staticmethod
    def of(values: Sequence[Value], dtype: np.dtype) -> "Packing":
        joined, apart, end = [], [], 0
        places: list[tuple[int, Any, tuple[int, ...]]] = []
        for number, value in enumerate(values):
            if value.dtype == dtype and value.size <= _SMALL:
                joined.append(number)
                where = slice(end, end + value.size) if value.shape else end
                places.append((0, where, value.shape))
                end += value.size
            else:
                apart.append(number)
                places.append((len(apart), None, value.shape))
        return Packing(dtype, tuple(joined), tuple(apart), tuple(places))

    def packed_like(self, values: Sequence[Value]) -> list[Value]:
        size = sum(values[i].size for i in self.joined)
        return [Value((size,), self.dtype), *(values[i] for i in self.apart)]

    def pack(self, xp: Any, arrays: Sequence[Any]) -> list[Any]:
        parts = [arrays[i].ravel() for i in self.joined]
        vector = xp.concatenate(parts) if parts else xp.zeros(0, self.dtype)
        return [vector, *[arrays[i] for i in self.apart]]

    def unpack(self, packed: Sequence[Any]) -> list[Any]:
        vector = packed[0]
        return [
            packed[array] if array else vector[where].reshape(shape) if shape else vector[where]
            for array, where, shape in self.places
        ]
