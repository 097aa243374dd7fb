"""Where in a segment of frequencies the Riccati system is solved, and interpolation between those nodes.

Positions `x` run from 0 to 1 over the segment. A segment that starts at `u = 0` is mirrored with
`Φ(−u) = conj Φ(u)`, which doubles the degree: its real part is a polynomial in `x²`, and its imaginary part
is `x` times one.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import computed_once, small_product
from jaxfwd.runtime.tiles import row_of

NODES = 16
# The error oscillates, so only a share of its size reaches the integral: on random models, this at worst.
_ERROR_SHARE = 0.3

_EVEN = (np.arange(NODES) + 0.5) / NODES
# A segment that covers all frequencies needs no accuracy at its far end, where the transform has died out.
# Nodes pulled away from there interpolate about a hundred times better than Chebyshev's where it matters.
_SOLE_SEGMENT = 0.6 * _EVEN + 0.4 * np.sin(np.pi * _EVEN / 2)
_POSITIONS = np.stack([_SOLE_SEGMENT, np.sin(np.pi * _EVEN / 2), np.sin(np.pi * _EVEN / 2) ** 2])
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

    def _reduced(self, values: SplitComplex) -> Float[Array, "2 nodes"]:
        return computed_once(jnp.stack([values.re, values.im / jnp.where(self.mirrored, self.positions, 1)]))

    def __call__(self, values: SplitComplex) -> SplitComplex:
        re, im = computed_once(small_product(self._reduced(values), self.matrix))
        return SplitComplex(re, im * jnp.where(self.mirrored, self.points, 1))

    def error(self, values: SplitComplex) -> Float[Array, " points"]:
        """From the first term left out, taken to be no smaller than the last ones kept."""
        before, last = jnp.sum(jnp.abs(jnp.sum(self.top[:, None] * self._reduced(values), axis=2)), axis=1)
        return _ERROR_SHARE * jnp.abs(self.nodal) * (last + before / 4)


def interpolation(points: Float[Array, " points"], index: Array, count: Array) -> Interpolation:
    """For segment number `index` of the `count` that make up a slice."""
    mirrored = index == 0
    kind = jnp.where(mirrored, jnp.where(count == 1, 0, 1), 2)
    positions, abscissae, top = row_of([constant(each) for each in (_POSITIONS, _ABSCISSAE, _TOP_COEFFICIENTS)], kind)
    # A point on a node must not give 0 / 0. No other gap notices so small a shift.
    gaps = 2 * (computed_once(2 * jnp.where(mirrored, points**2, points) - 1) - abscissae[:, None]) + 1e-20
    # The product form stays accurate near the far end of a whole segment, where the sum form cancels.
    nodal = computed_once(functools.reduce(jnp.multiply, jnp.unstack(gaps)) / 2)
    return Interpolation(positions, top[1][:, None] * nodal / gaps, nodal, top, points, mirrored)
