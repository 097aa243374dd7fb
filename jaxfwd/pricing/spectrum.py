"""From a model to the Fourier integrand of one segment of one slice.

With `z = damping + iu`, `k = log(K / F)` and `Φ` the transform,

    E min(F(T), K) = Black + F · exp((1 − damping) k) / π · Re ∫₀^∞ (Φ − Φ_Black)(z) / (z (1 − z)) · exp(−iuk) du.

The Black control variate has the same mean, so the integrand has no poles and any contour gives the same price.
Frequencies are `u = scale · sinh(s)`, and a slice's range of `s` is cut into equal segments.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.models.split_complex import Split, concatenate
from jaxfwd.pricing import filon, riccati
from jaxfwd.pricing.nodes import NODES, Interpolation, interpolation
from jaxfwd.pricing.stepper import Control, Mode, Progress
from jaxfwd.pricing.survey import Survey, survey
from jaxfwd.runtime.arrays import constant

# The shares of a slice's target that go to the cut-off and to one step of the solver.
TAIL_SHARE = 0.1
STEP_SHARE = 0.1


class Line(NamedTuple):
    """For several contracts, the transform is taken at `base + z · direction`, with one entry for each."""

    base: Any
    direction: Any


class Segment(NamedTuple):
    """Number `index` of the `count` segments of a slice.

    `target` is the error allowed in the integral. `stretch` multiplies the surveyed cut-off, `caution`
    divides the error allowed in a step, and the solver gives up after `steps` steps. With a `line`,
    `delivery` has an axis for the contracts.
    """

    expiry: Any
    delivery: Delivery
    damping: Any
    target: Any
    count: Any
    stretch: Any
    caution: Any
    steps: Any
    index: Any
    line: Line | None = None


class Spectrum(NamedTuple):
    """All that the strikes need. `opens` marks the first segment, which brings the control variate's price."""

    panels: filon.Panels
    log_mean: Float[Array, ""]
    deviation: Float[Array, ""]
    damping: Float[Array, ""]
    opens: Bool[Array, ""]


class Errors(NamedTuple):
    """Estimated errors in the integral, by source; they add up over segments. A failed solve is infinite."""

    solver: Any
    resolution: Any
    tail: Any
    rounding: Any
    mean: Any
    collapsed: Any


def _frequency_scale(variance: Array, count: Array) -> Array:
    """A slice that needs many segments has structure at low frequencies, from heavy tails or jumps."""
    natural = 1.4 / jnp.sqrt(variance)
    return jnp.maximum(natural / count, jnp.minimum(natural, 0.5))


class _Grid(NamedTuple):
    """Where one segment is solved (`node_*`) and where it is integrated.

    `factor` turns the smooth function that is interpolated into `log Φ`. An error in that function moves
    the integral by `|Φ|` times `measure`.
    """

    cutoff: Array
    centre: Float[Array, " panels"]
    half_width: Float[Array, " panels"]
    z: Split
    factor: Split
    measure: Float[Array, " points"]
    node_z: Split
    node_factor: Split
    interpolate: Interpolation

    def influence(self, modulus: Float[Array, " points"]) -> Float[Array, " nodes"]:
        """How far an error of 1 in `log Φ` at each node can move the integral."""
        size = jnp.hypot(self.node_factor.re, self.node_factor.im)
        return (self.measure * modulus) @ jnp.abs(self.interpolate.matrix) / size


def _grid(segment: Segment, rough: Survey) -> _Grid:
    cutoff = rough.cutoff(TAIL_SHARE * segment.target) * segment.stretch
    scale = jnp.minimum(_frequency_scale(rough.variance, segment.count), cutoff / 3)
    span = jnp.arcsinh(cutoff / scale) / segment.count

    def contour(u: Array) -> tuple[Split, Split, Array]:
        z, flattening = (Split(jnp.broadcast_to(segment.damping, u.shape), u), jax.lax.rsqrt(1 + (u / scale) ** 2))
        return z, (z - z * z) * flattening, flattening

    edges = scale * jnp.sinh(span * (segment.index + np.linspace(0, 1, filon.PANELS + 1)))
    centre, half_width = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    u = (centre[:, None] + half_width[:, None] * constant(filon.ABSCISSAE)).ravel()
    z, factor, flattening = contour(u)
    interpolate = interpolation(jnp.arcsinh(u / scale) / span - segment.index, segment.index, segment.count)
    node_z, node_factor, _ = contour(scale * jnp.sinh(span * (segment.index + interpolate.positions)))
    measure = (half_width[:, None] * constant(filon.WEIGHTS)).ravel() * flattening / jnp.pi
    return _Grid(cutoff, centre, half_width, z, factor, measure, node_z, node_factor, interpolate)


