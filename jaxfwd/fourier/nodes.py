"""Where in a segment of frequencies the Riccati system is solved, and interpolation between those nodes.

Positions `x` run from 0 to 1 over the segment. A segment that starts at `u = 0` is mirrored with
`Φ(−u) = conj Φ(u)`, which doubles the degree: its real part is a polynomial in `x²`, and its imaginary part
is `x` times one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tiles import row_of

NODES = 16

_EVEN = (np.arange(NODES) + 0.5) / NODES
# A segment that covers all frequencies needs no accuracy at its far end, where the transform has died out.
# Nodes pulled away from there interpolate about a hundred times better than Chebyshev's where it matters.
_WHOLE = 0.6 * _EVEN + 0.4 * np.sin(np.pi * _EVEN / 2)
_POSITIONS = np.stack([_WHOLE, np.sin(np.pi * _EVEN / 2), np.sin(np.pi * _EVEN / 2) ** 2])
_ABSCISSAE = 2 * _POSITIONS ** np.array([[2], [2], [1]]) - 1
# The rows that give the two highest Chebyshev coefficients. The last is also the barycentric weights.
_TOP_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_ABSCISSAE, NODES - 1))[:, -2:]


class Interpolation(NamedTuple):
    """From the nodes to some points. `nodal` is the polynomial that shapes the error at those points."""

    positions: Float[Array, " nodes"]
    matrix: Float[Array, "nodes points"]
    nodal: Float[Array, " points"]
    top: Float[Array, "2 nodes"]
    points: Float[Array, " points"]
    mirrored: Bool[Array, ""]

    def _reduced(self, values: Split) -> Split:
        return Split(values.re, values.im / jnp.where(self.mirrored, self.positions, 1))

    def __call__(self, values: Split) -> Split:
        reduced = self._reduced(values)
        re, im = contracted(reduced.re, self.matrix), contracted(reduced.im, self.matrix)
        return Split(re, im * jnp.where(self.mirrored, self.points, 1))

    def error(self, values: Split) -> Float[Array, " points"]:
        """The size of the first term left out, taken to be no smaller than the last ones kept."""
        reduced = self._reduced(values)
        before, last = sum(jnp.abs(jnp.sum(self.top * part, axis=1)) for part in (reduced.re, reduced.im))
        return jnp.abs(self.nodal) * (last + before / 4)


def interpolation(points: Float[Array, " points"], index: Array, count: Array) -> Interpolation:
    """For segment number `index` of the `count` that make up a slice."""
    mirrored = index == 0
    kind = jnp.where(mirrored, jnp.where(count == 1, 0, 1), 2)
    positions, abscissae, top = row_of([constant(each) for each in (_POSITIONS, _ABSCISSAE, _TOP_COEFFICIENTS)], kind)
    gaps = 2 * jnp.where(mirrored, points**2, points) - 1 - abscissae[:, None]
    gaps = jnp.where(gaps == 0, 1e-20, gaps)
    # The product form stays accurate near the far end of a whole segment, where the sum form cancels.
    nodal = math.prod(jnp.unstack(2 * gaps)) / 2
    return Interpolation(positions, top[1][:, None] * nodal / (2 * gaps), nodal, top, points, mirrored)
