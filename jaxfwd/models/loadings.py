"""What a family of loading functions provides."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


class AbstractBasis(eqx.Module):
    """The functions of time that loadings combine. It holds only the parameters that shape them."""

    @abc.abstractmethod
    def __call__(self, time: Scalar) -> Float[Array, "#factors terms"]: ...


class AbstractLoadings(eqx.Module):
    """A function `ℓ` from the time to delivery to `factors` loadings, closed under shifts.

    `ℓ(lag + s) = Σ_m coefficients[:, m] · basis(s)[:, m]`, and a factor's coefficients are linear in
    `features(lag)`. A mean over delivery days is therefore taken once, and costs nothing as `s` runs.
    """

    @property
    @abc.abstractmethod
    def factors(self) -> int: ...

    @abc.abstractmethod
    def features(self, lag: Scalar) -> Float[Array, " features"]: ...

    @abc.abstractmethod
    def coefficients(self, features: Float[Array, "factors features"]) -> Float[Array, "factors terms"]: ...

    @property
    @abc.abstractmethod
    def basis(self) -> AbstractBasis: ...
