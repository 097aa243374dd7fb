"""American calls and puts of every strike under a `Projection`, by stepping back from the expiry.

A value is held as a Fourier series in `x = log(F / K)`, in units of `√(F K)`, and as a polynomial in `exp(−a z)`.
The projection is affine, so it has the mean of each such term in closed form. Exercise is decided on a grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Chebyshev

from jaxfwd.market import black
from jaxfwd.pricing.exercise.projection import Projection
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.split_complex import SplitComplex, rotation, split
from jaxfwd.runtime.sums import total

Column = Float[Array, " options"]

# The levels of `z` are Chebyshev's points in `exp(−a z)`, which falls by `exp(−_FALL)` from the first to the last.
_FALL = 2.0
# The grid reaches so many deviations of the log price to each side. That of `z` spans one for each level.
_REACH = 6.5
# A whole credit would let the gain from exercise swing from step to step without dying down.
_CREDIT = 0.95


class Resolution(NamedTuple):
    points: int
    levels: int
    steps: int

    def decayed(self) -> Float[np.ndarray, " levels"]:
        return 1 + np.expm1(-_FALL) * (1 - np.cos(np.linspace(0, np.pi, self.levels))) / 2

    def to_powers(self) -> tuple[Float[np.ndarray, "levels levels"], Float[np.ndarray, "levels levels"]]:
        """From values to Chebyshev's coefficients, and on to those of the powers. As one, they would spoil float32."""
        ends = self.decayed()[[0, -1]]
        at_levels = np.array([Chebyshev.basis(order, ends)(self.decayed()) for order in range(self.levels)]).T
        return np.linalg.inv(at_levels), np.linalg.solve(np.vander(self.decayed(), increasing=True), at_levels)

    def edges(self) -> Float[np.ndarray, " halves+1"]:
        """Of the halves of each step, as shares of the whole time. Steps are shorter today and at the expiry."""
        even = np.linspace(0, 1, self.steps + 1)
        edges = even - 0.4 * np.sin(2 * np.pi * even) / (2 * np.pi)
        return np.interp(np.arange(2 * self.steps + 1) / 2, np.arange(self.steps + 1), edges)


class Solution(NamedTuple):
    """The `series` of what a call, a put and a European option are worth after the first step, above intrinsic value.

    Each lacks Black's time value at a deviation of two `spacing`s, which has the kink at the money.
    """

    series: SplitComplex
    spacing: Float[Array, ""]
    first_interest: Float[Array, ""]
    first_variance: Float[Array, ""]
    carry: Float[Array, ""]


def _diffused(power: SplitComplex, psi: SplitComplex, half: Projection) -> SplitComplex:
    """Riccati's equation, of constant coefficients, is solved by a Möbius map. Its `tanh` is Padé's."""
    forcing, drift = (power - power * power) * (half.variance / 2), power * half.covariation - half.reversion
    square = (drift * drift + forcing * (2 * half.noise)) * 0.25
    tanh = ((square * 5.0 + 52.5) * ((square + 45.0) * square + 105.0).reciprocal()).computed_once()
    above = psi + tanh * (drift * psi + forcing * 2.0)
    return (above * (tanh * (psi * half.noise - drift) + 1.0).reciprocal()).computed_once()


def _exponents(power: SplitComplex, psi: SplitComplex, step: Projection) -> tuple[SplitComplex, SplitComplex]:
    """`φ` and `ψ` of `E exp(power · Δx − psi · z') = exp(−φ − ψ z)`. Jumps come between the halves of the step."""

    def over(half: Projection, phi: SplitComplex, psi: SplitComplex) -> tuple[SplitComplex, SplitComplex]:
        # The inflow comes at both ends, in the shares that leave the mean variance right.
        decay = half.reversion + 1e-2
        share, earlier = -1 / jnp.expm1(-decay) - 1 / decay, _diffused(power, psi, half)
        return phi + (psi * (1 - share) + earlier * share) * half.inflow, earlier

    phi, middle = over(take(step, 1), psi * 0.0, psi)
    psi = middle
    for law, steady, excited, size, price_jump in step.streams:
        jump = price_jump.mean()
        gain = law.excess_moment(power * jump - middle * size.mean()) - power * law.compensator(jump)
        phi, psi = phi - gain * steady.sum(), psi - gain * excited.sum()
    return over(take(step, 0), phi.computed_once(), psi.computed_once())


def _kink(x: Array, spacing: Array) -> Array:
    return black.time_value(jnp.exp(x / 2), jnp.exp(-x / 2), 2 * spacing)


