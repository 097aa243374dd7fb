"""Interest rates by maturity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.market.options import Options, of_underlying


class Rates(NamedTuple):
    """The continuous `rate` to each of some `years`. It is linear between them, and flat beyond."""

    years: Float[np.ndarray, " maturities"]
    rate: Float[np.ndarray, " maturities"]

    def at(self, years: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return np.interp(np.nan_to_num(years), self.years, self.rate)


def rate_to_payment(options: Options) -> Float[np.ndarray, " options"]:
    return 0.0 - np.log(np.asarray(options.discount)) / np.where(options.payment > 0, options.payment, 1)


def rates_in(options: Options) -> Rates:
    """The median at each date of payment."""
    rows = (options.payment > 0) & ~of_underlying(options, lambda each: each.is_outright)
    paid = options.payment[rows]
    rate, years = rate_to_payment(options)[rows], np.unique(paid)
    return Rates(years, np.array([np.median(rate[paid == each]) for each in years]).round(12))
