"""Implied volatilities of a book's prices: Black's and Bachelier's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts import flat_average
from jaxfwd.contracts.baskets import baskets_in, contract_prices, in_book_order, lowest_prices, open_and_known
from jaxfwd.contracts.options import Options, leg_weights, of_product, quoted_in
from jaxfwd.contracts.products.product import prices_early_exercise
from jaxfwd.market import american, bachelier, black
from jaxfwd.market.result import Result, Status
from jaxfwd.runtime.annotations import Numbers
from jaxfwd.runtime.arrays import active_namespace, is_transforming, namespace, working_dtype
from jaxfwd.runtime.chunks import on_arrays
from jaxfwd.runtime.transfer import on_device


def among_zeros(values: Float[Array | np.ndarray, " _"], rows: np.ndarray) -> Float[Array | np.ndarray, " _"]:
    """The `values` where the mask `rows` is true, and zero elsewhere."""
    xp = active_namespace()
    return xp.concatenate([xp.zeros_like(values[:1]), values])[np.cumsum(rows) * rows]


def on_rows(function: Any, rows: np.ndarray, *arrays: Any) -> Any:
    """`on_arrays` where the mask `rows` is true, and zero elsewhere."""
    xp = active_namespace()
    return among_zeros(on_arrays(function, *(xp.asarray(array)[rows] for array in arrays)), rows)


def underlying(options: Options) -> Any:
    """Today's value of what the strike is set against."""
    xp = namespace(options)
    if options.forward2 is None:
        return xp.asarray(options.forward)
    first, second = leg_weights(options)
    return first * sum(open_and_known(options)) + second * xp.asarray(options.forward2)


class FlatTerms(NamedTuple):
    """Each option as one on a single forward, whose variance builds up over so many `years`, or `normal_years`.

    An average that `is_skewed` also has the columns of `flat_average`. Only if it `has_black` is there such a
    volatility.
    """

    forward: Any
    strike: Any
    years: Any
    normal_years: np.ndarray
    has_black: Any
    is_skewed: np.ndarray
    skew: list[Any]


def flat_terms(options: Options) -> FlatTerms:
    xp, years = namespace(options), np.where(options.expiry > 0, options.expiry, 1)
    known, averages = open_and_known(options)[1], [each for each in baskets_in(options) if each.fixings.is_staggered]
    forward, strike = underlying(options) - known, xp.asarray(options.strike) - known
    has_black = quoted_in(options, "black") & (lowest_prices(options) > 0) & (strike >= 0)
    is_skewed = in_book_order(
        averages, [np.ones(len(each.rows), bool) for each in averages], np.zeros(len(years), bool)
    )
    if not averages:
        return FlatTerms(forward, strike, years, years, has_black, is_skewed, [])  # type: ignore[arg-type]
    shapes, normal_years = [], years.copy()
    for each in averages:
        later, prices = each.fixings.split[0], contract_prices(options, each)
        shapes.append(flat_average.shape_of(later, xp.where(prices > 0, prices, 1)))
        normal_years[each.rows] = flat_average.variance_years(later.times, later.weights)
    own, *skew = in_book_order(averages, shapes, years[:, None] * np.eye(1, shapes[0].shape[1])).T
    return FlatTerms(forward, strike, own, normal_years, has_black, is_skewed, skew)  # type: ignore[arg-type]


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
    excess, forward, strike = (
        xp.where((forward > 0) & (strike >= 0), each, blank) for each, blank in ((excess, 0), (forward, 1), (strike, 1))
    )
    if not rows.any() or not (is_transforming() or (interest > 0).any()):
        return deviation
    # Most of such a price's error is that of the premium, which the volatility does not share.
    noise = xp.minimum(error, np.sqrt(np.finfo(working_dtype()).eps) * forward) + 1e-14 * forward
    excess = xp.where(excess > intrinsic_value(options) * xp.expm1(interest) + noise, excess, 0)
    pays, costs = xp.where(options.is_call, forward, strike), xp.where(options.is_call, strike, forward)
    return xp.where(rows, on_rows(american.implied_deviation, rows, excess, pays, costs, interest), deviation)


def implied_vol(options: Options, prices: Result | Numbers, *, normal: bool = False) -> Float[Array, " options"]:
    """The volatility that gives each price at the option's forward and discount. Early exercise is allowed for.

    Args:
        options: The book.
        prices: A `Result`, or a discounted price for each option.
        normal: Give Bachelier's volatility, in units of price a year, as a spread always has. It exists at any sign of
            the forward and the strike, and takes every price as European.

    Returns:
        For a call or put on any underlying, the flat volatility of all its contracts, as a fraction a year. It is NaN
            for other payoffs, where there is none, and where the time value is within the `error` of `prices`.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)
        >>> f"{jaxfwd.implied_vol(options, [7.9656])[0]:.4f}"
        '0.2000'
    """
    xp = active_namespace()
    value, error = (prices.value, prices.error) if isinstance(prices, Result) else (prices, 0.0)
    if isinstance(prices, Result) and options.forward2 is not None:
        # That error is the model's, and leaves its price a volatility.
        error = xp.where(xp.asarray(prices.status) == Status.CORRELATION_ASSUMED, 0, xp.asarray(error))
    discount, expiry = xp.asarray(options.discount), options.expiry
    excess = xp.asarray(value) / discount - intrinsic_value(options)
    time_value = xp.where((excess * discount > xp.asarray(error)) & (expiry > 0), excess, 0)
    terms, is_normal = flat_terms(options), quoted_in(options, "normal") | normal & quoted_in(options, "black")
    plain = xp.where(terms.has_black, time_value, 0), terms.forward, terms.strike
    deviation = on_arrays(black.implied_deviation, *plain)
    if terms.is_skewed.any():
        skewed = on_rows(flat_average.implied_deviation, terms.is_skewed, *plain, *terms.skew)
        deviation = xp.where(terms.is_skewed, skewed, deviation)
    if options.is_american.any():
        deviation = _with_early_exercise(options, excess, xp.asarray(error), deviation)
    vol = deviation / xp.sqrt(terms.years)
    if is_normal.any():
        deviation = on_arrays(bachelier.implied_deviation, time_value, abs(terms.forward - terms.strike))
        vol = xp.where(is_normal, deviation / np.sqrt(terms.normal_years), vol)
    return on_device(vol)


def european_prices(options: Options, vols: np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    """Discounted, at Black's `vols` or, where a row `is_normal`, at Bachelier's."""
    terms, value = flat_terms(options), np.full(len(options), np.nan)
    deviation = vols * np.sqrt(np.where(is_normal, terms.normal_years, terms.years))

    def fill(rows: np.ndarray, function: Callable[..., Array], *columns: np.ndarray) -> None:
        value[rows & (vols > 0)] = on_arrays(function, *(column[rows & (vols > 0)] for column in columns))

    given, is_black = (terms.forward, terms.strike, deviation), ~is_normal & terms.has_black
    fill(is_black & ~terms.is_skewed, black.time_value, *given)
    fill(is_black & terms.is_skewed, flat_average.time_value, *given, *terms.skew)
    fill(is_normal, bachelier.time_value, abs(terms.forward - terms.strike), deviation)
    return np.asarray(options.discount) * (np.where(vols == 0, 0, value) + intrinsic_value(options))


def vols_in(options: Options, prices: Result | np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    """Each price's volatility, which is the normal one where a row `is_normal`."""
    vols = np.asarray(implied_vol(options, prices))
    if not (is_normal & quoted_in(options, "black")).any():
        return vols
    return np.where(is_normal, implied_vol(options, prices, normal=True), vols)
