"""Implied volatilities of a book's prices: Black's, and for spreads Bachelier's."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market import american, bachelier, black
from jaxfwd.market.options import Options, of_product, of_underlying, quoted_in
from jaxfwd.market.products.product import prices_early_exercise
from jaxfwd.market.result import Result
from jaxfwd.runtime.annotations import Numbers
from jaxfwd.runtime.arrays import active_namespace, is_transforming, namespace, working_dtype
from jaxfwd.runtime.chunks import on_arrays
from jaxfwd.runtime.transfer import on_device


def on_rows(function: Any, rows: np.ndarray, *arrays: Any) -> Any:
    """`on_arrays` where the mask `rows` is true, and zero elsewhere."""
    xp = active_namespace()
    found = on_arrays(function, *(xp.asarray(array)[rows] for array in arrays))
    return xp.concatenate([xp.zeros_like(found[:1]), found])[np.cumsum(rows) * rows]


def underlying(options: Options) -> Any:
    """Today's forward, less the second one for a spread."""
    xp = namespace(options)
    forward = xp.asarray(options.forward)
    if options.forward2 is None:
        return forward
    return forward + xp.asarray(options.forward2) * of_underlying(options, lambda each: each.second_weight)


def intrinsic_value(options: Options) -> Any:
    """Undiscounted."""
    xp = namespace(options)
    gain = underlying(options) - xp.asarray(options.strike)
    return xp.maximum(xp.where(options.is_call, gain, -gain), 0)


def carry(options: Options) -> Any:
    """The interest up to expiry, `r T`, that early exercise can earn. For a European option it is zero."""
    xp, running = namespace(options), options.is_american & (options.expiry > 0)
    share = np.where(running, options.expiry / np.where(running, options.payment, 1), 0)
    return xp.maximum(-xp.log(xp.asarray(options.discount)), 0) * share


def _with_early_exercise(options: Options, excess: Any, error: Any, deviation: Any) -> Any:
    """`deviation`, with those of American calls and puts replaced."""
    xp, is_priced = active_namespace(), of_product(options, prices_early_exercise)
    rows = options.is_american & is_priced & (options.expiry > 0)
    forward, strike, interest = xp.asarray(options.forward), xp.asarray(options.strike), carry(options)
    if not rows.any() or not (is_transforming() or (interest > 0).any()):
        return deviation
    # Most of such a price's error is that of the premium, which the volatility does not share.
    noise = xp.minimum(error, np.sqrt(np.finfo(working_dtype()).eps) * forward) + 1e-14 * forward
    excess = xp.where(excess > intrinsic_value(options) * xp.expm1(interest) + noise, excess, 0)
    pays, costs = xp.where(options.is_call, forward, strike), xp.where(options.is_call, strike, forward)
    return xp.where(rows, on_rows(american.implied_deviation, rows, excess, pays, costs, interest), deviation)


def implied_vol(options: Options, prices: Result | Numbers) -> Float[Array, " options"]:
    """The volatility that gives each price at the option's forward and discount. Early exercise is allowed for.

    Args:
        options: The book.
        prices: A `Result`, or a discounted price for each option.

    Returns:
        For a call or put, Black's volatility as a fraction a year; for a spread, the normal one in units of price
            a year. It is NaN for other products, and where the time value is within the `error` of `prices`.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)
        >>> f"{jaxfwd.implied_vol(options, [7.9656])[0]:.4f}"
        '0.2000'
    """
    xp = active_namespace()
    value, error = (prices.value, prices.error) if isinstance(prices, Result) else (prices, 0.0)
    discount, expiry = xp.asarray(options.discount), options.expiry
    excess = xp.asarray(value) / discount - intrinsic_value(options)
    time_value = xp.where((excess * discount > xp.asarray(error)) & (expiry > 0), excess, 0)
    plain = xp.where(quoted_in(options, "black"), time_value, 0)
    deviation = on_arrays(black.implied_deviation, plain, options.forward, options.strike)
    if options.settlement is not None:
        deviation = _with_early_exercise(options, excess, xp.asarray(error), deviation)
    if (is_normal := quoted_in(options, "normal")).any():
        distance = abs(underlying(options) - xp.asarray(options.strike))
        deviation = xp.where(is_normal, on_arrays(bachelier.implied_deviation, time_value, distance), deviation)
    return on_device(deviation / np.sqrt(np.where(expiry > 0, expiry, 1)))
