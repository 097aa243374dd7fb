"""Short loops of a known length, laid out for a CPU or for a GPU."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.devices import is_cpu
from jaxfwd.runtime.tiles import row_of

Slopes = Float[Array, "stages *state"]


def short_scan(
    advance: Callable[[PyTree, Array], tuple[PyTree, Array]], carry: PyTree, rows: Array
) -> tuple[PyTree, Array]:
    """`jax.lax.scan`. For a GPU it is written out, as one kernel."""
    if is_cpu():
        return jax.lax.scan(advance, carry, rows)
    # JAX's own unrolling still writes each result into a buffer, which XLA then has to keep.
    found, advance = [], jax.jit(advance)
    for row in jnp.unstack(rows):
        carry, result = advance(carry, row)
        found.append(result)
    # Without the barrier XLA copies the recurrence into each kernel that reads it, and compiles for twice as long.
    return carry, jax.lax.optimization_barrier(jnp.stack(found))


def _stored(slopes: Slopes, number: Int[Array, ""], blocks: list[Array]) -> Slopes:
    first = 0
    for block in blocks:
        corner = (number, *np.array([first] + [0] * (block.ndim - 1), np.int32))
        slopes = jax.lax.dynamic_update_slice(slopes, block[None], corner, allow_negative_indices=False)
        first += len(block)
    return slopes


def stage_by_stage(
    combine: Callable[[Sequence[float | Array], Float[Array, " entries"], Float[Array, "stages entries"]], PyTree],
    stage: Callable[[Int[Array, ""], PyTree, PyTree], tuple[PyTree, PyTree]],
    blocks_of: Callable[[PyTree], list[Array]],
    table: Float[np.ndarray, "stages weights"],
    base: Float[Array, "*state"],
    kept: PyTree,
) -> tuple[Slopes, PyTree]:
    """The slopes of an explicit Runge–Kutta step from `base`, and what its stages keep.

    `combine(weights, base, slopes)` makes a stage's argument from its row of the `table` and the flat slopes so far.
    `stage(number, argument, kept)` gives a result, whose `blocks_of` lie end to end in its slope.
    """
    count = len(table)

    def store(slopes: Slopes, number: Int[Array, ""], result: PyTree) -> Slopes:
        return _stored(slopes, number, blocks_of(result))

    def on_cpu(number: Array, slopes: Slopes, kept: PyTree) -> tuple[Slopes, PyTree]:
        # A branch has its weights as Python numbers, and stops XLA from computing its result again in every use.
        branches = [functools.partial(combine, weights) for weights in table.tolist()]
        result, kept = stage(number, jax.lax.switch(number, branches, base.ravel(), slopes.reshape(count, -1)), kept)
        # This branch keeps the stage's arithmetic, vectorised, out of the store.
        return jax.lax.cond(number < count, store, lambda slopes, *_: slopes, slopes, number, result), kept

    def on_gpu(number: Array, slopes: Slopes, kept: PyTree) -> tuple[Slopes, PyTree]:
        # A branch would wait for the device. The barrier and the single store make this 6 kernels in place of 14.
        argument = combine(jnp.unstack(row_of(constant(table), number)), base.ravel(), slopes.reshape(count, -1))
        result, kept = stage(number, jax.lax.optimization_barrier(argument), kept)
        return _stored(slopes, number, [jnp.concatenate(blocks_of(result))]), kept

    advance, first = on_cpu if is_cpu() else on_gpu, (jnp.int32(0), jnp.zeros((count, *base.shape), base.dtype), kept)
    return jax.lax.while_loop(lambda carry: carry[0] < count, lambda carry: (carry[0] + 1, *advance(*carry)), first)[1:]
