"""Where one segment of a slice's frequencies is solved, and where it is integrated.

Frequencies are `u = scale · sinh(s)`, and a slice's range of `s` is cut into equal segments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.fourier import filon
from jaxfwd.fourier.nodes import Interpolation, interpolation
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import computed_once, total

# The shares of a slice's target that go to the cut-off and to one step of the solver.
_TAIL_SHARE = 0.1
_STEP_SHARE = 0.2
# The largest error of a step in any node, as a share of its `log Φ`.
_MAX_NODE_ERROR = 0.002
# The most that one round tightens the solver's tolerance by.
MAX_TIGHTENING = 100
# Near expiry, nodes spaced by the variance alone would step over the jumps' part of the transform, and no error
# estimate would see that. So their scale is at most this, over the size of a jump.
_JUMP_SCALE = 6.0


def summed_over_points(values: Float[Array, "*rows points"]) -> Float[Array, "*rows"]:
    # XLA pads and copies the operand of a longer reduction.
    return jnp.sum(computed_once(total(jnp.split(values, filon.PANELS, axis=-1))), axis=-1)


class Envelope(NamedTuple):
    """A slice's integral before it is solved. It runs along `Re z = damping`, and `target` is the error allowed.

    `|Φ|` falls like `exp(−steady_variance · u² / 2)` at first and like `exp(−tail_rate · u)` at last. A poor guess
    costs a refinement and never accuracy, since every error is measured on the solved transform.
    """

    damping: Float[Array, "*slices"]
    target: Float[Array, "*slices"]
    variance: Float[Array, "*slices"]
    steady_variance: Float[Array, "*slices"]
    tail_rate: Float[Array, "*slices"]
    jump_size: Float[Array, "*slices"]

    def decay(self, u: Array) -> Array:
        gaussian = self.steady_variance * u**2
        return gaussian / (1 + jnp.sqrt(1 + gaussian * (self.steady_variance / self.tail_rate) / self.tail_rate))

    def cutoff(self) -> Array:
        """The frequency past which the integral holds less than its share of the target."""
        tail = _TAIL_SHARE * self.target
        decay = jnp.maximum(jnp.log(jnp.sqrt(self.variance) / (2 * jnp.pi * tail)), 4)
        return jnp.minimum(jnp.sqrt((decay / self.tail_rate) ** 2 + 2 * decay / self.steady_variance), 1 / tail)


class Resolution(NamedTuple):
    """`cutoff_factor` multiplies a slice's cut-off, and `tightening` divides a step's allowed error."""

    segments: Int[Array, "*slices"]
    cutoff_factor: Float[Array, "*slices"]
    tightening: Float[Array, "*slices"]


class Segment(NamedTuple):
    envelope: Envelope
    resolution: Resolution
    number: Int[Array, ""]


class Grid(NamedTuple):
    """A segment is solved at `node_z` and integrated at `z`.

    `factor` turns the smooth function that is interpolated into `log Φ`. An error in that function moves
    the integral by `|Φ|` times `quadrature_weights`.
    """

    cutoff: Float[Array, ""]
    centre: Float[Array, " panels"]
    half_width: Float[Array, " panels"]
    z: SplitComplex
    factor: SplitComplex
    quadrature_weights: Float[Array, " points"]
    node_z: SplitComplex
    node_factor: SplitComplex
    interpolate: Interpolation

    def influence(self, modulus: Float[Array, " points"]) -> Float[Array, " nodes"]:
        """How far an error of 1 in `log Φ` at each node can move the integral."""
        size = jnp.sqrt(self.node_factor.re**2 + self.node_factor.im**2)
        return (
            summed_over_points(computed_once(self.quadrature_weights * modulus) * jnp.abs(self.interpolate.matrix))
            / size
        )


def _frequency_scale(envelope: Envelope, count: Array) -> Array:
    """A slice that needs many segments has structure at low frequencies, from heavy tails or jumps."""
    natural = jnp.minimum(1.2 / jnp.sqrt(envelope.variance), _JUMP_SCALE / envelope.jump_size)
    return jnp.maximum(natural / count, jnp.minimum(natural, 0.5))


def arcsinh(x: Array) -> Array:
    """For `x ≥ 0`. Good to rounding in absolute terms, at a fraction of the cost of XLA's own."""
    return jnp.log(x + jnp.sqrt(1 + x * x))


def sinh(x: Array) -> Array:
    """Likewise."""
    growth = jnp.exp(x)
    return (growth - 1 / growth) / 2


def grid_of(segment: Segment) -> Grid:
    envelope, resolution, number = segment
    cutoff = envelope.cutoff() * resolution.cutoff_factor
    scale = jnp.minimum(_frequency_scale(envelope, resolution.segments), cutoff / 3)
    span = arcsinh(cutoff / scale) / resolution.segments

    def contour(u: Array) -> tuple[SplitComplex, SplitComplex, Array]:
        z, flattening = (
            SplitComplex(jnp.broadcast_to(envelope.damping, u.shape), u),
            jax.lax.rsqrt(1 + (u / scale) ** 2),
        )
        return z, (z - z * z) * flattening, flattening

    edges = scale * sinh(span * (number + np.linspace(0, 1, filon.PANELS + 1)))
    centre, half_width = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    centres, half_widths = (jnp.repeat(each, filon.POINTS) for each in (centre, half_width))
    u = computed_once(centres + half_widths * constant(np.tile(filon.ABSCISSAE, filon.PANELS)))
    z, factor, flattening = contour(u)
    interpolate = interpolation(arcsinh(u / scale) / span - number, number, resolution.segments)
    node_z, node_factor, _ = contour(scale * sinh(span * (number + interpolate.positions)))
    widths = computed_once(half_widths * constant(np.tile(filon.WEIGHTS / np.pi, filon.PANELS)))
    quadrature_weights = widths * flattening
    return Grid(cutoff, centre, half_width, z, factor, quadrature_weights, node_z, node_factor, interpolate)


def step_tolerance(segment: Segment) -> Float[Array, ""]:
    """The error in the integral that one step of the solver may cause."""
    return _STEP_SHARE * segment.envelope.target / (segment.resolution.segments * segment.resolution.tightening)


def min_error_weights(decay: Float[Array, " nodes"], tightening: Float[Array, ""]) -> Float[Array, " nodes"]:
    """However little a node matters, it must stay near its solution. Otherwise it can blow up and stop them all."""
    return jnp.minimum(tightening, MAX_TIGHTENING) / (_MAX_NODE_ERROR * jnp.maximum(1, decay))


def error_weights(segment: Segment, grid: Grid) -> Float[Array, " nodes"]:
    """The error that each node's `log Φ` is allowed in one step, inverted."""
    envelope = segment.envelope
    expected = grid.influence(jnp.exp(-envelope.decay(grid.z.im / segment.resolution.cutoff_factor))) / step_tolerance(
        segment
    )
    return jnp.maximum(expected, min_error_weights(envelope.decay(grid.node_z.im), segment.resolution.tightening))
