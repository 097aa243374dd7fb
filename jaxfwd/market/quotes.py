"""Market quotes on options, as volatilities, and which of them say anything."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.frames import arguments_in, as_frame
from jaxfwd.market.options import Options, joined_options, payoff_of, products_in, quoted_in
from jaxfwd.market.products.calls_and_puts import SpreadOption
from jaxfwd.market.products.product import (
    AbstractProduct,
    exercise_changes_payoff,
    prices_early_exercise,
    quotation_of,
    underlying_of,
)
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.market.smiles import wild_quotes
from jaxfwd.market.underlyings.underlying import Quoted
from jaxfwd.market.volatility import carry, intrinsic_value, underlying
from jaxfwd.market.volatility import implied_vol as vol_of_prices
from jaxfwd.runtime.annotations import Frame, Numbers, Times
from jaxfwd.runtime.arrays import floats

if TYPE_CHECKING:
    import polars as pl

QUOTE_FIELDS = ("price", "implied_vol", "bid", "ask", "weight")
_MIN_VOL, MAX_VOL = 1e-3, 10.0
WILD = "wild: far off the rest of its smile"


def _tick(prices: np.ndarray) -> float:
    """The smallest price that the quotes could show: their last decimal place, or a floor that many sit on."""
    prices = prices[prices > 0]
    if len(prices) < 10:
        return 0.0
    floor = prices.min() if (prices == prices.min()).sum() >= 3 and prices.min() < np.median(prices) / 50 else 0
    for places in range(1, 7):
        if np.allclose(prices * 10**places, np.rint(prices * 10**places), rtol=0, atol=1e-6):
            return max(floor, 10.0**-places)
    return float(floor)


class Quotes:
    """Market quotes, screened for a fit. Each array has one entry for each option, and NaN is no quote.

    A call's or a put's volatility is Black's, as a fraction a year, and a spread's is the normal one, in units of
    price a year. An American quote's is the one that gives its price with early exercise, and the European option of
    that volatility is fitted. Any other payoff, such as a digital, is fitted by its price.

    Args:
        options: What is quoted.
        price: Discounted prices.
        implied_vol: Volatilities, which outrank prices.
        bid: Prices, unless they and `ask` bracket `implied_vol`. Their mean stands in for a missing `price`.
        ask: As `bid`. A quote weighs less the wider the two are apart in volatility.
        weight: Each quote's weight in the loss, at least 0. By default 1.
        screen: If false, only the quotes that cannot be fitted at all are set aside.

    Attributes:
        market_vol: Each quote as a volatility, or NaN if it has none.
        set_aside: The reason why each quote is not fitted, or `""`.
        commodity: What a file's symbols or codes say that they are on, or `None`. A fitted model records it.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=[100.0, 80.0])
        >>> jaxfwd.Quotes(options, price=[8.0, 19.0]).set_aside.tolist()
        ['', 'below intrinsic value']
    """

    def __init__(
        self,
        options: Options,
        *,
        price: Numbers | None = None,
        implied_vol: Numbers | None = None,
        bid: Numbers | None = None,
        ask: Numbers | None = None,
        weight: Numbers | None = None,
        screen: bool = True,
    ) -> None:
        if not isinstance(options, Options):
            kind = type(options).__name__
            raise InputError(f"options must be jaxfwd.Options, not {kind}; Quotes.from_frame converts a DataFrame")
        if price is None and implied_vol is None and (bid is None or ask is None):
            raise InputError("quotes need a price, an implied_vol, or a bid and an ask")

        is_by_price = quoted_in(options, "price")

        def column(values: Numbers | None, name: str, is_signed: np.ndarray | bool = False) -> np.ndarray:
            array = floats(np.nan if values is None else values, name)
            columns.common_length({"options": options.expiry, name: array})
            array = columns.repeated(array, len(options))
            columns.require(~(((array < 0) > is_signed) | np.isinf(array)), name, "must not be negative", array)
            return array

        prices, quoted_vol = column(price, "price", is_by_price), column(implied_vol, "implied_vol")
        bids, asks = column(bid, "bid", is_by_price), column(ask, "ask", is_by_price)
        self.options, self.weight = options, columns.or_default(column(weight, "weight"), 1.0)
        is_fraction = ~(quoted_vol > MAX_VOL) | quoted_in(options, "normal")
        columns.require(is_fraction, "implied_vol", "must be a fraction, such as 0.35 for 35%", quoted_vol)
        two_sided = (asks > 0) | (asks < 0)
        # Vendors write zero for a figure that they lack.
        quoted_vol = np.where(is_by_price | (quoted_vol < _MIN_VOL) & ((prices > 0) | two_sided), np.nan, quoted_vol)
        prices = np.where((prices == 0) & two_sided, np.nan, prices)
        in_vol = np.sum((bids <= quoted_vol) & (quoted_vol <= asks)) > 0.8 * np.sum(two_sided & (quoted_vol > 0))
        has_mid = two_sided & (bids <= asks) & (is_by_price | (not in_vol))
        prices = columns.or_default(prices, np.where(has_mid, (bids + asks) / 2, np.nan))
        self.market_vol = columns.or_default(quoted_vol, np.asarray(vol_of_prices(options, prices)))
        self.bid_vol, self.ask_vol = (
            side if in_vol or np.isnan(side).all() else np.asarray(vol_of_prices(options, side))
            for side in (bids, asks)
        )
        self.price = np.where(np.isnan(quoted_vol), prices, np.nan)
        self.commodity: str | None = None
        self.set_aside = np.full(len(options), "", dtype=object)
        self._set_aside_unusable(two_sided & (bids > asks))
        if screen:
            self._set_aside_uninformative()

    @classmethod
    def from_frame(
        cls, frame: Frame, *, screen: bool = True, **defaults: Times | AbstractCurve | AbstractProduct
    ) -> "Quotes":
        """Quotes from columns that are named like these arguments and those of `Options`.

        Args:
            frame: A pandas or Polars DataFrame, or a dictionary of columns. `read_quotes` also takes other names.
            screen: As for `Quotes`.
            **defaults: Arguments for which it has no column.

        Returns:
            One quote for each row.

        Examples:
            >>> frame = {"strike": [90.0, 110.0], "type": ["put", "call"], "implied_vol": [0.32, 0.29]}
            >>> print(jaxfwd.Quotes.from_frame(frame, expiry=0.5, forward=100.0).market_vol)
            [0.32 0.29]
        """
        quoted = arguments_in(
            frame, QUOTE_FIELDS, (), {name: defaults.pop(name) for name in {*QUOTE_FIELDS} & {*defaults}}
        )
        return cls(Options.from_frame(frame, **defaults), **quoted, screen=screen)

    def to_frame(self) -> "pl.DataFrame":
        """The quotes as they were understood.

        Returns:
            The frame of `Options.to_frame`, with each `price` that was used, `weight`, `market_vol` and `set_aside`.

        Examples:
            >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)
            >>> jaxfwd.Quotes(options, implied_vol=0.3).to_frame()["market_vol"].to_list()
            [0.3]
        """
        own = {"price": self.price, "weight": self.weight, "market_vol": self.market_vol}
        return self.options.to_frame().hstack(as_frame(own | {"set_aside": self.set_aside.astype(str)}))

    def __len__(self) -> int:
        return len(self.options)

    @property
    def used(self) -> np.ndarray:
        """Whether each quote is fitted."""
        return self.set_aside == ""

    @property
    def is_spread(self) -> np.ndarray:
        """Whether each quote is of a call or put on a spread."""
        return self.options.product == SpreadOption.name

    @property
    def used_vanillas(self) -> np.ndarray:
        """Whether each quote is fitted, and is of a call or put on one forward."""
        return smile_quotes(self)

    @property
    def used_spreads(self) -> np.ndarray:
        """Whether each quote is fitted, and `is_spread`."""
        return self.used & self.is_spread

    def _mark(self, rows: np.ndarray, reason: str) -> None:
        self.set_aside[rows & self.used] = reason

    def _time_value(self) -> np.ndarray:
        """NaN for a quote that is given as a volatility, or is fitted by its price."""
        options = self.options
        floor = np.asarray(options.discount) * np.exp(carry(options)) * intrinsic_value(options)
        return np.where(quoted_in(options, "price"), np.nan, self.price - floor)

    def _set_aside_unusable(self, crossed: np.ndarray) -> None:
        options, is_by_price = self.options, quoted_in(self.options, "price")
        time_value, rounding = self._time_value(), 1e-12 * np.asarray(options.forward)
        self._mark(options.expiry <= 0, "expired")
        for product, rows in products_in(options):
            self._mark(rows & (quotation_of(product) is None), underlying_of(product).not_fitted)
            if not prices_early_exercise(product):
                matters = (carry(options) > 0) | options.is_american & exercise_changes_payoff(product)
                self._mark(rows & matters, f"an American {product.name}")
        self._mark(crossed, "bid above ask")
        self._mark(np.isnan(self.price) & np.isnan(self.market_vol), "no quote")
        self._mark(self.weight == 0, "zero weight")
        self._mark(time_value < -rounding, "below intrinsic value")
        is_forward = (np.asarray(options.strike) == 0) & quoted_in(options, "black")
        self._mark((time_value <= rounding) | (self.market_vol == 0) | is_forward, "no time value")
        self._mark(np.isnan(self.market_vol) & ~is_by_price, "above the no-arbitrage bound")
        for _, rows in products_in(options[is_by_price]) if is_by_price.any() else ():
            rows = np.flatnonzero(is_by_price)[rows]
            is_outside = _is_outside_bounds(options[rows], self.price[rows])
            self._mark(np.isin(np.arange(len(self)), rows[is_outside]), "outside the no-arbitrage bounds")

    def _set_aside_uninformative(self) -> None:
        options = self.options
        forward, strike = underlying(options), np.asarray(options.strike)
        has_vol = self.used & ~quoted_in(options, "price")
        in_the_money = np.where(options.is_call, strike < forward, strike >= forward)
        _, twin = distinct_rows(options.underlyings()[1], strike)
        has_outer_twin = np.bincount(twin, ~in_the_money & has_vol)[twin] > 0
        self._mark(has_vol & in_the_money & has_outer_twin, "in-the-money twin of another quote")
        facts = options.expiry, forward, strike, self._time_value(), self.market_vol
        for product, own in products_in(options):
            for reason, poor in underlying_of(product).uninformative(Quoted(*facts, _tick(self.price[own]))).items():
                self._mark(own & has_vol & poor, reason)
        if len(rows := np.flatnonzero(smile_quotes(self))):
            self.set_aside[rows[wild_quotes(options[rows], self.market_vol[rows])]] = WILD


def _is_outside_bounds(options: Options, price: np.ndarray) -> np.ndarray:
    """For a book of one product."""
    product, is_call = payoff_of(options)
    low, high = map(np.asarray, product.bounds(underlying(options), options.strike, is_call))
    return (price < np.asarray(options.discount) * low) | (price > np.asarray(options.discount) * high)


def smile_quotes(quotes: Quotes) -> np.ndarray:
    """Those that are used, and are in Black's volatility."""
    return quotes.used & quoted_in(quotes.options, "black")


