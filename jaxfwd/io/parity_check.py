"""The quotes' own check on the table of listed products: put-call parity shows which future a series is on."""

import numpy as np

from jaxfwd.contracts.options import has_several_commodities, is_plain
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.tables.text import notes
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import date_after
from jaxfwd.market.parity import parity_forwards
from jaxfwd.market.schedule import distinct_rows

# Parity is good to about this share of the forward. Another future must also be so many times nearer than ours.
_NOISE, _NEARER = 0.002, 4
_UNKNOWN_RATE = 0.05


def _prices_by_month(file: OptionsFile, implied: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The name and the price of each future, and the price of each row's own.

    With no prices of futures, each contract has the one that parity gives its last series.
    """
    options, curve = file.options, file.futures if isinstance(file.futures, FuturesCurve) else None
    if curve is not None and curve.valuation_date:
        days = curve.month or date_after(np.datetime64(curve.valuation_date), np.array(curve.delivery))
        return np.array(days, "datetime64[D]"), np.asarray(curve.price), np.asarray(options.forward)
    members, contract = distinct_rows(*options.contracts[0])
    prices = np.full(len(members), np.nan)
    for row in np.flatnonzero(~np.isnan(implied))[np.argsort(options.expiry[~np.isnan(implied)], kind="stable")]:
        prices[contract[row]] = implied[row]
    own = np.asarray(options.forward) if "forward" in file.table.places else prices[contract]
    if "forward" in file.table.places:
        prices = own[members]
    return date_after(options.valuation_date[members], options.contracts[0][0][members]), prices, own


def set_aside_other_futures(file: OptionsFile, quotes: Quotes) -> None:
    options, series = file.options, file.options.schedule.slice_of
    is_listed = options.terms.legs[0].commodity.facts(lambda each: bool(each.futures))
    counts = is_listed & file.has_forward & is_plain(options) & (np.asarray(options.forward) > 0) & (options.expiry > 0)
    if not (
        counts.any()
        and options.schedule.is_dated
        and not has_several_commodities(options)
        and "contract" in file.table.places
    ):
        return
    price, discount = np.where(counts, quotes.price, np.nan), np.asarray(options.discount)
    # An American option deep in the money is not discounted, and a file without a rate may well be.
    other_discount = np.where(discount == 1, np.exp(-_UNKNOWN_RATE * options.expiry), 1)
    implied, other_implied = (
        parity_forwards(series, series, np.asarray(options.strike), np.asarray(options.is_call), price / each)
        for each in (discount, other_discount)
    )
    days, prices, own = _prices_by_month(file, implied)
    rows = np.flatnonzero(counts & (abs(implied - own) > _NOISE * own + abs(other_implied - implied)))
    for row in rows[np.unique(series[rows], return_index=True)[1]].tolist():
        other = int(np.nanargmin(gaps := abs(prices - implied[row])))
        if gaps[other] < min(_NOISE * own[row], abs(implied[row] - own[row]) / _NEARER):
            quotes.set_aside[quotes.used & (series == series[row])] = "on another future, by put-call parity"
            notes.warning(
                "%s, row %d: the options that expire on %s are taken to be on %s at %g, but put-call parity gives %g, "
                "which is the price of the future of %s. They are set aside; check the contract, "
                "or correct the product with --products",
                *(file.table.path, file.table.lines[row], date_after(options.valuation_date[row], options.expiry[row])),
                *(file.table.text("contract")[row], own[row], implied[row], f"{days[other].item():%B %Y}"),
            )
