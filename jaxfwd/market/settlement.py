"""When options may be exercised, and when they pay."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfwd.market import columns
from jaxfwd.market.curves import SAME_DAY
from jaxfwd.market.schedule import ByContent

STYLES = dict.fromkeys(("european", "euro", "eur", "eu", "e", "asian", "", "nan", "none"), 0)
STYLES |= dict.fromkeys(("american", "amer", "am", "a"), 1)
_LONGEST_DELAY = 15


class Settlement(ByContent):
    """`delay` is the years from each option's expiry to its payment."""

    def __init__(self, is_american: Bool[np.ndarray, " options"], delay: Float[np.ndarray, " options"]) -> None:
        self.is_american, self.delay = is_american, delay

    def _content(self) -> tuple[np.ndarray, ...]:
        return self.is_american, self.delay


def settlement_of(given: dict[str, Any]) -> Settlement | None:
    """`None` for European options that pay at expiry."""
    if "exercise" not in given and "payment_date" not in given:
        return None
    expiry = given["expiry"]
    delay = columns.or_default(given.get("payment_date"), expiry) - expiry
    is_due = (delay > -SAME_DAY) & (delay <= _LONGEST_DELAY)
    columns.require(is_due, "payment_date", f"must be on or after expiry, by at most {_LONGEST_DELAY} years")
    styles = given.get("exercise", np.full(len(expiry), ""))
    is_asian = np.char.lower(np.char.strip(styles.astype(str))) == "asian"
    has_start = ~np.isnan(given.get("average_start", np.full(len(expiry), np.nan)))
    columns.require(
        has_start | ~is_asian, "average_start", "is missing, but the option is Asian; give its first fixing"
    )
    is_american = columns.coded(styles, "exercise", STYLES, "european or american") == 1
    return Settlement(is_american, np.maximum(delay, 0)) if is_american.any() or (delay > 0).any() else None
