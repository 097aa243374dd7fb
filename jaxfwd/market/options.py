"""A book of options."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.errors import InputError
from jaxfwd.market import columns, vocabulary
from jaxfwd.market.commodities import (
    NAME_FIELDS,
    Commodities,
    Names,
    as_curve,
    commodities_in,
    curve_of,
    curves_by_row,
)
from jaxfwd.market.curves import SAME_DAY, AbstractCurve, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, as_dates_if_whole
from jaxfwd.market.forwards import ForBlanks, forwards_of, seen_from
from jaxfwd.market.frames import arguments_in, as_frame, headers_of
from jaxfwd.market.option_columns import (
    FURTHER_TERMS,
    MAX_YEARS,
    OPTION_TYPES,
    TIME_FIELDS,
    WORD_FIELDS,
    as_columns,
    check_contract,
    check_second_commodity,
    discounts,
    refuse_unread_terms,
)
from jaxfwd.market.products.calls_and_puts import VANILLA
from jaxfwd.market.products.column import with_fields
from jaxfwd.market.products.payoff import Payoff
from jaxfwd.market.products.product import AbstractProduct, quotation_of, underlying_of
from jaxfwd.market.schedule import LastTrades, Schedule, distinct_rows
from jaxfwd.market.settlement import Settlement, settlement_of
from jaxfwd.market.terms import Terms
from jaxfwd.market.underlyings import ONE_FORWARD
from jaxfwd.market.underlyings.underlying import Underlying
from jaxfwd.runtime.annotations import Dates, Frame, Numbers, Series, Times, Words
from jaxfwd.runtime.arrays import floats, immutable, namespace

if TYPE_CHECKING:
    import polars as pl

_FIRST_COLUMNS = ("valuation_date", "product", "expiry", "delivery", "delivery_end", "forward", "strike", "type")


@final
class Options(eqx.Module):
    """A book of options. Each argument is one value for all, or an array with one for each option.

    A time is a date, which needs `valuation_date`, or a number of years from today. Forwards, strikes, discounts
    and quantities can be traced and differentiated. Times cannot.

    Args:
        expiry: The time of expiry. Only a future needs none, nor a `strike` or a `type`.
        strike: In units of price. Unless it is a spread's, a negative one needs a model with a `shift`.
        forward: Today's price of the contract, unless there is a `curve`. At or below zero it needs a `shift` too.
        type: `"call"` or `"put"`.
        delivery: The time of a future's last trade, or of the first day of delivery. By default the expiry.
        delivery_end: The time of the last day, for a contract that delivers over a period.
        valuation_date: Today's date.
        discount: The discount factor to payment. By default it comes from `rate`, or is 1.
        rate: The continuously compounded interest rate, as a fraction a year.
        quantity: The size of the position, in units of the underlying. Only `risk` uses it.
        curve: Gives every forward, in place of `forward` and `forward2`. A dictionary holds one for each commodity.
        product: `"vanilla"`, `"digital"`, `"spread"`, `"average"`, `"swap"`, `"swaption"`, `"future"`, or an
            `AbstractProduct`. A spread and an average are also told by their terms. A swaption is on the futures of
            the `curve` that last trade from `delivery` to `delivery_end`.
        forward2: Today's price of the second contract.
        delivery2: The delivery of the contract that a spread subtracts, or that an average rolls to after `delivery`.
            After that one, an average rolls through the futures of a `FuturesCurve`.
        delivery_end2: Its last day, if it delivers over a period.
        average_start: The time of an average's first fixing. Its last is at `expiry`.
        fixed_average: The mean of the fixings before today, in units of price.
        calendar: The exchange on whose business days an average fixes, such as `"NYMEX"`. By default all weekdays.
        exercise: `"european"` or `"american"`.
        payment_date: The time from which `rate` discounts. By default the expiry.
        side: `"buy"` or `"sell"`, or `"long"` or `"short"`: the sign of a `quantity` that is not negative.
        last_trade: A future's last trading day, where `delivery` only stands for its month. It takes the place of
            `delivery` under a model whose marks are not on the first days of months.
        last_trade2: The same for the second contract.
        commodity: Its name in a `JointModel`. Any other model takes no notice of it.
        commodity2: That of a spread's second leg. By default the first's.
        ratio: A spread's call pays `(ratio · forward − ratio2 · forward2 − strike)⁺`. By default 1.
        ratio2: By default 1. Neither can be traced.

    Examples:
        >>> options = jaxfwd.Options(expiry=0.5, delivery=0.55, forward=60.0, strike=[55, 65], type=["put", "call"])
        >>> len(options), len(options[options.is_call])
        (2, 1)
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
    last_trades: LastTrades | None = eqx.field(static=True)
    commodities: Commodities | None = eqx.field(static=True, repr=False)
    shifts: tuple[float, float] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        expiry: Times | None = None,
        strike: Numbers | None = None,
        forward: Numbers | None = None,
        type: Words = "call",
        delivery: Times | None = None,
        delivery_end: Times | None = None,
        valuation_date: Dates | None = None,
        discount: Numbers | None = None,
        rate: Numbers | None = None,
        quantity: Numbers = 1.0,
        curve: AbstractCurve | Mapping[str, AbstractCurve] | None = None,
        product: Words | AbstractProduct | Sequence[str | AbstractProduct] | None = None,
        forward2: Numbers | None = None,
        delivery2: Times | None = None,
        delivery_end2: Times | None = None,
        average_start: Times | None = None,
        fixed_average: Numbers | None = None,
        calendar: Words | None = None,
        exercise: Words | None = None,
        payment_date: Times | None = None,
        side: Words | None = None,
        last_trade: Times | None = None,
        last_trade2: Times | None = None,
        commodity: Words | None = None,
        commodity2: Words | None = None,
        ratio: Numbers | None = None,
        ratio2: Numbers | None = None,
    ) -> None:
        given = as_columns(locals())
        terms = Terms(given) if FURTHER_TERMS.intersection(given) else None
        given = terms.with_defaults(given) if terms else given
        years = given["expiry"]
        columns.require(
            np.abs(years) <= MAX_YEARS, "expiry", f"must be a date or at most {MAX_YEARS} years (not days)", years
        )
        stated = given if curve is None or isinstance(curve, ForBlanks) else {}
        curve = curve.curve if isinstance(curve, ForBlanks) else None if curve is None else as_curve(curve)
        curve, curve_years = seen_from(curve, given["valuation_date"])
        self.commodities = named = commodities_in(given)
        if named is not None and len(named.names) == 1:
            curve = curve_of(curve, named.names[0]) or curve
        curves = [
            None if curve is None else curves_by_row(curve, named.of_leg(leg) if named else None, len(years))
            for leg in (0, 1)
        ]
        has_strip = np.zeros(len(years), bool)
        for strip, rows in curves[0] or ():
            if terms and isinstance(strip, FuturesCurve) and strip.lists_futures and not np.any(curve_years):
                given, has_strip = terms.completed(given, strip, rows), has_strip | rows
        if named is not None:
            check_second_commodity(named, terms, curve, stated)
        first = columns.or_default(given.get("delivery"), years)
        last = columns.or_default(given.get("delivery_end"), first)
        rolls = np.zeros(len(years), dtype=bool)
        second = fixed = None
        if terms is not None:
            terms.check(given, (first, last), has_strip)
            rolls, has_second = terms.of_underlying(lambda each: each.rolls), terms.first2 >= 0
            check_contract(np.where(rolls, terms.first2, years), terms.first2, terms.last2, "2")
            if "forward2" in given:
                columns.require(
                    ~(abs(given["forward2"]) > 0) | ~np.isnan(terms.first2), "delivery2", "must come with forward2"
                )
            if any(each.name != VANILLA.name for each in terms.products):
                contract = terms.first2 + curve_years, terms.last2 + curve_years
                second = immutable(forwards_of(stated.get("forward2"), curves[1], contract, has_second, "2"))
                fixed = immutable(columns.or_default(given.get("fixed_average"), np.zeros(len(years))))
        check_contract(np.where(rolls, first, years), first, last)
        contract, needed = (first + curve_years, last + curve_years), (years >= 0) & (first >= 0)
        forward = forwards_of(
            stated.get("forward"), curves[0], contract, needed, "", terms.underlyings() if terms else ()
        )

        strike, quantity = given["strike"], given["quantity"]
        columns.require_finite(strike, "strike")
        columns.require_finite(quantity, "quantity")
        if "side" in given:
            columns.require(
                quantity >= 0, "quantity", "must not be negative beside a side, which gives its sign", quantity
            )
            quantity = quantity * (2 * columns.coded(given["side"], "side", vocabulary.SIDES, "buy or sell") - 1)
        trades = np.stack([given.get(name, np.full(len(years), np.nan)) for name in ("last_trade", "last_trade2")])
        self.last_trades = None if np.isnan(trades).all() else LastTrades(trades)
        self.settlement = settlement = settlement_of(given)
        paid = years if settlement is None else years + settlement.delay
        discount = discounts(given.get("discount"), given.get("rate"), paid)
        is_call = columns.coded(given["type"], "type", OPTION_TYPES, "call or put") == 1
        self.forward, self.strike, self.discount, self.quantity, self.is_call = map(
            immutable, (forward, strike, discount, quantity, is_call)
        )
        self.forward2, self.fixed_average, self.curve = second, fixed, None if np.any(curve_years) else curve
        self.schedule = Schedule(years, first, last, given["valuation_date"])
        self.terms = None if second is None else terms
        self.shifts = (0.0, 0.0)

    @classmethod
    def from_frame(cls, frame: Frame, **defaults: Times | AbstractCurve | AbstractProduct) -> "Options":
        """Options from columns that are named like the arguments. `read_options` also takes other names.

        Args:
            frame: A pandas or Polars DataFrame, or a dictionary of columns. Any other column is passed over,
                unless it would change a contract.
            **defaults: Arguments for which it has no column.

        Returns:
            One option for each row.

        Examples:
            >>> frame = {"expiry": [0.5, 1.0], "strike": [60.0, 65.0]}
            >>> print(jaxfwd.Options.from_frame(frame, forward=62.0).forward)
            [62. 62.]
        """
        required = () if "product" in {*headers_of(frame), *defaults} else ("expiry", "strike")
        arguments = arguments_in(frame, inspect.signature(cls).parameters, required, defaults)

        refuse_unread_terms(frame, inspect.signature(cls).parameters)

        def numbers(name: str) -> np.ndarray | None:
            return np.broadcast_to(floats(frame[name], name), stated.shape) if name in headers_of(frame) else None

        if "product" in arguments:
            stated = np.asarray(arguments["product"])
            stated = columns.repeated(
                stated, columns.common_length({name: np.asarray(frame[name]) for name in headers_of(frame)})
            )
            arguments["product"] = with_fields(stated, numbers)
        return cls(**arguments)

    def to_frame(self) -> "pl.DataFrame":
        """The options as a table that `from_frame` reads again.

        Returns:
            A Polars frame with a row for each option. Times are dates if every one is a whole day, and else years.

        Examples:
            >>> jaxfwd.Options(expiry=0.5, forward=60.0, strike=[55, 65]).to_frame()["strike"].to_list()
            [55.0, 65.0]
        """
        found, today = self._arguments(), self.valuation_date
        found |= {name: as_dates_if_whole(found[name], today) for name in TIME_FIELDS if name in found}
        found |= {
            "type": np.where(self.is_call, "call", "put"),
            "valuation_date": None if np.isnat(today).all() else today,
        }
        if "exercise" in found:
            found["exercise"] = np.where(self.is_american, "american", "european")
        if self.terms is not None:
            found["product"] = self.product
            for name in dict.fromkeys(field.name for each in self.terms.products for field in dataclasses.fields(each)):
                found[name] = self.terms.of_product(lambda product, name=name: getattr(product, name, np.nan))  # type: ignore[misc]
        return as_frame({name: found.pop(name) for name in _FIRST_COLUMNS if name in found} | found)

    def __len__(self) -> int:
        return len(self.schedule.slice_of)

    @property
    def expiry(self) -> np.ndarray:
        """Years to each option's expiry."""
        return self.schedule.expiry[self.schedule.slice_of]

    @property
    def valuation_date(self) -> np.ndarray:
        """Each option's, as `datetime64[D]`. NaT is none."""
        return self.schedule.today[self.schedule.slice_of]

    @property
    def payment(self) -> np.ndarray:
        """Years to each option's payment."""
        return self.expiry if self.settlement is None else self.expiry + self.settlement.delay

    @property
    def is_american(self) -> np.ndarray:
        """Whether each option may be exercised early."""
        return np.zeros(len(self), dtype=bool) if self.settlement is None else self.settlement.is_american

    @property
    def product(self) -> np.ndarray:
        """The name of each option's product."""
        return np.full(len(self), VANILLA.name) if self.terms is None else self.terms.product

    @property
    def contracts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each leg, the years to each option's first and last delivery day. NaN is no second leg."""
        schedule, terms = self.schedule, self.terms
        own = (schedule.first[schedule.slice_of], schedule.last[schedule.slice_of])
        return [own] if terms is None else [own, (terms.first2, terms.last2)]

    def underlyings(self) -> tuple[np.ndarray, np.ndarray]:
        """Options with the same dates on the same contracts: one row of each such group, and each row's group."""
        keys = self.schedule.slice_of, *(self.commodities.number if self.commodities else ())
        if (terms := self.terms) is None:
            return distinct_rows(*keys)
        times = (np.nan_to_num(column, nan=-1e9) for column in (terms.first2, terms.last2, terms.start))
        return distinct_rows(*keys, *times, *terms.ratios, terms.calendar, terms.underlying_numbers())

    def _arguments(self) -> dict[str, Any]:
        xp, terms = namespace(self), self.terms
        arguments = {name: xp.asarray(getattr(self, name)) for name in ("forward", "strike", "discount", "quantity")}
        arguments |= dict(zip(("delivery", "delivery_end"), self.contracts[0]))
        arguments |= {"expiry": self.expiry, "valuation_date": self.valuation_date}
        if self.settlement is not None:
            arguments |= {"exercise": np.where(self.is_american, "a", "e"), "payment_date": self.payment}
        if (named := self.commodities) is not None:
            arguments["commodity"] = named.of_leg(0)
            arguments |= {"commodity2": np.where(named.is_across, named.of_leg(1), "")} if named.is_across.any() else {}
        if terms is not None and (terms.ratios != 1).any():
            arguments |= dict(zip(("ratio", "ratio2"), terms.ratios))
        if self.last_trades is not None:
            arguments |= dict(zip(("last_trade", "last_trade2"), self.last_trades.years))
        if terms is not None:
            arguments |= {
                "product": terms.of_product(lambda product: product),
                "delivery2": terms.first2,
                "delivery_end2": terms.last2,
            }
            arguments |= {"average_start": terms.start, "fixed_average": xp.asarray(self.fixed_average)}
            arguments["calendar"] = terms.calendar
            arguments["forward2"] = xp.where(np.isnan(terms.first2), np.nan, xp.asarray(self.forward2))
        return arguments

    def _rebuilt(self, arguments: dict[str, Any], is_call: Any) -> "Options":
        curve: dict[str, Any] = {"curve": ForBlanks(self.curve)} if self.curve and needs_curve(self).any() else {}
        options = Options(**curve | arguments)
        object.__setattr__(options, "shifts", self.shifts)
        return eqx.tree_at(lambda options: options.is_call, options, immutable(is_call))

    def __getitem__(self, rows: int | slice | Sequence[int] | Series) -> "Options":
        """The options picked by a slice, a mask or row numbers."""
        rows = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        picked = {name: column[rows] for name, column in self._arguments().items()}
        return self._rebuilt(picked, namespace(self).asarray(self.is_call)[rows])

    def with_forward(self, forward: Numbers | AbstractCurve | Mapping[str, AbstractCurve]) -> "Options":
        """The same options at other prices of their contracts.

        Args:
            forward: A curve, or one forward for all, or one for each option.

        Returns:
            A new book.

        Examples:
            >>> print(jaxfwd.Options(expiry=0.5, forward=60.0, strike=55.0).with_forward(63.0).forward)
            [63.]
        """
        if isinstance(forward, AbstractCurve | Mapping):
            return self._rebuilt(self._arguments() | {"curve": forward}, self.is_call)
        if needs_curve(self).any():
            raise InputError("an option here is on more than two futures, so give with_forward a curve")
        given = floats(forward, "forward")
        columns.common_length({"strike": self.strike, "forward": given})
        given = columns.repeated(given, len(self))
        columns.require_finite(given, "forward")
        return eqx.tree_at(lambda o: (o.forward, o.curve), self, (immutable(given), None), is_leaf=lambda x: x is None)


