"""A script's steps written out as one Python function, which runs them faster."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxid.execution import rules

# The steps that need no call of a Python function.
_FORMS: dict[Any, str] = {
    operator.add: "{0} + {1}",
    operator.sub: "{0} - {1}",
    operator.mul: "{0} * {1}",
    operator.truediv: "{0} / {1}",
    operator.neg: "-{0}",
    operator.lt: "{0} < {1}",
    operator.le: "{0} <= {1}",
    operator.gt: "{0} > {1}",
    operator.ge: "{0} >= {1}",
    operator.and_: "{0} & {1}",
    operator.or_: "{0} | {1}",
    rules.where: "where({0}, {2}, {1})",
    rules.either: "{2} if {0} else {1}",
}
_FORMS_BY_IDENTITY = {id(function): form for function, form in _FORMS.items()}


def written_out(
    arguments: int, slots: Sequence[Any], steps: Sequence[tuple[Any, ...]], results: Sequence[int]
) -> Callable[..., list[Any]]:
    """The text holds only numbers of slots and of steps, and nothing of a user's."""

    def listed(numbers: Sequence[int]) -> str:
        return "".join(f"x{number}, " for number in numbers)

    names: dict[str, Any] = {f"x{i}": x for i, x in enumerate(slots, arguments)}
    lines = [f"def script({listed(range(arguments))}):"]
    for number, (function, inputs, outputs) in enumerate(steps):
        names[f"f{number}"] = function
        form = _FORMS_BY_IDENTITY.get(id(function))
        value = form.format(*(f"x{i}" for i in inputs)) if form else f"f{number}({listed(inputs)})"
        target = f"x{outputs}" if isinstance(outputs, int) else f"[{listed(outputs)}]"
        lines.append(f"    {target} = {value}")
    names["where"] = np.where
    exec("\n".join([*lines, f"    return [{listed(results)}]"]), names)
    return names["script"]
