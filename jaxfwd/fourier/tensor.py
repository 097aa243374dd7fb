"""Where the joint transform of two forwards is solved, and interpolation between those nodes.

It is wanted at `z = (1 + i(t + y), −iy)`, where a martingale's always exists. For one panel of `t`, its scaled
logarithm is solved on Chebyshev nodes: *rows* in `t`, and in `arcsinh(y / scale)` so many *columns* of 16. A tile
is one column of one row. Tiles are numbered row by row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.fourier.grid import arcsinh
from jaxfwd.fourier.nodes import NODES
from jaxfwd.runtime.split_complex import SplitComplex, rotation, stack
from jaxfwd.runtime.sums import computed_once
from jaxfwd.runtime.tiles import row_of

MAX_ROWS, MAX_COLUMNS = 16, 16
TILES = MAX_ROWS * MAX_COLUMNS


class Axis(NamedTuple):
    """`size` Chebyshev nodes, whose `positions` run from −1 to 1 over `centre ± half_width`.

    They are numbered inwards from both ends in turn, so that the stiff ones share a tile. Their barycentric
    `weights` are zero past the `size`.
    """

    centre: Float[Array, ""]
    half_width: Float[Array, ""]
    size: Int[Array, ""]
    positions: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]

    def to_last_coefficients(self) -> Float[Array, "nodes 2"]:
        """The weight of each node in the last Chebyshev coefficient, and in the one before."""
        return computed_once(jnp.stack([self.weights, 2 * self.positions * self.weights], axis=1) * (2 / self.size))


def axis_of(low: Array, high: Array, count: Array, padded_to: int) -> Axis:
    numbers, count = jnp.arange(padded_to, dtype=jnp.int32), count.astype(jnp.int32)
    rank = jnp.where(numbers % 2, count - 1 - numbers // 2, numbers // 2)
    turn = rotation(np.pi * (rank + 0.5) / count)
    nodes = computed_once((-turn.re, jnp.where(numbers < count, (1 - 2 * (rank % 2)) * turn.im, 0)))
    return Axis((low + high) / 2, (high - low) / 2, count, *nodes)


def barycentric_terms(positions: Array, weights: Array, points: Array) -> Array:
    """The terms of the barycentric formula. A point on a node must not give 0 / 0."""
    return computed_once(weights / (points - positions + 1e-20))


def signed_arcsinh(y: Array) -> Array:
    return jnp.sign(y) * arcsinh(jnp.abs(y))


class TensorGrid(NamedTuple):
    t: Axis
    y: Axis
    scale: Float[Array, ""]
    y_nodes: Float[Array, "columns nodes"]

    def tiles(self) -> Int[Array, ""]:
        return self.t.size * (self.y.size // NODES)

    def numbers(self) -> Int[Array, " tiles"]:
        """Of the tile at each place of the largest tensor. Those not in use have any."""
        rows, columns = np.divmod(np.arange(TILES, dtype=np.int32), MAX_COLUMNS)
        return self.y.size // NODES * rows + columns

    def position(self, y: Array) -> Array:
        return (signed_arcsinh(y / self.scale) - self.y.centre) / self.y.half_width

    def factor(self, y: Array) -> Array:
        """The logarithm is divided by this before it is interpolated, so that large values far out do no harm."""
        return computed_once(jnp.sqrt(1 + (y / self.scale) ** 2))

    def frequencies(self, tile: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, " nodes"]]:
        """The `t` and `y` of a tile."""
        row, column = (part(tile, self.y.size // NODES) for part in (jax.lax.div, jax.lax.rem))
        return self.t.centre + self.t.half_width * row_of(self.t.positions, row), row_of(self.y_nodes, column)

    def lanes(self, tile: Int[Array, ""]) -> SplitComplex:
        """The `z` of a tile, with a row for each leg."""
        t, y = self.frequencies(tile)
        return stack([SplitComplex(jnp.ones_like(y), t + y), SplitComplex(jnp.zeros_like(y), -y)])

    def column(self, values: Float[Array, "tiles nodes"], number: Int[Array, ""]) -> Float[Array, "rows nodes"]:
        """One column of `values`, divided by the `factor`, with zeros in the rows that are not in use."""
        own = jax.lax.dynamic_index_in_dim(values.reshape(MAX_ROWS, MAX_COLUMNS, NODES), number, 1, keepdims=False)
        is_used = self.t.size > np.arange(MAX_ROWS, dtype=np.int32)[:, None]
        return jnp.where(is_used, own, 0) / self.factor(row_of(self.y_nodes, number))


def tensor_over(t: tuple[Array, Array], y: Float[Array, "2"], scale: Array, rows: Array, columns: Array) -> TensorGrid:
    """Between the two ends of `t`, and those of `y`."""
    low, high = signed_arcsinh(y / scale)
    axis = axis_of(low, high, NODES * columns, NODES * MAX_COLUMNS)
    growth = computed_once(jnp.exp(axis.centre + axis.half_width * axis.positions)).reshape(MAX_COLUMNS, NODES)
    return TensorGrid(axis_of(*t, rows, MAX_ROWS), axis, scale, scale * (growth - 1 / growth) / 2)