def joined(parts: list[Quotes]) -> Quotes:
    """One after another, each as it was screened."""
    if len(parts) == 1:
        return parts[0]
    whole = copy.copy(parts[0])
    whole.options = joined_options([part.options for part in parts])
    for name in ("price", "market_vol", "bid_vol", "ask_vol", "weight", "set_aside"):
        setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
    return whole


def parity_forwards(
    contract: np.ndarray, smile: np.ndarray, strike: np.ndarray, is_call: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """Each row's forward from `call − put = forward − strike` in undiscounted `value`s; NaN if there is no pair.

    The three pairs nearest the money decide, since early exercise and an unknown discount matter least there.
    A smile with no pair takes the forward of another expiry on the same contract.
    """
    members, pair = distinct_rows(smile, strike)
    calls, puts = np.full((2, len(members)), np.nan)
    quoted = value > 0
    calls[pair[is_call & quoted]], puts[pair[~is_call & quoted]] = (value[is_call & quoted], value[~is_call & quoted])
    paired = np.flatnonzero(np.isfinite(calls - puts))
    paired = paired[np.argsort(np.abs(calls - puts)[paired], kind="stable")]
    implied = strike[members[paired]] + (calls - puts)[paired]
    forward = np.full(len(strike), np.nan)
    for group in (smile, contract):
        owners = group[members[paired]]
        by_group = np.full(group.max(initial=0) + 1, np.nan)
        for owner in np.unique(owners):
            by_group[owner] = np.median(implied[owners == owner][:3])
        forward = columns.or_default(forward, by_group[group])
    return forward
