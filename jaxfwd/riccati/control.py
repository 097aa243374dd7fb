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
_AIM = 0.4
# A step shorter than this is allowed less error in proportion, since it comes with many others, but only so much less.
_FULL_STEP, _LEAST_ALLOWANCE = 0.1, 0.3
# The embedded estimate is the error of a seventh-order step, but the eighth-order one is taken.
_ORDER_GAIN = 24


class Control(NamedTuple):
    """Every step keeps `Σ importance · lane error` below 1, and the solver gives up after `steps` of them.

    `spread` is the deviation that each coordinate of the frame reaches, which tells what an error in `P` costs.
    """

    importance: Float[Array, " lanes"]
    spread: Float[Array, " factors"]
    steps: Int[Array, ""]


class Progress(NamedTuple):
    """So many steps were `tried`, and so many `steps` kept. A solve that `failed` at a singularity has `collapsed`."""

    error: Float[Array, " lanes"]
    failed: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    tried: Int[Array, ""]
    steps: Int[Array, ""]


def first_step(control: Control, expiry: Scalar) -> tuple[Scalar, Progress]:
    no, none = jnp.array(False), jnp.int32(0)
    end = jnp.minimum(_FIRST_STEP * jax.lax.rsqrt(jax.lax.stop_gradient(expiry)), 0.5)
    return end, Progress(jnp.zeros_like(control.importance), no, no, none, none)


@jax.jit
def adapted(
    control: Control, start: Scalar, end: Scalar, error_estimate: State, progress: Progress
) -> tuple[Bool[Array, ""], Scalar, Scalar, Progress]:
    """Whether to keep a step, and the ends of the next."""
    (importance, spread, most_steps), error_estimate = jax.lax.stop_gradient((control, error_estimate))
    psi, phi = jax.tree.map(jnp.abs, error_estimate)
    error = computed_once((contracted(spread, contracted(spread, psi.re + psi.im)) + phi.re + phi.im) / _ORDER_GAIN)
    size = jnp.sum(error * importance) / jnp.clip((end - start) / _FULL_STEP, _LEAST_ALLOWANCE, 1)
    keep = size <= 1
    width = (end - start) * jnp.where(jnp.isfinite(size), jnp.clip((size / _AIM) ** (-1 / 8), 0.1, 5), 0.2)
    start = jnp.where(keep, end, start)
    collapsed = (start < 1) & (width < jnp.maximum(64 * jnp.finfo(width.dtype).eps * start, 1e-30))
    failed = collapsed | ((start < 1) & (progress.tried + 1 >= most_steps))
    # Two even steps are more accurate than a full one and a sliver.
    end = jnp.where(width < 1 - start, start + jnp.minimum(width, (1 - start) / 2), 1)
    spent = progress.error + jnp.where(keep, error, 0)
    return keep, start, end, Progress(spent, failed, collapsed, progress.tried + 1, progress.steps + keep)
