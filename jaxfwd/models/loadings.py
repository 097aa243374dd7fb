"""What a family of loading functions provides."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


class AbstractLoadings(eqx.Module):
    """A function `ℓ` from the time to delivery to `factors` loadings, closed under shifts.

    `ℓ(lag + s) = Σ_m shifted(lag)[:, m] · basis(s)[:, m]`. A mean over delivery days is therefore a mean of
    coefficients, taken once, and costs nothing as `s` runs.
    """

    @property
    @abc.abstractmethod
    def factors(self) -> int: ...

    @abc.abstractmethod
    def shifted(self, lag: Scalar) -> Float[Array, "factors terms"]: ...

    @abc.abstractmethod
    def basis(self, time: Scalar) -> Float[Array, "#factors terms"]: ...
