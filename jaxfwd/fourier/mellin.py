"""From a spread's complex moments to its price at any positive strike.

With `M(t) = E S^{1 + it}` and `k = log K`, for any centre `m` and width `w`,

    E (S − K)⁺ = M(0) N((m − k) / w) + Re ∫₀^∞ (M(t) / (1 + it) − M(0) exp(itm − t²w² / 2)) / (iπt) · exp(−itk) dt.

The integrand has no pole, and Filon's method takes it on panels that widen with `t`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxfwd.fourier import filon
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import SplitComplex, rotation

MAX_PANELS = 16
_CONTROL_WIDTH = 0.8
_WEIGHTS_AT_ZERO = np.polynomial.legendre.legvander(-1.0, filon.POINTS - 1)[0] @ filon.TO_LEGENDRE


class PanelGrid(NamedTuple):
    """Panels of `t`; those not in use have no width. Each one's `frequency` is taken out before a fit to it."""

    centre: Float[Array, "*panels"]
    half_width: Float[Array, "*panels"]
    frequency: Float[Array, "*panels"]

    def end(self) -> Float[Array, "*panels"]:
        return self.centre + self.half_width

    def points(self) -> Float[Array, "*panels points"]:
        t = self.centre[..., None] + self.half_width[..., None] * constant(filon.ABSCISSAE)
        return jnp.where(self.half_width[..., None] > 0, t, 1)

    def weights(self) -> Float[Array, "*panels points"]:
        """How far an error of 1 in each moment can move a price."""
        t = self.points()
        return self.half_width[..., None] * constant(filon.WEIGHTS) / (np.pi * t * jnp.sqrt(1 + t * t))


class ControlVariate(NamedTuple):
    """`M(0)`, which is the price at a strike of zero, and `m`."""

    mean: Float[Array, ""]
    centre: Float[Array, ""]


class Series(NamedTuple):
    """All that the strikes need, linear in the moments."""

    mean: Float[Array, ""]
    legendre: Float[Array, "2 panels degrees"]


def _over_one_plus_it(moments: SplitComplex, t: Array) -> SplitComplex:
    return moments * SplitComplex(jnp.ones_like(t), t).reciprocal()


def with_frequency(panel: PanelGrid, moments: SplitComplex) -> PanelGrid:
    """With the frequency that the moments show between the closest points, at both ends of one panel."""
    t = panel.points()
    demodulated = (_over_one_plus_it(moments, t) * rotation(-t * panel.frequency)).computed_once()
    conjugate = SplitComplex(demodulated.re, -demodulated.im)
    phase_step = demodulated[1] * conjugate[0] + demodulated[-1] * conjugate[-2]
    return panel._replace(
        frequency=panel.frequency + jnp.arctan2(phase_step.im, phase_step.re) / jnp.maximum(t[1] - t[0], 1e-6)
    )


def control_of(first: PanelGrid, moments: SplitComplex) -> ControlVariate:
    """From the first panel."""
    demodulated = (moments * rotation(-first.points() * first.frequency)).computed_once()
    return ControlVariate(jnp.sum(demodulated.re * constant(_WEIGHTS_AT_ZERO)), first.frequency)


def integrand_of(panel_grid: PanelGrid, control: ControlVariate, moments: SplitComplex) -> SplitComplex:
    """With each panel's own frequency taken out."""
    t = panel_grid.points()
    gaussian = SplitComplex(-((t * _CONTROL_WIDTH) ** 2) / 2, t * control.centre).exp() * control.mean
    rest = (_over_one_plus_it(moments, t) - gaussian).computed_once() * SplitComplex(
        jnp.zeros_like(t), -1 / (np.pi * t)
    )
    return rest * rotation(-(panel_grid.frequency * panel_grid.half_width)[..., None] * constant(filon.ABSCISSAE))


def series_of(panel_grid: PanelGrid, moments: SplitComplex) -> Series:
    control = control_of(PanelGrid(*(part[0] for part in panel_grid)), moments[0])
    return Series(control.mean, filon.legendre_series(integrand_of(panel_grid, control, moments)))


def call_of(panel_grid: PanelGrid, series: Series, strike: Float[Array, " strikes"]) -> Float[Array, " strikes"]:
    """It is the sum of those of each panel alone, if all but the first are given a mean of 0."""
    k = jnp.log(jnp.where(strike > 0, strike, 1))
    control = series.mean * erfc((k - panel_grid.frequency[0]) / (np.sqrt(2) * _CONTROL_WIDTH)) / 2
    return jnp.where(
        strike > 0, control + filon.integrate_panels(filon.Panels(*panel_grid, series.legendre), k), series.mean
    )


def strike_derivative(
    panel_grid: PanelGrid, series: Series, strike: Float[Array, " strikes"], least: Array
) -> Float[Array, " strikes"]:
    """To the strike. Below the `least` one the price's own small error would swamp it, so the chord stands in."""
    at = jnp.where(strike < least, least, strike)
    value, slope = jax.jvp(lambda at: call_of(panel_grid, series, at), (at,), (jnp.ones_like(at),))
    return jnp.where(strike < least, (value - series.mean) / least, slope)
