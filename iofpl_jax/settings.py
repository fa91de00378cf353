"""Turns nested dictionaries, from config files or stored JSON, into frozen dataclasses, checking every value."""

import dataclasses
import functools
import math
import shlex
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec

from iofpl_jax.errors import InputError, unknown

Settings = TypeVar("Settings")
Rule = tuple[Any, str]
"""Whether it is broken, and the remedy."""

_hints: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)


def bounded(default: Any, low: float, high: float = math.inf) -> Any:
    """A dataclass field whose number, or each of whose numbers, must lie in [low, high]."""
    return dataclasses.field(default=default, metadata={"bounds": (low, high)})


def require(*rules: Rule) -> None:
    for broken, remedy in rules:
        if broken:
            raise InputError(remedy)


def parse(kind: type[Settings], values: Mapping[str, Any], prefix: str = "") -> Settings:
    """Build `kind`. Missing keys keep their defaults, and a section may name its own `parse` in its metadata."""
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    for name in values.keys() - fields.keys():
        raise unknown("config key", prefix + name, [prefix + known for known in fields])
    return kind(**{name: _convert(value, fields[name], _hints(kind)[name], prefix) for name, value in values.items()})


def check(settings: Any, prefix: str) -> None:
    """For `__post_init__`: holds the fields to the rules of `parse`, and converts them alike."""
    for field in dataclasses.fields(settings):
        value = _convert(getattr(settings, field.name), field, _hints(type(settings))[field.name], prefix)
        object.__setattr__(settings, field.name, value)


def _convert(value: Any, field: dataclasses.Field, hint: Any, prefix: str) -> Any:
    key = prefix + field.name
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        if not isinstance(value, hint | Mapping):
            raise InputError(f"{key} is a section, not a value: set its keys, as in {key}.NAME=VALUE.")
        parse_section = field.metadata.get("parse", lambda values: parse(hint, values, f"{key}."))
        return parse_section(value) if isinstance(value, Mapping) else value
    if typing.get_origin(hint) is typing.Literal:
        if value not in (choices := typing.get_args(hint)):
            raise unknown(f"value for {key}:", value, choices)
        return choices[choices.index(value)]  # 4.0 is 4.
    try:
        plain = msgspec.to_builtins(value, enc_hook=lambda array: array.tolist())
        is_lone = typing.get_origin(hint) is tuple and not isinstance(plain, list | tuple)
        value = msgspec.convert([plain] if is_lone else plain, hint, strict=False)
    except (msgspec.ValidationError, AttributeError) as error:
        raise InputError(f"{key} cannot be {value!r}: {error}. Its default is {field.default!r}.") from None
    low, high = field.metadata.get("bounds", (None, None))
    if low is not None and not all(low <= each <= high for each in (value if isinstance(value, tuple) else [value])):
        raise InputError(f"{key} must lie between {low} and {high}, but is {value}.")
    return value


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


def differences(old: Any, new: Any, prefix: str = "") -> list[Change]:
    """The keys in which two settings differ. If only one's class has a key, the other counts with its default."""
    if not dataclasses.is_dataclass(old):
        return [] if old == new else [Change(prefix.rstrip("."), old, new)]
    defaults = {field.name: field.default for each in (old, new) for field in dataclasses.fields(each)}
    return [
        change
        for name, default in defaults.items()
        for change in differences(getattr(old, name, default), getattr(new, name, default), f"{prefix}{name}.")
    ]


def describe(changes: list[Change]) -> str:
    return "; ".join(f"{key}: {old!r} -> {new!r}" for key, old, new in changes)


def undoing(changes: list[Change]) -> str:
    """The flags that restore the old values, ready to paste into a shell.

    >>> undoing([Change("model.context", False, True), Change("data.augment.crop", (64, 128), (64, 64))])
    "--config.model.context=False '--config.data.augment.crop=(64, 128)'"
    """
    return shlex.join(f"--config.{key}={old}" for key, old, _ in changes)
