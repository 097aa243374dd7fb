"""A book of options."""

import inspect
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import SAME_DAY, AbstractCurve, FuturesCurve
from jaxfwd.market.dates import as_dates, as_years, by_the_clock
from jaxfwd.market.kinds import DEFAULT_KIND
from jaxfwd.market.kinds.kind import Kind
from jaxfwd.market.schedule import Schedule, distinct_rows
from jaxfwd.market.settlement import Settlement, settlement_of
from jaxfwd.market.terms import Terms
from jaxfwd.runtime.arrays import floats, immutable, namespace

MAX_YEARS = 200
MAX_DELIVERY_YEARS = 10
OPTION_TYPES = {"call": 1, "put": 0, "c": 1, "p": 0}
TIME_FIELDS = ("expiry", "delivery", "delivery_end", "delivery2", "delivery_end2", "average_start", "payment_date")
NUMBER_FIELDS = ("strike", "forward", "discount", "rate", "quantity", "forward2", "fixed_average")
WORD_FIELDS = ("type", "product", "calendar", "exercise")
_FURTHER_TERMS = {"product", "forward2", "delivery2", "average_start"}


def _check_contract(expiry: np.ndarray, first: np.ndarray, last: np.ndarray, leg: str = "") -> None:
    """NaN stands for no contract."""
    columns.require(~(first < expiry), f"delivery{leg}", "is before expiry; an option cannot outlive its contract")
    columns.require(~(first > MAX_YEARS), f"delivery{leg}", f"must be at most {MAX_YEARS} years away", first)
    columns.require(~(last < first), f"delivery_end{leg}", f"is before delivery{leg}; swap them")
    longest = f"must be within {MAX_DELIVERY_YEARS} years of delivery{leg}"
    columns.require(~(last - first > MAX_DELIVERY_YEARS + 0.01), f"delivery_end{leg}", longest)


def _forwards(
    given: Any, curve: AbstractCurve | None, first: np.ndarray, last: np.ndarray, needed: Any, leg: str
) -> Any:
    """Today's prices of contracts. One that is not `needed` gets a stand-in."""
    if curve is not None:
        first, last = np.nan_to_num(first), np.nan_to_num(last)
        members, contract = distinct_rows(first, last)
        given = curve.forward(first[members], last[members])[contract]
        uncovered = "is not covered by the curve, which never extrapolates; add a futures price for it"
        columns.require((given == given) | ~needed, f"delivery{leg}", uncovered)
    elif given is None:
        if needed.any():
            raise InputError(f"forward{leg} is missing; give it for each option, or give a curve")
        given = np.ones(len(first))
    forward = given if needed.all() else namespace(given).where(needed | (given == given), given, 1.0)
    columns.require_positive(forward, f"forward{leg}")
    return forward


