"""What the text in a cell is: a number, a missing value, a time or a word."""

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

MISSING = frozenset(
    "|na|nan|-nan|n/a|n.a.|#n/a|#na|#nv|<na>|nat|null|none|missing|.|-|--|---|?|–|—".split("|")  # noqa: SIM905
)
_TRUTH = {"true": 1.0, "false": 0.0}
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_GAPS = " '’\u00a0\u202f"


def _numeral(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII)


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
_PLAIN = {mark: str.maketrans(mark + "dD", ".ee", other + _GAPS) for mark, other in (".,", ",.")}
_MONTH = r"[^\W\d]{3,9}\.?"
DATE = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d|\d{1,5} days(?= \d+:)"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
    rf"|\d{{4}}[- ]?[Qq][1-4]|[Qq][1-4][-/ ]\d{{4}}|{_MONTH}[- ]\d{{4}})"
)
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?"
_STAMP = re.compile(rf"{DATE}(?:(?:T|,? +){CLOCK})?|{CLOCK}")

_SYMBOL = r"[kMGhdcmµμunp]?(?:s|m|g|[lL]|V|A|W|N|Pa|Hz|K|J|T|F|H|S|U|Ω|Ohm|ohm|Gy|bar|mol|rad)"
_WORD = (
    r"(?i:sec|min|h|hr|d|deg ?[CF]?|rpm|bpm|ppm|psi|db|mmhg|cmh2o|a\.u\.|(?:milli)?(?:second|"
    r"volt)s?|sekunden?|(?:milli|centi|kilo)?(?:met|lit)(?:er|re)s?|newtons?|celsius|kelvin|"
    r"pascal|watts?|hertz|degrees?|percent|grad|minutes?|hours?|days?|amperes?|counts)"
)
_ATOM = rf"(?:{_SYMBOL}|{_WORD}|°[CF]?|C|%|1)(?:\^?-?\d|[²³])?"
UNIT = re.compile(rf"[(\[].*[)\]]|{_ATOM}(?:[/*· ]{_ATOM})*")
_MEASURE = rf"(?:{_ATOM}|[mµμnp]?M|m?IU)"
_QUANTITY = re.compile(
    rf"([<>≤≥]?[+\-−]?[\d.,]*\d(?:[eE][+-]?\d+)?)"
    r"(?![A-Z]\d)\s?(?!\d)"  # 2020W1 is a week
    rf"({_MEASURE}(?:[/*·]{_MEASURE})*)"
)


class Numeral(str):
    """The text of a cell that was stored as a number, so that its decimal mark is in no doubt."""


def is_typed(cell: object) -> bool:
    return isinstance(cell, float | Numeral)


def _tidy(text: str) -> str:
    return text.replace("−", "-")


def marks(text: str) -> str:
    """The decimal marks under which this is a number: "", ".", "," or both."""
    return "".join(mark for mark, form in _NUMERALS.items() if form.fullmatch(_tidy(text)))


@lru_cache(4096)
def kind(text: str) -> str:
    """One of "value", which is a number or a time, "missing" and "word"."""
    if marks(text.lstrip("<>≤≥")) or _STAMP.fullmatch(text) or text.casefold() in _TRUTH:
        return "value"
    return "missing" if text.casefold() in MISSING else "word"


def quantity(text: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as 21.5 °C."""
    found = _QUANTITY.fullmatch(text)
    return (found[1], found[2]) if found and kind(found[1]) == "value" and not marks(text) else None


def may_be_pairs(texts: Iterable[str]) -> bool:
    """Whether cells such as 255,20 and 0,512 are unlike decimals.

    Decimals are printed either to a fixed length or without zeros at their end.
    """
    found = [re.fullmatch(r"-?\d+,(0|[1-9]\d*)", text) for text in texts]
    tails = [pair[1] for pair in found if pair]
    padded = any(tail[1:].endswith("0") for tail in tails)
    return len(tails) == len(found) and padded and len(set(map(len, tails))) > 1


def is_stamp(text: str) -> bool:
    return bool(_STAMP.fullmatch(text)) and not marks(text)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells settle, if any does. Neither 1,234 nor 1.234 does."""
    found = [mark for cell in cells if len(mark := marks(cell)) == 1]
    return max(".,", key=found.count) if found else None


def number(text: str, mark: str) -> float:
    """NaN for a missing value, and infinity for anything else that is not a number."""
    if _NUMERALS[mark].fullmatch(text := _tidy(text)):
        return float(text.translate(_PLAIN[mark]))
    return np.nan if text.casefold() in MISSING else _TRUTH.get(text.casefold(), np.inf)
