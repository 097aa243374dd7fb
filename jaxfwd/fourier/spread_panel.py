"""One panel of a spread's two-dimensional inversion: where it is solved, what it misses, and what to do about it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier import filon
from jaxfwd.fourier.grid import MAX_TIGHTENING, Envelope, min_error_weights
from jaxfwd.fourier.mellin import PanelGrid
from jaxfwd.fourier.moments import Moments, TrapezoidRule
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.tensor import MAX_COLUMNS, MAX_ROWS, TensorGrid, tensor_over
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import computed_once, contracted, total
from jaxfwd.runtime.tiles import row_of

Scalar = Float[Array, ""]

# With no strike but zero, only the moment at `t = 0` is wanted.
_NO_WIDTH = 1e-9
# The moment at zero is one number, whose errors cannot average out, so they count several times over.
_WEIGHT_AT_ZERO = 2 / filon.POINTS
# The rule follows a phase that turns this much faster than `t`, for each factor e of accuracy.
_PHASE_RATE_MARGIN = 4
# The weights of the last two Chebyshev coefficients in the error of a price: on random models, about this at worst.
# The transform is close to a low polynomial in `t`, so there the last but one says little.
_ERROR_SHARES_IN_T, _ERROR_SHARES_IN_Y = np.array([0.3, 0.01]), np.array([0.2, 0.1])
# The solver's errors are largely smooth from node to node, and so cancel in a price as the exponents themselves do.
_SOLVER_ERROR_SHARE = 0.2
# As in `grid`, but these nodes are sparsest in the middle, where the jumps show.
_JUMP_SCALE = 1.0


class SpreadEnvelope(NamedTuple):
    """A spread before it is solved, in units of its first forward.

    `along_y` bounds the transform along `y`, where it peaks at `−shear · t`. `ratio` is today's `log F₁ / F₂`, the
    spread is about `size`, and `log F₁` has this `deviation`. A model that `jumps` starts with more nodes, and price
    jumps of a fixed size make a transform that `oscillates`. Without `has_strikes`, every strike is zero.
    """

    along_y: Envelope
    shear: Scalar
    ratio: Scalar
    size: Scalar
    deviation: Scalar
    jumps: Bool[Array, ""]
    oscillates: Bool[Array, ""]
    has_strikes: Bool[Array, ""]

    def cutoff(self) -> Scalar:
        """Of `y`. Over strikes the integrand past it oscillates, so that counts for less."""
        return self.along_y._replace(target=jnp.where(self.has_strikes, 3, 0.3) * self.along_y.target).cutoff()


class ByErrorSource(NamedTuple):
    """A figure for each source of error in a panel: the error itself, or the resolution that controls it.

    A resolution has the divisor of the solver's tolerance, the rows and columns of tiles, a factor on the range
    of `y`, the fineness of the trapezoid rule, and the divisor of the panel's width.
    """

    solver: Scalar
    rows: Scalar
    columns: Scalar
    ends: Scalar
    rule: Scalar
    width: Scalar


_MAX_RESOLUTION = ByErrorSource(1e6, MAX_ROWS, MAX_COLUMNS, 1e3, 8, 8)  # type: ignore[arg-type]


def first_resolution(spread_envelope: SpreadEnvelope) -> ByErrorSource:
    one, digits = (
        jnp.ones_like(spread_envelope.size),
        jnp.clip(jnp.log10(spread_envelope.size / spread_envelope.along_y.target), 2, 12),
    )
    rows = jnp.where(
        spread_envelope.has_strikes,
        jnp.clip(jnp.ceil(digits * (0.85 + 1.6 * spread_envelope.deviation)), 4, MAX_ROWS),
        1,
    )
    span = (
        jnp.minimum(jnp.arcsinh(spread_envelope.cutoff() * jnp.sqrt(spread_envelope.along_y.variance)), 5)
        + spread_envelope.jumps
    )
    return ByErrorSource(one, rows, jnp.ceil(span * digits / 6.5), one, one, one)


def refined_resolution(resolution: ByErrorSource, errors: ByErrorSource, budget: Scalar) -> ByErrorSource:
    """Finer in each respect whose error is too large."""
    solved = jnp.isfinite(errors.solver)
    digits = ByErrorSource(*(jnp.where(solved, jnp.clip(jnp.log10(4 * error / budget), 0, 5), 0) for error in errors))
    # A poor interpolant inflates the other estimates, so those are judged once the nodes suffice.
    wanted = ByErrorSource(
        *((each > 0) & (error > (errors.rows + errors.columns) / 10) for each, error in zip(digits, errors))
    )
    tightening = jnp.where(wanted.solver, jnp.clip(2 * 10**digits.solver, 3, MAX_TIGHTENING), 1)
    # A solve may have failed only because one node drifted off its solution, so it is retried with small steps.
    tightening = jnp.where(~solved & (resolution.solver < MAX_TIGHTENING), MAX_TIGHTENING, tightening)
    more = ByErrorSource(
        resolution.solver * tightening,
        jnp.ceil(resolution.rows * (1 + digits.rows / 4)),
        jnp.ceil(resolution.columns * (1 + digits.columns / 3)),
        resolution.ends * jnp.where(digits.ends > 0, 1.2 + digits.ends / 3, 1),
        resolution.rule * jnp.where(wanted.rule, 1.2 + digits.rule / 3, 1),
        resolution.width * jnp.where(wanted.width | (digits.rows > 0) & (resolution.rows == MAX_ROWS), 2, 1),
    )
    return ByErrorSource(*map(jnp.minimum, more, _MAX_RESOLUTION))


def coarsened_resolution(resolution: ByErrorSource, errors: ByErrorSource, budget: Scalar) -> ByErrorSource:
    """For the next panel: coarser in each respect whose error was negligible in this one."""
    ample = ByErrorSource(*(error < budget / 30 for error in errors))
    return resolution._replace(
        solver=jnp.maximum(resolution.solver / jnp.where(ample.solver, 10, 1), 1),
        rows=jnp.maximum(resolution.rows - ample.rows, jnp.minimum(resolution.rows, 4)),
        columns=jnp.maximum(resolution.columns - (errors.columns < budget / 150), 1),
        width=jnp.maximum(resolution.width / jnp.where(ample.width, 2, 1), 1),
    )


def _phase_rate(spread_envelope: SpreadEnvelope, end: Scalar) -> Scalar:
    return end - _PHASE_RATE_MARGIN * jnp.log(spread_envelope.along_y.target)


def _gamma_decay_length(spread_envelope: SpreadEnvelope) -> Scalar:
    """The gamma functions fall like `exp(πy)` from 0 down to `−t`, and so have faded by this much below 0."""
    return (5 - jnp.log(spread_envelope.along_y.target)) / np.pi


def tensor_of(spread_envelope: SpreadEnvelope, resolution: ByErrorSource, start: Scalar) -> TensorGrid:
    """For the panel that begins at `start`."""
    end = jnp.where(spread_envelope.has_strikes, start + 2 * (1 + start) / resolution.width, _NO_WIDTH)
    peaks, cutoff = -spread_envelope.shear * jnp.stack([start, end]), spread_envelope.cutoff() * resolution.ends
    # Where the legs move as one, the rule's window ends the integral long before the transform does.
    window_end = (
        resolution.ends * 2 * (2 * _phase_rate(spread_envelope, end) + end) / (jnp.abs(spread_envelope.ratio) + 1e-30)
    )
    lowest = jnp.where(
        start > _gamma_decay_length(spread_envelope),
        -_gamma_decay_length(spread_envelope),
        -jnp.minimum(cutoff - jnp.min(peaks), window_end),
    )
    highest = jnp.minimum(cutoff + jnp.max(peaks), window_end)
    # A transform that needs many columns has structure at low frequencies, from heavy tails or jumps.
    # But one that oscillates needs its nodes at all frequencies.
    crowding = jnp.maximum(resolution.columns, 2) * jnp.maximum(resolution.columns / 5, 1) ** jnp.where(
        spread_envelope.oscillates, -1, 2.5
    )
    natural = 2.4 * jax.lax.rsqrt(spread_envelope.along_y.variance)
    natural = jnp.maximum(natural / crowding, jnp.minimum(natural / 2, 1))
    natural = jnp.minimum(natural, _JUMP_SCALE / spread_envelope.along_y.jump_size)
    scale = jnp.minimum(natural, jnp.minimum(cutoff, window_end))
    # Both sides of the pole always count.
    ends = jnp.stack([jnp.minimum(lowest, -_gamma_decay_length(spread_envelope)), jnp.maximum(highest, scale)])
    return tensor_over((start, end), ends, scale, resolution.rows, resolution.columns)


def error_weights(
    spread_envelope: SpreadEnvelope, resolution: ByErrorSource, tensor: TensorGrid, tile: Int[Array, ""]
) -> Float[Array, " nodes"]:
    """The error that each node's `log Φ` is allowed in one step, inverted."""
    t, y = tensor.frequencies(tile)
    start = tensor.t.centre - tensor.t.half_width
    expected = (
        1.5
        * spread_envelope.size
        * resolution.solver
        / (spread_envelope.along_y.target * tensor.factor(y) * (1 + start) ** 1.5)
    )
    return jnp.maximum(
        expected, min_error_weights(spread_envelope.along_y.decay(y + spread_envelope.shear * t), resolution.solver)
    )


