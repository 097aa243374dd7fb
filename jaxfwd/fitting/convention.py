"""How one product's quotes are priced and judged in a fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model

Column = Float[np.ndarray, " quotes"]


class QuoteConvention(NamedTuple):
    """`residuals` is `pseudo_huber` of the product's errors. `tolerance(options, vols)` is that of its prices.

    An error of 1 counts as `weight` points, and errors above the `huber_delta` count linearly.
    One that `is_relative` is in the logarithm of the volatility, and the others are in points.
    """

    price: Callable[[Model, Options, Accuracy], Result]
    jacobian: Callable[[Model, Options, Accuracy, bool], tuple[Result, np.ndarray]]
    residuals: Callable[..., Array]
    tolerance: Callable[[Options, Column], float]
    weight: float
    huber_delta: float
    is_relative: bool = False
    fixes_correlation: bool = False


def pseudo_huber(errors: Callable[..., Array], arrays: tuple[Array, ...]) -> Float[Array, "quotes 3"]:
    """Each quote's residual, the residual's derivative to the price, and the plain error."""
    value, *market, scale, huber_delta = arrays

    def residual(value: Array) -> tuple[Array, Array]:
        error = errors(value, *market)
        # Half its square is the loss.
        return scale * error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / huber_delta) ** 2))), error

    return jnp.stack(jax.jvp(residual, (value,), (jnp.ones_like(value),), has_aux=True), axis=-1)
