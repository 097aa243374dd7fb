"""A book of European options."""

import inspect
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.dates import as_dates, as_years
from jaxfwd.market.schedule import Schedule
from jaxfwd.runtime.arrays import floats, immutable, namespace

MAX_YEARS = 200
MAX_DELIVERY_YEARS = 10
OPTION_TYPES = {"call": 1, "put": 0, "c": 1, "p": 0}


def _contract(expiry: np.ndarray, first: np.ndarray, last: np.ndarray, today: np.ndarray, leg: str = "") -> Schedule:
    columns.require(first >= expiry, f"delivery{leg}", "is before expiry; an option cannot outlive its contract")
    columns.require(first <= MAX_YEARS, f"delivery{leg}", f"must be at most {MAX_YEARS} years away", first)
    columns.require(last >= first, f"delivery_end{leg}", f"is before delivery{leg}; swap them")
    longest = f"must be within {MAX_DELIVERY_YEARS} years of delivery{leg}"
    columns.require(last - first <= MAX_DELIVERY_YEARS + 0.01, f"delivery_end{leg}", longest)
    return Schedule(expiry, first, last, today)


def _forwards(given: Any, curve: AbstractCurve | None, schedule: Schedule, field: str) -> Any:
    if curve is None:
        if given is None:
            raise InputError(f"{field} is missing; give it for each option, or give a curve")
        return given
    forward = curve.forward(schedule.first, schedule.last)[schedule.slice_of]
    uncovered = "is not covered by the curve, which never extrapolates; add a futures price for it"
    columns.require((forward == forward) | (schedule.expiry[schedule.slice_of] < 0), "delivery", uncovered)
    return columns.or_default(forward, 1.0)


@final
class Options(eqx.Module):
    """European calls and puts on forwards. Each argument is one value, or an array with one for each option.

    `expiry`, `delivery` and `delivery_end` are dates, which need `valuation_date`, or years from today.
    `delivery` defaults to `expiry`; `delivery_end` is the last day of a contract that delivers over a period.
    Today's prices come from `forward`, or from `curve` if that is given. `discount` is the factor to expiry;
    where it is absent it is `exp(−rate · expiry)`.

    `forward`, `strike`, `discount` and `quantity` can be traced and differentiated. The dates cannot.

    >>> len(Options(expiry=0.5, delivery=0.55, forward=60.0, strike=[55, 65], type=["put", "call"]))
    2
    """

    forward: Float[Array, " options"]
    strike: Float[Array, " options"]
    discount: Float[Array, " options"]
    quantity: Float[Array, " options"]
    is_call: Bool[Array, " options"]
    curve: AbstractCurve | None
    schedule: Schedule = eqx.field(static=True)

    def __init__(
        self,
        *,
        expiry: Any,
        strike: Any,
        forward: Any = None,
        type: Any = "call",
        delivery: Any = None,
        delivery_end: Any = None,
        valuation_date: Any = None,
        discount: Any = None,
        rate: Any = None,
        quantity: Any = 1.0,
        curve: AbstractCurve | None = None,
    ) -> None:
        times = {"expiry": expiry, "delivery": delivery, "delivery_end": delivery_end}
        numbers = {"strike": strike, "forward": forward, "discount": discount, "rate": rate, "quantity": quantity}
        today = as_dates(valuation_date, "valuation_date")
        given = {"type": np.asarray(type), "valuation_date": today}
        given |= {name: floats(value, name) for name, value in numbers.items() if value is not None}
        times = {name: value for name, value in times.items() if value is not None}
        count = columns.common_length(given | {name: as_array(value) for name, value in times.items()})
        given |= {name: as_years(value, today, name) for name, value in times.items()}
        given = {name: columns.repeated(column, count) for name, column in given.items()}

        years = given["expiry"]
        columns.require(np.abs(years) <= MAX_YEARS, "expiry", f"must be a date or at most {MAX_YEARS} years", years)
        first = columns.or_default(given.get("delivery"), years)
        last = columns.or_default(given.get("delivery_end"), first)
        self.schedule = _contract(years, first, last, given["valuation_date"])

        forward = _forwards(given.get("forward"), curve, self.schedule, "forward")
        columns.require_positive(forward, "forward")
        strike, quantity = given["strike"], given["quantity"]
        columns.require((strike >= 0) & (strike < np.inf), "strike", "must be zero or positive", strike)
        columns.require(abs(quantity) < np.inf, "quantity", "must be a finite number", quantity)
        discount = _discounts(given.get("discount"), given.get("rate"), years)
        is_call = columns.coded(given["type"], "type", OPTION_TYPES, "call or put") == 1
        self.forward, self.strike, self.discount, self.quantity, self.is_call = map(
            immutable, (forward, strike, discount, quantity, is_call)
        )
        self.curve = curve

    @classmethod
    def from_frame(cls, frame: Any, **defaults: Any) -> "Options":
        """Options from a pandas or Polars DataFrame, or a dictionary, whose columns are named like the arguments."""
        names = inspect.signature(cls.__init__).parameters
        present = frame.columns if hasattr(frame, "columns") else frame
        arguments = defaults | {name: np.asarray(frame[name]) for name in present if name in names}
        for name in ("expiry", "strike"):
            if name not in arguments:
                raise InputError(f"the frame has no {name} column; it has {', '.join(map(str, present))}")
        return cls(**arguments)

    def __len__(self) -> int:
        return len(self.schedule.slice_of)

    @property
    def expiry(self) -> np.ndarray:
        """Years to each option's expiry."""
        return self.schedule.expiry[self.schedule.slice_of]


def as_array(value: Any) -> Any:
    return value if hasattr(value, "shape") and hasattr(value, "size") else np.asarray(value, dtype=object)


def _discounts(discount: Any, rate: Any, years: np.ndarray) -> Any:
    if rate is None:
        discount = np.ones(len(years)) if discount is None else discount
    else:
        known = namespace(rate).isnan(rate) | (abs(rate) <= 1)
        columns.require(known, "rate", "must be a fraction a year, such as 0.03 for 3%", rate)
        discount = columns.or_default(discount, namespace(rate).exp(-rate * years))
    columns.require((discount > 0) & (discount <= 2), "discount", "must be a factor such as 0.98", discount)
    return discount
