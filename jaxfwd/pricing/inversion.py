"""From solved segments to options: the strikes of a slice share its spectra."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market import black
from jaxfwd.market.schedule import Schedule
from jaxfwd.pricing.filon import integrate_panels
from jaxfwd.pricing.spectrum import Spectrum

WIDTH = 32


def capped_share(spectrum: Spectrum, forward: Array, strike: Array, unroll: bool) -> Float[Array, " strikes"]:
    """One segment's share of `E min(F(T), K)`."""
    has_strike = strike > 0
    strike = jnp.where(has_strike, strike, forward)
    k = jnp.log(strike / forward)
    control = black.capped_mean(forward * jnp.exp(spectrum.log_mean), strike, spectrum.deviation)
    correction = forward * jnp.exp((1 - spectrum.damping) * k) * integrate_panels(spectrum.panels, k, unroll)
    return jnp.where(has_strike, jnp.where(spectrum.opens, control, 0) + correction, 0)


class Blocks(NamedTuple):
    """Rows of up to `WIDTH` options, each against one segment of their slice."""

    segment: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray

    def options(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """The option in each place of these rows, and whether the place is in use or padding."""
        places = self.start[rows, None] + np.arange(WIDTH)
        stop = self.stop[rows, None]
        return self.order[np.minimum(places, stop - 1)], places < stop


def ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end: each member's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def blocks_of(schedule: Schedule, slice_of_segment: np.ndarray) -> Blocks:
    segment, place = ranks(-(-schedule.sizes[slice_of_segment] // WIDTH))
    owner = slice_of_segment[segment]
    starts = schedule.starts[owner]
    return Blocks(segment, starts + place * WIDTH, starts + schedule.sizes[owner], schedule.order)
