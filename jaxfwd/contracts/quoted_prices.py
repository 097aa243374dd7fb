"""Finding the rows of a book that are themselves quoted."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.options import Options, of_product, own_forwards
from jaxfwd.contracts.quotes import WILD, Quotes
from jaxfwd.market.dates import DAYS_A_YEAR

# Columns that tell one call or put from any other on the same day, and then its `price`.
QuotedPrices = Mapping[str, np.ndarray]


def _terms(options: Options) -> dict[str, np.ndarray]:
    """Times are in days. The forwards stand for the commodities."""
    (first, second), start, *_ = options.terms.underlying
    times = {"expiry": options.expiry, "delivery": first.first, "delivery_end": first.last, "delivery2": second.first}
    found = {
        name: np.nan_to_num(DAYS_A_YEAR * each).round(3) for name, each in (times | {"average_start": start}).items()
    }
    forward2 = np.where(np.isnan(second.first), 0, own_forwards(options)[-1])
    prices = {"forward": options.forward, "forward2": forward2, "strike": options.strike}
    found |= {name: np.asarray(each, float).round(8) for name, each in prices.items()}
    found |= {"valuation_date": options.valuation_date.astype(str), "product": options.product}
    return found | {"is_call": np.asarray(options.is_call), "is_american": options.is_american}


def quoted_prices(quotes: Quotes) -> QuotedPrices:
    """Of the calls and puts whose quotes imply a volatility, and are not wild."""
    is_sound = np.isfinite(quotes.market_vol + quotes.price) & (quotes.set_aside != WILD)
    is_sound &= of_product(quotes.options, lambda product: product.is_call_or_put)
    return {name: each[is_sound] for name, each in (_terms(quotes.options) | {"price": quotes.price}).items()}


def at_market(
    options: Options, quoted: QuotedPrices, others: Float[np.ndarray, " options"]
) -> Float[np.ndarray, " options"]:
    """Each row's quote, or else its entry of the `others`."""
    terms = _terms(options)
    known = dict(zip(zip(*(quoted[name].tolist() for name in terms)), quoted["price"].tolist()))
    return np.array([*map(known.get, zip(*(each.tolist() for each in terms.values())), others.tolist())])