def rule_of(
    spread_envelope: SpreadEnvelope, resolution: ByErrorSource, tensor: TensorGrid, exponents: SplitComplex
) -> TrapezoidRule:
    """`exponents` has a row for each tile."""
    # Two nodes far out in the first row tell how fast the phase turns at high frequencies.
    phases, y = (
        row_of(each.ravel(), tensor.y.size * 3 // 4 + 1) - each[0, 1] for each in (exponents.im, tensor.y_nodes)
    )
    centre = spread_envelope.ratio + jnp.nan_to_num(phases / y)
    start, end = tensor.t.centre - tensor.t.half_width, tensor.t.centre + tensor.t.half_width
    return TrapezoidRule(
        spread_envelope.ratio,
        centre,
        resolution.rule * _phase_rate(spread_envelope, end),
        start > _gamma_decay_length(spread_envelope),
    )


class _NodeSums(NamedTuple):
    """Sums over the nodes in `y`. An `influence` is how far an error of 1 at a node can move a price."""

    influence: Float[Array, " rows"]
    solver_error: Float[Array, " rows"]
    last_in_t: SplitComplex  # 2, points
    last_in_y: SplitComplex  # 2, rows


def _node_sums(
    tensor: TensorGrid, moments: Moments, weights: Array, exponents: SplitComplex, error: Array
) -> _NodeSums:
    """Only the columns in use are visited, which are mostly three or four."""
    to_price = computed_once(jnp.abs(moments.rows) * weights).T
    to_last_in_t = tensor.t.to_last_coefficients()
    to_last_in_y = tensor.y.to_last_coefficients().reshape(MAX_COLUMNS, NODES, 2)

    def product(left: Float[Array, "terms i"], right: Float[Array, "terms j"]) -> Float[Array, "i j"]:
        return computed_once(contracted(left[:, :, None], right))

    def add_column(column: Array, sums: _NodeSums) -> _NodeSums:
        slopes, own = (
            row_of(moments.to_nodes, column),
            jax.tree.map(lambda part: tensor.column(part, column), exponents),
        )
        influence = product(computed_once(slopes.magnitude().T), to_price)
        # What the rows miss is smooth in `y`, so its effect can be summed with its signs.
        missed = jax.tree.map(functools.partial(product, to_last_in_t), own).transposed()[:, :, None] * slopes[:, None]
        found = _NodeSums(
            total(jnp.unstack(influence)),
            contracted(influence, computed_once(tensor.column(error, column).T)),
            jax.tree.map(lambda part: total(jnp.unstack(part)), missed),
            jax.tree.map(lambda part: product(row_of(to_last_in_y, column), computed_once(part.T)), own),
        )
        return jax.tree.map(jnp.add, sums, found)

    rows, points = jnp.zeros((2, MAX_ROWS), error.dtype), jnp.zeros((2, filon.POINTS), error.dtype)
    start = _NodeSums(rows[0], rows[0], SplitComplex(points, points), SplitComplex(rows, rows))
    return jax.lax.fori_loop(jnp.int32(0), tensor.y.size // NODES, add_column, start)


def _moment_weights(spread_envelope: SpreadEnvelope, panel: PanelGrid) -> Float[Array, " points"]:
    is_first = panel.centre == panel.half_width
    return computed_once(jnp.where(spread_envelope.has_strikes, panel.weights(), 0) + is_first * _WEIGHT_AT_ZERO)


def integration_errors(
    spread_envelope: SpreadEnvelope, panel: PanelGrid, coarse: Array, edge: Array, integrand: SplitComplex
) -> tuple[Scalar, Scalar, Scalar]:
    """Those of the ends, the rule and the width. `integrand` is that over `t`."""
    weights, legendre = _moment_weights(spread_envelope, panel), filon.legendre_series(integrand[None])
    of_width = filon.Panels._make([*(part[None] for part in panel), legendre]).error()
    return jnp.sum(weights * edge), jnp.sum(weights * coarse), jnp.where(spread_envelope.has_strikes, of_width, 0)


def errors_of(
    spread_envelope: SpreadEnvelope,
    tensor: TensorGrid,
    panel: PanelGrid,
    moments: Moments,
    integrand: SplitComplex,
    exponents: SplitComplex,
    error: Array,
) -> ByErrorSource:
    """`error` is that of the `exponents`."""
    weights = _moment_weights(spread_envelope, panel)
    sums = _node_sums(tensor, moments, weights, exponents, error)
    in_t = jnp.sum(weights * contracted(constant(_ERROR_SHARES_IN_T), sums.last_in_t.magnitude()))
    in_y = contracted(constant(_ERROR_SHARES_IN_Y), sums.last_in_y.magnitude())
    errors = (
        _SOLVER_ERROR_SHARE * jnp.sum(sums.solver_error),
        jnp.where(spread_envelope.has_strikes, in_t, 0),
        jnp.sum(sums.influence * in_y),
        *integration_errors(spread_envelope, panel, moments.coarse, moments.edge, integrand),
    )
    return ByErrorSource(*(jnp.where(jnp.isnan(part), jnp.inf, part) for part in errors))
