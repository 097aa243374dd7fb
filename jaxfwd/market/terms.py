"""The further terms of options that are not plain calls or puts."""

from typing import Any

import numpy as np

from jaxfwd.market import columns, holidays
from jaxfwd.market.curves import SAME_DAY, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, date_after
from jaxfwd.market.schedule import ByContent

PRODUCT_NAMES = ("vanilla", "spread", "average", "swap")
_UNSTATED = len(PRODUCT_NAMES)
_CODES = {name: code for code, name in enumerate(PRODUCT_NAMES)} | dict.fromkeys(("", "nan", "none"), _UNSTATED)
_LONGEST_AVERAGE = 10


class Terms(ByContent):
    """For each option: its product, its second contract and the start of its average, in years or NaN.

    `calendar` is that of the average, in lower case.
    """

    def __init__(self, given: dict[str, Any]) -> None:
        blank = np.full(len(given["expiry"]), np.nan)
        self.first2 = given.get("delivery2", blank)
        self.last2 = columns.or_default(given.get("delivery_end2"), self.first2)
        self.start = given.get("average_start", blank)
        stated = given.get("product", np.full(len(blank), ""))
        codes = columns.coded(stated, "product", _CODES, f"one of {', '.join(PRODUCT_NAMES)}")
        evident = np.where(~np.isnan(self.start), "average", np.where(~np.isnan(self.first2), "spread", "vanilla"))
        self.product = np.where(codes == _UNSTATED, evident, np.array([*PRODUCT_NAMES, ""])[codes])
        named = np.char.lower(np.char.strip(given.get("calendar", np.full(len(blank), "")).astype(str)))
        self.calendar = np.where(self.product == "average", named, "")

    def _content(self) -> tuple[np.ndarray, ...]:
        return self.product, self.first2, self.last2, self.start, self.calendar

    def fixing_times(self, row: int, expiry: float, today: np.datetime64) -> np.ndarray:
        """Years from today to each fixing of an average. Those before today are negative."""
        first, last = date_after(np.asarray(today), np.array([self.start[row], expiry]))
        return (holidays.business_days(first, last, self.calendar[row]) - today) / np.timedelta64(DAYS_A_YEAR, "D")

    def outlasts_second(self, expiry: np.ndarray) -> np.ndarray:
        return (self.product == "average") & (self.first2 < expiry - SAME_DAY)

    def rolled(self, given: dict[str, Any], curve: FuturesCurve) -> np.ndarray:
        """Each option's `delivery`. An average's first two contracts come from the `curve` unless they are named."""
        average, blank = (self.product == "average") & (given["expiry"] >= 0), np.full(len(self.start), np.nan)
        front = curve.next_delivery(np.maximum(self.start, 0))
        first = columns.or_default(given.get("delivery"), np.where(average, front, np.nan))
        following = curve.next_delivery(np.maximum(first + 2 * SAME_DAY, 0))
        self.first2 = columns.or_default(self.first2, np.where(average & (first < given["expiry"]), following, blank))
        self.last2 = columns.or_default(self.last2, self.first2)
        is_short = average & np.isnan(curve.next_delivery(given["expiry"]))
        columns.require(
            ~is_short, "expiry", "is after the curve's last contract; add the futures that the average fixes on"
        )
        return first

    def check(self, given: dict[str, Any], first: np.ndarray, last: np.ndarray, has_strip: bool) -> None:
        """Only if it `has_strip` of futures can an average roll through more than two."""
        expiry, today = given["expiry"], given["valuation_date"]
        spread, average, second = self.product == "spread", self.product == "average", ~np.isnan(self.first2)
        columns.require(second | ~spread, "delivery2", "is missing; a spread needs its second contract")
        columns.require(~second | spread | average, "delivery2", "applies only to a spread or an average; clear it")
        columns.require(np.isnan(self.start) != average, "average_start", "must be given for an average, and only then")
        columns.require(~average | ~np.isnat(today), "valuation_date", "is needed to count an average's fixings")
        columns.require(~average | (first == last), "delivery_end", "does not apply to an average of futures; clear it")
        length = expiry - self.start
        within = f"must be on or before expiry, the last fixing, by at most {_LONGEST_AVERAGE} years"
        columns.require(~average | ((length >= 0) & (length <= _LONGEST_AVERAGE + 0.01)), "average_start", within)
        rolls = (
            "is missing; the front future stops trading before the last fixing, so name the next one or give --curve"
        )
        columns.require(~average | second | (first >= expiry), "delivery2", rolls)
        columns.require(~(average & second) | (self.first2 > first), "delivery2", "must be after delivery")
        more = "stops trading before the last fixing; give --curve for the futures after it"
        columns.require(~self.outlasts_second(expiry) | has_strip, "delivery2", more)
        known = np.isin(self.calendar, [*filter(holidays.is_known, np.unique(self.calendar))])
        columns.require(known, "calendar", f"must be blank or one of {holidays.EXAMPLES}", self.calendar)
        fixed = given.get("fixed_average", np.full(len(expiry), np.nan))
        for row in np.flatnonzero(average & (expiry >= 0)).tolist():
            times = self.fixing_times(row, expiry[row], today[row])
            others = np.arange(len(expiry)) != row
            columns.require(others | (len(times) > 0), "average_start", "leaves no business day to fix on")
            past = "is missing; give the mean of the fixings before the valuation date"
            columns.require(others | (times[0] >= 0) | (abs(fixed[row]) < np.inf), "fixed_average", past)
