"""Running a pipeline over any number of chunks of one shape, so that memory is bounded and nothing compiles again.

With several devices each takes its own chunk. Across `jax.distributed` processes, every process holds all chunks and
receives all results.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.devices import chunk_rows, devices, is_cpu, on_the_host
from jaxfwd.runtime.programs import is_precompiling, launch, program
from jaxfwd.runtime.threads import free_threads, threaded_map

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Observer = Callable[[int, int], None]

_SMALL, _LARGE = 512, 8192
# One chunk runs while the next is sent. Any more would only take memory.
_ON_ACCELERATOR = threading.BoundedSemaphore(2)
_observer: contextvars.ContextVar[Observer | None] = contextvars.ContextVar("observer", default=None)


@contextlib.contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    """Call `observer(done, total)` after each chunk of every run in this context."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def run_each(
    pipeline: Callable[..., PyTree], arguments_of: Callable[[Item], tuple], items: Sequence[Item]
) -> Iterator[PyTree]:
    """Yield `pipeline(*arguments_of(item))` for each item, as NumPy arrays. Only a few exist at any time."""
    on, observer, count = devices(), None if is_precompiling() else _observer.get(), len(items)

    def run(start: int) -> list[PyTree]:
        # A device that is left over repeats the last item.
        arguments = [arguments_of(items[min(number, count - 1)]) for number in range(start, start + len(on))]
        with contextlib.nullcontext() if is_cpu() else _ON_ACCELERATOR:
            return launch(pipeline, arguments, on)[: count - start]

    results = (each for found in _parallel_map(run, range(0, count, len(on))) for each in found)
    for done, result in enumerate(results, 1):
        if observer:
            observer(done, count)
        yield result


def parallel_chunk_count() -> int:
    """Into how many chunks even little work is best cut: one for each device, or for each core of a lone CPU."""
    return free_threads() if len(devices()) == 1 and is_cpu() else len(devices())


def _parallel_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """`map`, in threads on one device. Programs that span devices must start in the same order everywhere."""
    return threaded_map(function, items) if len(devices()) == 1 and not is_precompiling() else map(function, items)


def in_parallel(*tasks: Callable[[], Outcome]) -> list[Outcome]:
    return list(_parallel_map(lambda task: task(), tasks))


def take(tree: PyTree, index: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def in_shared_shape(pad: Callable[[Item], Item], item: Item) -> Item:
    """`pad(item)`, unless a transformation is recording, which compiles a program of its own anyway."""
    return item if is_transforming() else pad(item)


def call(function: Callable[..., PyTree], *arguments: PyTree, **static: object) -> PyTree:
    """One small compiled `function` on the host, as NumPy arrays."""
    pipeline = functools.partial(program(function), **static)
    if is_transforming():
        return pipeline(*arguments)
    with on_the_host():
        return launch(pipeline, [arguments], devices())[0]


def on_arrays(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """An elementwise `function(*arrays)`, without a compilation for each new length."""
    if is_transforming():
        return program(function)(*arrays)
    count = len(arrays[0])
    if count == 0:
        return np.zeros(0)
    columns = [np.asarray(array) for array in arrays]
    with on_the_host() if count <= _LARGE else contextlib.nullcontext():
        size = chunk_rows(_SMALL if count <= 4 * _SMALL else _LARGE)

        def chunk_of(start: int) -> tuple[np.ndarray, ...]:
            return tuple(np.resize(column[start : start + size], size) for column in columns)

        return np.concatenate(list(run_each(program(function), chunk_of, range(0, count, size))))[:count]
