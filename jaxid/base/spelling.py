"""Text for a stream with a legacy code page, such as cp1252: what it lacks is spelled in ASCII."""

import re
import sys
import unicodedata
from typing import TextIO

_SYMBOLS = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "—": "--",
    "×": "*",
    "·": "*",
    "→": "->",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "…": "...",
    "√": "sqrt",
    "∞": "inf",
    "°": "deg",
    "µ": "u",
    "’": "'",
}
_RAISED, _LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀ", "₀₁₂₃₄₅₆₇₈₉₊₋"
_ON_THE_LINE = str.maketrans(_RAISED + _LOWERED, "0123456789+-T0123456789+-")
# An exponent is spelled as a whole, since cp1252 has the ¹ of q⁻¹ but not its sign.
_SYMBOL = re.compile(f"[{_RAISED}]+|[{_LOWERED}]+|[^\x00-\x7f]")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


class Printable(str):
    """Text that keeps its symbols, but which `print` and `str` spell for standard output."""

    __slots__ = ()

    def __str__(self) -> str:
        return spelled(super().__str__(), sys.stdout)


def spelled(text: str, stream: TextIO | None) -> str:
    """Text that `stream` can write: `q^-1`, `+/-`, `Delta`, or else an escape such as `\\u6e29`."""
    encoding = getattr(stream, "encoding", None)
    if not isinstance(encoding, str) or _fits(text, encoding):
        return text
    return _SYMBOL.sub(lambda s: s[0] if _fits(s[0], encoding) else _in_ascii(s[0]), text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _in_ascii(symbol: str) -> str:
    if symbol[0] in _RAISED + _LOWERED:
        return ("^" if symbol[0] in _RAISED else "_") + symbol.translate(_ON_THE_LINE)
    if greek := _GREEK.fullmatch(unicodedata.name(symbol, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")  # Unicode's own spelling
        return name.lower() if greek[1] == "SMALL" else name.title()
    return _SYMBOLS.get(symbol) or symbol.encode("ascii", "backslashreplace").decode()
