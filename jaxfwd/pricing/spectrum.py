"""From a model to the Fourier integrand of one segment of one slice.

With `z = damping + iu`, `k = log(K / F)` and `Φ` the transform,

    E min(F(T), K) = Black + F · exp((1 − damping) k) / π · Re ∫₀^∞ (Φ − Φ_Black)(z) / (z (1 − z)) · exp(−iuk) du.

The Black control variate has the same mean, so the integrand has no poles and any contour gives the same price.
Frequencies are `u = scale · sinh(s)`, and a slice's range of `s` is cut into equal segments.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.models.split_complex import Split, concatenate
from jaxfwd.pricing import filon, riccati
from jaxfwd.pricing.nodes import NODES, interpolation
from jaxfwd.pricing.stepper import Control, Mode
from jaxfwd.pricing.survey import survey

# The shares of a slice's target that go to the cut-off and to one step of the solver.
TAIL_SHARE = 0.03
STEP_SHARE = 0.1


class Segment(NamedTuple):
    """Number `index` of the `count` segments of a slice.

    `target` is the error allowed in the integral. `stretch` multiplies the surveyed cut-off, `caution`
    divides the error allowed in a step, and the solver gives up after `steps` steps.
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


def solve_segment(model: Model, segment: Segment, max_steps: int, mode: Mode) -> tuple[Spectrum, Errors]:
    exposure = exposure_of(model, segment.delivery)
    rough = survey(model, exposure, segment.expiry)
    cutoff = rough.cutoff(TAIL_SHARE * segment.target) * segment.stretch
    scale = jnp.minimum(_frequency_scale(rough.variance, segment.count), cutoff / 3)
    span = jnp.arcsinh(cutoff / scale) / segment.count

    def contour(u: Array) -> tuple[Split, Split]:
        """`z`, and the factor that turns the smooth function that is interpolated into `log Φ`."""
        z = Split(jnp.broadcast_to(segment.damping, u.shape), u)
        return z, (z - z * z) * jax.lax.rsqrt(1 + (u / scale) ** 2)

    edges = scale * jnp.sinh(span * (segment.index + np.linspace(0, 1, filon.PANELS + 1)))
    centre, half_width = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    u = (centre[:, None] + half_width[:, None] * filon.ABSCISSAE).ravel()
    z, factor = contour(u)
    interpolate = interpolation(jnp.arcsinh(u / scale) / span - segment.index, segment.index, segment.count)
    node_z, node_factor = contour(scale * jnp.sinh(span * (segment.index + interpolate.positions)))

    # An error in the interpolated function moves the integral by |Φ| times this measure.
    measure = (half_width[:, None] * filon.WEIGHTS).ravel() * jax.lax.rsqrt(1 + (u / scale) ** 2) / jnp.pi

    def influence(modulus: Array) -> Float[Array, " nodes"]:
        return (measure * modulus) @ jnp.abs(interpolate.matrix) / jnp.hypot(node_factor.re, node_factor.im)

    allowed = STEP_SHARE * segment.target / (segment.count * segment.caution)
    importance = influence(jnp.exp(-rough.decay(u / segment.stretch))) / allowed
    # However little a lane matters, it must stay near enough to its solution to be interpolated.
    importance = jnp.maximum(importance, 1 / jnp.maximum(1, rough.decay(node_z.im)))
    lanes = node_z
    if model.drift == "fixed_lag":
        lanes = concatenate([node_z, Split(jnp.ones(1), jnp.zeros(1))])
        importance = jnp.append(importance, 1 / allowed)

    problem = riccati.Problem(segment.expiry, jax.tree.map(lambda x: x[None], exposure), lanes[None], rough.reach)
    control = Control(importance, segment.steps, jnp.full_like(allowed, 0.125))
    solution = riccati.solve(model, problem, control, max_steps, mode)
    has_mean = model.drift == "fixed_lag"
    log_mean = solution.exponent.re[NODES] if has_mean else jnp.zeros_like(allowed)
    smooth = (solution.exponent[:NODES] - node_z * log_mean) * node_factor.reciprocal()
    exponent = interpolate(smooth) * factor + z * log_mean
    # Where the interpolant is poor it may overflow; the error estimate is then large, and must stay finite.
    exponent = Split(jnp.minimum(exponent.re, 60), exponent.im)
    poles = z - z * z
    black = z * log_mean - poles * (rough.variance / 2)
    integrand = (exponent.exp() - black.exp()) * poles.reciprocal() * (1 / jnp.pi)
    by_panel = jax.tree.map(lambda values: values.reshape(filon.PANELS, filon.POINTS), (integrand, exponent.im))
    panels = filon.fit_panels(centre, half_width, *by_panel)

    modulus = jnp.exp(exponent.re)
    last_node = jnp.exp(solution.exponent.re[NODES - 1]) + jnp.exp(black.re[-1])
    size = (measure * (modulus + jnp.exp(black.re))) @ ((1 + exponent.magnitude()) / factor.magnitude())
    errors = Errors(
        solver=jnp.where(solution.finished, influence(modulus) @ solution.error[:NODES], jnp.inf),
        resolution=(measure * modulus) @ interpolate.error(smooth) + panels.error(),
        tail=jnp.where(segment.index == segment.count - 1, last_node / (jnp.pi * cutoff), 0),
        rounding=4 * jnp.finfo(size.dtype).eps * size,
        mean=solution.error[NODES] * jnp.exp(log_mean) / segment.count if has_mean else jnp.zeros_like(size),
        collapsed=solution.collapsed.astype(size.dtype),
    )
    spectrum = Spectrum(panels, log_mean, jnp.sqrt(rough.variance), segment.damping, segment.index == 0)
    return spectrum, jax.lax.stop_gradient(errors)
