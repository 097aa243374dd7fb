"""What a family of loading functions provides."""

import abc
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.constraints import Constraint
from jaxfwd.runtime.annotations import Number

Scalar = Float[Array, ""]
Basis = Callable[[Scalar], Float[Array, "#factors terms"]]


class AbstractLoadings(eqx.Module):
    """A family of loadings: functions `ℓ(x)` of the years to delivery, one for each of N factors.

    The family must be closed under shifts in `x`, as sums of polynomials times exponentials are. A subclass states
    how, with `basis` and `coefficients`, such that `ℓ(lag + s) = (coefficients(lag) * basis(s)).sum(axis=-1)`.
    `Model` checks that identity. Both methods are written in `jax.numpy`.

    Its fields are the parameters that `risk` differentiates and `calibrate` fits. Any that is not an array of
    numbers needs `eqx.field(static=True)`. `save_model` refuses a subclass of your own.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> class Decaying(jaxfwd.AbstractLoadings):
        ...     decay: jax.Array
        ...     def basis(self, time):
        ...         return jnp.exp(-self.decay * time)[:, None]
        ...     def coefficients(self, lag):
        ...         return jnp.exp(-self.decay * lag)[:, None]
        >>> f"{Decaying(jnp.array([0.5]))(2.0)[0]:.3f}"
        '0.368'
    """

    @abc.abstractmethod
    def basis(self, time: Scalar) -> Float[Array, "#factors terms"]:
        """The M functions that the loadings combine.

        Args:
            time: Years, as one number.

        Returns:
            Their values, of shape N × M, or 1 × M if the factors share them.
        """

    @abc.abstractmethod
    def coefficients(self, lag: Scalar) -> Float[Array, "factors terms"]:
        """The weight of each basis function in `s ↦ ℓ(lag + s)`.

        Args:
            lag: Years from an option's expiry to its delivery, as one number.

        Returns:
            An array of shape N × M.
        """

    def constraints(self) -> Mapping[str, Constraint]:
        """Where `calibrate` keeps each field. One that is not named may be any real number.

        Returns:
            For a field's name: `"positive"`, `("above", bound)`, `"semidefinite"`, `("rank", columns)` for a
                semidefinite matrix of that rank, `"unit_ball"` for a vector shorter than 1, or `"fixed"`.
        """
        return {}

    def __call__(self, years: Number) -> Float[Array, " factors"]:
        """The loadings of one contract, before any seasonality or marks.

        Args:
            years: The time to delivery, as one number.

        Returns:
            An array of shape N.
        """
        years = jnp.asarray(years, float)
        return jnp.sum(self.coefficients(years) * self.basis(0 * years), axis=-1)

    @property
    def factors(self) -> int:
        """N, the number of loadings."""
        return len(jax.eval_shape(lambda: self.coefficients(jnp.zeros(()))))

    def mean_coefficients(
        self, lags: Float[Array, " days"], weights: Float[Array, "factors days"]
    ) -> Float[Array, "factors terms"]:
        """The coefficients of a contract that delivers on several days. Override this only for speed.

        Args:
            lags: Years from the expiry to each day.
            weights: Each factor's weight on each day, of shape N × days.

        Returns:
            The weighted sum of `coefficients` over the days, of shape N × M.
        """
        return jnp.sum(weights[:, None] * jax.vmap(self.coefficients, out_axes=-1)(lags), axis=-1)

    def basis_function(self) -> Basis:
        """`basis` as a pytree, to whose leaves the solver takes derivatives. Override this only for speed.

        Returns:
            By default the bound method, which holds every field. A module of fewer fields costs less.
        """
        return self.basis
