"""Keeping a CPU's cores busy. XLA runs one small program on one core, but programs from several threads at once."""

import functools
import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import threadpoolctl

from jaxfwd.runtime.settings import with_present_settings

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# More threads than this only queue for the interpreter.
_MAX_THREADS = 8
_NAME, _BACKGROUND = "jaxfwd", "background"


@functools.cache
def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MAX_THREADS)


def free_threads() -> int:
    """Work that has been handed to a thread stays on it."""
    return 1 if threading.current_thread().name.startswith(_NAME) else thread_count()


@functools.cache
def _pool(name: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), name)


def _submitted(pool: str, task: Callable[[], Outcome]) -> Future[Outcome]:
    return _pool(pool).submit(with_present_settings(task))


def in_background(task: Callable[[], Outcome]) -> Future[Outcome]:
    """For a task that waits for no other, such as a compilation."""
    return _submitted(_BACKGROUND, task)


def with_one_blas_thread(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """After each small product, BLAS's other threads spin on the cores that the solver needs."""

    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **named: Arguments.kwargs) -> Outcome:
        # JAX's LAPACK is SciPy's, and only a library that is loaded can be limited.
        importlib.import_module("scipy.linalg")
        with threadpoolctl.threadpool_limits(1, "blas"):
            return function(*arguments, **named)

    return limited


def threaded_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """`map`, in order, and never more than a few items ahead of the consumer."""
    if min(len(items), threads := free_threads()) < 2:
        yield from map(function, items)
        return
    pending: deque[Future[Outcome]] = deque()
    try:
        # With a core for each item, this thread takes the first: waking another takes as long as a small item.
        own = int(len(items) <= threads)
        for item in items[own:]:
            pending.append(_submitted(_NAME, functools.partial(function, item)))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from map(function, items[:own])
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
