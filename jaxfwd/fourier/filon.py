"""Filon quadrature of `Re ∫ g(u) exp(−iuk) du`, at a cost that does not depend on `k`.

On each panel `g` is replaced by a Legendre series, after its own oscillation is taken out. That is integrated
against the exponential exactly, by `∫ P_n(t) exp(−iθt) dt = 2 (−i)ⁿ j_n(θ)` with the spherical Bessel functions.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.loops import short_scan
from jaxfwd.runtime.split_complex import SplitComplex, rotation
from jaxfwd.runtime.sums import computed_once, contracted, polynomial, small_product, total

PANELS = 5
POINTS = 16
# Below this phase the recurrence of `j_n` is stable only downwards, from two Taylor series of so many terms.
_SMALL_PHASE, _TAYLOR_TERMS = 5.0, 13

ABSCISSAE, WEIGHTS = legendre.leggauss(POINTS)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(ABSCISSAE, POINTS - 1))


class Panels(NamedTuple):
    """`legendre` holds the real and then the imaginary coefficients; the integral is linear in it."""

    centre: Float[Array, " panels"]
    half_width: Float[Array, " panels"]
    frequency: Float[Array, " panels"]
    legendre: Float[Array, "2 panels degrees"]

    def error(self) -> Float[Array, ""]:
        """The first term left out is taken to be the mean of the last two, and its `2 j_n` never exceeds 0.16."""
        return 0.08 * jnp.sum(self.half_width[:, None] * jnp.abs(self.legendre[:, :, -2:]))

    def integral(self, k: Float[Array, " strikes"]) -> Float[Array, " strikes"]:
        return integrate_panels(self, k)


class PanelWeights(NamedTuple):
    """Stands in for `Panels`, and gives the derivatives of their integral to the real and imaginary coefficients."""

    centre: Float[Array, " panels"]
    half_width: Float[Array, " panels"]
    frequency: Float[Array, " panels"]

    def integral(self, k: Float[Array, " strikes"]) -> Float[Array, "degrees 2 panels strikes"]:
        bessels, rotated = _bessels_and_rotation(self, k)
        powers = constant(np.array([1, -1j, -1, 1j] * (POINTS // 4)).view(float).reshape(-1, 2, 1, 1))
        factor = (
            SplitComplex(powers[:, 0], powers[:, 1])
            * SplitComplex(rotated.re, -rotated.im)
            * (2 * self.half_width[:, None] * bessels)
        )
        return jnp.stack([factor.re, -factor.im], axis=1)


def phase_change(phase: Float[Array, "panels points"]) -> Float[Array, " panels"]:
    """How far an unwrapped `phase` turns from the centre of each panel to its end."""
    return (phase[:, -1] - phase[:, 0]) / (2 * ABSCISSAE[-1])


def legendre_series(values: SplitComplex) -> Float[Array, "2 panels degrees"]:
    """Of `values` at the `ABSCISSAE` of each panel."""
    return small_product(jnp.stack(computed_once([values.re, values.im])), constant(TO_LEGENDRE.T))


def _taylor_series(order: int) -> list[float]:
    """Of `j_order(θ) / θ^order`, in `θ²`."""
    odd = range(1, 2 * (order + _TAYLOR_TERMS), 2)
    return [(-0.5) ** m / math.factorial(m) / math.prod(odd[: order + m + 1]) for m in range(_TAYLOR_TERMS)]


def _bessels(phase: Float[Array, " points"]) -> Float[Array, "degrees points"]:
    is_small, orders = jnp.abs(phase) < _SMALL_PHASE, jnp.arange(POINTS, dtype=phase.dtype)
    small, large = jnp.where(is_small, phase, 0), jnp.where(is_small, _SMALL_PHASE, phase)
    square, inverse, rotated = small * small, 1 / large, rotation(large)

    def downwards(pair: tuple[Array, ...], order: Array) -> tuple[tuple[Array, ...], Array]:
        above, scaled = pair
        return (scaled, (2 * order + 1) * scaled - square * above), scaled

    def upwards(carry: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        (below, bessel, power), (order, scaled) = carry, row
        above = (2 * order + 1) * inverse * bessel - below
        return (bessel, above, power * small), jnp.where(is_small, scaled * power, bessel)

    top = tuple(polynomial(_taylor_series(order), square) for order in (POINTS, POINTS - 1))
    scaled = short_scan(downwards, top, orders, reverse=True, unroll=2)[1]
    bottom: tuple[Array, ...] = (rotated.re * inverse, rotated.im * inverse, jnp.ones_like(phase))
    return short_scan(upwards, bottom, (orders, scaled), unroll=2)[1]


def _bessels_and_rotation(
    panels: Panels | PanelWeights, k: Array
) -> tuple[Float[Array, "degrees panels strikes"], SplitComplex]:
    phase = computed_once((k - panels.frequency[:, None]) * panels.half_width[:, None])
    return _bessels(phase.ravel()).reshape(POINTS, *phase.shape), rotation(k * panels.centre[:, None]).computed_once()


def integrate_panels(panels: Panels, k: Float[Array, " strikes"]) -> Float[Array, " strikes"]:
    bessels, rotated = _bessels_and_rotation(panels, k)
    pairs = zip(jnp.unstack(panels.legendre[..., None], axis=2), jnp.unstack(bessels))
    terms = [coefficient * bessel for coefficient, bessel in pairs]
    even, odd = (SplitComplex(*(total(terms[first::4]) - total(terms[first + 2 :: 4]))) for first in (0, 1))
    real = (even.re + odd.im) * rotated.re + (even.im - odd.re) * rotated.im
    return contracted(2 * panels.half_width, computed_once(real))
