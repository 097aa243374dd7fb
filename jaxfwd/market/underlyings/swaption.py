"""The equally weighted mean of a strip of futures."""

import functools
import logging
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.market import columns
from jaxfwd.market.curves import SAME_DAY, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.fixings import Contracts, Fixings, all_at_expiry
from jaxfwd.market.underlyings.underlying import Column, Dated, Given, Rows, Underlying
from jaxfwd.runtime.arrays import namespace

if TYPE_CHECKING:
    from jaxfwd.market.terms import Terms

# Monthly futures last trade at most this far apart.
_LONGEST_GAP = 36 / DAYS_A_YEAR


def _in_strip(futures: Float[np.ndarray, " futures"], first: Column, last: Column) -> Bool[np.ndarray, "rows futures"]:
    return (futures > first[:, None] - SAME_DAY) & (futures < last[:, None] + SAME_DAY)


@functools.cache
def _warn_of_gaps(futures: int, months: int) -> None:
    message = "A swaption spans %d months, but is priced on the %d futures that the curve has in them; add any others."
    logging.getLogger("jaxfwd").warning(message, months, futures)


class Swaption(Underlying):
    name, noun = "swaption", "a swaption"
    has_fixings = reads_curve = True

    def complete(self, terms: "Terms", rows: Rows, given: Given, curve: FuturesCurve) -> Given:
        """Nothing is filled in, but the `curve` must reach the strip."""
        first, last = (given.get(name, np.full(len(rows), np.nan)) for name in ("delivery", "delivery_end"))
        running, futures = rows & (given["expiry"] >= 0) & (first <= last), np.sort(curve.delivery)
        none = "leaves no future of the curve that last trades from delivery to it; correct the dates, or add futures"
        columns.require(~running | _in_strip(futures, first, last).any(axis=1), "delivery_end", none)
        for ends in np.unique(np.column_stack([first, last])[running], axis=0):
            held = futures[_in_strip(futures, ends[:1], ends[1:])[0]]
            if np.diff([ends[0], *held, ends[1]]).max() > _LONGEST_GAP:
                _warn_of_gaps(len(held), round(12 * (ends[1] - ends[0])))
        return {}

    def check(self, terms: "Terms", rows: Rows, given: Given, contract: tuple[Column, Column], has_strip: Rows) -> None:
        for name in ("delivery", "delivery_end"):
            is_given = ~np.isnan(given.get(name, np.nan))
            columns.require(~rows | is_given, name, "is missing; a swaption's futures last trade between the two")
        needs = "is swaption, which is on the futures of a curve; give --curve, of one valuation date and no periods"
        columns.require(~rows | has_strip | (given["expiry"] < 0), "product", needs)

    def forward_on(self, curve: FuturesCurve, first: Column, last: Column) -> Float[Array, " rows"]:
        held = _in_strip(np.array(curve.delivery), first, last)
        return (held / np.maximum(held.sum(axis=1, keepdims=True), 1)) @ namespace(curve).asarray(curve.price)

    def fixings(self, dated: Dated) -> Fixings:
        """The futures keep their distances from their mean, which is the forward."""
        held = np.flatnonzero(_in_strip(dated.futures, np.array([dated.first]), np.array([dated.last]))[0])
        held, units = held[np.argsort(dated.futures[held])], np.eye(2 + len(dated.futures))
        pricing, days = units[0] + units[2 + held] - units[2 + held].mean(axis=0), dated.futures[held]
        return all_at_expiry(Contracts(days, days, days, pricing), dated.expiry)
