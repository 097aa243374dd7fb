"""Keeping a CPU's cores busy. XLA runs one small program on one core, but programs from several threads at once."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jaxfwd.runtime.settings import applied, scoped_settings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# More threads than this only queue for the interpreter.
_MOST_THREADS = 8
_NAME = "jaxfwd"


@functools.cache
def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), _NAME)


def threaded_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """`map`, in order, and never more than a few items ahead of the consumer."""
    threads = thread_count()
    if min(len(items), threads) < 2 or threading.current_thread().name.startswith(_NAME):
        yield from map(function, items)
        return
    settings = scoped_settings()

    def with_settings(item: Any) -> Outcome:
        with applied(settings):
            return function(item)

    pending: deque[Future[Outcome]] = deque()
    try:
        # With a core for each item, this thread takes the first: waking another takes as long as a small item.
        own = int(len(items) <= threads)
        for item in items[own:]:
            pending.append(_pool().submit(with_settings, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from map(function, items[:own])
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
