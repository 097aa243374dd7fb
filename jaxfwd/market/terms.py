"""The further terms of options that are not plain calls or puts."""

from typing import Any

import numpy as np

from jaxfwd.market import columns
from jaxfwd.market.dates import DAYS_A_YEAR, date_after
from jaxfwd.market.schedule import ByContent

PRODUCT_NAMES = ("vanilla", "spread", "average", "swap")
_UNSTATED = len(PRODUCT_NAMES)
_CODES = {name: code for code, name in enumerate(PRODUCT_NAMES)} | dict.fromkeys(("", "nan", "none"), _UNSTATED)


class Terms(ByContent):
    """For each option: its product, its second contract and the start of its average, in years or NaN."""

    def __init__(self, given: dict[str, Any]) -> None:
        blank = np.full(len(given["expiry"]), np.nan)
        self.first2 = given.get("delivery2", blank)
        self.last2 = columns.or_default(given.get("delivery_end2"), self.first2)
        self.start = given.get("average_start", blank)
        stated = given.get("product", np.full(len(blank), ""))
        codes = columns.coded(stated, "product", _CODES, f"one of {', '.join(PRODUCT_NAMES)}")
        evident = np.where(~np.isnan(self.start), "average", np.where(~np.isnan(self.first2), "spread", "vanilla"))
        self.product = np.where(codes == _UNSTATED, evident, np.array([*PRODUCT_NAMES, ""])[codes])

    def _content(self) -> tuple[np.ndarray, ...]:
        return self.product, self.first2, self.last2, self.start

    def check(self, given: dict[str, Any], first: np.ndarray, last: np.ndarray) -> None:
        expiry, today = given["expiry"], given["valuation_date"]
        spread, average, second = self.product == "spread", self.product == "average", ~np.isnan(self.first2)
        columns.require(second | ~spread, "delivery2", "is missing; a spread needs its second contract")
        columns.require(~second | spread | average, "delivery2", "applies only to a spread or an average; clear it")
        columns.require(np.isnan(self.start) != average, "average_start", "must be given for an average, and only then")
        columns.require(~average | ~np.isnat(today), "valuation_date", "is needed to count an average's weekdays")
        columns.require(~average | (first == last), "delivery_end", "does not apply to an average of futures; clear it")
        length = expiry - self.start
        within = "must be on or before expiry, the last fixing, by at most two months"
        columns.require(~average | ((length >= 0) & (length <= 62 / DAYS_A_YEAR)), "average_start", within)
        rolls = "is missing; the front future stops trading before the last fixing, so name the next one"
        columns.require(~average | second | (first >= expiry), "delivery2", rolls)
        columns.require(~(average & second) | (self.first2 > first), "delivery2", "must be after delivery")
        fixed = given.get("fixed_average", np.full(len(expiry), np.nan))
        for row in np.flatnonzero(average & (expiry >= 0)):
            times = fixing_times(self.start[row], expiry[row], today[row])
            others = np.arange(len(expiry)) != row
            columns.require(others | (len(times) > 0), "average_start", "leaves no weekday to fix on")
            known = "is missing; give the mean of the fixings before the valuation date"
            columns.require(others | (times[0] >= 0) | (abs(fixed[row]) < np.inf), "fixed_average", known)


def fixing_times(start: float, end: float, today: np.datetime64) -> np.ndarray:
    """Years from today to each weekday from `start` to `end`. Those before today are negative."""
    first, last = date_after(np.asarray(today), np.array([start, end]))
    days = np.arange(first, last + 1)
    return (days[np.is_busday(days)] - today) / np.timedelta64(DAYS_A_YEAR, "D")