def products_in(options: Options) -> list[tuple[AbstractProduct, Bool[np.ndarray, " options"]]]:
    """Each product in a book, with its rows. Those that differ only in their numbers count as one."""
    return [(VANILLA, np.ones(len(options), dtype=bool))] if options.terms is None else options.terms.groups()


def of_product(options: Options, fact: Callable[[AbstractProduct], object]) -> np.ndarray:
    """A fact about the product of each option."""
    return np.full(len(options), fact(VANILLA)) if options.terms is None else options.terms.of_product(fact)


def of_underlying(options: Options, fact: Callable[[Underlying], object]) -> np.ndarray:
    return of_product(options, lambda product: fact(underlying_of(product)))


def quoted_in(options: Options, quotation: str) -> Bool[np.ndarray, " options"]:
    return of_product(options, lambda product: quotation_of(product) == quotation)


def is_plain(options: Options) -> Bool[np.ndarray, " options"]:
    """Whether each is a call or a put on one forward."""
    return of_product(options, lambda product: product.is_call_or_put and underlying_of(product) is ONE_FORWARD)


def names_of(options: Options, leg: int = 0) -> Names:
    """The commodity of each option's leg, or a blank."""
    return np.full(len(options), "") if options.commodities is None else options.commodities.of_leg(leg)


