"""The complex moments of a spread, from the joint transform of its legs.

With `S = (F₁ − F₂)⁺`, `F₁(0) = 1` and `z` as in `tensor`, Euler's beta integral gives, as in Hurd and Zhou,

    E S^{1 + it} = ½ Φ(1 + it, 0) + 1 / 2π · p.v. ∫ Φ(z) F₂(0)^{−iy} Γ(iy) Γ(2 + it) / Γ(2 + i(t + y)) dy.

No strike enters. The trapezoid rule in `arcsinh y` converges exponentially, and takes the principal value by
straddling the pole. Far from its stationary point the integrand only oscillates, so a smooth window ends it there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from jaxfwd.fourier import filon
from jaxfwd.fourier.gamma import log_gamma
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.tensor import MAX_COLUMNS, TensorGrid, barycentric_terms, signed_arcsinh
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import computed_once, contracted, total
from jaxfwd.runtime.tiles import row_of, with_row

Scalar = Float[Array, ""]

_CHUNK = 16
# The integrand weighted by this power of the position holds at least about this share of what lies past the end.
_EDGE_POWER, _EDGE_SHARE = 64, 0.2


class TrapezoidRule(NamedTuple):
    """`ratio` is today's `log F₁ / F₂`, and `centre` is where that is most sharply massed at expiry.

    Even with every other point left out, the rule follows a phase that turns by `phase_rate` for each factor e in `y`.
    If the integrand `decays_early`, it is negligible at the lower end of `y`. Otherwise it is cut off there.
    """

    ratio: Scalar
    centre: Scalar
    phase_rate: Scalar
    decays_early: Bool[Array, ""]


class Moments(NamedTuple):
    """At the Gauss points of a panel. Their derivative to a node's scaled exponent is `rows` times `to_nodes`.

    `coarse` is what changes when every other point is left out, and `edge` what may lie past the ends of `y`.
    """

    value: SplitComplex
    coarse: Float[Array, " points"]
    edge: Float[Array, " points"]
    rows: Float[Array, "rows points"]
    to_nodes: SplitComplex  # columns, nodes, points


def _window(y: Array, centre: Scalar, t: Float[Array, " points"], phase_rate: Scalar) -> Array:
    """1 until past the stationary point, and 0 before the phase turns as fast as `phase_rate`."""
    is_ahead = centre * y > 0
    margin = phase_rate - t[-1] + jnp.where(is_ahead, t[0], 0)
    past = jnp.array([1, 0]).reshape(2, 1) * jnp.abs(centre * y) - jnp.where(is_ahead, t[-1], 0)
    window, at_zero = computed_once(erfc((2 * past / margin - 1) * jnp.sqrt(margin) / 2))
    return window / at_zero


def _weights(numbers: Array, step: Scalar, is_pole: Array) -> tuple[Array, SplitComplex, SplitComplex]:
    """The points `y`, their weights over `iy (1 + iy)`, and those of the rule with every other point."""
    growth = computed_once(jnp.exp((numbers + 0.5) * step))
    y = jnp.where(is_pole, 1, (growth - 1 / growth) / 2)
    plain = SplitComplex(-y * y, y).reciprocal() * (step * (growth + 1 / growth) / (4 * np.pi))

    def with_pole(weights: SplitComplex, share: complex) -> SplitComplex:
        return SplitComplex(jnp.where(is_pole, share.real, weights.re), jnp.where(is_pole, share.imag, weights.im))

    # The coarse rule does not straddle the pole evenly, which its share of the residue makes up for.
    return jnp.where(is_pole, 0, y), with_pole(plain, 0.5), with_pole(plain * (2 * (numbers % 2)), 0.5 - 0.5j)


def _summed(left: Array, right: SplitComplex) -> SplitComplex:
    return jax.tree.map(lambda part: contracted(left, part), right)


def _at_points(tensor: TensorGrid, exponents: SplitComplex) -> tuple[Float[Array, "rows points"], SplitComplex]:
    """The weight of each row at each Gauss point, and the scaled exponents there."""
    terms = barycentric_terms(tensor.t.positions[:, None], tensor.t.weights[:, None], constant(filon.ABSCISSAE))
    rows = computed_once(terms / total(jnp.unstack(terms)))

    def fill(column: Array, found: SplitComplex) -> SplitComplex:
        values = jax.tree.map(lambda part: tensor.column(part, column), exponents)
        return with_row(found, column, _summed(rows[:, None], values[:, :, None]))

    blank = jnp.zeros((MAX_COLUMNS, NODES, filon.POINTS), rows.dtype)
    return rows, jax.lax.fori_loop(jnp.int32(0), tensor.y.size // NODES, fill, SplitComplex(blank, blank))


def moments_of(tensor: TensorGrid, rule: TrapezoidRule, exponents: SplitComplex) -> Moments:
    """`exponents` is `log Φ`, with a row for each tile."""
    t = computed_once(tensor.t.centre + tensor.t.half_width * constant(filon.ABSCISSAE))
    rows, at_points = _at_points(tensor, exponents)
    nodes = [part.reshape(MAX_COLUMNS, NODES, 1) for part in (tensor.y.positions, tensor.y.weights)]
    columns, own, step = tensor.y.size // NODES, log_gamma(t).computed_once(), np.pi / rule.phase_rate
    ends = tensor.scale * jnp.sinh(tensor.y.centre + tensor.y.half_width * jnp.array([-1, 1]))
    window_end = (2 * rule.phase_rate + t[-1]) / (jnp.abs(rule.centre) + 1e-30)
    first, last = jnp.floor(signed_arcsinh(jnp.clip(ends, -window_end, window_end)) / step).astype(jnp.int32)

    def add_points(chunk: Array, sums: tuple[SplitComplex, SplitComplex]) -> tuple[SplitComplex, SplitComplex]:
        numbers = chunk * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        y, fine, coarse = computed_once(_weights(first + numbers - 1, step, numbers == 0))
        unbounded = computed_once(tensor.position(y))
        position, inside = jnp.clip(unbounded, -1, 1), jnp.abs(unbounded) <= 1
        fine = (fine * (inside * _window(y, rule.centre, t, 2 * rule.phase_rate))).computed_once()
        coarse = (coarse * (inside * _window(y, rule.centre, t, rule.phase_rate))).computed_once()

        def terms_of(column: Array) -> Float[Array, "nodes chunk"]:
            positions, weights = row_of(nodes, column)
            return barycentric_terms(positions, weights, position)

        def add_column(column: Array, sums: tuple[SplitComplex, Array]) -> tuple[SplitComplex, Array]:
            terms = terms_of(column)
            summed = _summed(terms[:, :, None], row_of(at_points, column)[:, None])
            return sums[0] + summed, sums[1] + total(jnp.unstack(terms))

        blank = jnp.zeros((_CHUNK, filon.POINTS), t.dtype)
        summed, divisor = jax.lax.fori_loop(
            jnp.int32(0), columns, add_column, (SplitComplex(blank, blank), blank[:, 0])
        )
        factor, outer = computed_once((tensor.factor(y) / divisor, log_gamma(y) + SplitComplex(0 * y, y * rule.ratio)))
        exponent = (summed * factor[:, None] + outer[:, None] + own - log_gamma(y[:, None] + t)).computed_once()
        # Where the interpolant is poor it may overflow; the error estimate is then large, and must stay finite.
        bare = SplitComplex(jnp.minimum(exponent.re, 40), exponent.im).exp().computed_once()
        integrand = (bare * fine[:, None]).computed_once()

        def differentiate_column(column: Array, to_nodes: SplitComplex) -> SplitComplex:
            terms = computed_once(terms_of(column) * factor)
            return with_row(
                to_nodes, column, row_of(to_nodes, column) + _summed(terms.T[:, :, None], integrand[:, None])
            )

        ramp = computed_once(jnp.where(rule.decays_early & (position < 0), 0, position**_EDGE_POWER))
        parts = jax.tree.map(
            lambda *each: jnp.stack(each, 1), integrand, bare * coarse[:, None], integrand * ramp[:, None]
        )
        found = sums[0] + jax.tree.map(lambda part: total(jnp.unstack(part)), parts)
        return found, jax.lax.fori_loop(jnp.int32(0), columns, differentiate_column, sums[1])

    blank = jnp.zeros((3, filon.POINTS), t.dtype)
    start = (SplitComplex(blank, blank), jax.tree.map(jnp.zeros_like, at_points))
    found, to_nodes = jax.lax.fori_loop(jnp.int32(0), (last - first + 1) // _CHUNK + 1, add_points, start)
    return Moments(found[0], (found[0] - found[1]).magnitude(), found[2].magnitude() / _EDGE_SHARE, rows, to_nodes)


def moment_derivatives(
    tensor: TensorGrid, moments: Moments, fields: Callable[[Array], Float[Array, "fields 2 nodes"]]
) -> SplitComplex:
    """The derivative of the moments along each of several changes in the exponents, given tile by tile."""
    columns, to_nodes = tensor.y.size // NODES, moments.to_nodes * (1 / tensor.factor(tensor.y_nodes)[:, :, None])

    def add_tile(number: Array, sums: SplitComplex) -> SplitComplex:
        row, column = jnp.divmod(number, columns)
        field, own = fields(number), row_of(to_nodes, column)
        parts = jnp.stack([own.re, own.im], axis=1)
        (real, mixed), (other, imaginary) = computed_once(
            contracted(field.T[:, :, None, :, None], parts[:, None, :, None])
        )
        change = SplitComplex(real - imaginary, mixed + other)
        return sums + change * row_of(moments.rows, row)

    blank = jnp.zeros((len(jax.eval_shape(fields, columns)), filon.POINTS), moments.rows.dtype)
    return jax.lax.fori_loop(jnp.int32(0), columns * tensor.t.size, add_tile, SplitComplex(blank, blank))
