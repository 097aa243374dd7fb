"""What the market layer knows of an underlying: its terms, and how calls and puts on it are quoted."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.fixings import Fixings

if TYPE_CHECKING:
    from jaxfwd.market.terms import Terms

Rows = Bool[np.ndarray, " options"]
Column = Float[np.ndarray, " options"]
Given = dict[str, np.ndarray]

MIN_DELTA = 0.01


class Dated(NamedTuple):
    """The dates of one option, in years. Without a `second` contract that is infinite. `today` is a day's number.

    `futures` are the deliveries of the book's curve, if it has one.
    """

    expiry: float
    first: float
    last: float
    second: float
    start: float
    calendar: str
    today: int
    futures: Float[np.ndarray, " futures"]


class Quoted(NamedTuple):
    """What a quote is screened by. `tick` is the smallest price among the quotes of its product.

    `distance` is that of the strike from the money, in deviations, as it enters the delta.
    """

    time_value: Column
    distance: Column
    tick: float


class Underlying:
    """A subclass overrides what sets it apart. A method that is given `rows` answers for those, its own."""

    name: str
    # With its article, for messages.
    noun: str
    # The volatility of its calls and puts. A "normal" one is in units of price, and its strike may be negative.
    volatility: Literal["black", "normal"] = "black"
    # Whether it is a sum of `fixings`, and whether its forward is always `forward_on` a strip of futures.
    has_fixings = reads_curve = False
    has_second_contract = False
    # Whether a position is in the contract itself, with no option on it.
    is_outright = False
    # The strike is set against `forward + second_weight · forward2`.
    second_weight = 0.0
    # Whether it moves on to the next contract when one stops trading, and so may outlive the first.
    rolls = False
    has_calendar = False
    # Whether the early exercise of a call or put is priced, and whether it would gain anything besides interest.
    prices_early_exercise = False
    exercise_changes_payoff = False
    # A smile whose strikes all lie outside these multiples of its forward is in other units.
    min_strike, max_strike = 1 / 7, 7.0

    def is_evident(self, terms: "Terms") -> Rows:
        """The options whose terms show that they are on this underlying. A later one outranks an earlier one."""
        return np.zeros(len(terms.start), dtype=bool)

    def with_defaults(self, terms: "Terms", rows: Rows, given: Given) -> Given:
        """Any columns of `given` that need not be stated."""
        return {}

    def complete(self, terms: "Terms", rows: Rows, given: Given, curve: FuturesCurve) -> Given:
        """Any columns of `given` that a strip of futures fills in."""
        return {}

    def check(self, terms: "Terms", rows: Rows, given: Given, contract: tuple[Column, Column], has_strip: Rows) -> None:
        """Raises `InputError` for terms that do not fit. `contract` holds the first and last days of delivery."""

    def uninformative(self, quoted: Quoted) -> dict[str, Rows]:
        """Quotes that say too little to be fitted, by reason."""
        return {
            "at the minimum tick": quoted.time_value <= 1.01 * quoted.tick,
            "far in the wings (delta under 1%)": scipy.special.ndtr(-np.abs(quoted.distance)) < MIN_DELTA,
        }

    def fixings(self, dated: Dated) -> Fixings:
        raise NotImplementedError

    def forward_on(self, curve: FuturesCurve, first: Column, last: Column) -> Float[Array, " options"]:
        raise NotImplementedError
