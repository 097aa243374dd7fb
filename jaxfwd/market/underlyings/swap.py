"""The arithmetic mean of the delivery days' forwards."""

import numpy as np

from jaxfwd.market.fixings import Contracts, Fixings, all_at_expiry
from jaxfwd.market.schedule import count_days
from jaxfwd.market.underlyings.underlying import Dated, Underlying


class Swap(Underlying):
    name, noun = "swap", "a swap"
    has_fixings = True

    def fixings(self, dated: Dated) -> Fixings:
        """Every day starts at the period's price."""
        first, last = dated.first, dated.last
        ones = np.ones(count_days(np.array(first), np.array(last)))
        pricing = np.outer(ones, np.eye(2 + len(dated.futures))[0])
        contracts = Contracts(np.linspace(first, last, len(ones)), first * ones, last * ones, pricing)
        return all_at_expiry(contracts, dated.expiry)
