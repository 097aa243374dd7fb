"""Market quotes on options, as volatilities, and which of them say anything."""

import copy
import itertools
from typing import TYPE_CHECKING

import numpy as np
import scipy

from jaxfwd.contracts.baskets import lowest_prices
from jaxfwd.contracts.options import (
    Options,
    as_european,
    joined_options,
    names_of,
    of_underlying,
    payoff_of,
    products_in,
    quoted_in,
)
from jaxfwd.contracts.products.calls_and_puts import SpreadOption
from jaxfwd.contracts.products.product import (
    AbstractProduct,
    exercise_changes_payoff,
    prices_early_exercise,
    underlying_of,
)
from jaxfwd.contracts.smiles import wild_quotes
from jaxfwd.contracts.volatility import carry, european_prices, flat_terms, intrinsic_value, underlying, vols_in
from jaxfwd.contracts.volatility import implied_vol as vol_of_prices
from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.frames import arguments_in, as_frame
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.runtime.annotations import Frame, Numbers, Times
from jaxfwd.runtime.arrays import floats

if TYPE_CHECKING:
    import polars as pl

_COLUMNS = ("price", "market_vol", "is_normal", "bid_vol", "ask_vol", "weight", "set_aside")
QUOTE_FIELDS = ("price", "implied_vol", "normal_vol", "bid", "ask", "weight")
_MIN_VOL, MAX_VOL, _MIN_DELTA = 1e-3, 10.0, 0.01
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
    price a year. So is that of a quote that has no Black's volatility, on a day of prices below zero. An American
    quote's is the one that gives its price with early exercise, and the European option of that volatility is fitted.
    Any other payoff, such as a digital, is fitted by its price.

    Args:
        options: What is quoted.
        price: Discounted prices.
        implied_vol: Volatilities, which outrank prices.
        normal_vol: Bachelier's volatilities, in units of price a year. They outrank prices, but not `implied_vol`.
        bid: Prices, unless they and `ask` bracket `implied_vol`. Their mean stands in for a missing `price`.
        ask: As `bid`. A quote weighs less the wider the two are apart in volatility.
        weight: Each quote's weight in the loss, at least 0. By default 1.
        screen: If false, only the quotes that cannot be fitted at all are set aside.

    Attributes:
        market_vol: Each quote as a volatility, or NaN if it has none.
        is_normal: Whether that volatility is the normal one.
        set_aside: The reason why each quote is not fitted, or `""`.
        commodity: What their symbols or codes say that they are on, or `None`. A fitted model records it.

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
        normal_vol: Numbers | None = None,
        bid: Numbers | None = None,
        ask: Numbers | None = None,
        weight: Numbers | None = None,
        screen: bool = True,
    ) -> None:
        if not isinstance(options, Options):
            kind = type(options).__name__
            raise InputError(f"options must be jaxfwd.Options, not {kind}; Quotes.from_frame converts a DataFrame")
        if price is None and implied_vol is None and normal_vol is None and (bid is None or ask is None):
            raise InputError("quotes need a price, an implied_vol, a normal_vol, or a bid and an ask")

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
        has_black, is_spread = flat_terms(options).has_black, quoted_in(options, "normal")
        no_black = "is Black's, which needs a positive forward and strike; clear it, and give a price or a normal_vol"
        lacks_black = ~(has_black | is_spread | is_by_price) & _is_below_zero(options)
        columns.require(~(lacks_black & (quoted_vol > 0)) | (options.expiry <= 0), "implied_vol", no_black)
        two_sided, bachelier = (asks > 0) | (asks < 0), column(normal_vol, "normal_vol")
        # Vendors write zero for a figure that they lack.
        quoted_vol = np.where(is_by_price | (quoted_vol < _MIN_VOL) & ((prices > 0) | two_sided), np.nan, quoted_vol)
        prices = np.where((prices == 0) & two_sided, np.nan, prices)
        by_normal = (bachelier > 0) & np.isnan(quoted_vol) & ~is_by_price
        stated = np.where(by_normal, bachelier, quoted_vol)
        in_vol = np.sum((bids <= stated) & (stated <= asks)) > 0.8 * np.sum(two_sided & (stated > 0))
        has_mid = two_sided & (bids <= asks) & (is_by_price | (not in_vol))
        prices = columns.or_default(prices, np.where(has_mid, (bids + asks) / 2, np.nan))
        self.price = np.where(np.isnan(stated), prices, np.nan)

        def black_of(vols: np.ndarray) -> np.ndarray:
            """Of volatilities in the units in which each row is stated."""
            if not (rows := by_normal & ~is_spread).any():
                return vols
            return np.where(rows, vol_of_prices(as_european(options), european_prices(options, vols, by_normal)), vols)

        own = np.where(np.isnan(stated), vol_of_prices(options, prices), black_of(stated))
        may_be_normal = by_normal | (_is_below_zero(options) & quoted_in(options, "black")).any()
        self.is_normal = is_spread | np.isnan(own) & may_be_normal & quoted_in(options, "black")

        def vols_of(values: np.ndarray, are_vols: np.ndarray | np.bool_) -> np.ndarray:
            if np.isnan(values).all():
                return values
            of_prices = vols_in(options, values, self.is_normal)
            return np.where(are_vols, np.where(self.is_normal, values, black_of(values)), of_prices)

        is_converted = (self.is_normal & ~is_spread).any()
        self.market_vol = vols_of(columns.or_default(stated, prices), ~np.isnan(stated)) if is_converted else own
        self.bid_vol, self.ask_vol = vols_of(bids, in_vol), vols_of(asks, in_vol)
        self.commodity = _commodity(options)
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
        time_value, rounding = self._time_value(), 1e-12 * np.abs(options.forward)
        self._mark(of_underlying(options, lambda each: each.is_outright), "not an option")
        self._mark(options.expiry <= 0, "expired")
        for product, rows in products_in(options):
            if not prices_early_exercise(product):
                matters = (carry(options) > 0) | options.is_american & exercise_changes_payoff(product)
                self._mark(rows & matters, f"an American {product.name}")
        self._mark(crossed, "bid above ask")
        self._mark(np.isnan(self.price) & np.isnan(self.market_vol), "no quote")
        self._mark(self.weight == 0, "zero weight")
        self._mark(time_value < -rounding, "below intrinsic value")
        is_forward = (np.asarray(options.strike) == 0) & ~self.is_normal & ~is_by_price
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
        time_value, distance = self._time_value(), _distances(options, self.market_vol, self.is_normal)
        commodity = distinct_rows(names_of(options), names_of(options, 1))[1]
        for (product, rows), number in itertools.product(products_in(options), np.unique(commodity)):
            own, tick = has_vol & rows & (commodity == number), _tick(self.price[rows & (commodity == number)])
            if underlying_of(product).volatility == "normal":
                # Spreads are worth so few ticks that rounding would set their volatility.
                self._mark(own & (time_value < 2.9 * tick), "a spread worth under three ticks")
            else:
                self._mark(own & (time_value <= 1.01 * tick), "at the minimum tick")
                self._mark(own & (scipy.special.ndtr(-abs(distance)) < _MIN_DELTA), "far in the wings (delta under 1%)")
        smile = options.underlyings()[1]
        # Black's volatility is far from smooth in a smile that reaches past its end.
        if len(rows := np.flatnonzero(smile_quotes(self) & ~np.isin(smile, smile[self.is_normal & self.used]))):
            self.set_aside[rows[wild_quotes(options[rows], self.market_vol[rows])]] = WILD


