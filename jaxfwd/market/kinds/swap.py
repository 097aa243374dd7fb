"""An option on the arithmetic mean of the delivery days' forwards."""

from jaxfwd.market.kinds.kind import Kind


class Swap(Kind):
    name, noun = "swap", "a swap"
    not_fitted = "an average or a swap"
