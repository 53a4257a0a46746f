"""How jaxid reports bad input and numerical trouble."""

import difflib
import itertools
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

_MOST_NAMES = 12


class InputError(ValueError):
    """Bad input. The message names the thing, what was found and what to do."""


class FitWarning(RuntimeWarning):
    """A fit or a likelihood that cannot be trusted. The message gives the cause."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"The choices are {', '.join(map(repr, by_folded.values()))}." if by_folded else ""


def require_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} cannot be {value!r}. {suggest(str(value), choices)}")


def require_count(argument: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int; raises `InputError` unless it is a whole number of at least `minimum`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise InputError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def require_flag(argument: str, value: Any) -> None:
    """Raise `InputError` unless `value` is True or False."""
    if value not in (True, False):
        raise InputError(f"{argument} must be True or False, not {value!r}.")


def plural(count: int, noun: str) -> str:
    """'1 input', '2 inputs'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], chosen: Any = None) -> str:
    """The names, or the `chosen` ones, as in a sentence."""
    picked = list(names) if chosen is None else list(itertools.compress(names, chosen))
    if len(picked) > _MOST_NAMES:
        picked = [*picked[:_MOST_NAMES], f"{len(picked) - _MOST_NAMES} more"]
    return " and ".join(filter(None, [", ".join(picked[:-1]), *picked[-1:]]))
