"""The complex moments of a spread, from the joint transform of its legs.

With `S = (F₁ − F₂)⁺`, `F₁(0) = 1` and `z` as in `tensor`, Euler's beta integral gives, as in Hurd and Zhou,

    E S^{1 + it} = ½ Φ(1 + it, 0) + 1 / 2π · p.v. ∫ Φ(z) F₂(0)^{−iy} Γ(iy) Γ(2 + it) / Γ(2 + i(t + y)) dy.

No strike enters. The trapezoid rule in `arcsinh y` converges exponentially, and takes the principal value by
straddling the pole. Far from its stationary point the integrand only oscillates, so a smooth window ends it there.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier import filon
from jaxfwd.fourier.gamma import log_gamma
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.tensor import MAX_COLUMNS, TensorGrid, barycentric_terms, signed_arcsinh
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.devices import chunk_rows
from jaxfwd.runtime.split_complex import SplitComplex, rotation, stack
from jaxfwd.runtime.sums import computed_once, contracted, total
from jaxfwd.runtime.tiles import row_of, with_row

Scalar = Float[Array, ""]
Sums = TypeVar("Sums")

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


class _Points(NamedTuple):
    """A chunk of the rule. It has `fine` and `coarse` weights, and the `ramp` picks out the ends of `y`."""

    y: Float[Array, " chunk"]
    position: Float[Array, " chunk"]
    fine: SplitComplex
    coarse: SplitComplex
    ramp: Float[Array, " chunk"]


def _gauss_points(tensor: TensorGrid) -> Float[Array, " points"]:
    return computed_once(tensor.t.centre + tensor.t.half_width * constant(filon.ABSCISSAE))


def _over_points(tensor: TensorGrid, rule: TrapezoidRule, add: Callable[[_Points, Sums], Sums], start: Sums) -> Sums:
    t, step = _gauss_points(tensor), np.pi / rule.phase_rate
    ends = tensor.scale * jnp.sinh(tensor.y.centre + tensor.y.half_width * jnp.array([-1, 1]))
    window_end = (2 * rule.phase_rate + t[-1]) / (jnp.abs(rule.centre) + 1e-30)
    first, last = jnp.floor(signed_arcsinh(jnp.clip(ends, -window_end, window_end)) / step).astype(jnp.int32)

    def add_chunk(chunk: Array, sums: Sums) -> Sums:
        numbers = chunk * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        y, fine, coarse = computed_once(_weights(first + numbers - 1, step, numbers == 0))
        unbounded = computed_once(tensor.position(y))
        position, inside = jnp.clip(unbounded, -1, 1), jnp.abs(unbounded) <= 1
        fine = (fine * (inside * _window(y, rule.centre, t, 2 * rule.phase_rate))).computed_once()
        coarse = (coarse * (inside * _window(y, rule.centre, t, rule.phase_rate))).computed_once()
        ramp = computed_once(jnp.where(rule.decays_early & (position < 0), 0, position**_EDGE_POWER))
        return add(_Points(y, position, fine, coarse, ramp), sums)

    return jax.lax.fori_loop(jnp.int32(0), (last - first + 1) // _CHUNK + 1, add_chunk, start)


def _column_terms(tensor: TensorGrid, column: Array, points: _Points) -> Float[Array, "nodes chunk"]:
    nodes = [part.reshape(MAX_COLUMNS, NODES, 1) for part in (tensor.y.positions, tensor.y.weights)]
    positions, weights = row_of(nodes, column)
    return barycentric_terms(positions, weights, points.position)


def _interpolated(tensor: TensorGrid, at_points: SplitComplex, points: _Points) -> tuple[SplitComplex, Array]:
    """With the factor that makes the `_column_terms` the weights of the nodes."""

    def add_column(column: Array, sums: tuple[SplitComplex, Array]) -> tuple[SplitComplex, Array]:
        terms = _column_terms(tensor, column, points)
        summed = _summed(terms[:, :, None], row_of(at_points, column)[:, None])
        return sums[0] + summed, sums[1] + total(jnp.unstack(terms))

    blank, columns = jnp.zeros((_CHUNK, filon.POINTS), points.y.dtype), tensor.y.size // NODES
    summed, divisor = jax.lax.fori_loop(jnp.int32(0), columns, add_column, (SplitComplex(blank, blank), blank[:, 0]))
    factor = computed_once(tensor.factor(points.y) / divisor)
    return summed * factor[:, None], factor


def _with_gammas(exponent: SplitComplex, y: Array, t: Array, of_t: SplitComplex, ratio: Scalar) -> SplitComplex:
    outer = (log_gamma(y) + SplitComplex(0 * y, y * ratio)).computed_once()
    return (exponent + outer[:, None] + of_t - log_gamma(y[:, None] + t)).computed_once()


def _bounded_exp(exponent: SplitComplex) -> SplitComplex:
    """Where the interpolant is poor it may overflow; the error estimate is then large, and must stay finite."""
    return SplitComplex(jnp.minimum(exponent.re, 40), exponent.im).exp().computed_once()


def _with_errors(fine: SplitComplex, coarse: SplitComplex, edge: SplitComplex) -> tuple[SplitComplex, Array, Array]:
    return fine, (fine - coarse).magnitude(), edge.magnitude() / _EDGE_SHARE


def moments_of(tensor: TensorGrid, rule: TrapezoidRule, exponents: SplitComplex) -> Moments:
    """`exponents` is `log Φ`, with a row for each tile."""
    t, (rows, at_points) = _gauss_points(tensor), _at_points(tensor, exponents)
    of_t = log_gamma(t).computed_once()

    def add(points: _Points, sums: tuple[SplitComplex, SplitComplex]) -> tuple[SplitComplex, SplitComplex]:
        exponent, factor = _interpolated(tensor, at_points, points)
        bare = _bounded_exp(_with_gammas(exponent, points.y, t, of_t, rule.ratio))
        integrand = (bare * points.fine[:, None]).computed_once()

        def differentiate_column(column: Array, to_nodes: SplitComplex) -> SplitComplex:
            terms = computed_once(_column_terms(tensor, column, points) * factor)
            return with_row(
                to_nodes, column, row_of(to_nodes, column) + _summed(terms.T[:, :, None], integrand[:, None])
            )

        parts = integrand, bare * points.coarse[:, None], integrand * points.ramp[:, None]
        found = sums[0] + jax.tree.map(lambda *each: total(jnp.unstack(jnp.stack(each, 1))), *parts)
        return found, jax.lax.fori_loop(jnp.int32(0), tensor.y.size // NODES, differentiate_column, sums[1])

    blank = jnp.zeros((3, filon.POINTS), t.dtype)
    start = (SplitComplex(blank, blank), jax.tree.map(jnp.zeros_like, at_points))
    found, to_nodes = _over_points(tensor, rule, add, start)
    return Moments(*_with_errors(found[0], found[1], found[2]), rows, to_nodes)


class PairMoves(NamedTuple):
    """The scenarios, of which so many are `used`: each one's rise in `log F₁ / F₂`, and any moves along slopes."""

    used: Int[Array, ""]
    ratio: Float[Array, " scenarios"]
    along_slopes: Float[Array, "slopes scenarios"] | None


