"""The quotes' terms of the loss."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.book.accuracy import accuracy_of
from jaxfwd.fitting.convention import Column, QuoteConvention
from jaxfwd.fitting.spread_quotes import SPREAD_CONVENTION
from jaxfwd.fitting.vanilla_quotes import VANILLA_CONVENTION
from jaxfwd.market.options import Options, kinds_in
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.volatility import intrinsic_value, underlying
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import immutable
from jaxfwd.runtime.chunks import on_arrays

CONVENTIONS = {"vanilla": VANILLA_CONVENTION, "spread": SPREAD_CONVENTION}
# A trial whose prices are worse than this share of the forward is rejected.
_MAX_PRICE_ERROR = 3e-4
# A robust fit moves each knee down to this share of itself.
_ROBUST_DELTA_SHARE = 1 / 6


def _weights(quotes: Quotes, rows: Bool[np.ndarray, " all"], is_relative: bool) -> Column:
    """They sum to 1: the user's, over the squared width of the bid and ask in the units of the error."""
    width = quotes.ask_vol - np.where(np.isfinite(quotes.ask_vol), np.nan_to_num(quotes.bid_vol), np.nan)
    width = width[rows] / (quotes.market_vol[rows] if is_relative else 1)
    typical = np.median(width[width > 0]) if (width > 0).any() else 1.0
    # No quote is so sharp that it should outweigh dozens of others.
    weight = quotes.weight[rows] / np.maximum(np.where(width >= 0, width, typical), typical / 3) ** 2
    return weight / weight.sum()


class QuoteErrors:
    """Of the `rows` of `quotes`, which are of one product."""

    def __init__(
        self, quotes: Quotes, rows: Bool[np.ndarray, " all"], convention: QuoteConvention, robust: bool
    ) -> None:
        options, vols, self.rows, self.convention = quotes.options[rows], quotes.market_vol[rows], rows, convention
        # Under the martingale drift, an option's time value is the undiscounted out-of-the-money price.
        self.options: Options = eqx.tree_at(lambda o: o.discount, options, immutable(np.ones(len(options))))
        self._intrinsic, self._forward = intrinsic_value(options), np.asarray(options.forward)
        scale = convention.weight * np.sqrt(_weights(quotes, rows, convention.is_relative))
        huber_delta = np.full(len(options), float(convention.huber_delta * (_ROBUST_DELTA_SHARE if robust else 1)))
        self._market = (underlying(options), np.asarray(options.strike), options.expiry, vols, scale, huber_delta)
        self._accuracy = accuracy_of(convention.tolerance(options, vols))

    def at(self, model: Model, raise_limits: bool) -> tuple[Column, Column, Float[np.ndarray, "quotes leaves"]]:
        """The plain errors, the residuals, and their derivatives to the model. Without a price they are NaN."""
        prices, jacobian = self.convention.jacobian(model, self.options, self._accuracy, raise_limits)
        value = np.where(prices.error <= _MAX_PRICE_ERROR * self._forward, prices.value, np.nan)
        residuals, slopes, errors = on_arrays(self.convention.residuals, value - self._intrinsic, *self._market).T
        return errors, residuals, slopes[:, None] * jacobian

    def loss_derivatives(self, errors: Column) -> tuple[Column, Column, Column]:
        """The residual's slope and the loss's second derivative to each error, and the error's slope to its quote."""
        *_, market_vol, scale, huber_delta = self._market
        root = np.sqrt(1 + (errors / huber_delta) ** 2)
        to_quote = -1 / market_vol if self.convention.is_relative else np.full(len(errors), -100.0)
        return scale * np.sqrt((1 + root) / 2) / root, scale**2 / root**3, to_quote

    def traced(self, model: Model) -> Float[Array, " quotes"]:
        prices = self.convention.price(model, self.options, self._accuracy)
        return self.convention.residuals(prices.value - self._intrinsic, *self._market)[:, 0]


def quote_errors(quotes: Quotes, robust: bool) -> list[QuoteErrors]:
    """For each product that has any. Calls and puts come first."""
    used = ((kind, rows & quotes.used) for kind, rows in kinds_in(quotes.options))
    return [QuoteErrors(quotes, rows, CONVENTIONS[kind.name], robust) for kind, rows in used if rows.any()]
