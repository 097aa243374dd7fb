"""One panel of a spread's two-dimensional inversion: where it is solved, what it misses, and what to do about it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier import filon
from jaxfwd.fourier.grid import MOST_CAUTION, Outline, least_importance
from jaxfwd.fourier.mellin import Ruler
from jaxfwd.fourier.moments import Moments, Rule
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.tensor import MOST_COLUMNS, MOST_ROWS, Tensor, tensor_over
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import computed_once, contracted, total
from jaxfwd.runtime.tiles import row_of

Scalar = Float[Array, ""]

# With no strike but zero, only the moment at `t = 0` is wanted.
_NO_WIDTH = 1e-9
# The moment at zero is one number, whose errors cannot average out, so they count several times over.
_AT_ZERO = 2 / filon.POINTS
# The rule follows a phase that turns this much faster than `t`, for each factor e of accuracy.
_TURN_MARGIN = 4
# The weights of the last two Chebyshev coefficients in the error of a price: on random models, about this at worst.
# The transform is close to a low polynomial in `t`, so there the last but one says little.
_FELT_IN_T, _FELT_IN_Y = np.array([0.3, 0.01]), np.array([0.2, 0.1])
# The solver's errors are largely smooth from node to node, and so cancel in a price as the exponents themselves do.
_FELT_OF_SOLVER = 0.2


class Plane(NamedTuple):
    """A spread before it is solved, in units of its first forward.

    `gap` outlines the transform along `y`, where it peaks at `−shear · t`. `ratio` is today's `log F₁ / F₂`, the
    spread is about `size`, and `log F₁` has this `deviation`. A model that `jumps` starts with more nodes, and price
    jumps of a fixed size make a transform that `rings`. Without `has_strikes`, every strike is zero.
    """

    gap: Outline
    shear: Scalar
    ratio: Scalar
    size: Scalar
    deviation: Scalar
    jumps: Bool[Array, ""]
    rings: Bool[Array, ""]
    has_strikes: Bool[Array, ""]

    def cutoff(self) -> Scalar:
        """Of `y`. Over strikes the integrand past it oscillates, so that counts for less."""
        return self.gap._replace(target=jnp.where(self.has_strikes, 3, 0.3) * self.gap.target).cutoff()


class Sources(NamedTuple):
    """A figure for each source of error in a panel: the error itself, or the effort spent against it.

    The efforts are the solver's caution, the rows and columns of tiles, the stretch of the range of `y`, the
    fineness of the rule over it, and what the panel's width is divided by.
    """

    solver: Scalar
    rows: Scalar
    columns: Scalar
    ends: Scalar
    rule: Scalar
    width: Scalar


_MOST_EFFORT = Sources(1e6, MOST_ROWS, MOST_COLUMNS, 1e3, 8, 8)  # type: ignore[arg-type]


def first_effort(plane: Plane) -> Sources:
    one, digits = jnp.ones_like(plane.size), jnp.clip(jnp.log10(plane.size / plane.gap.target), 2, 12)
    rows = jnp.where(plane.has_strikes, jnp.clip(jnp.ceil(digits * (0.85 + 1.6 * plane.deviation)), 4, MOST_ROWS), 1)
    span = jnp.minimum(jnp.arcsinh(plane.cutoff() * jnp.sqrt(plane.gap.variance)), 5) + plane.jumps
    return Sources(one, rows, jnp.ceil(span * digits / 6.5), one, one, one)


def raised(effort: Sources, errors: Sources, budget: Scalar) -> Sources:
    """More effort against each error that is too large."""
    solved = jnp.isfinite(errors.solver)
    digits = Sources(*(jnp.where(solved, jnp.clip(jnp.log10(4 * error / budget), 0, 5), 0) for error in errors))
    # A poor interpolant inflates the other estimates, so those are judged once the nodes suffice.
    wanted = Sources(
        *((each > 0) & (error > (errors.rows + errors.columns) / 10) for each, error in zip(digits, errors))
    )
    caution = jnp.where(wanted.solver, jnp.clip(2 * 10**digits.solver, 3, MOST_CAUTION), 1)
    # A solve may have failed only because it let a node stray, so it gets one cautious try.
    caution = jnp.where(~solved & (effort.solver < MOST_CAUTION), MOST_CAUTION, caution)
    more = Sources(
        effort.solver * caution,
        jnp.ceil(effort.rows * (1 + digits.rows / 4)),
        jnp.ceil(effort.columns * (1 + digits.columns / 3)),
        effort.ends * jnp.where(digits.ends > 0, 1.2 + digits.ends / 3, 1),
        effort.rule * jnp.where(wanted.rule, 1.2 + digits.rule / 3, 1),
        effort.width * jnp.where(wanted.width | (digits.rows > 0) & (effort.rows == MOST_ROWS), 2, 1),
    )
    return Sources(*map(jnp.minimum, more, _MOST_EFFORT))


def eased(effort: Sources, errors: Sources, budget: Scalar) -> Sources:
    """For the next panel: less of whatever was ample in this one."""
    ample = Sources(*(error < budget / 30 for error in errors))
    return effort._replace(
        solver=jnp.maximum(effort.solver / jnp.where(ample.solver, 10, 1), 1),
        rows=jnp.maximum(effort.rows - ample.rows, jnp.minimum(effort.rows, 4)),
        columns=jnp.maximum(effort.columns - (errors.columns < budget / 150), 1),
        width=jnp.maximum(effort.width / jnp.where(ample.width, 2, 1), 1),
    )


def _turn(plane: Plane, end: Scalar) -> Scalar:
    return end - _TURN_MARGIN * jnp.log(plane.gap.target)


def _fading(plane: Plane) -> Scalar:
    """The gamma functions fall like `exp(πy)` from 0 down to `−t`, and so have faded by this much below 0."""
    return (5 - jnp.log(plane.gap.target)) / np.pi


def tensor_of(plane: Plane, effort: Sources, start: Scalar) -> Tensor:
    """For the panel that begins at `start`."""
    end = jnp.where(plane.has_strikes, start + 2 * (1 + start) / effort.width, _NO_WIDTH)
    peaks, cutoff = -plane.shear * jnp.stack([start, end]), plane.cutoff() * effort.ends
    # Where the legs move as one, the rule's window ends the integral long before the transform does.
    ended = effort.ends * 2 * (2 * _turn(plane, end) + end) / (jnp.abs(plane.ratio) + 1e-30)
    lowest = jnp.where(start > _fading(plane), -_fading(plane), -jnp.minimum(cutoff - jnp.min(peaks), ended))
    highest = jnp.minimum(cutoff + jnp.max(peaks), ended)
    # A transform that needs many columns has structure at low frequencies, from heavy tails or jumps.
    # But one that rings needs its nodes at all frequencies.
    crowding = jnp.maximum(effort.columns, 2) * jnp.maximum(effort.columns / 5, 1) ** jnp.where(plane.rings, -1, 2.5)
    natural = 2.4 * jax.lax.rsqrt(plane.gap.variance)
    natural = jnp.maximum(natural / crowding, jnp.minimum(natural / 2, 1))
    scale = jnp.minimum(natural, jnp.minimum(cutoff, ended))
    # Both sides of the pole always count.
    ends = jnp.stack([jnp.minimum(lowest, -_fading(plane)), jnp.maximum(highest, scale)])
    return tensor_over((start, end), ends, scale, effort.rows, effort.columns)


def importance(plane: Plane, effort: Sources, tensor: Tensor, tile: Int[Array, ""]) -> Float[Array, " nodes"]:
    """The error that each node's `log Φ` is allowed in one step, inverted."""
    t, y = tensor.frequencies(tile)
    start = tensor.t.centre - tensor.t.half_width
    expected = 1.5 * plane.size * effort.solver / (plane.gap.target * tensor.factor(y) * (1 + start) ** 1.5)
    return jnp.maximum(expected, least_importance(plane.gap.decay(y + plane.shear * t), effort.solver))


