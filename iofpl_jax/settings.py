"""Turns nested dictionaries, from config files or stored JSON, into frozen dataclasses, checking every value."""

import dataclasses
import functools
import math
import shlex
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

from iofpl_jax.errors import InputError, unknown

Settings = TypeVar("Settings")

_KINDS = {bool: "True or False", int: "a whole number", float: "a number", str: "text"}
_UNBOUNDED = (-math.inf, math.inf)
_hints: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)


def bounded(default: Any, low: float, high: float = math.inf) -> Any:
    """A dataclass field whose number, or each of whose numbers, must lie in [low, high]."""
    return dataclasses.field(default=default, metadata={"bounds": (low, high)})


def parse(kind: type[Settings], values: Mapping[str, Any], prefix: str = "") -> Settings:
    """Build `kind`. Missing keys keep their defaults, so that what an older release stored still parses."""
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    hints = _hints(kind)
    parsed = {}
    for name, value in values.items():
        if name not in fields:
            raise unknown("config key", prefix + name, [prefix + known for known in fields])
        bounds = fields[name].metadata.get("bounds", _UNBOUNDED)
        parsed[name] = _convert(value, hints[name], prefix + name, bounds)
    return kind(**parsed)


def _convert(value: Any, hint: Any, key: str, bounds: tuple[float, float]) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _convert(value, arguments[0], key, bounds)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        if isinstance(value, hint):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"{key} is a section, not a value: set its keys, as in {key}.NAME=VALUE.")
        return parse(hint, value, f"{key}.")
    if origin is Literal:
        if value not in arguments:
            raise unknown(f"value for {key}:", value, arguments)
        return arguments[arguments.index(value)]  # 4, where 4.0 was given.
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else (value,)
        if ... not in arguments and len(items) != len(arguments):
            raise InputError(f"{key} must be {len(arguments)} values, but is {value!r}.")
        return tuple(_convert(item, arguments[0], key, bounds) for item in items)
    if hasattr(value, "item") and not getattr(value, "ndim", 0):  # A number from NumPy.
        value = value.item()
    if hint is float and type(value) is int:
        value = float(value) if value.bit_length() < 1000 else math.inf
    elif hint is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not hint:
        raise InputError(f"{key} must be {_KINDS[hint]}, but is {value!r}.")
    if hint in (int, float) and not bounds[0] <= value <= bounds[1]:
        raise InputError(f"{key} must lie between {bounds[0]} and {bounds[1]}, but is {value}.")
    return value


def check(settings: Any, prefix: str) -> None:
    """For `__post_init__`: holds the fields to the rules of `parse`, and converts them alike."""
    hints, fields = _hints(type(settings)), {field.name: field for field in dataclasses.fields(settings)}
    for name in fields:
        bounds = fields[name].metadata.get("bounds", _UNBOUNDED)
        value = getattr(settings, name)
        value = bool(value) if hints[name] is bool and value in (0, 1) else value
        object.__setattr__(settings, name, _convert(value, hints[name], prefix + name, bounds))


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested dictionaries, under dotted keys."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


class Change(NamedTuple):
    key: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.key}: {self.old!r} -> {self.new!r}"


def differences(old: Any, new: Any, prefix: str = "") -> list[Change]:
    """The keys in which two settings of one kind differ."""
    before, after = (dict(flatten(dataclasses.asdict(settings), prefix)) for settings in (old, new))
    return [Change(key, before[key], after[key]) for key in before if before[key] != after[key]]


def describe(changes: list[Change]) -> str:
    return "; ".join(map(str, changes))


def undoing(changes: list[Change]) -> str:
    """The flags that restore the old values."""
    return as_flags({change.key: change.old for change in changes})


def as_flags(values: Mapping[str, Any]) -> str:
    """Ready to paste into a shell.

    >>> as_flags({"model.context": False, "data.augment.crop": (64, 128)})
    "--config.model.context=False '--config.data.augment.crop=(64, 128)'"
    """
    return shlex.join(f"--config.{key}={value}" for key, value in values.items())
