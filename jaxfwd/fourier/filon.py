"""Filon quadrature of `Re ∫ g(u) exp(−iuk) du`, at a cost that does not depend on `k`.

On each panel `g` is replaced by a polynomial, after its own oscillation is taken out. The polynomial is then
integrated against the exponential exactly: by a Taylor series where the phase is small, and by parts elsewhere.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import Split, rotation
from jaxfwd.runtime.sums import contracted, small_product

PANELS = 6
POINTS = 14
_SMALL_PHASE = 4.0
_TAYLOR_TERMS = 2 * POINTS

ABSCISSAE, WEIGHTS = legendre.leggauss(POINTS)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(ABSCISSAE, POINTS - 1))


def _series_of_legendre() -> np.ndarray:
    """Four power series for `∫ P_n(t) exp(−iθt) dt`: even and odd Taylor terms, then each end's terms in 1/θ."""
    t, weights = legendre.leggauss(_TAYLOR_TERMS)
    values = legendre.legvander(t, POINTS - 1)
    taylor = np.array([(-1j) ** j / math.factorial(j) * (weights * t**j) @ values for j in range(_TAYLOR_TERMS)])
    derivatives = [legendre.legder(np.eye(POINTS), order) for order in range(POINTS)]
    ends = [
        [-end * legendre.legval(end, derivative) / 1j ** (order + 1) for order, derivative in enumerate(derivatives)]
        for end in (1, -1)
    ]
    return np.stack([taylor[0::2], taylor[1::2], *np.array(ends)], axis=1)


_SERIES = _series_of_legendre()
_FROM_LEGENDRE = np.block([[_SERIES.real, -_SERIES.imag], [_SERIES.imag, _SERIES.real]])


class Panels(NamedTuple):
    """`legendre` holds the real and then the imaginary coefficients; the integral is linear in it."""

    centre: Float[Array, " panels"]
    half_width: Float[Array, " panels"]
    frequency: Float[Array, " panels"]
    legendre: Float[Array, "panels coefficients"]

    def error(self) -> Float[Array, ""]:
        last = jnp.abs(self.legendre.reshape(PANELS, 2, POINTS)[:, :, -2:])
        return jnp.sum(self.half_width[:, None, None] * last) / 4


def fit_panels(centre: Array, half_width: Array, values: Split, phase: Float[Array, "panels points"]) -> Panels:
    """`values` are `g` at `centre + half_width · ABSCISSAE`, and `phase` is its unwrapped argument."""
    turn = jax.lax.stop_gradient(phase[:, -1] - phase[:, 0]) / (2 * ABSCISSAE[-1])
    calm = values * rotation(-turn[:, None] * constant(ABSCISSAE))
    coefficients = jnp.concatenate(
        [small_product(part, constant(_TO_LEGENDRE.T)) for part in (calm.re, calm.im)], axis=1
    )
    return Panels(centre, half_width, turn / half_width, coefficients)


def integrate_panels(panels: Panels, k: Float[Array, " strikes"], unroll: bool) -> Float[Array, " strikes"]:
    """Unrolled, it runs faster; rolled, its derivatives compile faster."""
    phase = (k - panels.frequency[:, None]) * panels.half_width[:, None]
    is_small = jnp.abs(phase) < _SMALL_PHASE
    small, inverse = jnp.where(is_small, phase, 0), 1 / jnp.where(is_small, _SMALL_PHASE, phase)
    series = small_product(panels.legendre, constant(_FROM_LEGENDRE.reshape(-1, 2 * POINTS).T))
    series = series.T.reshape(POINTS, -1, PANELS, 1)

    # Each point needs either the two Taylor series or the two ends, so one pass of Horner's rule serves both.
    variable = jnp.where(is_small, small**2, inverse)

    def horner(sums: list[Array], term: Array) -> tuple[list[Array], None]:
        picked = [jnp.where(is_small, term[row], term[row + 2]) for row in (0, 4, 1, 5)]
        return [running * variable + new for running, new in zip(sums, picked)], None

    sums, _ = jax.lax.scan(horner, [jnp.zeros_like(phase)] * 4, series, reverse=True, unroll=unroll)
    first, second = Split(*sums[:2]), Split(*sums[2:])
    turn = rotation(phase)
    first_weight = Split(jnp.where(is_small, 1, turn.re * inverse), jnp.where(is_small, 0, -turn.im * inverse))
    second_weight = Split(jnp.where(is_small, small, turn.re * inverse), jnp.where(is_small, 0, turn.im * inverse))
    whole = (first * first_weight + second * second_weight) * rotation(-k * panels.centre[:, None])
    return contracted(panels.half_width, whole.re)
