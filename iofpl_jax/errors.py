"""Mistakes that a user can mend, and the wording that they share."""

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from types import ModuleType


class InputError(ValueError):
    """A bad file, key or value. The message names it and the remedy; commands exit with status 2.

    >>> iofpl_jax.io.read_flow("missing.flo")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    iofpl_jax.errors.InputError: ...missing.flo...
    """


def unknown(what: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one if it looks like a typo."""
    known = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known)}.")


def import_extra(module: str, extra: str, purpose: str = "This") -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {error.name or module!r}. "
            f'In the iofpl-jax folder, run: pip install ".[{extra}]"'
        ) from error


def is_out_of_memory(error: BaseException) -> bool:
    """XLA's compiler, cuDNN's autotuning, the allocators, NumPy and OpenCV each say so in their own way."""
    words = r"RESOURCE_EXHAUSTED|out.of.memory|bad_alloc|Insufficient memory"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error), re.IGNORECASE))


@contextlib.contextmanager
def when_out_of_memory(message: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or not is_out_of_memory(error):
            raise
        raise InputError(message) from error
