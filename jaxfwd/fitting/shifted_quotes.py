"""Quotes in the terms of a shifted model: as Black's volatilities of the shifted forwards."""

import copy

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.options import as_european, quoted_in
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.contracts.shift import shifted
from jaxfwd.contracts.volatility import european_prices, implied_vol, vols_in
from jaxfwd.market import columns

Column = Float[np.ndarray, " quotes"]

_STEP = 1e-6


def converted_vols(vols: Column, source: Quotes, target: Quotes) -> Column:
    """From the units of one's `market_vol` to those of the other's."""
    if source is target:
        return vols
    prices = european_prices(source.options, vols, source.is_normal)
    return np.where(
        quoted_in(source.options, "black"), vols_in(as_european(target.options), prices, target.is_normal), vols
    )


def shifted_quotes(quotes: Quotes, shift: float) -> Quotes:
    options = shifted(quotes.options, shift)
    if not (shift or (quotes.is_normal & smile_quotes(quotes)).any()):
        return quotes
    moved = copy.copy(quotes)
    moved.options, moved.is_normal = options, quoted_in(options, "normal")
    for name in ("market_vol", "bid_vol", "ask_vol"):
        setattr(moved, name, converted_vols(getattr(quotes, name), quotes, moved))
    # An American price holds the premium of the shifted forward.
    moved.market_vol = np.where(np.isnan(quotes.price), moved.market_vol, implied_vol(options, quotes.price))
    beyond = f"is worth more than it can be while forwards stay above {0 - shift:g}; give a larger --shift"
    columns.require(~(np.isnan(moved.market_vol) & smile_quotes(quotes)), "price", beyond)
    return moved


def to_quoted_vols(quotes: Quotes, moved: Quotes) -> Column:
    """The slope of each shifted volatility to the quoted one."""
    if moved is quotes:
        return np.ones(len(quotes))
    up, down = (converted_vols(quotes.market_vol * (1 + step), quotes, moved) for step in (_STEP, -_STEP))
    return (up - down) / (2 * _STEP * quotes.market_vol)
