"""What an affine covariance process provides."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.constraints import Constraint
from jaxfwd.models.stream import JumpStream, Law, Matrix
from jaxfwd.models.symmetric import square_root, symmetrised


class Diffusion(NamedTuple):
    """Wishart noise: its `matrix` is `Q`, and its `covariation` with prices is `√Q ρ`."""

    matrix: Matrix
    covariation: Float[Array, " factors"]


class AbstractCovariance(eqx.Module):
    """An affine covariance process: `dY = (b + YA + AᵀY) dt + Wishart noise + jumps`, for an N × N matrix `Y`.

    A subclass holds parameters of its own choosing, and gives these coefficients as fields or as properties written
    in `jax.numpy`. It overrides `wishart_noise` and `streams` if it has those. `Model` checks that the coefficients
    are admissible, by the rules of `WishartCovariance` and `JumpCovariance`. Its `constraints` must keep them so.

    Its fields are the parameters that `risk` differentiates and `calibrate` fits. Any that is not an array of
    numbers needs `eqx.field(static=True)`. `save_model` refuses a subclass of your own.

    Attributes:
        initial: `Y(0)`, in variance a year. Shape N × N.
        linear_drift: `A`, a rate a year. Shape N × N.
        constant_drift: `b`, in variance a year squared. Shape N × N.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> class Heston(jaxfwd.AbstractCovariance):
        ...     v0: jax.Array
        ...     kappa: jax.Array
        ...     theta: jax.Array
        ...     sigma: jax.Array
        ...     rho: jax.Array  # of shape 1
        ...     initial = property(lambda self: self.v0 * jnp.eye(1))
        ...     linear_drift = property(lambda self: -self.kappa / 2 * jnp.eye(1))
        ...     constant_drift = property(lambda self: self.kappa * self.theta * jnp.eye(1))
        ...     def wishart_noise(self):
        ...         return self.sigma**2 / 4 * jnp.eye(1), jnp.zeros(()), self.rho
        ...     def constraints(self):
        ...         return dict.fromkeys(["v0", "kappa", "theta", "sigma"], "positive") | {"rho": "unit_ball"}
        >>> flat = jaxfwd.ExponentialLoadings([1.0], [0.0], [1.0])
        >>> model = jaxfwd.Model(flat, Heston(0.04, 4.0, 0.25, 1.0, jnp.array([-0.5])))
        >>> f"{jaxfwd.price(model, jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)).value[0]:.3f}"
        '16.845'
    """

    initial: eqx.AbstractVar[Matrix]
    linear_drift: eqx.AbstractVar[Matrix]
    constant_drift: eqx.AbstractVar[Matrix]

    @property
    def factors(self) -> int:
        """N, the size of `Y`."""
        return self.initial.shape[-1]

    @property
    def streams(self) -> tuple[JumpStream, ...]:
        """The streams of jumps. By default there are none."""
        return ()

    def wishart_noise(self) -> tuple[Matrix, Float[Array, ""], Float[Array, " factors"]] | None:
        """The diffusion of `Y`. By default there is none.

        Returns:
            The `diffusion` (N × N), `degrees` (one number) and `leverage` (N) of `WishartCovariance`, or `None`.
        """
        return None

    def constraints(self) -> Mapping[str, Constraint]:
        """Where `calibrate` keeps each field. The fields of a `JumpStream` need no entry.

        Returns:
            As for `AbstractLoadings.constraints`. A key may also be a path, such as `"jumps[0].size"`.
        """
        return {}

    def diffusive_noise(self) -> Diffusion | None:
        if (noise := self.wishart_noise()) is None:
            return None
        matrix = symmetrised(jnp.asarray(noise[0]))
        return Diffusion(matrix, square_root(matrix) @ noise[2])

    def steady_inflow(self) -> Matrix:
        """The constant that multiplies `ψ` in `φ'`: the inflow of covariance apart from jumps."""
        noise = self.wishart_noise()
        return self.constant_drift if noise is None else self.constant_drift + noise[1] * noise[0]

    def mean_inflow(self, covariance: Matrix) -> Matrix:
        """`d E[Y] / dt` at `E[Y] = covariance`, apart from the linear drift."""
        return sum((stream.rate(covariance) * stream.size for stream in self.streams), self.steady_inflow())

    def price_jumps(self) -> tuple[Float[Array, " streams"], Float[Array, " streams"]]:
        """The size and the decay rate of each stream's price jump."""
        sizes = jnp.array([stream.price_jump for stream in self.streams], dtype=float)
        return sizes, jnp.array([stream.price_decay for stream in self.streams], dtype=float)

    def price_jump_rates(self, covariance: Matrix) -> Float[Array, " streams"]:
        """The variance rate of each stream's price jump, per squared size."""
        rates = [stream.rate(covariance) * Law(stream.law).moment(2) for stream in self.streams]
        return jnp.array(rates, dtype=float)