@final
class Options(eqx.Module):
    """Calls and puts on forwards. Each argument is one value, or an array with one for each option.

    `expiry`, `delivery` and `delivery_end` are dates, which need `valuation_date`, or years from today.
    `delivery` defaults to `expiry`; `delivery_end` is the last day of a contract that delivers over a period.
    Today's prices come from `forward`, or from `curve` if that is given. `discount` is the factor to expiry;
    where it is absent, `rate` discounts from `payment_date`, or else from `expiry`. `exercise` is `"european"` or
    `"american"`.

    `product` is `"vanilla"`, `"spread"`, `"average"` or `"swap"`; the first three are also told by their terms.
    A spread pays on `F − F2`, with the second contract in `delivery2`, `delivery_end2` and `forward2`. An average
    fixes on the business days of its `calendar` from `average_start` to `expiry`: on the first contract up to its
    `delivery`, then on the second, and then on those of a `FuturesCurve`. `fixed_average` is the mean of the fixings
    before today. A swap option pays on the arithmetic mean of the delivery days' forwards.

    Prices, strikes, discounts and quantities can be traced and differentiated. Dates cannot.

    >>> len(Options(expiry=0.5, delivery=0.55, forward=60.0, strike=[55, 65], type=["put", "call"]))
    2
    """

    forward: Float[Array, " options"]
    strike: Float[Array, " options"]
    discount: Float[Array, " options"]
    quantity: Float[Array, " options"]
    is_call: Bool[Array, " options"]
    forward2: Float[Array, " options"] | None
    fixed_average: Float[Array, " options"] | None
    curve: AbstractCurve | None
    schedule: Schedule = eqx.field(static=True)
    terms: Terms | None = eqx.field(static=True)
    settlement: Settlement | None = eqx.field(static=True)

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
        product: Any = None,
        forward2: Any = None,
        delivery2: Any = None,
        delivery_end2: Any = None,
        average_start: Any = None,
        fixed_average: Any = None,
        calendar: Any = None,
        exercise: Any = None,
        payment_date: Any = None,
    ) -> None:
        given = _as_columns(locals())
        years = given["expiry"]
        columns.require(np.abs(years) <= MAX_YEARS, "expiry", f"must be a date or at most {MAX_YEARS} years", years)
        terms = Terms(given) if _FURTHER_TERMS.intersection(given) else None
        strip = curve if isinstance(curve, FuturesCurve) and curve.lists_futures else None
        given = terms.completed(given, strip) if terms and strip else given
        first = columns.or_default(given.get("delivery"), years)
        last = columns.or_default(given.get("delivery_end"), first)
        rolls = signed = np.zeros(len(years), dtype=bool)
        second = fixed = None
        if terms is not None:
            terms.check(given, (first, last), strip is not None)
            rolls, has_second = terms.of_kind(lambda kind: kind.rolls), terms.first2 >= 0
            signed = terms.of_kind(lambda kind: kind.volatility == "normal")
            _check_contract(np.where(rolls, terms.first2, years), terms.first2, terms.last2, "2")
            if "forward2" in given:
                columns.require(
                    ~(given["forward2"] > 0) | ~np.isnan(terms.first2), "delivery2", "must come with forward2"
                )
            if terms.of_kind(lambda kind: kind is not DEFAULT_KIND).any():
                second = immutable(_forwards(given.get("forward2"), curve, terms.first2, terms.last2, has_second, "2"))
                fixed = immutable(columns.or_default(given.get("fixed_average"), np.zeros(len(years))))
        _check_contract(np.where(rolls, first, years), first, last)
        forward = _forwards(given.get("forward"), curve, first, last, (years >= 0) & (first >= 0), "")

        strike, quantity = given["strike"], given["quantity"]
        columns.require(((strike >= 0) | signed) & (abs(strike) < np.inf), "strike", "must be zero or positive", strike)
        columns.require(abs(quantity) < np.inf, "quantity", "must be a finite number", quantity)
        self.settlement = settlement = settlement_of(given)
        paid = years if settlement is None else years + settlement.delay
        discount = _discounts(given.get("discount"), given.get("rate"), paid)
        is_call = columns.coded(given["type"], "type", OPTION_TYPES, "call or put") == 1
        self.forward, self.strike, self.discount, self.quantity, self.is_call = map(
            immutable, (forward, strike, discount, quantity, is_call)
        )
        self.forward2, self.fixed_average, self.curve = second, fixed, curve
        self.schedule = Schedule(years, first, last, given["valuation_date"])
        self.terms = None if second is None else terms

    @classmethod
    def from_frame(cls, frame: Any, **defaults: Any) -> "Options":
        """Options from a pandas or Polars DataFrame, or a dictionary, whose columns are named like the arguments."""
        names = inspect.signature(cls.__init__).parameters
        present = frame.columns if hasattr(frame, "columns") else frame
        arguments: dict[str, Any] = defaults | {name: frame[name] for name in present if name in names}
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

    @property
    def valuation_date(self) -> np.ndarray:
        return self.schedule.today[self.schedule.slice_of]

    @property
    def payment(self) -> np.ndarray:
        """Years to each option's payment."""
        return self.expiry if self.settlement is None else self.expiry + self.settlement.delay

    @property
    def is_american(self) -> np.ndarray:
        return np.zeros(len(self), dtype=bool) if self.settlement is None else self.settlement.is_american

    @property
    def is_vanilla(self) -> bool:
        return self.terms is None

    @property
    def product(self) -> np.ndarray:
        return np.full(len(self), DEFAULT_KIND.name) if self.terms is None else self.terms.product

    @property
    def contracts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each leg, the years to each option's first and last delivery day. NaN is no second leg."""
        schedule, terms = self.schedule, self.terms
        own = (schedule.first[schedule.slice_of], schedule.last[schedule.slice_of])
        return [own] if terms is None else [own, (terms.first2, terms.last2)]

    def underlyings(self) -> tuple[np.ndarray, np.ndarray]:
        """Options with the same dates on the same contracts: one row of each such group, and each row's group."""
        if (terms := self.terms) is None:
            return distinct_rows(self.schedule.slice_of)
        times = (np.nan_to_num(column, nan=-1e9) for column in (terms.first2, terms.last2, terms.start))
        return distinct_rows(self.schedule.slice_of, *times, terms.calendar)

    @property
    def _needs_curve(self) -> bool:
        return self.terms is not None and bool(self.terms.outlasts_second(self.expiry).any())

    def later_contracts(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The deliveries and forwards of the futures that an average fixes on after its first two."""
        expiry = self.expiry[row : row + 1]
        if not (self.terms and isinstance(self.curve, FuturesCurve) and self.terms.outlasts_second(self.expiry)[row]):
            return np.zeros(0), np.zeros(0)
        listed = np.sort(self.curve.delivery)
        later = listed[(listed > self.terms.first2[row] + SAME_DAY) & (listed <= self.curve.next_delivery(expiry))]
        return later, np.asarray(self.curve.forward(later, later))

    def _arguments(self) -> dict[str, Any]:
        xp, terms = namespace(self), self.terms
        arguments = {name: xp.asarray(getattr(self, name)) for name in ("forward", "strike", "discount", "quantity")}
        arguments |= dict(zip(("delivery", "delivery_end"), self.contracts[0]))
        arguments |= {"expiry": self.expiry, "valuation_date": self.valuation_date}
        if self.settlement is not None:
            arguments |= {"exercise": np.where(self.is_american, "a", "e"), "payment_date": self.payment}
        if terms is not None:
            arguments |= {"product": terms.product, "delivery2": terms.first2, "delivery_end2": terms.last2}
            arguments |= {"average_start": terms.start, "fixed_average": xp.asarray(self.fixed_average)}
            arguments["calendar"] = terms.calendar
            arguments["forward2"] = xp.where(np.isnan(terms.first2), np.nan, xp.asarray(self.forward2))
        return arguments

    def _rebuilt(self, arguments: dict[str, Any], is_call: Any) -> "Options":
        curve = {"curve": self.curve} if self._needs_curve else {}
        return eqx.tree_at(lambda options: options.is_call, Options(**curve | arguments), immutable(is_call))

    def __getitem__(self, rows: Any) -> "Options":
        """The options picked by a slice, a mask or row numbers."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        picked = {name: column[rows] for name, column in self._arguments().items()}
        return self._rebuilt(picked, namespace(self).asarray(self.is_call)[rows])

    def with_forward(self, forward: Any) -> "Options":
        """The same options on another curve, or with another `forward` for each."""
        if isinstance(forward, AbstractCurve):
            return self._rebuilt(self._arguments() | {"curve": forward}, self.is_call)
        if self._needs_curve:
            raise InputError("an average here rolls through more than two futures, so give with_forward a curve")
        given = floats(forward, "forward")
        columns.common_length({"strike": self.strike, "forward": given})
        given = columns.repeated(given, len(self))
        columns.require_positive(given, "forward")
        return eqx.tree_at(lambda o: (o.forward, o.curve), self, (immutable(given), None), is_leaf=lambda x: x is None)


def kinds_in(options: Options) -> list[tuple[Kind, Bool[np.ndarray, " options"]]]:
    """Each kind of contract in a book, with its rows."""
    if options.terms is None:
        return [(DEFAULT_KIND, np.ones(len(options), dtype=bool))]
    return [(kind, rows) for kind, rows in options.terms.kinds() if rows.any()]


def of_kind(options: Options, fact: Callable[[Kind], object]) -> np.ndarray:
    """A fact about the kind of each option."""
    return np.full(len(options), fact(DEFAULT_KIND)) if options.terms is None else options.terms.of_kind(fact)


def quoted_in(options: Options, volatility: str) -> Bool[np.ndarray, " options"]:
    return of_kind(options, lambda kind: kind.volatility == volatility)


def as_european(options: Options) -> Options:
    if not options.is_american.any():
        return options
    return options._rebuilt(options._arguments() | {"exercise": None}, options.is_call)


def joined_options(parts: list[Options]) -> Options:
    """One book after another."""
    tables = [part._arguments() | {"product": part.product} for part in parts]
    names = dict.fromkeys(name for table in tables for name in table)
    blanks = [{name: np.full(len(part), "" if name in WORD_FIELDS else np.nan) for name in names} for part in parts]
    whole = {name: np.concatenate([(blank | table)[name] for blank, table in zip(blanks, tables)]) for name in names}
    return max(parts, key=lambda part: part._needs_curve)._rebuilt(
        whole, np.concatenate([part.is_call for part in parts])
    )


def _as_columns(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that were given, as arrays of one length, with times in years."""
    today = as_dates(arguments["valuation_date"], "valuation_date")
    given = {"valuation_date": today}
    stated = {name: value for name, value in arguments.items() if value is not None}
    for name in {"expiry", "strike", "type", "quantity"}.difference(stated):
        raise InputError(f"{name} must not be None")
    given |= {name: np.asarray(stated[name]) for name in WORD_FIELDS if name in stated}
    given |= {name: floats(stated[name], name) for name in NUMBER_FIELDS if name in stated}
    times = {name: stated[name] for name in TIME_FIELDS if name in stated}
    shaped = {
        name: value if hasattr(value, "shape") else np.asarray(value, dtype=object) for name, value in times.items()
    }
    count = columns.common_length(given | shaped)
    given |= {name: as_years(value, today, name) for name, value in times.items()}
    given = {name: columns.repeated(column, count) for name, column in given.items()}
    return given | by_the_clock(given, arguments["valuation_date"], arguments["expiry"])


def _discounts(discount: Any, rate: Any, years: np.ndarray) -> Any:
    if rate is None:
        discount = np.ones(len(years)) if discount is None else discount
    else:
        known = namespace(rate).isnan(rate) | (abs(rate) <= 1)
        columns.require(known, "rate", "must be a fraction a year, such as 0.03 for 3%", rate)
        discount = columns.or_default(discount, namespace(rate).exp(-rate * years))
    columns.require((discount > 0) & (discount <= 2), "discount", "must be a factor such as 0.98", discount)
    return discount
