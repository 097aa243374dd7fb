"""Interest rates by maturity."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.market.commodities import CommodityId


class Rates(NamedTuple):
    """The continuous `rate` to each of some `years`. It is linear between them, and flat beyond."""

    years: Float[np.ndarray, " maturities"]
    rate: Float[np.ndarray, " maturities"]

    def at(self, years: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return np.interp(np.nan_to_num(years), self.years, self.rate)


def rates_of(curves: Mapping[str, Rates], commodity: CommodityId) -> Rates:
    """Its own; or else those under a blank name, or the first."""
    return curves.get(commodity.name_among(curves) or "") or next(iter(curves.values()))
