"""The quote of a payoff that has no implied volatility: the error in its price."""

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.options import Options, payoff_of, products_in, quoted_in
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.fitting.convention import Column, QuoteConvention, pseudo_huber
from jaxfwd.runtime.programs import unoptimised_on_cpu

# This share of a product's unit counts as one point. It is the vega of a one-year call at the money.
_POINT = 0.004
_TOLERANCE = 1e-6
_MAX_POINTS = 2.5


def _unit(options: Options) -> Column:
    return np.broadcast_to(payoff_of(options).product.unit(options.forward), len(options))


def _columns(options: Options, vols: Column, prices: Column) -> tuple[Column, ...]:
    return prices / np.asarray(options.discount), _POINT * _unit(options)


@unoptimised_on_cpu
def _price_residuals(*arrays: Array) -> Float[Array, "quotes 3"]:
    return pseudo_huber(lambda price, quoted, point: (price - quoted) / point, arrays)


PRICE_CONVENTION = QuoteConvention(_columns, _price_residuals, lambda *_: _TOLERANCE, weight=1, huber_delta=3)


def missed_prices(quotes: Quotes, model_price: Column) -> list[str]:
    """These quotes are in no root-mean-square error."""
    found = []
    for product, own in products_in(quotes.options):
        if (rows := own & quotes.used & quoted_in(quotes.options, "price")).any():
            misses = np.abs(model_price - quotes.price)[rows] / _unit(quotes.options[rows])
            if count := np.sum(misses > _MAX_POINTS * _POINT):
                found.append(
                    f"The model misses {count} {product.name} quotes by more than {_MAX_POINTS * _POINT:.0%} of their "
                    f"unit, and one by {misses.max():.1%}."
                )
    return found
