"""The Greeks that a broker or an exchange shows: those of a flat volatility, at each option's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts import flat_average
from jaxfwd.contracts.baskets import baskets_in, in_book_order
from jaxfwd.contracts.options import Options, leg_weights, of_product, of_underlying, quoted_in
from jaxfwd.contracts.products.product import prices_early_exercise
from jaxfwd.contracts.rates import rate_to_payment
from jaxfwd.contracts.volatility import carry, flat_terms, on_rows
from jaxfwd.market import american, bachelier, black
from jaxfwd.market.dates import DAYS_A_YEAR

Column = Float[Array, " options"]
Slopes = Float[Array, "options 5"]

_POINT = 0.01


def _slopes(
    time_value: Callable[..., Column],
    forward: Column,
    strike: Column,
    deviation: Column,
    interest: Column,
    sign: Column,
) -> Slopes:
    """The undiscounted value, its slopes to the forward, the deviation and the carry, and its gamma."""
    # Time value and intrinsic value have opposite kinks at the money, where second derivatives would be lost.
    strike = jnp.where(strike == forward, strike + 4 * jnp.finfo(strike.dtype).eps * (abs(strike) + deviation), strike)

    def value(move: Float[Array, " 3"]) -> Column:
        moved = forward + move[0]
        return time_value(moved, strike, deviation + move[1], interest + move[2]) + jnp.maximum(
            sign * (moved - strike), 0
        )

    still = jnp.zeros(3)
    gamma = jax.jacfwd(jax.jacfwd(lambda move: value(still.at[0].set(move))))(0.0)
    return jnp.column_stack([value(still), jax.jacfwd(value)(still), gamma])


def _of_black(*terms: Column) -> Slopes:
    return _slopes(lambda forward, strike, deviation, _: black.time_value(forward, strike, deviation), *terms)


def _of_bachelier(*terms: Column) -> Slopes:
    return _slopes(lambda forward, strike, deviation, _: bachelier.time_value(abs(forward - strike), deviation), *terms)


def _of_average(*terms: Column) -> Slopes:
    return _slopes(lambda *own: flat_average.time_value(*own[:3], *terms[5:]), *terms[:5])


def _of_american(*terms: Column) -> Slopes:
    def excess(forward: Column, strike: Column, deviation: Column, interest: Column) -> Column:
        pays, costs = jnp.where(terms[4] > 0, forward, strike), jnp.where(terms[4] > 0, strike, forward)
        return american.excess(pays, costs, deviation, interest)

    return _slopes(excess, *terms)


def black_greeks(options: Options, vols: Float[np.ndarray, " options"]) -> dict[str, Float[np.ndarray, " options"]]:
    """In the units of `greeks`, and NaN without a volatility. An average's contracts all move together."""
    flat, interest, discount = flat_terms(options), np.asarray(carry(options)), np.asarray(options.discount)
    is_normal, is_american = quoted_in(options, "normal"), (interest > 0) & of_product(options, prices_early_exercise)
    years = np.where(is_normal, flat.normal_years, flat.years)
    terms = flat.forward, flat.strike, vols * np.sqrt(years), interest, np.where(options.is_call, 1.0, -1.0)
    found = np.full((len(options), 5), np.nan)
    for function, rows, more in (
        (_of_black, ~(is_normal | is_american | flat.is_skewed), []),
        (_of_bachelier, is_normal, []),
        (_of_american, is_american, []),
        (_of_average, flat.is_skewed, flat.skew),
    ):
        if (rows := rows & (vols > 0)).any():
            found[rows] = np.asarray(on_rows(function, rows, *terms, *more))[rows]
    value, delta, to_deviation, to_carry, gamma = discount * found.T
    baskets = baskets_in(options)
    to_forward = in_book_order(
        baskets, [np.full(len(each.rows), 1 - each.fixings.fixed_share) for each in baskets], leg_weights(options)[0]
    )
    rate = rate_to_payment(options)
    # An average's skew does not shrink with its variance, so there the pricing equation gives the decay.
    decay = np.where(flat.is_skewed, gamma * (vols * flat.forward) ** 2, to_deviation * vols / np.sqrt(years)) / 2
    greeks = {
        "black_delta": delta * to_forward,
        "black_gamma": gamma * to_forward**2,
        "black_vega": _POINT * to_deviation * np.sqrt(years),
        "black_theta": (rate * (value - to_carry) - decay) / DAYS_A_YEAR,
    }
    is_outright = of_underlying(options, lambda each: each.is_outright) & (options.expiry >= 0)
    return {name: np.where(is_outright, float(name == "black_delta"), column) for name, column in greeks.items()}
