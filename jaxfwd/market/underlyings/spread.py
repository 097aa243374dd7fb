"""The difference of two forwards."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfwd.market import columns
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.underlyings.underlying import Column, Given, Quoted, Rows, Underlying

if TYPE_CHECKING:
    from jaxfwd.market.terms import Terms

LAST_DAYS = "a spread in its last ten days"


class Spread(Underlying):
    name, noun = "spread", "a spread"
    volatility = "normal"
    has_second_contract, second_weight = True, -1.0
    min_strike, max_strike = 0.0, 1.0

    def is_evident(self, terms: "Terms") -> Rows:
        return ~np.isnan(terms.first2)

    def check(self, terms: "Terms", rows: Rows, given: Given, contract: tuple[Column, Column], has_strip: bool) -> None:
        columns.require(~np.isnan(terms.first2) | ~rows, "delivery2", "is missing; a spread needs its second contract")

    def uninformative(self, quoted: Quoted) -> dict[str, Rows]:
        return {
            # Spreads are worth so few ticks that rounding would set their volatility.
            "a spread worth under three ticks": quoted.time_value < 2.9 * quoted.tick,
            # By then the first leg moves with its own delivery, and not with the curve.
            LAST_DAYS: quoted.expiry <= 10.5 / DAYS_A_YEAR,
        }
