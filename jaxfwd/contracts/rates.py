"""The interest rates that a book's discount factors imply."""

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.options import Options, of_underlying
from jaxfwd.market.rates import Rates


def rate_to_payment(options: Options) -> Float[np.ndarray, " options"]:
    return 0.0 - np.log(np.asarray(options.discount)) / np.where(options.payment > 0, options.payment, 1)


def rates_in(options: Options) -> Rates:
    """The median at each date of payment. Margined premiums count only if all are, and then by the rate beside them."""
    rows, payoff = (options.payment > 0) & ~of_underlying(options, lambda each: each.is_outright), options.terms.payoff
    rows = rows & ~payoff.is_margined if (rows & ~payoff.is_margined).any() else rows
    rate, paid = (
        np.where(payoff.is_margined, np.nan_to_num(payoff.idle_rate), rate_to_payment(options))[rows],
        options.payment[rows],
    )
    return Rates(years := np.unique(paid), np.array([np.median(rate[paid == each]) for each in years]).round(12))
