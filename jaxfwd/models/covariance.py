"""What an affine covariance process provides."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.split_complex import Split

Matrix = Float[Array, "factors factors"]
LegLoadings = Float[Array, "legs factors slices 1"]
LegJumps = Float[Array, "legs streams slices 1"]


class Noise(NamedTuple):
    """What a process's noise adds to the Riccati equations.

    `readouts(ψ)` are the linear functions of `ψ` that it needs. `terms(readouts, z, loadings, jumps)` adds to the
    packed `ψ'`, in blocks of rows, and to `φ'`; `z` is (legs, slices, lanes). `shared` is the part of the forcing
    `−½ h hᵀ` that those terms already hold.
    """

    readouts: Callable[[Matrix], Float[Array, " readouts"]]
    terms: Callable[[Split, Split, LegLoadings, LegJumps], tuple[list[Split], Split | None]]
    shared: Float[Array, ""] | float = 0.0


class AbstractCovariance(eqx.Module):
    """`dY = (constant_drift + Y A + Aᵀ Y) dt + noise`, with `A` the `linear_drift` and `Y(0)` `initial`.

    A subclass states what its noise adds to the Riccati equations, and how heavy it makes the tails.
    """

    initial: eqx.AbstractVar[Matrix]
    linear_drift: eqx.AbstractVar[Matrix]
    constant_drift: eqx.AbstractVar[Matrix]

    @property
    def factors(self) -> int:
        return self.initial.shape[-1]

    @property
    @abc.abstractmethod
    def is_linear(self) -> bool:
        """Whether the noise leaves `ψ'` alone and enters `φ'` only."""

    @abc.abstractmethod
    def riccati_noise(self) -> Noise: ...

    @abc.abstractmethod
    def steady_inflow(self) -> Matrix:
        """The constant that multiplies `ψ` in `φ'`: the inflow of covariance apart from jumps."""

    @abc.abstractmethod
    def mean_inflow(self, covariance: Matrix) -> Matrix:
        """`d E[Y] / dt` at `E[Y] = covariance`, apart from the linear drift."""

    @abc.abstractmethod
    def tail_slope(self, loadings: Float[Array, "times factors"], step: Array) -> Float[Array, ""]:
        """Roughly the limit of `−log |Φ(½ + iu)| / u`, from the loadings at equal steps up to expiry."""

    def price_jumps(self) -> tuple[Float[Array, " streams"], Float[Array, " streams"]]:
        """The size and the decay rate of each stream's price jump."""
        return jnp.zeros(0), jnp.zeros(0)

    def price_jump_rates(self, covariance: Matrix) -> Float[Array, " streams"]:
        """The variance rate of each stream's price jump, per squared size."""
        return jnp.zeros(0)
