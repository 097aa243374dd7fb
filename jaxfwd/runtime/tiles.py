"""Loops over rows, laid out for a CPU or for a GPU.

A CPU takes one row at a time, which stays in its first-level cache. A GPU takes a tile of them side by side.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, Int, PyTree

from jaxfwd.runtime.arrays import constant, is_traced
from jaxfwd.runtime.devices import is_cpu, rows_at_once
from jaxfwd.runtime.fusion import as_one_call

Found = TypeVar("Found")
Row = Callable[[Int[Array, ""]], PyTree]


def blank_rows(row: PyTree, count: int) -> PyTree:
    """Zeros for `count` rows, each shaped like `row`."""
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def row_of(tree: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False), tree
    )


def with_row(tree: PyTree, index: Int[Array, ""], row: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf, new: jax.lax.dynamic_update_index_in_dim(leaf, new, index, 0, allow_negative_indices=False),
        tree,
        row,
    )


def _row_by_row(function: Row, active: Bool[Array, " rows"], rows: PyTree, first: Array) -> PyTree:
    def next_active(index: Array) -> Array:
        return jax.lax.while_loop(lambda at: (at < len(active)) & ~row_of(active, at), lambda at: at + 1, index)

    def fill(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        index, rows = carry
        return next_active(index + 1), with_row(rows, index, function(index))

    return jax.lax.while_loop(lambda carry: carry[0] < len(active), fill, (next_active(first), rows))[1]


def _tile_by_tile(function: Row, active: Bool[Array, " rows"], rows: PyTree, width: int) -> PyTree:
    order, count = jnp.argsort(~active).astype(jnp.int32), jnp.sum(active)

    def fill(tile: Array, rows: PyTree) -> PyTree:
        # The last tile is padded with copies of the last active row.
        indices = order[jnp.minimum(tile * width + jnp.arange(width), count - 1)]
        return jax.tree.map(lambda leaf, new: leaf.at[indices].set(new), rows, jax.vmap(function)(indices))

    return jax.lax.fori_loop(0, -(-count // width), fill, rows)


def map_active(function: Row, active: Bool[Array, " rows"], rows: PyTree = None) -> PyTree:
    """`rows`, by default zeros, with `function(index)` in each row that is `active`. The others cost nothing."""
    closed, row = jax.make_jaxpr(jax.jit(function), return_shape=True)(jnp.int32(0))
    buffers, structure = jax.tree.flatten(blank_rows(row, len(active)) if rows is None else rows)
    traced = [place for place, each in enumerate(closed.consts) if is_traced(each)]
    jaxpr, known = closed.jaxpr, [None if place in traced else each for place, each in enumerate(closed.consts)]

    def loop(zero: Array, active: Array, *arrays: Array) -> list[Array]:
        given = iter(arrays)
        consts = [next(given) if each is None else each for each in known]
        evaluate, buffers = jaxpr_as_fun(ClosedJaxpr(jaxpr, consts)), list(given)
        if width > 1:
            return _tile_by_tile(evaluate, active, buffers, width)
        return _row_by_row(evaluate, active, buffers, zero)

    width, operands = (
        min(rows_at_once(), len(active) + 1),
        [active, *(closed.consts[place] for place in traced), *buffers],
    )
    filled = as_one_call(loop, *operands) if width == 1 else loop(jnp.int32(0), *operands)
    return jax.tree.unflatten(structure, filled)


def with_constant_row(function: Callable[..., Found], table: np.ndarray, index: Array, *operands: PyTree) -> Found:
    """`function(entries, *operands)`, for the entries of one row of `table`.

    A CPU gets a branch for each row, in which they are Python numbers. That also stops XLA from computing the result
    again in every sum that uses it.
    """
    if is_cpu():
        return jax.lax.switch(index, [functools.partial(function, row) for row in table.tolist()], *operands)
    return function(jnp.unstack(row_of(constant(table), index)), *operands)


def unfused(update: Callable[..., Found], always: Bool[Array, ""], buffer: Found, *operands: PyTree) -> Found:
    """`update(buffer, *operands)`. On a CPU a branch keeps the operands' arithmetic, vectorised, out of the store."""
    if is_cpu():
        return jax.lax.cond(always, update, lambda buffer, *_: buffer, buffer, *operands)
    return update(buffer, *operands)
