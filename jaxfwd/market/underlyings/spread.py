"""The difference of two forwards."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfwd.market import columns
from jaxfwd.market.underlyings.underlying import Column, Given, Quoted, Rows, Underlying

if TYPE_CHECKING:
    from jaxfwd.market.terms import Terms


class Spread(Underlying):
    name, noun = "spread", "a spread"
    volatility = "normal"
    has_second_contract, second_weight = True, -1.0
    min_strike, max_strike = 0.0, 1.0

    def is_evident(self, terms: "Terms") -> Rows:
        return ~np.isnan(terms.first2)

    def check(self, terms: "Terms", rows: Rows, given: Given, contract: tuple[Column, Column], has_strip: Rows) -> None:
        columns.require(~np.isnan(terms.first2) | ~rows, "delivery2", "is missing; a spread needs its second contract")

    def uninformative(self, quoted: Quoted) -> dict[str, Rows]:
        # Spreads are worth so few ticks that rounding would set their volatility.
        return {"a spread worth under three ticks": quoted.time_value < 2.9 * quoted.tick}
