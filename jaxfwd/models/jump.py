"""The pure-jump covariance process, with state-dependent intensities and price jumps."""

from collections.abc import Sequence
from typing import Any, Literal, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.models import checks
from jaxfwd.models.covariance import AbstractCovariance, LegJumps, LegLoadings, Matrix, Noise
from jaxfwd.models.split_complex import Split, total
from jaxfwd.models.symmetric import pack

MAX_STREAMS = 32


@final
class JumpStream(eqx.Module):
    """Jumps at the rate `intensity + tr(feedback Y)`.

    Each adds `J · size` to `Y` and `J · price_jump · exp(−price_decay · (τ − t))` to `log F(t, τ)`. `J` is 1
    under the `"fixed"` law and a unit exponential under `"exponential"`. Leaving `feedback` out of every stream
    selects the faster linear solver; pass zeros instead to get a gradient to it.
    """

    size: Matrix
    intensity: Float[Array, ""]
    feedback: Matrix | None
    law: Literal["fixed", "exponential"] = eqx.field(static=True)
    price_jump: Float[Array, ""]
    price_decay: Float[Array, ""]

    def __init__(
        self,
        size: Any,
        intensity: Any,
        feedback: Any = None,
        law: Literal["fixed", "exponential"] = "fixed",
        price_jump: Any = 0.0,
        price_decay: Any = 0.0,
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
        """`E exp(J · jump) − 1` for a real `jump`."""
        return jnp.expm1(jump) if self.law == "fixed" else jump / (1 - jump)

    def excess_moment(self, exponent: Split) -> Split:
        """`E exp(J · exponent) − 1`; NaN where the moment does not exist."""
        if self.law == "fixed":
            return exponent.expm1()
        gap = Split(jnp.where(exponent.re < 1, 1 - exponent.re, jnp.nan), -exponent.im)
        return exponent * gap.reciprocal()


@final
class JumpCovariance(AbstractCovariance):
    """`dY = (b + YA + AᵀY) dt + Σ_k J · size_k dN_k`, with one `JumpStream` for each `k`."""

    initial: Matrix
    linear_drift: Matrix
    jumps: tuple[JumpStream, ...]
    constant_drift: Matrix

    def __init__(
        self, initial: Any, linear_drift: Any, jumps: Sequence[JumpStream] = (), constant_drift: Any = None
    ) -> None:
        self.initial = checks.semidefinite(initial, "initial", None)
        size = len(self.initial)
        self.linear_drift = checks.parameter(linear_drift, "linear_drift", (size, size))
        self.jumps = tuple(jumps)
        self.constant_drift = checks.semidefinite(constant_drift, "constant_drift", size)
        if len(self.jumps) > MAX_STREAMS:
            raise InputError(f"jumps has {len(self.jumps)} streams; the limit is {MAX_STREAMS}")
        for index, stream in enumerate(self.jumps):
            if not isinstance(stream, JumpStream):
                raise InputError(f"jumps[{index}] must be a JumpStream, not {type(stream).__name__}")
            if stream.size.shape != (size, size):
                raise InputError(
                    f"jumps[{index}].size must be {size} × {size} like initial, but has shape {stream.size.shape}"
                )

    @property
    def is_linear(self) -> bool:
        return all(stream.feedback is None for stream in self.jumps)

    def riccati_noise(self) -> Noise:
        return Noise(self._readouts, self._noise_terms)

    def _readouts(self, psi: Matrix) -> Float[Array, " streams"]:
        return jnp.array([jnp.sum(stream.size * psi) for stream in self.jumps], dtype=psi.dtype)

    def _noise_terms(
        self, readouts: Split, z: Split, loadings: LegLoadings, jumps: LegJumps
    ) -> tuple[list[Split], Split | None]:
        psi_terms, phi_terms = [], []
        for index, stream in enumerate(self.jumps):
            legs = list(enumerate(jumps[:, index]))
            exponent = total([z[leg] * jump for leg, jump in legs]) - readouts[index]
            drift = total([z[leg] * stream.compensator(jump) for leg, jump in legs])
            loss = (drift - stream.excess_moment(exponent)).computed_once()
            phi_terms.append(loss * stream.intensity)
            if stream.feedback is not None:
                psi_terms.append(loss * pack(stream.feedback)[:, None, None])
        return [total(psi_terms)] if psi_terms else [], total(phi_terms) if phi_terms else None

    def steady_inflow(self) -> Matrix:
        return self.constant_drift

    def mean_inflow(self, covariance: Matrix) -> Matrix:
        return sum((stream.rate(covariance) * stream.size for stream in self.jumps), self.constant_drift)

    def tail_slope(self, loadings: Float[Array, "times factors"], step: Array) -> Float[Array, ""]:
        # Jumps only add variance, so the transform falls at least as fast as a Gaussian one.
        return jnp.full((), jnp.inf)

    def price_jumps(self) -> tuple[Float[Array, " streams"], Float[Array, " streams"]]:
        sizes = jnp.array([stream.price_jump for stream in self.jumps], dtype=float)
        return sizes, jnp.array([stream.price_decay for stream in self.jumps], dtype=float)

    def price_jump_rates(self, covariance: Matrix) -> Float[Array, " streams"]:
        rates = [stream.rate(covariance) * (1 if stream.law == "fixed" else 2) for stream in self.jumps]
        return jnp.array(rates, dtype=float)