def rule_of(plane: Plane, effort: Sources, tensor: Tensor, exponents: Split) -> Rule:
    """`exponents` has a row for each tile."""
    # Two nodes far out in the first row tell how fast the phase turns at high frequencies.
    phases, y = (
        row_of(each.ravel(), tensor.y.size * 3 // 4 + 1) - each[0, 1] for each in (exponents.im, tensor.y_nodes)
    )
    centre = plane.ratio + jnp.nan_to_num(phases / y)
    start, end = tensor.t.centre - tensor.t.half_width, tensor.t.centre + tensor.t.half_width
    return Rule(plane.ratio, centre, effort.rule * _turn(plane, end), start > _fading(plane))


class _NodeSums(NamedTuple):
    """Sums over the nodes in `y`. An `influence` is how far an error of 1 at a node can move a price."""

    influence: Float[Array, " rows"]
    solver_error: Float[Array, " rows"]
    last_in_t: Split  # 2, points
    last_in_y: Split  # 2, rows


def _node_sums(tensor: Tensor, moments: Moments, weights: Array, exponents: Split, error: Array) -> _NodeSums:
    """Only the columns in use are visited, which are mostly three or four."""
    to_price = computed_once(jnp.abs(moments.rows) * weights).T
    to_last_in_t = tensor.t.to_last_coefficients()
    to_last_in_y = tensor.y.to_last_coefficients().reshape(MOST_COLUMNS, NODES, 2)

    def product(left: Float[Array, "terms i"], right: Float[Array, "terms j"]) -> Float[Array, "i j"]:
        return computed_once(contracted(left[:, :, None], right))

    def add_column(column: Array, sums: _NodeSums) -> _NodeSums:
        slopes, own = row_of(moments.pull, column), jax.tree.map(lambda part: tensor.column(part, column), exponents)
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

    rows, points = jnp.zeros((2, MOST_ROWS), error.dtype), jnp.zeros((2, filon.POINTS), error.dtype)
    start = _NodeSums(rows[0], rows[0], Split(points, points), Split(rows, rows))
    return jax.lax.fori_loop(jnp.int32(0), tensor.y.size // NODES, add_column, start)


def errors_of(
    plane: Plane, tensor: Tensor, panel: Ruler, moments: Moments, integrand: Split, exponents: Split, error: Array
) -> Sources:
    """`integrand` is that over `t`, and `error` is that of the `exponents`."""
    is_first = tensor.t.centre == tensor.t.half_width
    weights = computed_once(jnp.where(plane.has_strikes, panel.weights(), 0) + is_first * _AT_ZERO)
    sums = _node_sums(tensor, moments, weights, exponents, error)
    in_t = jnp.sum(weights * contracted(constant(_FELT_IN_T), sums.last_in_t.magnitude()))
    in_y = contracted(constant(_FELT_IN_Y), sums.last_in_y.magnitude())
    legendre = filon.legendre_series(integrand[None])
    errors = Sources(
        solver=_FELT_OF_SOLVER * jnp.sum(sums.solver_error),
        rows=jnp.where(plane.has_strikes, in_t, 0),
        columns=jnp.sum(sums.influence * in_y),
        ends=jnp.sum(weights * moments.edge),
        rule=jnp.sum(weights * moments.coarse),
        width=jnp.where(plane.has_strikes, filon.Panels._make([*(part[None] for part in panel), legendre]).error(), 0),
    )
    return Sources(*(jnp.where(jnp.isnan(part), jnp.inf, part) for part in errors))
