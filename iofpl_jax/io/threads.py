"""Overlapping the steps of a stream."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")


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
