"""The arithmetic mean of the delivery days' forwards."""

from jaxfwd.market.underlyings.underlying import Underlying


class Swap(Underlying):
    name, noun = "swap", "a swap"
    not_fitted = "an average or a swap"
