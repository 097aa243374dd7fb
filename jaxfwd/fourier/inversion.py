"""From solved segments to options: the strikes of a slice share its spectra."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.refinement import Layout
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market import black
from jaxfwd.runtime.tiles import map_live, row_of


class Blocks(NamedTuple):
    """Options come in blocks of equal width, each on the one slice that is its `owner`. The rest is padding."""

    owner: Int[Array, " blocks"]
    live: Bool[Array, " blocks"]


def capped_share(spectrum: Spectrum, forward: Array, strike: Array) -> Float[Array, " strikes"]:
    """One segment's share of `E min(F(T), K)`."""
    has_strike = strike > 0
    strike = jnp.where(has_strike, strike, forward)
    k = jnp.log(strike / forward)
    control = black.capped_mean(forward * jnp.exp(spectrum.log_mean), strike, spectrum.deviation)
    correction = forward * jnp.exp((1 - spectrum.damping) * k) * spectrum.panels.integral(k)
    return jnp.where(has_strike, jnp.where(spectrum.opens, control, 0) + correction, 0)


def sum_over_segments(
    share: Callable[[Int[Array, ""], Int[Array, ""]], PyTree], layout: Layout, blocks: Blocks
) -> PyTree:
    """For each block, the sum of `share(block, slot)` over the segments of its slice."""
    return map_live(lambda block: layout.summed(partial(share, block), row_of(blocks.owner, block)), blocks.live)
