"""Loading a config file, with `--set` and messages that name the key."""

import copy
import itertools
import re
import tomllib
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from jaxid.base.errors import InputError, suggest
from jaxid.cli.schema import Config, DataSection
from jaxid.io.text import read_text


def parse_config(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        backslash = any(word in str(error) for word in ("Unescaped", "hex value", "Escaped"))
        advice = " Write a path with / or in 'single quotes'." if backslash else ""
        raise InputError(f"{path} is not valid TOML: {error}.{advice}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None


def apply_settings(table: dict[str, Any], settings: Sequence[str]) -> dict[str, Any]:
    """The table, with each `key=value` applied."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes key=value, as in method.starts=5, not {setting!r}.")
        assign(table, key.strip(), _value(text.strip()))
    return table


def data_settings(settings: Sequence[str]) -> dict[str, Any]:
    """Keys of [data], which may be written with or without `data.`."""
    return apply_settings({}, [setting.strip().removeprefix("data.") for setting in settings])


def validate_data(table: dict[str, Any]) -> DataSection:
    """A [data] table from the command line."""
    section = validate({"task": "analyse", "data": table}, Path("--set")).data
    assert section is not None
    return section


def load_config(path: Path, settings: Sequence[str] = ()) -> Config:
    """The checked config, with `settings` applied and its paths absolute."""
    config = validate(apply_settings(parse_config(path), settings), path)
    if config.study is not None:
        # Checks every point before any work, and makes the sweep's paths absolute too.
        points = [
            (values, point.model_dump(exclude_unset=True)) for values, point in sweep(config, path)
        ]
        for key, values in config.study.sweep.items():
            checked = {repr(given[key]): _look_up(table, key) for given, table in points}
            config.study.sweep[key] = [checked[repr(value)] for value in values]
    return config


def sweep(config: Config, path: Path) -> list[tuple[dict[str, Any], Config]]:
    """Each combination of a study's swept values, with the config that it makes."""
    assert config.study is not None
    points = []
    for combination in itertools.product(*config.study.sweep.values()):
        values = dict(zip(config.study.sweep, combination, strict=True))
        table = config.model_dump(exclude_unset=True)
        for key, value in values.items():
            assign(table, key, copy.deepcopy(value))
        points.append((values, validate(table, path)))
    return points


def validate(table: dict[str, Any], origin: Path) -> Config:
    """The config that a table from the file `origin` describes."""
    try:
        return Config.model_validate(table, context={"folder": origin.parent})
    except ValidationError as error:
        # A misspelt key also leaves its right spelling missing; the first is the cause.
        problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_describe(problem)}") from None


def assign(table: Any, key: str, value: Any) -> None:
    """Set a dotted key in nested tables. A number in the key counts along a list, from 0."""
    *parents, last = key.split(".")
    for name in parents:
        place = _place(table, name, key)
        table = table[place] if isinstance(table, list) else table.setdefault(place, {})
    table[_place(table, last, key)] = value


def _look_up(table: Any, key: str) -> Any:
    for name in key.split("."):
        table = table[_place(table, name, key)]
    return table


def _place(table: Any, name: str, key: str) -> Any:
    if isinstance(table, dict):
        return name
    if isinstance(table, list) and name.isdecimal() and int(name) < len(table):
        return int(name)
    raise InputError(f"Cannot set {key}: {table!r} has no entry {name!r}.")


def _value(text: str) -> Any:
    """A TOML value; anything else is taken as a string, so that words need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if re.fullmatch(r"\[[^][\"']+\]", text):
            return [_value(item.strip()) for item in text[1:-1].split(",")]
        return {"True": True, "False": False}.get(text, text)


def _section_of(annotation: Any) -> type[BaseModel] | None:
    for option in (annotation, *typing.get_args(annotation)):
        if isinstance(option, type) and issubclass(option, BaseModel):
            return option
    return None


def _follow(location: Sequence[Any]) -> tuple[str, type[BaseModel]]:
    """The dotted key at an error's location, and the table that holds it."""
    section: type[BaseModel] = Config
    for depth, name in enumerate(location, 1):
        if isinstance(name, int) and depth < len(location):
            continue
        field = section.model_fields.get(name)
        inner = None if field is None else _section_of(field.annotation)
        if inner is None or depth == len(location):
            return ".".join(map(str, location[:depth])), section
        section = inner
    return "", section


def _describe(problem: Any) -> str:
    (key, section), kind, found = _follow(problem["loc"]), problem["type"], problem["input"]
    name = key.rpartition(".")[2]
    if kind == "extra_forbidden":
        return f"unknown key {key!r}. {suggest(name, section.model_fields)}"
    if kind == "missing":
        return f"the key {key!r} is missing."
    if kind == "value_error":
        return f"{f'in {key}, ' if key else ''}{problem['ctx']['error']}."
    if kind == "literal_error":
        choices = re.findall("'(.*?)'", problem["ctx"]["expected"])
        return f"{key} cannot be {found!r}. {suggest(str(found), choices)}"
    wanted = "should be a table" if kind == "model_type" else problem["msg"].removeprefix("Input ")
    return f"{key} {wanted}, but is {found!r}."
