"""Whether records may be padded, which a family of the user's own may not have allowed for."""

from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Array

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError
from jaxid.data.records import Record, Records
from jaxid.estimate.minimiser import Minimiser
from jaxid.estimate.wrapper import Wrapper
from jaxid.execution.program import program
from jaxid.model.interface import Method, Model
from jaxid.numerics.tolerances import Rounding

_TRIAL_ROWS = 8
_SAME_SUM = Rounding(1e-10)  # of the same terms, when zeros change the order of summing

# By the class that defines a likelihood. Each is tried once.
_counts_padding: WeakKeyDictionary[type, bool] = WeakKeyDictionary()


def padded_for(model: Model, method: Method, records: Records, traced: bool) -> Records:
    """The records at round lengths, if that changes no result."""
    if isinstance(method, Minimiser) and (family := _family_that_counts_padding(model, records)):
        if any(np.any(np.asarray(stack.length) != len(stack.data)) for stack in _known(records)):
            raise InputError(
                f"The likelihood of {family.__name__} counts the rows that pad the shorter "
                "records. Their outputs are NaN: replace those before any arithmetic, and sum only "
                "the rows in data.observed."
            )
        return records
    return model.padded(records) if method.ignores_padding and not traced else records


def _known(records: Records) -> list[Record]:
    return [stack for stack in records.stacks if not is_traced(stack.length)]


def _family_that_counts_padding(model: Model, records: Records) -> type | None:
    while isinstance(model, Wrapper) and not model._replaces("loglik"):
        model = model.inner
    family = type(model)
    if getattr(family.loglik, "__module__", "").startswith("jaxid."):
        return None
    if family not in _counts_padding and not is_traced((model, records)):
        plain, padded = _logliks(model, records, records._longer(_TRIAL_ROWS))
        if not is_traced(plain) and np.isfinite(plain):
            _counts_padding[family] = not np.isclose(padded, plain, _SAME_SUM.share, 0)
    return family if _counts_padding.get(family) else None


@program()
def _logliks(model: Model, records: Records, longer: Records) -> tuple[Array, Array]:
    model = model.started_for(records)
    return model.loglik(model.params, records), model.loglik(model.params, longer)