def _lanes(segment: Segment, rough: Survey, grid: _Grid, with_mean: bool) -> tuple[Split, Float[Array, " lanes"]]:
    """The values of `z` to solve for, and how much an error in each matters."""
    allowed = STEP_SHARE * segment.target / (segment.count * segment.caution)
    importance = grid.influence(jnp.exp(-rough.decay(grid.z.im / segment.stretch))) / allowed
    # However little a lane matters, it must stay near enough to its solution to be interpolated.
    importance = jnp.maximum(importance, 1 / jnp.maximum(1, rough.decay(grid.node_z.im)))
    if not with_mean:
        return grid.node_z, importance
    return concatenate([grid.node_z, Split(jnp.ones(1), jnp.zeros(1))]), jnp.append(importance, 1 / allowed)


def _spectrum(
    segment: Segment, rough: Survey, grid: _Grid, solved: Split, progress: Progress
) -> tuple[Spectrum, Errors]:
    # The lane after the nodes, if there is one, holds the mean.
    log_mean, mean_error = jnp.sum(solved.re[NODES:]), jnp.sum(progress.error[NODES:])
    smooth = (solved[:NODES] - grid.node_z * log_mean) * grid.node_factor.reciprocal()
    exponent = grid.interpolate(smooth) * grid.factor + grid.z * log_mean
    # Where the interpolant is poor it may overflow; the error estimate is then large, and must stay finite.
    exponent = Split(jnp.minimum(exponent.re, 60), exponent.im)
    poles = grid.z - grid.z * grid.z
    black = grid.z * log_mean - poles * (rough.variance / 2)
    integrand = (exponent.exp() - black.exp()) * poles.reciprocal() * (1 / jnp.pi)
    by_panel = jax.tree.map(lambda values: values.reshape(filon.PANELS, filon.POINTS), (integrand, exponent.im))
    panels = filon.fit_panels(grid.centre, grid.half_width, *by_panel)

    modulus = jnp.exp(exponent.re)
    last_node = jnp.exp(solved.re[NODES - 1]) + jnp.exp(black.re[-1])
    size = (grid.measure * (modulus + jnp.exp(black.re))) @ ((1 + exponent.magnitude()) / grid.factor.magnitude())
    errors = Errors(
        solver=jnp.where(progress.failed, jnp.inf, grid.influence(modulus) @ progress.error[:NODES]),
        resolution=(grid.measure * modulus) @ grid.interpolate.error(smooth) + panels.error(),
        tail=jnp.where(segment.index == segment.count - 1, last_node / (jnp.pi * grid.cutoff), 0),
        rounding=4 * jnp.finfo(size.dtype).eps * size,
        mean=mean_error * jnp.exp(log_mean) / segment.count,
        collapsed=progress.collapsed.astype(size.dtype),
    )
    spectrum = Spectrum(panels, log_mean, jnp.sqrt(rough.variance), segment.damping, segment.index == 0)
    return spectrum, jax.lax.stop_gradient(errors)


def solve_segments(model: Model, segments: Segment, max_steps: int, mode: Mode) -> tuple[Spectrum, Errors]:
    """Every argument and result has one row for each segment; one Diffrax solve serves them all."""
    exposures, line = jax.vmap(functools.partial(exposure_of, model)), segments.line
    if line is None:
        combined = exposures(segments.delivery)
        legs = jax.tree.map(lambda part: part[:, None], combined)
    else:
        legs = jax.vmap(exposures)(segments.delivery)
        combined = jax.tree.map(lambda part: jnp.einsum("sl,sl...->s...", line.direction, part), legs)
    rough = jax.vmap(functools.partial(survey, model))(combined, segments.expiry)
    grid = jax.vmap(_grid)(segments, rough)
    with_mean = model.drift == "fixed_lag" or line is not None
    z, importance = jax.vmap(functools.partial(_lanes, with_mean=with_mean))(segments, rough, grid)
    z = z[None] if line is None else z * line.direction.T[..., None] + line.base.T[..., None]
    problem = riccati.Problem(segments.expiry, legs, z, rough.reach)
    solved, progress = riccati.solve(model, problem, Control(importance, segments.steps), max_steps, mode)
    return jax.vmap(_spectrum)(segments, rough, grid, solved, progress)
