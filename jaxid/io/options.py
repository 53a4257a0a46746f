"""What a user can say about a file, where it cannot say so itself."""

from dataclasses import dataclass
from typing import Any

from jaxid.base.errors import InputError, require_choice, require_count

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
NUMBER = "number"  # the time_format of times that only look like dates
SEPARATORS = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    """`jid.read` describes these. `wanted` are the columns that it was asked for."""

    names: Any = None
    header: Any = None
    first_line: int | None = None
    last_line: int | None = None
    comments: bool | None = None
    sheet: str | int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = ()
    blank: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    time_unit: str = "s"
    wanted: tuple[str | int, ...] = ()

    def __post_init__(self) -> None:
        for name, choices in {"decimal": ".,", "blank": ("missing", "skip")}.items():
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), choices)
        require_choice("time_unit", self.time_unit, SECONDS)
        for name in ("separator", "encoding", "time_format"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {getattr(self, name)!r}.")
        separator = SEPARATORS.get(self.separator or "", self.separator)
        if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
            raise InputError(f"separator is one character, 'tab' or 'space', not {separator!r}.")
        for name in ("dayfirst", "comments"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.first_line is not None:
            require_count("first_line", self.first_line)
        if self.header is True:
            raise InputError("header is the number of the line that names the columns, or False.")
        changes = {
            "separator": separator,
            "header": None if self.header is None else require_count("header", self.header or 0, 0),
            "names": None if self.names is None else [str(name) for name in listed(self.names)],
            "missing": tuple(str(word).strip().casefold() for word in listed(self.missing)),
        }
        vars(self).update(changes)
        if self.last_line is not None:
            require_count("last_line", self.last_line, self.preamble + 1)

    @property
    def preamble(self) -> int:
        """How many lines are known to come before the rows."""
        return max(self.header or 0, int(self.first_line or 1) - 1)

    @property
    def words(self) -> list[str]:
        """The names that a header must have."""
        if self.names is not None:
            return []
        return [name for name in self.wanted if isinstance(name, str)]


def listed(items: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if items is None:
        return []
    return list(items) if hasattr(items, "__iter__") and not isinstance(items, str) else [items]
