"""One forward, at expiry."""

import numpy as np
import scipy

from jaxfwd.market.underlyings.underlying import Quoted, Rows, Underlying

MIN_DELTA = 0.01


class Forward(Underlying):
    name, noun = "forward", "an option on one forward"
    volatility = "black"
    prices_early_exercise = True

    def uninformative(self, quoted: Quoted) -> dict[str, Rows]:
        with np.errstate(divide="ignore", invalid="ignore"):
            deviation = quoted.vol * np.sqrt(quoted.expiry)
            call_delta = scipy.special.ndtr(np.log(quoted.underlying / quoted.strike) / deviation + deviation / 2)
        return {
            "at the minimum tick": quoted.time_value <= 1.01 * quoted.tick,
            "far in the wings (delta under 1%)": np.minimum(call_delta, 1 - call_delta) < MIN_DELTA,
        }