def has_several_commodities(options: Options) -> bool:
    return options.commodities is not None and len({*options.commodities.names} - {""}) > 1


def is_across(options: Options) -> Bool[np.ndarray, " options"]:
    """Whether each is on two commodities."""
    return np.zeros(len(options), bool) if options.commodities is None else options.commodities.is_across


def leg_weights(options: Options) -> Float[np.ndarray, "2 options"]:
    """The strike is set against the sum of these times the two forwards."""
    signs = np.stack([np.ones(len(options)), of_underlying(options, lambda each: each.second_weight)])
    return signs if options.terms is None else signs * options.terms.ratios


def own_forwards(options: Options) -> Float[Array | np.ndarray, "legs options"]:
    return namespace(options).stack([options.forward, options.forward2][: len(options.contracts)])


def needs_curve(options: Options) -> Bool[np.ndarray, " options"]:
    """Whether each is on more futures than its own forwards tell of."""
    if (terms := options.terms) is None:
        return np.zeros(len(options), bool)
    return terms.outlasts_second(options.expiry) | terms.of_underlying(lambda each: each.reads_curve)


def payoff_of(options: Options) -> Payoff:
    """Of a book of one product. All calls and puts have the same, and so share their programs."""
    if options.terms is None or options.terms.products[0].is_call_or_put:
        return Payoff(VANILLA, options.is_call)
    in_strike = np.dot(options.shifts, leg_weights(options))
    return Payoff(options.terms.stacked_product(), options.is_call, in_strike if in_strike.any() else None)  # type: ignore[arg-type]