def _commodity(options: Options) -> str | None:
    return ", ".join(sorted(each.key for each in options.terms.commodities)) or None


def _is_below_zero(options: Options) -> np.ndarray:
    return (np.asarray(lowest_prices(options)) <= 0) | (np.asarray(options.strike) < 0)


@np.errstate(divide="ignore", invalid="ignore")
def _distances(options: Options, vols: np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    forward, strike, years, normal_years, *_ = flat_terms(options)
    deviation = vols * np.sqrt(np.where(is_normal, normal_years, years))
    return np.where(is_normal, forward - strike, np.log(forward / strike) + deviation**2 / 2) / deviation


def _is_outside_bounds(options: Options, price: np.ndarray) -> np.ndarray:
    """For a book of one product."""
    low, high = map(np.asarray, payoff_of(options).bounds(underlying(options), options.strike))
    return (price < np.asarray(options.discount) * low) | (price > np.asarray(options.discount) * high)


def tick_in_volatility(quotes: Quotes, rows: np.ndarray) -> np.ndarray:
    """What one tick of each price is worth in Black's volatility. It is 0 for any other kind of quote."""
    options, vols = quotes.options[rows], quotes.market_vol[rows]
    distance, (forward, _, years, *_) = _distances(options, vols, quotes.is_normal[rows]), flat_terms(options)
    vega = np.asarray(options.discount) * forward * np.sqrt(years / (2 * np.pi)) * np.exp(-(distance**2) / 2)
    has_black = quoted_in(options, "black") & ~quotes.is_normal[rows] & (quotes.price[rows] > 0) & (vega > 0)
    return np.divide(_tick(quotes.price[rows]), vega, out=np.zeros(len(vega)), where=has_black)


def smile_quotes(quotes: Quotes) -> np.ndarray:
    """Those that are used, and are of calls or puts on anything but a spread."""
    return quotes.used & quoted_in(quotes.options, "black")


def joined(parts: list[Quotes]) -> Quotes:
    """One after another, each as it was screened."""
    if len(parts) == 1:
        return parts[0]
    whole = copy.copy(parts[0])
    whole.options = joined_options([part.options for part in parts])
    whole.commodity = _commodity(whole.options)
    for name in _COLUMNS:
        setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
    return whole


def some_quotes(quotes: Quotes, rows: np.ndarray, options: Options) -> Quotes:
    """Those `rows`, whose `options` these are, each as it was screened."""
    part = copy.copy(quotes)
    part.options = options
    for name in _COLUMNS:
        setattr(part, name, getattr(quotes, name)[rows])
    return part
