"""Loops over rows, laid out for a CPU or for a GPU.

A CPU takes one row at a time, which stays in its first-level cache. A GPU takes them all side by side, or a
tile of them if most are idle.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, Bool, Int, PyTree

from jaxfwd.runtime.arrays import is_traced
from jaxfwd.runtime.devices import is_cpu, tile_rows
from jaxfwd.runtime.fusion import as_one_call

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


def _all_at_once(function: Row, active: Bool[Array, " rows"], rows: PyTree) -> PyTree:
    def fill() -> PyTree:
        # A row that is not active may hold anything, so it repeats one that is.
        indices = jnp.where(active, jnp.arange(len(active)), jnp.argmax(active)).astype(jnp.int32)
        return jax.tree.map(lambda new, leaf: jnp.where(active, new.T, leaf.T).T, jax.vmap(function)(indices), rows)

    return jax.lax.cond(active.any(), fill, lambda: rows)


def _tile_by_tile(function: Row, active: Bool[Array, " rows"], rows: PyTree, width: int) -> PyTree:
    seen = jnp.cumsum(active, dtype=jnp.int32)
    order = (
        jnp.zeros_like(seen)
        .at[jnp.where(active, seen - 1, len(seen))]
        .set(jnp.arange(len(seen), dtype=jnp.int32), mode="drop")
    )

    def fill(tile: Array, rows: PyTree) -> PyTree:
        # The last tile is padded with copies of the last active row.
        indices = order[jnp.minimum(tile * width + jnp.arange(width), seen[-1] - 1)]
        return jax.tree.map(lambda leaf, new: leaf.at[indices].set(new), rows, jax.vmap(function)(indices))

    return jax.lax.fori_loop(0, -(-seen[-1] // width), fill, rows)


def _largest_array(jaxpr: Jaxpr) -> int:
    """How many numbers it holds."""
    own = [getattr(result.aval, "size", 1) for equation in jaxpr.eqns for result in equation.outvars]
    inner = {each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params)}
    return max([1, *own, *map(_largest_array, inner)])


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Unlike `map_active` it has derivatives. A CPU takes only the branches that a row needs."""
    return jax.lax.map(function, rows) if is_cpu() else jax.vmap(function)(rows)


def map_active(function: Row, active: Bool[Array, " rows"], *, one_in: int = 1) -> PyTree:
    """`function(index)` in each row that is `active`, and zeros in the others.

    As a rule, at most `one_in` so many rows is. A GPU takes that share at once, if its memory allows.
    """
    closed, row = jax.make_jaxpr(jax.jit(function), return_shape=True)(jnp.int32(0))
    buffers, structure = jax.tree.flatten(blank_rows(row, len(active)))
    traced = [place for place, each in enumerate(closed.consts) if is_traced(each)]
    jaxpr, known = closed.jaxpr, [None if place in traced else each for place, each in enumerate(closed.consts)]

    def loop(zero: Array, active: Array, *arrays: Array) -> list[Array]:
        given = iter(arrays)
        consts = [next(given) if each is None else each for each in known]
        evaluate, buffers = jaxpr_as_fun(ClosedJaxpr(jaxpr, consts)), list(given)
        if is_cpu():
            return _row_by_row(evaluate, active, buffers, zero)
        if (width := tile_rows(len(active) // one_in, _largest_array(jaxpr))) < len(active):
            return _tile_by_tile(evaluate, active, buffers, width)
        return _all_at_once(evaluate, active, buffers)

    operands = [active, *(closed.consts[place] for place in traced), *buffers]
    filled = as_one_call(loop, *operands) if is_cpu() else loop(jnp.int32(0), *operands)
    return jax.tree.unflatten(structure, filled)
