"""Interest rates by maturity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Rates(NamedTuple):
    """The continuous `rate` to each of some `years`. It is linear between them, and flat beyond."""

    years: Float[np.ndarray, " maturities"]
    rate: Float[np.ndarray, " maturities"]

    def at(self, years: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return np.interp(np.nan_to_num(years), self.years, self.rate)
