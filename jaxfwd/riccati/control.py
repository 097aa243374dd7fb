"""The choice of steps. It weighs each lane by its effect on the price, and adds up the error that it lets through.

Times are shares of the expiry. No derivative passes through the choice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.riccati.state import State
from jaxfwd.runtime.sums import computed_once, contracted

Scalar = Float[Array, ""]

# The first step's share of an expiry of one year. The frequencies that matter fall with the root of the expiry.
_FIRST_STEP = 0.12
# The next step aims at this share of the error that it is allowed.
_SAFETY = 0.4
# A step shorter than this is allowed less error in proportion, since it comes with many others, but only so much less.
_REFERENCE_STEP, _MIN_ALLOWANCE = 0.1, 0.3
# The embedded estimate is the error of a seventh-order step, but the eighth-order one is taken.
_ORDER_GAIN = 24


class ErrorControl(NamedTuple):
    """Every step keeps `Σ error_weights · lane error` below 1, and the solver gives up after `max_steps`.

    `state_scale` is the deviation that each whitened factor reaches, which tells what an error in `P` costs. The
    first step is at most `max_first_step`.
    """

    error_weights: Float[Array, " lanes"]
    state_scale: Float[Array, " factors"]
    max_steps: Int[Array, ""]
    max_first_step: float = 0.5


class ControllerState(NamedTuple):
    """`error` sums the local errors of the accepted steps. A solve that `failed` with `dt_min_reached` is singular."""

    error: Float[Array, " lanes"]
    failed: Bool[Array, ""]
    dt_min_reached: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_accepted_steps: Int[Array, ""]


def initial_step(control: ErrorControl, expiry: Scalar) -> tuple[Scalar, ControllerState]:
    no, none = jnp.array(False), jnp.int32(0)
    end = jnp.minimum(_FIRST_STEP * jax.lax.rsqrt(jax.lax.stop_gradient(expiry)), control.max_first_step)
    return end, ControllerState(jnp.zeros_like(control.error_weights), no, no, none, none)


@jax.jit
def adapt_step_size(
    control: ErrorControl, start: Scalar, end: Scalar, error_estimate: State, controller_state: ControllerState
) -> tuple[Bool[Array, ""], Scalar, Scalar, ControllerState]:
    """Whether to keep a step, and the ends of the next."""
    (error_weights, state_scale, max_steps, _), error_estimate = jax.lax.stop_gradient((control, error_estimate))
    psi, phi = jax.tree.map(jnp.abs, error_estimate)
    error = computed_once(
        (contracted(state_scale, contracted(state_scale, psi.re + psi.im)) + phi.re + phi.im) / _ORDER_GAIN
    )
    size = jnp.sum(error * error_weights) / jnp.clip((end - start) / _REFERENCE_STEP, _MIN_ALLOWANCE, 1)
    keep_step = size <= 1
    width = (end - start) * jnp.where(jnp.isfinite(size), jnp.clip((size / _SAFETY) ** (-1 / 8), 0.1, 5), 0.2)
    start = jnp.where(keep_step, end, start)
    dt_min_reached = (start < 1) & (width < jnp.maximum(64 * jnp.finfo(width.dtype).eps * start, 1e-30))
    failed = dt_min_reached | ((start < 1) & (controller_state.num_steps + 1 >= max_steps))
    # Two even steps are more accurate than a full one and a sliver.
    end = jnp.where(width < 1 - start, start + jnp.minimum(width, (1 - start) / 2), 1)
    spent = controller_state.error + jnp.where(keep_step, error, 0)
    return (
        keep_step,
        start,
        end,
        ControllerState(
            spent,
            failed,
            dt_min_reached,
            controller_state.num_steps + 1,
            controller_state.num_accepted_steps + keep_step,
        ),
    )
