"""How one kind of quote is compared with the model's price."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.options import Options
from jaxfwd.contracts.volatility import european_prices, flat_terms, intrinsic_value
from jaxfwd.market import black
from jaxfwd.runtime.chunks import on_arrays

Column = Float[np.ndarray, " quotes"]


class QuoteConvention(NamedTuple):
    """`residuals` is `pseudo_huber` of the errors, and `tolerance(options, vols)` that of the prices.

    `market(options, vols, prices)` gives the columns that the errors take after the model's undiscounted price. An
    error of 1 counts as `weight` volatility points, and errors above `huber_delta` count linearly. One that
    `is_relative` is in the logarithm of the volatility. Only some quotes say how deliveries move together.
    """

    market: Callable[[Options, Column, Column], tuple[Column, ...]]
    residuals: Callable[..., Array]
    tolerance: Callable[[Options, Column], float]
    weight: float
    huber_delta: float
    is_relative: bool = False
    fixes_correlation: bool = False


def volatility_columns(options: Options, vols: Column, prices: Column) -> tuple[Column, ...]:
    """An average stands as the option on one forward that has its price, whose volatility is all but its own."""
    terms, intrinsic = flat_terms(options), intrinsic_value(options)
    if terms.is_skewed.any():
        value = european_prices(options, vols, np.zeros(len(vols), bool)) / np.asarray(options.discount) - intrinsic
        vols = on_arrays(black.implied_deviation, value, terms.forward, terms.strike) / np.sqrt(terms.years)
    return intrinsic, terms.forward, terms.strike, terms.years, vols


def pseudo_huber(errors: Callable[..., Array], arrays: tuple[Array, ...]) -> Float[Array, "quotes 3"]:
    """Each quote's residual, the residual's derivative to the price, and the plain error."""
    value, *market, scale, huber_delta = arrays

    def residual(value: Array) -> tuple[Array, Array]:
        error = errors(value, *market)
        # Half its square is the loss.
        return scale * error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / huber_delta) ** 2))), error

    return jnp.stack(jax.jvp(residual, (value,), (jnp.ones_like(value),), has_aux=True), axis=-1)
