"""Market quotes on options, as volatilities, and which of them say anything."""

import copy
from typing import Any

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.kinds.kind import Quoted
from jaxfwd.market.kinds.spread import Spread
from jaxfwd.market.options import Options, joined_options, kinds_in, quoted_in
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.market.smiles import wild_quotes
from jaxfwd.market.volatility import carry, intrinsic_value, underlying
from jaxfwd.market.volatility import implied_vol as vol_of_prices
from jaxfwd.runtime.arrays import floats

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
    """`options` with a `price` or an `implied_vol` (a fraction) each, or with `bid` and `ask`. NaN is no quote.

    `bid` and `ask` are prices, unless they bracket `implied_vol`. `market_vol` is each quote as a volatility,
    and `set_aside` is the reason why a quote is not fitted, or `""`. `screen=False` sets aside only the quotes
    that have no volatility at all. A spread's volatility is the normal one, in units of price. An American quote's
    is the one that gives its price with early exercise, and the European option of that volatility is fitted.
    """

    def __init__(
        self,
        options: Options,
        *,
        price: Any = None,
        implied_vol: Any = None,
        bid: Any = None,
        ask: Any = None,
        weight: Any = None,
        screen: bool = True,
    ) -> None:
        if price is None and implied_vol is None and (bid is None or ask is None):
            raise InputError("quotes need a price, an implied_vol, or a bid and an ask")

        def column(values: Any, name: str) -> np.ndarray:
            array = floats(np.nan if values is None else values, name)
            columns.common_length({"options": options.expiry, name: array})
            array = columns.repeated(array, len(options))
            columns.require(~((array < 0) | np.isinf(array)), name, "must not be negative", array)
            return array

        price, quoted_vol = column(price, "price"), column(implied_vol, "implied_vol")
        bid, ask, weight = (column(bid, "bid"), column(ask, "ask"), columns.or_default(column(weight, "weight"), 1.0))
        is_fraction = ~(quoted_vol > MAX_VOL) | quoted_in(options, "normal")
        columns.require(is_fraction, "implied_vol", "must be a fraction, such as 0.35 for 35%", quoted_vol)
        two_sided = ask > 0
        # Vendors write zero for a figure that they lack.
        quoted_vol = np.where((quoted_vol < _MIN_VOL) & ((price > 0) | two_sided), np.nan, quoted_vol)
        price = np.where((price == 0) & two_sided, np.nan, price)
        in_vol = np.sum((bid <= quoted_vol) & (quoted_vol <= ask)) > 0.8 * np.sum(two_sided & (quoted_vol > 0))
        if not in_vol:
            price = columns.or_default(price, np.where(two_sided & (bid <= ask), (bid + ask) / 2, np.nan))
        self.options = options
        self.market_vol = columns.or_default(quoted_vol, np.asarray(vol_of_prices(options, price)))
        self.bid_vol, self.ask_vol = (
            side if in_vol or np.isnan(side).all() else np.asarray(vol_of_prices(options, side)) for side in (bid, ask)
        )
        self.weight = weight
        self.set_aside = np.full(len(options), "", dtype=object)
        self._set_aside_unusable(np.where(np.isnan(quoted_vol), price, np.nan), two_sided & (bid > ask))
        if screen:
            self._set_aside_uninformative(np.where(np.isnan(quoted_vol), price, np.nan))

    def __len__(self) -> int:
        return len(self.options)

    @property
    def used(self) -> np.ndarray:
        return self.set_aside == ""

    @property
    def is_spread(self) -> np.ndarray:
        return self.options.product == Spread.name

    @property
    def used_vanillas(self) -> np.ndarray:
        return self.used & ~self.is_spread

    @property
    def used_spreads(self) -> np.ndarray:
        return self.used & self.is_spread

    def _mark(self, rows: np.ndarray, reason: str) -> None:
        self.set_aside[rows & self.used] = reason

    def _time_value(self, price: np.ndarray) -> np.ndarray:
        return price - np.asarray(self.options.discount) * np.exp(carry(self.options)) * intrinsic_value(self.options)

    def _set_aside_unusable(self, price: np.ndarray, crossed: np.ndarray) -> None:
        time_value, rounding = self._time_value(price), 1e-12 * np.asarray(self.options.forward)
        self._mark(self.options.expiry <= 0, "expired")
        for kind, rows in kinds_in(self.options):
            self._mark(rows & (kind.volatility is None), kind.not_fitted)
            if not kind.prices_early_exercise:
                self._mark(rows & (carry(self.options) > 0), f"an American {kind.name}")
        self._mark(crossed, "bid above ask")
        self._mark(np.isnan(price) & np.isnan(self.market_vol), "no quote")
        self._mark(self.weight == 0, "zero weight")
        self._mark(time_value < -rounding, "below intrinsic value")
        is_forward = (np.asarray(self.options.strike) == 0) & ~quoted_in(self.options, "normal")
        self._mark((time_value <= rounding) | (self.market_vol == 0) | is_forward, "no time value")
        self._mark(np.isnan(self.market_vol), "above the no-arbitrage bound")

    def _set_aside_uninformative(self, price: np.ndarray) -> None:
        options = self.options
        forward, strike = underlying(options), np.asarray(options.strike)
        in_the_money = np.where(options.is_call, strike < forward, strike >= forward)
        _, twin = distinct_rows(options.underlyings()[1], strike)
        has_outer_twin = np.bincount(twin, ~in_the_money & self.used)[twin] > 0
        self._mark(in_the_money & has_outer_twin, "in-the-money twin of another quote")
        facts = options.expiry, forward, strike, self._time_value(price), self.market_vol
        for kind, own in kinds_in(options):
            for reason, poor in kind.uninformative(Quoted(*facts, _tick(price[own]))).items():
                self._mark(own & poor, reason)
        if len(rows := np.flatnonzero(smile_quotes(self))):
            self.set_aside[rows[wild_quotes(options[rows], self.market_vol[rows])]] = WILD


def smile_quotes(quotes: Quotes) -> np.ndarray:
    """Those that are used, and are in Black's volatility."""
    return quotes.used & quoted_in(quotes.options, "black")


def joined(parts: list[Quotes]) -> Quotes:
    """One after another, each as it was screened."""
    if len(parts) == 1:
        return parts[0]
    whole = copy.copy(parts[0])
    whole.options = joined_options([part.options for part in parts])
    for name in ("market_vol", "bid_vol", "ask_vol", "weight", "set_aside"):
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
