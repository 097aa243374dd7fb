"""Where the joint transform of two forwards is solved, and interpolation between those nodes.

It is wanted at `z = (1 + i(t + y), −iy)`, where a martingale's always exists. For one panel of `t`, its flattened
logarithm is solved on Chebyshev nodes: *rows* in `t`, and in `arcsinh(y / scale)` so many *columns* of 16. A tile
is one column of one row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier.grid import arcsinh
from jaxfwd.fourier.nodes import NODES
from jaxfwd.runtime.split_complex import Split, rotation, stack
from jaxfwd.runtime.sums import computed_once, long_sum

MOST_ROWS, MOST_COLUMNS = 16, 16
TILES = MOST_ROWS * MOST_COLUMNS


class Axis(NamedTuple):
    """`count` Chebyshev nodes, whose positions run from −1 to 1 over `centre ± half_width`.

    They are numbered inwards from both ends in turn, so that the stiff ones share a tile.
    """

    centre: Float[Array, ""]
    half_width: Float[Array, ""]
    count: Int[Array, ""]

    def nodes(self, numbers: Int[Array, "*nodes"]) -> tuple[Float[Array, "*nodes"], Float[Array, "*nodes"]]:
        """Their positions and their barycentric weights, which are zero past the `count`."""
        rank = jnp.where(numbers % 2, self.count - 1 - numbers // 2, numbers // 2)
        turn = rotation(np.pi * (rank + 0.5) / self.count)
        return computed_once((-turn.re, jnp.where(numbers < self.count, (1 - 2 * (rank % 2)) * turn.im, 0)))

    def at(self, numbers: Int[Array, "*nodes"]) -> Float[Array, "*nodes"]:
        return self.centre + self.half_width * self.nodes(numbers)[0]

    def last_coefficients(self, values: Split) -> tuple[Split, Split]:
        """The last Chebyshev coefficient along the first axis, and the one before."""
        positions, weights = self.nodes(jnp.arange(len(values.re), dtype=jnp.int32))

        def coefficient(row: Array) -> Split:
            return jax.tree.map(lambda part: 2 / self.count * long_sum(row[:, None] * part), values)

        return coefficient(weights), coefficient(2 * positions * weights)


def nearness(positions: Array, weights: Array, points: Array) -> Array:
    """The terms of the barycentric formula. A point on a node must not give 0 / 0."""
    return computed_once(weights / (points - positions + 1e-20))


def warped(y: Array) -> Array:
    return jnp.sign(y) * arcsinh(jnp.abs(y))


class Tensor(NamedTuple):
    t: Axis
    y: Axis
    scale: Float[Array, ""]

    def in_use(self) -> Bool[Array, " tiles"]:
        rows, columns = np.divmod(np.arange(TILES), MOST_COLUMNS)
        return (rows < self.t.count) & (NODES * columns < self.y.count)

    def y_at(self, numbers: Int[Array, "*nodes"]) -> Float[Array, "*nodes"]:
        growth = jnp.exp(self.y.at(numbers))
        return self.scale * (growth - 1 / growth) / 2

    def position(self, y: Array) -> Array:
        return (warped(y / self.scale) - self.y.centre) / self.y.half_width

    def factor(self, y: Array) -> Array:
        """The logarithm is divided by this before it is interpolated, so that large values far out do no harm."""
        return jnp.sqrt(1 + (y / self.scale) ** 2)

    def frequencies(self, tile: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, " nodes"]]:
        """The `t` and `y` of a tile."""
        row, column = jnp.divmod(tile, MOST_COLUMNS)
        return self.t.at(row), self.y_at(column * NODES + jnp.arange(NODES, dtype=tile.dtype))

    def lanes(self, tile: Int[Array, ""]) -> Split:
        """The `z` of a tile, with a row for each leg."""
        t, y = self.frequencies(tile)
        return stack([Split(jnp.ones_like(y), t + y), Split(jnp.zeros_like(y), -y)])

    def node_factors(self) -> Float[Array, "columns nodes"]:
        numbers = jnp.arange(MOST_COLUMNS * NODES, dtype=jnp.int32).reshape(MOST_COLUMNS, NODES)
        return computed_once(self.factor(self.y_at(numbers)))

    def flattened(self, values: Float[Array, "tiles nodes"]) -> Float[Array, "rows columns nodes"]:
        """With zeros in the tiles that are not in use."""
        return (
            jnp.where(self.in_use()[:, None], values, 0).reshape(MOST_ROWS, MOST_COLUMNS, NODES) / self.node_factors()
        )
