"""A future itself, as a position."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfwd.market import columns
from jaxfwd.market.underlyings.underlying import Given, Rows, Underlying
from jaxfwd.runtime.arrays import namespace

if TYPE_CHECKING:
    from jaxfwd.market.terms import Terms

# It is settled every day, so nothing is discounted.
_NO_OPTION = {
    "strike": 0.0,
    "type": "call",
    "discount": 1.0,
    "rate": 0.0,
    "exercise": "",
    "payment_date": np.nan,
}


class Future(Underlying):
    name, noun = "future", "a future"
    is_outright = True

    def with_defaults(self, terms: "Terms", rows: Rows, given: Given) -> Given:
        """Without an expiry it lasts until its delivery, or its last trade if that is sooner."""
        end = np.fmin(given.get("delivery", np.nan), given.get("last_trade", np.nan))
        expiry = np.where(rows, columns.or_default(given["expiry"], end), given["expiry"])
        columns.require(~(rows & np.isnan(expiry)), "delivery", "is missing; a future needs it, or a contract's code")
        cleared = {name: value for name, value in _NO_OPTION.items() if name in given}
        return {name: namespace(given[name]).where(rows, value, given[name]) for name, value in cleared.items()} | {
            "expiry": expiry
        }
