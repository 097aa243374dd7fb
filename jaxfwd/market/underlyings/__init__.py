"""What a product can be written on. Other code asks an `Underlying` for the fact that it needs, not for its name."""

from jaxfwd.market.underlyings.average import Average
from jaxfwd.market.underlyings.forward import Forward
from jaxfwd.market.underlyings.future import Future
from jaxfwd.market.underlyings.spread import Spread
from jaxfwd.market.underlyings.swap import Swap
from jaxfwd.market.underlyings.swaption import Swaption
from jaxfwd.market.underlyings.underlying import Underlying

ONE_FORWARD = Forward()
UNDERLYINGS: dict[str, Underlying] = {
    each.name: each for each in (ONE_FORWARD, Spread(), Average(), Swap(), Swaption(), Future())
}