def solved(projection: Projection, interest: Float[Array, " steps"], size: Resolution) -> Solution:
    """The projection has two halves for each step, in which so much `interest` is earned."""
    points, (to_chebyshev, to_powers) = size.points, map(constant, size.to_powers())
    spread = projection.variance_of_level()
    spacing = 2 * _REACH / points * jnp.sqrt(projection.deviation() ** 2 + projection.tail() ** 2 / 5)
    x, u = (
        spacing * constant(np.fft.fftfreq(points, 1 / points)),
        constant(np.fft.rfftfreq(points)) * 2 * np.pi / spacing,
    )
    # A `z` that hardly moves needs no level near 0, where values bend most.
    lowest, rate = 0.6 * jnp.exp(-25 * spread), _FALL / size.levels / jnp.sqrt(spread + 0.05)
    power, levels = SplitComplex(0.5 + 0 * u, u), lowest - constant(np.log(size.decayed())) / rate
    orders = SplitComplex(*jnp.broadcast_arrays(rate * jnp.arange(size.levels)[:, None], 0 * u))
    # A payoff has no series of its own, but its difference from Black's price has.
    payoff = -1 / (spacing * (u**2 + 0.25))
    smooth, kink = payoff * jnp.exp(-2 * spacing**2 * (u**2 + 0.25)), _kink(x, spacing)
    intrinsic = jnp.maximum(jnp.array([2, -2])[:, None, None] * jnp.sinh(x / 2), 0)

    def expected(values: SplitComplex, step: Projection, given: Float[Array, " levels"]) -> SplitComplex:
        phi, psi = (each.computed_once()[:, None] for each in _exponents(power, orders, step))
        moments = (orders[:, None] * lowest - phi - psi * given[:, None]).exp().computed_once()
        powers = jax.tree.map(lambda part: jnp.einsum("kj,cju->kcu", to_powers, to_chebyshev @ part), values)
        return total(powers[order, :, None] * moments[order] for order in range(size.levels))

    def to_earlier(values: SplitComplex, inputs: tuple[Projection, Array, Array]) -> tuple[SplitComplex, None]:
        step, interest, credit = inputs
        values = expected(values, step, levels)
        later = jnp.fft.irfft((values[:2] - smooth).joined(), points) + kink
        held = jnp.exp(-interest) * later + jnp.expm1(-interest) * intrinsic
        american = split(jnp.fft.rfft(jnp.maximum(held, -credit * held) - kink)) + smooth
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), american, values[2:]), None

    # What exercise gains at a date, it is credited with for half of the step before too. That makes a trapezium rule
    # for an American option, where no credit would give a Bermudan one.
    credit = _CREDIT * (interest[:-1] / jnp.maximum(interest[1:], 1e-12)).at[-1].divide(2)
    steps = jax.tree.map(lambda leaf: leaf.reshape(-1, 2), projection)
    last = SplitComplex(zeros := jnp.zeros((3, size.levels, len(u))), zeros) + payoff
    values = jax.lax.scan(
        jax.checkpoint(to_earlier, prevent_cse=False),
        last,
        (take(steps, np.s_[1:]), interest[1:], credit),
        reverse=True,
    )[0]
    today = expected(values, take(steps, 0), jnp.ones(1))[:, 0] - smooth
    weights = constant(np.r_[1, np.full(len(u) - 2, 2.0), 0] / points)
    return Solution(today * weights, spacing, interest[0], steps.variance[0].sum(), interest.sum())


def american_time_value(
    solution: Solution, x: Column, is_call: Bool[Array, " options"], european: Column
) -> tuple[Column, Column]:
    """In units of the strike, with what the projection missed of the model's own undiscounted `european` time value.

    An option gains a share of that miss. Like its vega, the share falls to 0 where it is exercised.
    """
    series, spacing, interest, variance, carry = solution
    orders, sign = jnp.arange(series.re.shape[1]), jnp.where(is_call, 1, -1)

    def time_values(x: Column) -> tuple[Column, Column]:
        x = jnp.clip(x, -orders[-1] * spacing, orders[-1] * spacing)
        waves = rotation(np.pi / orders[-1] * orders[:, None] * x / spacing)
        found = (series.re @ waves.re - series.im @ waves.im + _kink(x, spacing)) * jnp.exp(x / 2)
        return jnp.where(is_call, found[0], found[1]), found[2]

    (later, projected), (slope, projected_slope) = jax.jvp(time_values, (x,), (jnp.ones_like(x),))
    intrinsic, outside = jnp.maximum(sign * jnp.expm1(x), 0), jnp.where(sign * x < 0, jnp.exp(x), 0)
    share = jnp.clip((outside - sign * slope) / jnp.maximum(outside - sign * projected_slope, 1e-6), 0, 1)
    earned, miss = -jnp.expm1(-interest) * intrinsic, european - projected
    held = jnp.exp(-interest) * later + jnp.exp(-carry) * share * miss - earned
    # The value meets the payoff smoothly, within the move of one step.
    moved = variance * slope**2 + 1e-18
    width = 0.4 * earned * jnp.sqrt(moved / (earned**2 + moved)) + 1e-15
    return jnp.maximum(held, 0) + jnp.maximum(width - abs(held), 0) ** 2 / (4 * width), miss
