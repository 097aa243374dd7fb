"""A stream of jumps in the covariance and in prices."""

import math
from collections.abc import Sequence
from typing import Literal, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.runtime import annotations, checks
from jaxfwd.runtime.split_complex import SplitComplex

Matrix = Float[Array, "factors factors"]
MAX_STREAMS = 32


@final
class Law(eqx.Module):
    """The law of a jump's size `J`: 1 if `"fixed"`, or a unit exponential."""

    name: Literal["fixed", "exponential"] = eqx.field(static=True)

    def moment(self, order: int) -> int:
        return 1 if self.name == "fixed" else math.factorial(order)

    def compensator(self, jump: Array) -> Array:
        """`E exp(J · jump) − 1` for a real `jump`."""
        return jnp.expm1(jump) if self.name == "fixed" else jump / (1 - jump)

    def excess_moment(self, exponent: SplitComplex) -> SplitComplex:
        """`E exp(J · exponent) − 1`; NaN where the moment does not exist."""
        if self.name == "fixed":
            return exponent.expm1()
        gap = SplitComplex(jnp.where(exponent.re < 1, 1 - exponent.re, jnp.nan), -exponent.im)
        return exponent * gap.reciprocal()

    def moment_slope(self, excess_moment: SplitComplex) -> SplitComplex:
        """The derivative of `excess_moment`, from its value."""
        moment = excess_moment + 1.0
        return moment if self.name == "fixed" else moment * moment


@final
class JumpStream(eqx.Module):
    """Jumps of the covariance and of prices, at the rate `intensity + tr(feedback Y)`.

    Each adds `J · size` to `Y` and `J · price_jump · exp(−price_decay · (τ − t))` to `log F(t, τ)`.

    Args:
        size: In variance a year. Positive semidefinite, of shape N × N. Zeros move prices only.
        intensity: Jumps a year, at least 0.
        feedback: Further jumps a year for each unit of `Y`. Positive semidefinite, of shape N × N. Leaving it out
            is faster; pass zeros to get a gradient to it.
        law: `J` is 1 under `"fixed"`, and a unit exponential under `"exponential"`.
        price_jump: The jump in the log price at delivery. Below 1 under the exponential law.
        price_decay: The rate a year at which that fades with the time to delivery, at least 0.

    Examples:
        >>> spikes = jaxfwd.JumpStream([[0.0]], intensity=0.5, law="exponential", price_jump=0.2, price_decay=3.0)
        >>> float(spikes.intensity)
        0.5
    """

    size: Matrix
    intensity: Float[Array, ""]
    feedback: Matrix | None
    law: Literal["fixed", "exponential"] = eqx.field(static=True)
    price_jump: Float[Array, ""]
    price_decay: Float[Array, ""]

    def __init__(
        self,
        size: annotations.Matrix,
        intensity: annotations.Number,
        feedback: annotations.Matrix | None = None,
        law: Literal["fixed", "exponential"] = "fixed",
        price_jump: annotations.Number = 0.0,
        price_decay: annotations.Number = 0.0,
    ) -> None:
        if law not in ("fixed", "exponential"):
            raise InputError(f'law must be "fixed" or "exponential", not {law!r}')
        self.size = checks.semidefinite(size, "size", None)
        self.intensity = checks.non_negative(intensity, "intensity")
        self.feedback = None if feedback is None else checks.semidefinite(feedback, "feedback", len(self.size))
        self.law = law
        self.price_jump = checks.parameter(price_jump, "price_jump", ())
        self.price_decay = checks.non_negative(price_decay, "price_decay")
        if law == "exponential":
            rule = "price_jump must be below 1 under the exponential law, or the forward has no mean"
            checks.require(self.price_jump, lambda jump: jump < 1, rule)

    def rate(self, covariance: Matrix) -> Float[Array, ""]:
        return self.intensity if self.feedback is None else self.intensity + jnp.sum(self.feedback * covariance)

    def compensator(self, jump: Array) -> Array:
        return Law(self.law).compensator(jump)


def checked_streams(jumps: Sequence[JumpStream], factors: int) -> tuple[JumpStream, ...]:
    if len(streams := tuple(jumps)) > MAX_STREAMS:
        raise InputError(f"jumps has {len(streams)} streams; the limit is {MAX_STREAMS}")
    for index, stream in enumerate(streams):
        if not isinstance(stream, JumpStream):
            raise InputError(f"jumps[{index}] must be a JumpStream, not {type(stream).__name__}")
        if stream.size.shape != (factors, factors):
            raise InputError(
                f"jumps[{index}].size must be {factors} × {factors} like initial, but has shape {stream.size.shape}"
            )
    return streams
