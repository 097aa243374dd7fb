"""From the log transform at a segment's nodes to its Fourier integrand, and the errors in that.

With `z = damping + iu`, `k = log(K / F)` and `Φ` the transform,

    E min(F(T), K) = Black + F · exp((1 − damping) k) / π · Re ∫₀^∞ (Φ − Φ_Black)(z) / (z (1 − z)) · exp(−iuk) du.

The Black control variate has the same mean, so the integrand has no poles and any contour gives the same price.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfwd.fourier import filon
from jaxfwd.fourier.grid import Grid, Segment, grid_of, summed_over_points
from jaxfwd.fourier.nodes import NODES
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import looped_product


class Integrand(NamedTuple):
    """All that the strikes need. `is_first` marks the first segment, which brings the control variate's price."""

    panels: filon.Panels
    log_mean: Float[Array, ""]
    deviation: Float[Array, ""]
    damping: Float[Array, ""]
    is_first: Bool[Array, ""]


class Errors(NamedTuple):
    """Estimated errors in the integral, by source; they add up over segments. A failed solve is infinite."""

    solver: Float[Array, "*slices"]
    interpolation: Float[Array, "*slices"]
    tail: Float[Array, "*slices"]
    rounding: Float[Array, "*slices"]
    mean: Float[Array, "*slices"]

    def in_integral(self) -> Float[Array, "*slices"]:
        return self.solver + self.interpolation + self.tail + self.rounding

    def total(self) -> Float[Array, "*slices"]:
        return self.in_integral() + self.mean


class _Exponents(NamedTuple):
    """`smooth` is interpolated from the nodes; the other two are `log Φ` and `log Φ_Black` at the points."""

    log_mean: Float[Array, ""]
    smooth: SplitComplex
    model: SplitComplex
    black: SplitComplex


def _exponents(segment: Segment, grid: Grid, solved: SplitComplex) -> _Exponents:
    log_mean = jnp.sum(solved.re[NODES : NODES + 1])
    smooth = (solved[:NODES] - grid.node_z * log_mean) * grid.node_factor.reciprocal()
    model = grid.interpolate(smooth) * grid.factor + grid.z * log_mean
    black = grid.z * log_mean - (grid.z - grid.z * grid.z) * (segment.envelope.variance / 2)
    # Where the interpolant is poor it may overflow; the error estimate is then large, and must stay finite.
    return _Exponents(log_mean, smooth, SplitComplex(jnp.minimum(model.re, 60), model.im), black)


def integrand_of(segment: Segment, grid: Grid, solved: SplitComplex) -> Integrand:
    """`solved` is `log Φ` at the nodes and then, unless the forward is a martingale, at `z = 1`."""
    log_mean, _, model, black = _exponents(segment, grid, solved)
    model, black, z = jax.tree.map(lambda values: values.reshape(filon.PANELS, -1), (model, black, grid.z))
    phase = filon.phase_change(jax.lax.stop_gradient(model.im))
    own_phase = SplitComplex(jnp.zeros(()), phase[:, None] * constant(filon.ABSCISSAE))
    demodulated = ((model - own_phase).exp() - (black - own_phase).exp()).computed_once() * (z - z * z).reciprocal()
    panels = filon.Panels(
        grid.centre, grid.half_width, phase / grid.half_width, filon.legendre_series(demodulated) / jnp.pi
    )
    envelope = segment.envelope
    return Integrand(panels, log_mean, jnp.sqrt(envelope.variance), envelope.damping, segment.number == 0)


def to_nodes(
    segment: Segment, grid: Grid, solved: SplitComplex, to_legendre: Float[Array, "degrees 2 panels values"]
) -> Float[Array, "2 nodes values"]:
    """From the derivatives of some values to an integrand's coefficients, to those to `log Φ` at its nodes."""
    model, interpolate, count = _exponents(segment, grid, solved).model, grid.interpolate, to_legendre.shape[-1]
    phase = filon.phase_change(jax.lax.stop_gradient(model.im).reshape(filon.PANELS, -1))
    own_phase = SplitComplex(jnp.zeros(()), (phase[:, None] * constant(filon.ABSCISSAE)).ravel())
    # The derivative of the integrand to the smooth function.
    gain = ((model - own_phase).exp().computed_once() * grid.factor * (grid.z - grid.z * grid.z).reciprocal()) * (
        1 / jnp.pi
    )
    to_points = looped_product(constant(filon.TO_LEGENDRE), to_legendre.reshape(filon.POINTS, -1))
    re, im = to_points.reshape(filon.POINTS, 2, filon.PANELS, count).transpose(1, 2, 0, 3).reshape(2, -1, count)
    to_smooth = SplitComplex(re, -im) * gain.computed_once()[:, None]
    odd = [jnp.where(interpolate.mirrored, each, 1)[:, None] for each in (interpolate.points, interpolate.positions)]
    found = looped_product(interpolate.matrix.T, jnp.concatenate([to_smooth.re, to_smooth.im * odd[0]], axis=1))
    to_solved = SplitComplex(found[:, :count], found[:, count:] / odd[1]) * grid.node_factor.reciprocal()[:, None]
    return jnp.stack([to_solved.re, -to_solved.im])


def influence_of(segment: Segment, solved: SplitComplex) -> Float[Array, " nodes"]:
    """How far a change of 1 in `log Φ` at each node can move the integral."""
    grid = grid_of(segment)
    return grid.influence(jnp.exp(_exponents(segment, grid, solved).model.re))


def errors_of(
    segment: Segment, grid: Grid, solved: SplitComplex, error: Float[Array, " lanes"], integrand: Integrand
) -> Errors:
    """`error` is that of `solved`."""
    log_mean, smooth, model, black = _exponents(segment, grid, solved)
    modulus, count = jnp.exp(model.re), segment.resolution.segments
    last_node = jnp.exp(solved.re[NODES - 1]) + jnp.exp(black.re[-1])
    size = grid.quadrature_weights * (modulus + jnp.exp(black.re)) * (1 + model.magnitude()) / grid.factor.magnitude()
    errors = Errors(
        solver=jnp.sum(grid.influence(modulus) * error[:NODES]),
        interpolation=summed_over_points(grid.quadrature_weights * modulus * grid.interpolate.error(smooth))
        + integrand.panels.error(),
        tail=jnp.where(segment.number == count - 1, last_node / (jnp.pi * grid.cutoff), 0),
        rounding=4 * jnp.finfo(size.dtype).eps * summed_over_points(size),
        mean=jnp.sum(error[NODES : NODES + 1]) * jnp.exp(log_mean) / count,
    )
    return Errors(*(jnp.where(jnp.isnan(part), jnp.inf, part) for part in errors))
