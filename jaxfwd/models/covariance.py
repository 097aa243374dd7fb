"""What an affine covariance process provides."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.stream import JumpStream, Matrix


class Diffusion(NamedTuple):
    """Wishart noise: its `matrix` is `Q`, and its `covariation` with prices is `√Q ρ`."""

    matrix: Matrix
    covariation: Float[Array, " factors"]


class AbstractCovariance(eqx.Module):
    """`dY = (constant_drift + Y A + Aᵀ Y) dt + noise`, with `A` the `linear_drift` and `Y(0)` `initial`.

    A subclass states its noise, as a diffusion and streams of jumps. The solver needs no more.
    """

    initial: eqx.AbstractVar[Matrix]
    linear_drift: eqx.AbstractVar[Matrix]
    constant_drift: eqx.AbstractVar[Matrix]

    @property
    def factors(self) -> int:
        return self.initial.shape[-1]

    @property
    def streams(self) -> tuple[JumpStream, ...]:
        return ()

    def diffusive_noise(self) -> Diffusion | None:
        return None

    @property
    def is_linear(self) -> bool:
        """Whether the noise leaves `ψ'` alone and enters `φ'` only."""
        return self.diffusive_noise() is None and all(stream.feedback is None for stream in self.streams)

    @abc.abstractmethod
    def steady_inflow(self) -> Matrix:
        """The constant that multiplies `ψ` in `φ'`: the inflow of covariance apart from jumps."""

    def mean_inflow(self, covariance: Matrix) -> Matrix:
        """`d E[Y] / dt` at `E[Y] = covariance`, apart from the linear drift."""
        return sum((stream.rate(covariance) * stream.size for stream in self.streams), self.steady_inflow())

    def price_jumps(self) -> tuple[Float[Array, " streams"], Float[Array, " streams"]]:
        """The size and the decay rate of each stream's price jump."""
        sizes = jnp.array([stream.price_jump for stream in self.streams], dtype=float)
        return sizes, jnp.array([stream.price_decay for stream in self.streams], dtype=float)

    def price_jump_rates(self, covariance: Matrix) -> Float[Array, " streams"]:
        """The variance rate of each stream's price jump, per squared size."""
        rates = [stream.rate(covariance) * (1 if stream.law == "fixed" else 2) for stream in self.streams]
        return jnp.array(rates, dtype=float)
