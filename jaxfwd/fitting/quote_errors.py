"""The quotes' terms of the loss."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxfwd.contracts.options import Options, leg_weights, products_in
from jaxfwd.contracts.products.product import AbstractProduct, quotation_of, underlying_of
from jaxfwd.contracts.quotes import Quotes, tick_in_volatility
from jaxfwd.fitting.convention import Column, QuoteConvention
from jaxfwd.fitting.price_quotes import PRICE_CONVENTION
from jaxfwd.fitting.spread_quotes import SPREAD_CONVENTION
from jaxfwd.fitting.vanilla_quotes import VANILLA_CONVENTION
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.pricers import european_pricer
from jaxfwd.runtime.arrays import immutable
from jaxfwd.runtime.chunks import on_arrays

_CONVENTIONS: dict[str, QuoteConvention] = {
    "black": VANILLA_CONVENTION,
    "normal": SPREAD_CONVENTION,
    "price": PRICE_CONVENTION,
}
# A trial whose prices are worse than this share of the forward is rejected.
_MAX_PRICE_ERROR = 3e-4
# A robust fit moves each `huber_delta` down to this share of itself.
_ROBUST_DELTA_SHARE = 1 / 6
# A smile weighs no more than so many quotes: an exchange lists the most strikes on the nearest expiries.
_MAX_QUOTES_A_SMILE = 16
# A quote whose tick is more volatility than this is mostly rounding, and weighs less.
_COARSE_TICK = 0.02


def _weights(quotes: Quotes, rows: Bool[np.ndarray, " all"], is_relative: bool) -> Column:
    """They sum to 1: the user's, over the squared width of the bid and ask in the units of the error."""
    width = quotes.ask_vol - np.where(np.isfinite(quotes.ask_vol), np.nan_to_num(quotes.bid_vol), np.nan)
    width = width[rows] / (quotes.market_vol[rows] if is_relative else 1)
    typical = np.median(width[width > 0]) if (width > 0).any() else 1.0
    # No quote is so sharp that it should outweigh dozens of others.
    weight = quotes.weight[rows] / np.maximum(np.where(width >= 0, width, typical), typical / 3) ** 2
    weight /= np.maximum(tick_in_volatility(quotes, rows) / _COARSE_TICK, 1) ** 2
    smile = quotes.options[rows].underlyings()[1]
    weight = weight / np.maximum(np.bincount(smile)[smile] / _MAX_QUOTES_A_SMILE, 1)
    return weight / weight.sum()


class QuoteErrors:
    """Of the `rows` of `quotes`, which are of one `product`."""

    def __init__(self, quotes: Quotes, rows: Bool[np.ndarray, " all"], product: AbstractProduct, robust: bool) -> None:
        self.source = product.name
        options, self._vols, self.rows = quotes.options[rows], quotes.market_vol[rows], rows
        self._pricer, self.convention = european_pricer(product), (convention := _CONVENTIONS[quotation_of(product)])
        self.options: Options = eqx.tree_at(lambda o: o.discount, options, immutable(np.ones(len(options))))
        scale = convention.weight * np.sqrt(_weights(quotes, rows, convention.is_relative))
        huber_delta = np.full(len(options), float(convention.huber_delta * (_ROBUST_DELTA_SHARE if robust else 1)))
        self._market = (*convention.market(options, self._vols, quotes.price[rows]), scale, huber_delta)
        self._worst_error = _MAX_PRICE_ERROR * leg_weights(options)[0] * np.asarray(options.forward)
        self._accuracy = accuracy_of(convention.tolerance(options, self._vols))

    def at(self, model: BareModel, raise_limits: bool) -> tuple[Column, Column, Float[np.ndarray, "quotes leaves"]]:
        """The plain errors, the residuals, and their derivatives to the model. Without a price they are NaN."""
        found = self._pricer.jacobian(model, self.options, self._accuracy._replace(raises_limits=raise_limits))
        value = np.where(found.result.error <= self._worst_error, found.result.value, np.nan)
        residuals, slopes, errors = on_arrays(self.convention.residuals, value, *self._market).T
        return errors, residuals, slopes[:, None] * found.to_model

    def loss_derivatives(self, errors: Column) -> tuple[Column, Column, Column]:
        """The residual's slope and the loss's second derivative to each error, and the error's slope to its quote."""
        *_, scale, huber_delta = self._market
        root = np.sqrt(1 + (errors / huber_delta) ** 2)
        to_quote = -1 / self._vols if self.convention.is_relative else np.full(len(errors), -100.0)
        return scale * np.sqrt((1 + root) / 2) / root, scale**2 / root**3, to_quote


def quote_errors(quotes: Quotes, robust: bool) -> list[QuoteErrors]:
    """For each product that has any. Calls and puts come first."""
    used = [(product, rows & quotes.used) for product, rows in products_in(quotes.options) if quotes.used[rows].any()]
    used.sort(key=lambda each: ([*_CONVENTIONS].index(quotation_of(each[0])), underlying_of(each[0]).has_fixings))
    return [QuoteErrors(quotes, rows, product, robust) for product, rows in used]
