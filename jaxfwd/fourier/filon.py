"""Filon quadrature of `Re ∫ g(u) exp(−iuk) du`, at a cost that does not depend on `k`.

On each panel `g` is replaced by a Legendre series, after its own oscillation is taken out. That is integrated
against `exp(−iθt)` exactly: by its Taylor series in a small phase `θ`, and otherwise by parts. Either way the series
becomes a few polynomials, which all strikes share.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex, rotation
from jaxfwd.runtime.sums import computed_once, contracted, polynomial, small_product

PANELS = 5
POINTS = 16
# Below this phase, integration by parts would cancel too many digits. Taylor's series then needs so many terms.
_SMALL_PHASE, _TAYLOR_TERMS = 5.0, 16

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
        phase, rotated = _phase_and_rotation(self, k)
        rotated = rotated.computed_once()
        even, odd = computed_once(_wave_integrals([constant(_to_powers(odd))[:, None] for odd in (0, 1)], phase))
        parts = [[even * rotated.re, even * rotated.im], [-odd * rotated.im, odd * rotated.re]]
        by_parity = jnp.stack([jnp.stack(each, axis=1) for each in parts], axis=1)
        return jax.lax.collapse(by_parity, 0, 2) * self.half_width[:, None]


def phase_change(phase: Float[Array, "panels points"]) -> Float[Array, " panels"]:
    """How far an unwrapped `phase` turns from the centre of each panel to its end."""
    return (phase[:, -1] - phase[:, 0]) / (2 * ABSCISSAE[-1])


def legendre_series(values: SplitComplex) -> Float[Array, "2 panels degrees"]:
    """Of `values` at the `ABSCISSAE` of each panel."""
    return small_product(jnp.stack(computed_once([values.re, values.im])), constant(TO_LEGENDRE.T))


@functools.cache
def _to_powers(odd: int) -> Float[np.ndarray, "degrees powers"]:
    """For the even or the odd Legendre polynomials: the Taylor series, and their even and odd derivatives at 1."""
    own, (t, weights) = np.eye(POINTS)[:, odd::2], legendre.leggauss(2 * POINTS)
    moments = [
        (weights * t**power) @ legendre.legval(t, own).T * (np.arange(odd, POINTS, 2) <= power) / math.factorial(power)
        for power in range(odd, 2 * _TAYLOR_TERMS, 2)
    ]
    ends = [2 * legendre.legval(1.0, legendre.legder(own, order)) for order in range(POINTS)]
    return np.array([(-1) ** n * row for part in (moments, ends[::2], ends[1::2]) for n, row in enumerate(part)]).T


def _wave_integrals(
    powers: list[Float[Array, "rows #panels powers"]], phase: Float[Array, "panels strikes"]
) -> list[Float[Array, "rows panels strikes"]]:
    """Of even series against `cos θt`, and of odd ones against `sin θt`, from −1 to 1."""
    is_small, wave = jnp.abs(phase) < _SMALL_PHASE, rotation(phase)
    small, inverse = jnp.where(is_small, phase, 0), computed_once(1 / jnp.where(is_small, _SMALL_PHASE, phase))
    squares, starts = (small * small, *[inverse * inverse] * 2), (0, _TAYLOR_TERMS, _TAYLOR_TERMS + POINTS // 2, None)

    def sums(own: Array) -> list[Array]:
        """The Taylor series, and the leading and the following terms by parts."""
        terms = jnp.split(own, own.shape[-1], axis=-1)
        return [polynomial(terms[start:end], square) for start, end, square in zip(starts, starts[1:], squares)]

    even, odd = map(sums, powers)
    return [
        jnp.where(is_small, even[0], inverse * (inverse * even[2] * wave.re + even[1] * wave.im)),
        jnp.where(is_small, odd[0] * small, inverse * (inverse * odd[2] * wave.im - odd[1] * wave.re)),
    ]


def _phase_and_rotation(panels: Panels | PanelWeights, k: Array) -> tuple[Float[Array, "panels strikes"], SplitComplex]:
    phase = computed_once((k - panels.frequency[:, None]) * panels.half_width[:, None])
    return phase, rotation(k * panels.centre[:, None])


def integrate_panels(panels: Panels, k: Float[Array, " strikes"]) -> Float[Array, " strikes"]:
    phase, rotated = _phase_and_rotation(panels, k)
    powers = [small_product(panels.legendre[..., odd::2], constant(_to_powers(odd))) for odd in (0, 1)]
    even, odd = (SplitComplex(*each) for each in _wave_integrals(computed_once(powers), phase))
    real = (even.re + odd.im) * rotated.re + (even.im - odd.re) * rotated.im
    return contracted(panels.half_width, computed_once(real))
