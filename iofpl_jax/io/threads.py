"""Overlapping the steps of a stream."""

import collections
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")


def ahead(items: Iterable[Item], depth: int = 2) -> Generator[Item, None, None]:
    """The same items, and any error in its place among them, made by a thread while the caller uses earlier ones."""
    iterator, end = iter(items), object()
    pending: collections.deque[Any] = collections.deque()
    maker = ThreadPoolExecutor(1)
    try:
        while True:
            while len(pending) <= depth:
                pending.append(maker.submit(next, iterator, end))
            if (item := pending.popleft().result()) is end:
                return
            yield item
    finally:
        maker.shutdown(cancel_futures=True)
