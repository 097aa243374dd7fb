"""Running a batched function over any number of rows with one compiled program.

Rows go in chunks of a fixed size, so memory is bounded and a new row count compiles nothing. With several
devices each takes its own chunk under `jax.shard_map`; across `jax.distributed` processes every process holds
all rows and receives all results.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.devices import devices, is_cpu
from jaxfwd.runtime.precision import precisely
from jaxfwd.runtime.programs import cached_jit, mending, program_name
from jaxfwd.runtime.threads import thread_count, threaded_map

ChunkFunction = Callable[..., PyTree]
Item = TypeVar("Item")
Observer = Callable[[int, int], None]

_observer: contextvars.ContextVar[Observer | None] = contextvars.ContextVar("observer", default=None)


@contextlib.contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    """Call `observer(done, total)` after each chunk of every run in this context."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def _over_rows(function: ChunkFunction, static: tuple) -> Callable[[PyTree, PyTree], PyTree]:
    def batch(shared: PyTree, rows: PyTree) -> PyTree:
        return precisely(function)(shared, rows, *static)

    batch.__name__ = function.__name__
    return batch


@functools.cache
def _program(function: ChunkFunction, static: tuple, on: tuple[Any, ...]) -> Callable[[PyTree, PyTree], PyTree]:
    batch = _over_rows(function, static)
    if len(on) == 1:
        return cached_jit(batch, (function, *static), on[0])
    batch.__name__ = program_name(function, (function, *static), on[0])
    mesh = Mesh(np.array(on), ("rows",))
    everywhere, split = PartitionSpec(), PartitionSpec("rows")
    sharded = jax.jit(
        jax.shard_map(batch, mesh=mesh, in_specs=(everywhere, split), out_specs=split, check_vma=False),
        out_shardings=NamedSharding(mesh, everywhere),
    )

    def place(tree: PyTree, spec: PartitionSpec) -> PyTree:
        def one(leaf: Any) -> jax.Array:
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

        return jax.tree.map(one, tree)

    return lambda shared, rows: mending(lambda: sharded(place(shared, everywhere), place(rows, split)))


def stream_chunks(
    function: ChunkFunction,
    shared: PyTree,
    rows_at: Callable[[np.ndarray], PyTree],
    count: int,
    size: int,
    static: tuple = (),
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield row numbers with `function(shared, rows, *static)` for them, as NumPy arrays.

    `rows_at` builds the rows with the given numbers, so that only a few chunks exist at any time.
    """
    on = devices()
    program = _program(function, static, on)
    size *= len(on)
    observer = _observer.get()

    def run(start: int) -> tuple[np.ndarray, PyTree]:
        # The last chunk is padded with copies of the last row.
        result = program(shared, rows_at(np.minimum(np.arange(start, start + size), count - 1)))
        numbers = np.arange(start, min(start + size, count))
        return numbers, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(numbers)], result)

    for numbers, result in _side_by_side(run, range(0, count, size)):
        if observer:
            observer(int(numbers[-1]) + 1, count)
        yield numbers, result


def _of_one_row(shared: PyTree, rows: PyTree, function: ChunkFunction, *static: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], function(shared, take(rows, 0), *static))


def run_each(
    function: ChunkFunction, shared: PyTree, chunk_of: Callable[[Item], PyTree], items: Sequence[Item], static: tuple
) -> Iterator[PyTree]:
    """Yield `function(shared, chunk_of(item), *static)` for each item, as NumPy arrays. A device takes whole chunks."""
    if len(on := devices()) > 1:

        def stacked(numbers: np.ndarray) -> PyTree:
            return jax.tree.map(lambda *leaves: np.stack(leaves), *(chunk_of(items[number]) for number in numbers))

        for numbers, results in stream_chunks(_of_one_row, shared, stacked, len(items), 1, (function, *static)):
            yield from (take(results, row) for row in range(len(numbers)))
        return
    program, observer = _program(function, static, on), _observer.get()
    results = threaded_map(lambda item: jax.tree.map(np.asarray, program(shared, chunk_of(item))), items)
    for done, result in enumerate(results, 1):
        if observer:
            observer(done, len(items))
        yield result


def side_by_side_count() -> int:
    """Into how many chunks even little work is best cut: one for each device, or for each core of a lone CPU."""
    return thread_count() if len(devices()) == 1 and is_cpu() else len(devices())


def _side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map`, in threads on one device. Programs that span devices must start in the same order everywhere."""
    return threaded_map(function, items) if len(devices()) == 1 else map(function, items)


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    return list(_side_by_side(lambda task: task(), tasks))


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def call(function: ChunkFunction, first: PyTree, second: PyTree = None, static: tuple = ()) -> PyTree:
    """One small compiled `function(first, second, *static)` on this process's first device, as NumPy arrays."""
    if is_transforming():
        return precisely(function)(first, second, *static)
    local = next(device for device in devices() if device.process_index == jax.process_index())
    return jax.tree.map(np.asarray, _program(function, static, (local,))(first, second))
