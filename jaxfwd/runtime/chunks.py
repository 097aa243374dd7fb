"""Running a batched function over any number of rows with one compiled program.

Rows go in chunks of a fixed size, so memory is bounded and a new row count compiles nothing. With several
devices each takes its own chunk under `jax.shard_map`; across `jax.distributed` processes every process holds
all rows and receives all results.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.cache import cached_jit
from jaxfwd.runtime.threads import threaded_map

ChunkFunction = Callable[..., PyTree]
Observer = Callable[[int, int], None]

# A GPU needs far more lanes than a CPU's cache holds before it is busy.
_ACCELERATOR_WIDENING = 32
_observer: contextvars.ContextVar[Observer | None] = contextvars.ContextVar("observer", default=None)


def devices() -> tuple[Any, ...]:
    """Every device of the default backend, or the one chosen with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.devices(chosen))
    return (chosen,)


def chunk_rows(on_cpu: int) -> int:
    return on_cpu if devices()[0].platform == "cpu" else on_cpu * _ACCELERATOR_WIDENING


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
        # A GPU otherwise multiplies float32 matrices with a 10-bit mantissa.
        with jax.default_matmul_precision("highest"):
            return function(shared, rows, *static)

    batch.__name__ = function.__name__
    return batch


@functools.cache
def _program(
    function: ChunkFunction, static: tuple, on: tuple[Any, ...], wide: bool = False
) -> Callable[[PyTree, PyTree], PyTree]:
    batch = _over_rows(function, static)
    if len(on) == 1:
        return cached_jit(batch, (function, *static), on[0], wide)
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

    return lambda shared, rows: sharded(place(shared, everywhere), place(rows, split))


def stream_chunks(
    function: ChunkFunction,
    shared: PyTree,
    rows_at: Callable[[np.ndarray], PyTree],
    count: int,
    size: int,
    static: tuple = (),
    wide: bool = False,
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield row numbers with `function(shared, rows, *static)` for them, as NumPy arrays.

    `rows_at` builds the rows with the given numbers, so that only a few chunks exist at any time.
    `wide` asks for a slower compilation that suits loops over many arrays.
    """
    on = devices()
    program = _program(function, static, on, wide)
    size *= len(on)
    observer = _observer.get()

    def run(start: int) -> tuple[np.ndarray, PyTree]:
        # The last chunk is padded with copies of the last row.
        result = program(shared, rows_at(np.minimum(np.arange(start, start + size), count - 1)))
        numbers = np.arange(start, min(start + size, count))
        return numbers, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(numbers)], result)

    for numbers, result in side_by_side(run, range(0, count, size)):
        if observer:
            observer(int(numbers[-1]) + 1, count)
        yield numbers, result


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map`, in threads on one device. Programs that span devices must start in the same order everywhere."""
    return threaded_map(function, items) if len(devices()) == 1 else map(function, items)


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(trees: list[PyTree]) -> PyTree:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def map_rows(
    function: ChunkFunction, shared: PyTree, rows: PyTree, size: int, static: tuple = (), wide: bool = False
) -> PyTree:
    """`function(shared, rows, *static)` over all rows of a pytree, inside a JAX transformation or not."""
    if is_transforming():
        return _map_traced(function, shared, rows, size, static)
    count = len(jax.tree.leaves(rows)[0])
    chunks = stream_chunks(function, shared, functools.partial(take, rows), count, size, static, wide)
    return concatenate([result for _, result in chunks])


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _map_traced(function: ChunkFunction, shared: PyTree, rows: PyTree, size: int, static: tuple = ()) -> PyTree:
    """The body is compiled once, not once a remainder."""
    count = len(jax.tree.leaves(rows)[0])
    batch = _over_rows(function, static)
    chunks = -(-count // size)
    if chunks <= 1:
        return batch(shared, rows)
    size = -(-count // chunks)
    numbers = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    stacked = jax.lax.map(functools.partial(batch, shared), take(rows, numbers))
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (chunks * size, *leaf.shape[2:]))[:count], stacked)


def _summed(shared: PyTree, rows: PyTree, function: ChunkFunction, *static: Any) -> PyTree:
    size = len(rows[1])
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), function(shared, rows, *static))


def sum_rows(function: ChunkFunction, shared: PyTree, rows: PyTree, size: int, static: tuple = ()) -> PyTree:
    """The sum over chunks of `function(shared, (rows, used), *static)`; `used` is 0 for padding and else 1."""
    count = len(jax.tree.leaves(rows)[0])

    def rows_at(numbers: np.ndarray) -> PyTree:
        return take(rows, numbers), (np.diff(numbers, prepend=-1) > 0).astype(float)

    sums = None
    for _, chunk in stream_chunks(_summed, shared, rows_at, count, size, (function, *static)):
        part = jax.tree.map(lambda leaf: leaf[::size].sum(axis=0), chunk)
        sums = part if sums is None else jax.tree.map(np.add, sums, part)
    return sums


def call(function: ChunkFunction, first: PyTree, second: PyTree = None, static: tuple = ()) -> PyTree:
    """One small compiled `function(first, second, *static)` on this process's first device, as NumPy arrays."""
    if is_transforming():
        return function(first, second, *static)
    local = next(device for device in devices() if device.process_index == jax.process_index())
    return jax.tree.map(np.asarray, _program(function, static, (local,))(first, second))
