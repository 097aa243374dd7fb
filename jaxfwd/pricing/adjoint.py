"""Reverse-mode derivatives of a Riccati solve: replay its accepted steps, then take their adjoints backwards.

This is the exact derivative of the steps taken, as Diffrax's checkpointed adjoint gives, but XLA compiles and
runs it several times faster. Memory holds the stages of one block of steps; longer solves replay more than once.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.pricing.runge_kutta import STAGES, stage_times, step, step_back

_BLOCK = 24


def pull_through(
    equation: PyTree, moving: PyTree, times: Float[Array, " times"], steps: Int[Array, ""], cotangent: PyTree
) -> PyTree:
    """`equation` is (field, coefficients, start); the result is the cotangent of its leaves that are `moving`."""
    (free_field, free_coefficients, _), (fixed_field, fixed_coefficients, _) = eqx.partition(equation, moving)
    field, _, start = equation

    def coefficients_in(index: Array, free: PyTree) -> PyTree:
        at = stage_times(times[index], times[index + 1] - times[index])
        return jax.vmap(eqx.combine(free, fixed_coefficients))(at)

    def replay(index: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        width = times[index + 1] - times[index]
        state, _, stages = step(field, carry[0], width, coefficients_in(index, free_coefficients))
        slot = index % _BLOCK
        return state, jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, slot, 0), carry[1], stages
        )

    def one_block(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        end, kept, pulled = carry
        _, kept = jax.lax.fori_loop(0, end, replay, (start, kept))

        def back(done: Array, pulled: PyTree) -> PyTree:
            index = end - 1 - done
            at, to_free = jax.vjp(lambda free: coefficients_in(index, free), free_coefficients)
            stages = jax.tree.map(lambda leaf: leaf[index % _BLOCK], kept)
            width = times[index + 1] - times[index]
            to_state, to_field, to_at = step_back(
                lambda free: eqx.combine(free, fixed_field), free_field, pulled[2], width, stages, at
            )
            return *jax.tree.map(jnp.add, pulled[:2], (to_field, to_free(to_at)[0])), to_state

        return end - _BLOCK, kept, jax.lax.fori_loop(0, jnp.minimum(end, _BLOCK), back, pulled)

    kept = jax.tree.map(lambda leaf: jnp.zeros((_BLOCK, STAGES, *leaf.shape), leaf.dtype), start)
    pulled = (*jax.tree.map(jnp.zeros_like, (free_field, free_coefficients)), cotangent)
    _, _, pulled = jax.lax.while_loop(lambda carry: carry[0] > 0, one_block, (steps, kept, pulled))
    return *pulled[:2], eqx.filter(pulled[2], moving[2])
