"""From solved segments to options: the strikes of a slice share its integrands."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.integrand import Integrand
from jaxfwd.fourier.refinement import SlotLayout
from jaxfwd.market import black
from jaxfwd.runtime.tiles import map_active, row_of


class Blocks(NamedTuple):
    """Options come in blocks of equal width, each on the one slice that is its `owner`. The rest is padding."""

    owner: Int[Array, " blocks"]
    active: Bool[Array, " blocks"]


def capped_mean_contribution(integrand: Integrand, forward: Array, strike: Array) -> Float[Array, " strikes"]:
    """One segment's contribution to `E min(F(T), K)`."""
    has_strike = strike > 0
    below_zero, strike = jnp.where(integrand.is_first, strike, 0), jnp.where(has_strike, strike, forward)
    k = jnp.log(strike / forward)
    control = black.capped_mean(forward * jnp.exp(integrand.log_mean), strike, integrand.deviation)
    correction = forward * jnp.exp((1 - integrand.damping) * k) * integrand.panels.integral(k)
    return jnp.where(has_strike, jnp.where(integrand.is_first, control, 0) + correction, below_zero)


def sum_over_segments(
    contribution: Callable[[Int[Array, ""], Int[Array, ""]], PyTree], layout: SlotLayout, blocks: Blocks
) -> PyTree:
    """For each block, the sum of `contribution(block, slot)` over the segments of its slice."""
    return map_active(
        lambda block: layout.summed(partial(contribution, block), row_of(blocks.owner, block)), blocks.active
    )
