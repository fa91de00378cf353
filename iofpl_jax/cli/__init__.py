"""The `iofpl` command. Each module adds its arguments at once and imports JAX only when it runs."""

import argparse
import importlib
import sys
from pathlib import Path
from typing import Any

from iofpl_jax import __version__
from iofpl_jax.cli import hosts, options, runtime
from iofpl_jax.errors import InputError

_COMMANDS = (
    "predict",
    "adapt",
    "train",
    "reproduce",
    "evaluate",
    "submit",
    "export",
    "import-hd3",
    "pseudo-label",
    "study",
    "ablate",
    "convert",
    "data",
    "selftest",
)
_NAMED_OUTPUTS = ("output", "output_option", "json", "table", "histogram")
_READING_WEIGHTS = ("predict", "adapt", "evaluate", "submit", "export", "pseudo-label", "study")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="iofpl", description="Optical flow with IOFPL, in JAX.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"iofpl-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"iofpl_jax.cli.{name.replace('-', '_')}")
        description = module.__doc__ or ""
        command = commands.add_parser(
            name, help=description.splitlines()[0], description=description, allow_abbrev=False
        )
        module.add_arguments(command)
        if name in _READING_WEIGHTS:
            command.add_argument("--parts", type=Path, metavar="FILE", help="a Python file that registers own parts")
        if name != "data":  # Its actions have their own arguments.
            options.add_overwrite(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    try:
        if "config" in arguments or arguments.command == "reproduce":
            arguments.overrides = _overrides(rest)
        elif rest:
            parser.error(f"unrecognized arguments: {' '.join(rest)}")
        runtime.configure(several_hosts=hosts.are_several(arguments))
        return _run(arguments)
    except InputError as error:
        problem = str(error)
    except OSError as error:
        if error.filename is None:
            raise
        problem = f"Cannot use {error.filename}: {error.strerror}."
    except KeyboardInterrupt as stop:
        return getattr(stop, "exit_status", 130)
    print(f"iofpl {arguments.command}: {problem}", file=sys.stderr)
    return 2


def _run(arguments: argparse.Namespace) -> int:
    """Paths are resolved here, once: a shell leaves the ~ of --output=~/a.mp4 alone."""
    from iofpl_jax.io import paths, scripts  # It loads OpenCV, which must find the runtime configured.

    def resolved(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(resolved, value)]
        return paths.local_path(value) if isinstance(value, Path) else value

    vars(arguments).update({name: resolved(value) for name, value in vars(arguments).items()})
    with paths.keeping_files(getattr(arguments, "overwrite", False)):
        named = {name: path for name in _NAMED_OUTPUTS if (path := getattr(arguments, name, None))}
        paths.may_replace(*(path for name, path in named.items() if path.is_file() or name == "json"))
        if getattr(arguments, "parts", None):
            scripts.run_script(arguments.parts)
        return arguments.run(arguments) or 0


def _overrides(words: list[str]) -> dict[str, str]:
    overrides = {}
    while words:
        word, *words = words
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not word.startswith("--config."):
            raise InputError(f"Unknown argument {word!r}. Set a config key as --config.KEY=VALUE.")
        if not equals:
            value, *words = words if words and not words[0].startswith("--") else ["True", *words]
        overrides[key] = value
    return overrides
