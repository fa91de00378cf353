"""The public interface is pinned in interface.txt. A later release may add lines, but must keep every one.

After a deliberate addition: python -m tests.test_interface > tests/interface.txt
"""

import argparse
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from iofpl_jax import cli, settings
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import shipped_configs

PACKAGES = (
    "",
    ".adaptation",
    ".data",
    ".evaluation",
    ".inference",
    ".io",
    ".losses",
    ".models",
    ".ops",
    ".own",
    ".studies",
    ".training",
    ".viz",
)
SPECIAL = ("__init__", "__call__")


def arguments(name, function):
    """A line for each, so that a new argument adds a line and changes none."""
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if argument.kind == argument.KEYWORD_ONLY else position
        plain = isinstance(argument.default, str | int | float | tuple | None)
        default = "" if argument.default is argument.empty else f" = {argument.default!r}" if plain else " = ..."
        yield f"{name}({place}: {argument.name}{default})"


def python_names():
    for package in PACKAGES:
        module = importlib.import_module(f"iofpl_jax{package}")
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isclass(value) and value.__module__.startswith("iofpl_jax"):
                members = {*vars(value), *getattr(value, "__annotations__", ())}
                for member in sorted(word for word in members if not word.startswith("_") or word in SPECIAL):
                    yield f"{name}.{member}"
                    if inspect.isfunction(method := vars(value).get(member)) and "iofpl_jax" in method.__module__:
                        yield from arguments(f"{name}.{member}", method)
            elif callable(value) and not inspect.isclass(value) and value.__module__.startswith("iofpl_jax"):
                yield from arguments(name, value)


def command_lines(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from command_lines(command)
        elif action.dest != "help":
            for word in action.option_strings or [action.dest.upper()]:
                yield f"{parser.prog} {word}"
                yield from (f"{parser.prog} {word} {choice}" for choice in action.choices or ())


def interface():
    keys = [f"key {key} = {value!r}" for key, value in settings.flatten(dataclasses.asdict(Config()))]
    configs = [f"config {name}" for name in sorted(shipped_configs())]
    return [*python_names(), *command_lines(cli._parser()), *keys, *configs]


def test_nothing_public_is_lost_or_added_by_accident():
    pinned, present = set(Path(__file__).with_name("interface.txt").read_text().splitlines()), set(interface())
    assert not pinned - present, "Programs may rely on these."
    assert not present - pinned, "Once released, these must be kept. Pin them, or make them private."


def test_every_public_name_has_an_example_and_names_its_arguments():
    lacking = []
    for package in PACKAGES:
        module = importlib.import_module(f"iofpl_jax{package}")
        for name, value in ((name, getattr(module, name)) for name in module.__all__):
            if callable(value) and value.__module__.startswith("iofpl_jax"):
                text, is_example, _ = (value.__doc__ or "").partition(">>>")
                wanted = () if inspect.isclass(value) else inspect.signature(value).parameters
                lacking += [f"{name}: {word}" for word in wanted if not re.search(rf"\b{word}\b", text)]
                lacking += [] if is_example else [f"{name}: an example"]
    assert not lacking


if __name__ == "__main__":
    print(*interface(), sep="\n")
