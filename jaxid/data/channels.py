"""Matching the channels of new data to those that a model knows."""

from collections.abc import Sequence

from jaxid.base.errors import InputError, plural


def places(role: str, given: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each `wanted` channel stands among the `given` ones. `role` is "input" or "output".

    Channels go by name. They go by position where no name says otherwise.
    """
    if all(name in given for name in wanted) and (wanted or not given):
        return [given.index(name) for name in wanted]
    misplaced = [name for name in wanted if name in given]
    misplaced = [name for name in misplaced if given.index(name) != wanted.index(name)]
    if len(given) != len(wanted):
        raise InputError(
            f"The model has {plural(len(wanted), role)}, {list(wanted)}, but the data have "
            f"{len(given)}, {list(given)}."
        )
    if misplaced:
        lacking = next(name for name in wanted if name not in given)
        raise InputError(
            f"The model's {role}s are {list(wanted)}, but the data's are {list(given)}: "
            f"{lacking!r} is absent, and {misplaced[0]!r} is in another place. Give the data the "
            "model's names, or its order."
        )
    return list(range(len(wanted)))
