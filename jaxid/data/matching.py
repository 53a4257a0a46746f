"""Data with their channels in the order of a fit's, and results back in the order of the data's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxid.base.arrays import real_array
from jaxid.data.channels import places
from jaxid.data.measurements import Data, default_names
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, as_list, columns, picked


class Matching(NamedTuple):
    """Where each of a fit's channels stands among the data's. None if they are in its order."""

    outputs: list[int] | None
    inputs: list[int] | None

    @staticmethod
    def of(data: Data, outputs: Sequence[str], inputs: Sequence[str] | None) -> "Matching":
        """`inputs` is None for a model that looks them up by name itself."""
        own = None if inputs is None else _order("input", "u", data.inputs, inputs)
        return Matching(_order("output", "y", data.outputs, outputs), own)

    def inverse(self) -> "Matching":
        """From the fit's order to the data's, without any channels that the fit lacks."""
        return Matching(*(None if x is None else np.argsort(x).tolist() for x in self))

    def data(self, data: DataLike) -> Any:
        """One record or a list, with these channels."""
        if self == (None, None):
            return data
        records = [picked(record, *self) for record in as_list(data)]
        return records[0] if isinstance(data, Data) else records

    def predictions(self, results: Prediction | list[Prediction]) -> Any:
        """One prediction or a list, with these outputs."""
        if self.outputs is None:
            return results
        if not isinstance(results, Prediction):
            return list(map(self.predictions, results))
        names = results._labels.outputs
        labels = replace(results._labels, outputs=names and tuple(names[i] for i in self.outputs))
        mean, var = (columns(x, self.outputs) for x in (results.mean, results.var))
        return Prediction(mean, var, _labels=labels)

    def future(self, name: str, value: Any) -> Any:
        """A forecast's argument. An array has the data's channels; a frame will go by its names."""
        order = {"u": self.inputs, "sigma": self.outputs}.get(name)
        if order is None or value is None or hasattr(value, "columns"):
            return value
        array = real_array(name, value)
        has_channels = array.ndim and (array.ndim == 2 or len(order) > 1)
        return columns(array, order) if has_channels and array.shape[-1] > max(order) else value


def _order(role: str, letter: str, given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    named = tuple(wanted) != default_names(letter, len(wanted)) and set(wanted) <= set(given)
    if len(given) != len(wanted) and not named:
        return None  # the model says what it lacks
    order = places(role, given, wanted)
    return None if order == list(range(len(given))) else order