def with_terms(options: Options, is_call: Bool[Array, " options"], **changes: object) -> Options:
    """With these arguments changed."""
    return options._rebuilt(options._arguments() | changes, is_call)


def later_by(options: Options, days: int, **changes: object) -> Options:
    """At the same forwards and interest rates. An expiry within the last of those days becomes today."""
    arguments, years, paid = options._arguments(), days / DAYS_A_YEAR, options.payment
    times = {name: arguments[name] - years for name in TIME_FIELDS if name in arguments}
    # Rounding must not put any of today's dates into the past.
    times = {name: np.where(abs(own) < SAME_DAY, 0, own) for name, own in times.items()}
    for name in {"expiry", "delivery", "delivery_end", "payment_date"}.intersection(times):
        times[name] = np.where(arguments[name] >= options.expiry.clip(0), times[name].clip(0), times[name])
    discount = arguments["discount"] ** (np.maximum(paid - years, 0) / np.where(paid > 0, paid, 1))
    moved = times | {"valuation_date": options.valuation_date + days * ONE_DAY, "discount": discount}
    return with_terms(options, options.is_call, **moved | changes)


def as_european(options: Options) -> Options:
    if not options.is_american.any():
        return options
    return with_terms(options, options.is_call, exercise=None)


def joined_options(parts: list[Options]) -> Options:
    """One book after another."""
    tables = [{"product": part.product} | part._arguments() for part in parts]
    names = dict.fromkeys(name for table in tables for name in table)
    blanks = [
        {name: np.full(len(part), "" if name in (*WORD_FIELDS, *NAME_FIELDS) else np.nan) for name in names}
        for part in parts
    ]
    whole = {name: np.concatenate([(blank | table)[name] for blank, table in zip(blanks, tables)]) for name in names}
    return max(parts, key=lambda part: bool(needs_curve(part).any()))._rebuilt(
        whole, np.concatenate([part.is_call for part in parts])
    )