def moved_moments(
    tensor: TensorGrid, rule: TrapezoidRule, exponents: SplitComplex, slopes: SplitComplex | None, moves: PairMoves
) -> tuple[SplitComplex, Float[Array, "scenarios points"], Float[Array, "scenarios points"]]:
    """The first three fields of `Moments` in each scenario. The `slopes` are of the `exponents`, tile by tile."""
    t, fields = _gauss_points(tensor), exponents[:, None]
    if slopes is not None:
        fields = jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), fields, slopes)
    at_points = jax.lax.map(lambda field: _at_points(tensor, field)[1], fields.transposed())
    of_t, together = log_gamma(t).computed_once(), chunk_rows(1)

    def add(points: _Points, sums: SplitComplex) -> SplitComplex:
        found = jax.lax.map(lambda field: _interpolated(tensor, field, points)[0], at_points)
        today = _with_gammas(found[0], points.y, t, of_t, rule.ratio)
        weights, unmoved = stack([points.fine, points.coarse, points.fine * points.ramp]), _bounded_exp(today)

        def of_scenario(number: Array) -> SplitComplex:
            rise, along = jax.tree.map(lambda each: row_of(each.T, number), moves[1:])
            bare = unmoved if along is None else _bounded_exp(today + _summed(along[:, None, None], found[1:]))
            turned = (weights * rotation(points.y * rise).computed_once()).computed_once()
            return total(turned[:, at, None] * bare[at] for at in range(_CHUNK))

        def add_some(tile: Array, sums: SplitComplex) -> SplitComplex:
            some = jax.vmap(of_scenario)(tile * together + jnp.arange(together, dtype=jnp.int32))
            return with_row(sums, tile, row_of(sums, tile) + some.computed_once())

        return jax.lax.fori_loop(jnp.int32(0), -(-moves.used // together), add_some, sums)

    blank = jnp.zeros((len(moves.ratio) // together, together, 3, filon.POINTS), t.dtype)
    found = _over_points(tensor, rule, add, SplitComplex(blank, blank))
    return _with_errors(*(jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), found[:, :, at]) for at in range(3)))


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
