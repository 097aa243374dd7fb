"""Running a per-row function over any number of rows with one compiled program.

Rows go in chunks of a fixed size, so memory is bounded and a new row count compiles nothing. With several
devices each takes its own chunk under `jax.shard_map`; across `jax.distributed` processes every process holds
all rows and receives all results.
"""

import contextlib
import contextvars
import functools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

RowFunction = Callable[..., PyTree]
Observer = Callable[[int, int], None]

_IN_FLIGHT = 4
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


def _over_rows(function: RowFunction, static: tuple) -> Callable[[PyTree, PyTree], PyTree]:
    def batch(shared: PyTree, rows: PyTree) -> PyTree:
        # A GPU otherwise multiplies float32 matrices with a 10-bit mantissa.
        with jax.default_matmul_precision("highest"):
            return jax.vmap(lambda row: function(shared, row, *static))(rows)

    batch.__name__ = function.__name__
    return batch


@functools.cache
def _program(function: RowFunction, static: tuple, on: tuple[Any, ...]) -> Callable[[PyTree, PyTree], PyTree]:
    batch = _over_rows(function, static)
    if len(on) == 1:
        return jax.jit(batch)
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
    function: RowFunction,
    shared: PyTree,
    rows_at: Callable[[np.ndarray], PyTree],
    count: int,
    size: int,
    static: tuple = (),
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield row numbers with `function(shared, row, *static)` stacked over them, as NumPy arrays.

    `rows_at` builds the rows with the given numbers, so that only a few chunks exist at any time.
    """
    on = devices()
    program = _program(function, static, on)
    size *= len(on)
    observer = _observer.get()
    pending: deque[tuple[int, PyTree]] = deque()

    def collect() -> tuple[np.ndarray, PyTree]:
        start, result = pending.popleft()
        stop = min(start + size, count)
        host = jax.tree.map(lambda leaf: np.asarray(leaf)[: stop - start], result)
        if observer:
            observer(stop, count)
        return np.arange(start, stop), host

    for start in range(0, count, size):
        # The last chunk is padded with copies of the last row.
        numbers = np.minimum(np.arange(start, start + size), count - 1)
        pending.append((start, program(shared, rows_at(numbers))))
        if len(pending) == _IN_FLIGHT:
            yield collect()
    while pending:
        yield collect()


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(trees: list[PyTree]) -> PyTree:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def map_chunks(function: RowFunction, shared: PyTree, rows: PyTree, size: int, static: tuple = ()) -> PyTree:
    """`function(shared, row, *static)` for every row of a concrete pytree, stacked."""
    count = len(jax.tree.leaves(rows)[0])
    chunks = stream_chunks(function, shared, functools.partial(take, rows), count, size, static)
    return concatenate([result for _, result in chunks])


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def map_traced(function: RowFunction, shared: PyTree, rows: PyTree, size: int, static: tuple = ()) -> PyTree:
    """`map_chunks` for use inside a JAX transformation. The body is compiled once, not once a remainder."""
    count = len(jax.tree.leaves(rows)[0])
    batch = _over_rows(function, static)
    chunks = -(-count // size)
    if chunks <= 1:
        return batch(shared, rows)
    size = -(-count // chunks)
    numbers = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    stacked = jax.lax.map(functools.partial(batch, shared), take(rows, numbers))
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (chunks * size, *leaf.shape[2:]))[:count], stacked)
