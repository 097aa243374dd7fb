"""One forward, at expiry."""

from jaxfwd.market.underlyings.underlying import Underlying


class Forward(Underlying):
    name, noun = "forward", "an option on one forward"
    prices_early_exercise = True
