"""Overlapping the steps of a stream."""

import atexit
import collections
import contextlib
import itertools
import weakref
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")

_OPEN: weakref.WeakSet[Generator[Any, None, None]] = weakref.WeakSet()


def mapped(
    function: Callable[[Item], Output], items: Iterable[Item], threads: int = 1, depth: int | None = None
) -> Generator[Output, None, None]:
    """`map` in threads, at most `depth` items ahead of the caller: by default one for each. Errors keep their place."""
    pending: collections.deque[Future[Output]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > (depth or threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def ahead(items: Iterable[Item], depth: int = 2) -> Generator[Item, None, None]:
    """The same items, made by a thread while the caller uses earlier ones."""
    iterator, end = iter(items), object()
    made: Generator[Any, None, None] = mapped(lambda _: next(iterator, end), itertools.count(), depth=depth)
    with contextlib.closing(made):
        yield from itertools.takewhile(lambda item: item is not end, made)


def closed_at_exit(stream: Generator[Item, None, None]) -> Generator[Item, None, None]:
    """Python would close an unfinished stream only after emptying the modules that its clean-up needs."""
    _OPEN.add(stream)
    return stream


@atexit.register
def _close_streams() -> None:
    for stream in list(_OPEN):
        with contextlib.suppress(ValueError):  # A daemon thread is running it.
            stream.close()
