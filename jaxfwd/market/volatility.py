"""Implied volatilities of a book's prices: Black's, and for spreads Bachelier's."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxfwd.market import bachelier, black
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.runtime.arrays import active_namespace, is_transforming, namespace
from jaxfwd.runtime.chunks import run_each
from jaxfwd.runtime.devices import chunk_rows
from jaxfwd.runtime.transfer import on_device

_SMALL, _LARGE = 512, 8192


def on_arrays(function: Any, *arrays: Any) -> Any:
    """An elementwise `function(None, arrays)`, without a compilation for each new length."""
    if is_transforming():
        return function(None, arrays)
    count = len(arrays[0])
    if count == 0:
        return np.zeros(0)
    size = chunk_rows(_SMALL if count <= 4 * _SMALL else _LARGE)
    columns = [np.asarray(array) for array in arrays]

    def chunk_of(start: int) -> tuple[np.ndarray, ...]:
        return tuple(np.resize(column[start : start + size], size) for column in columns)

    return np.concatenate(list(run_each(function, None, chunk_of, range(0, count, size), ())))[:count]


def _deviation(_: None, arrays: tuple[Array, Array, Array]) -> Array:
    return black.implied_deviation(*arrays)


def _normal_deviation(_: None, arrays: tuple[Array, Array]) -> Array:
    return bachelier.implied_deviation(*arrays)


def underlying(options: Options) -> Any:
    """Today's forward, less the second one for a spread."""
    xp = namespace(options)
    forward = xp.asarray(options.forward)
    return forward if options.is_vanilla else forward - xp.where(options.product == "spread", options.forward2, 0)


def intrinsic_value(options: Options) -> Any:
    """Undiscounted."""
    xp = namespace(options)
    gain = underlying(options) - xp.asarray(options.strike)
    return xp.maximum(xp.where(options.is_call, gain, -gain), 0)


def implied_vol(options: Options, prices: Result | Any) -> Array:
    """The Black volatility, a fraction a year, that gives each price at the option's forward and discount.

    For a spread it is the normal volatility, in units of price a year. It is NaN for averages and swaps, where no
    volatility gives the price, and where the time value is within the `error` of `prices`.
    """
    xp = active_namespace()
    value, error = (prices.value, prices.error) if isinstance(prices, Result) else (prices, 0.0)
    discount, expiry = xp.asarray(options.discount), options.expiry
    time_value = xp.asarray(value) / discount - intrinsic_value(options)
    time_value = xp.where((time_value * discount > xp.asarray(error)) & (expiry > 0), time_value, 0)
    plain = time_value if options.is_vanilla else xp.where(options.product == "vanilla", time_value, 0)
    deviation = on_arrays(_deviation, plain, options.forward, options.strike)
    if not options.is_vanilla and (is_spread := options.product == "spread").any():
        distance = abs(underlying(options) - xp.asarray(options.strike))
        deviation = xp.where(is_spread, on_arrays(_normal_deviation, time_value, distance), deviation)
    return on_device(deviation / np.sqrt(np.where(expiry > 0, expiry, 1)))
