"""A book of options."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.arguments import LEGS, Stated, as_labels, refuse_unread_terms, stated_in
from jaxfwd.contracts.averages import outlasts_second
from jaxfwd.contracts.in_market import Book, in_market
from jaxfwd.contracts.naming import is_name
from jaxfwd.contracts.products.calls_and_puts import VANILLA
from jaxfwd.contracts.products.column import field_column, with_fields
from jaxfwd.contracts.products.payoff import Payoff
from jaxfwd.contracts.products.product import AbstractProduct, quotation_of, underlying_of
from jaxfwd.contracts.resolution import Resolved, resolved
from jaxfwd.contracts.terms import Rows, Terms, distinct, end_to_end, take
from jaxfwd.contracts.underlyings import ONE_FORWARD, SWAPTION, Underlying
from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.dates import as_dates_if_whole
from jaxfwd.market.frames import arguments_in, as_frame, headers_of
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed_table import read_listed
from jaxfwd.market.result import Status
from jaxfwd.market.schedule import Schedule
from jaxfwd.runtime.annotations import Dates, Frame, Numbers, Series, Times, Words
from jaxfwd.runtime.arrays import floats, immutable, namespace, with_static

if TYPE_CHECKING:
    import polars as pl

_FIRST_COLUMNS = ("valuation_date", "product", "expiry", "delivery", "delivery_end", "forward", "strike", "type")


@final
class Options(eqx.Module):
    """A book of options. Each argument is one value for all, or an array with one for each option.

    A time is a date, which needs `valuation_date`, or a number of years from today. Forwards, strikes, discounts
    and quantities can be traced and differentiated. Times cannot.

    Args:
        expiry: The time of expiry. By default that of the `contract`'s listed option. A future needs none, nor a
            `strike` or a `type`.
        strike: In units of price. Unless it is a spread's, a negative one needs a model with a `shift`.
        forward: Today's price of the contract, unless there is a `curve`. At or below zero it needs a `shift` too.
        type: `"call"` or `"put"`. By default that of an option's whole symbol, or else a call.
        contract: A code, a month, a strip or an option's whole symbol, such as `"NGH27"`, `"Mar-27"`, `"Q1 27"` or
            `"LOM6 C7000"`. It gives whichever terms the other arguments leave out.
        symbol: The listed product, such as `"LO"`, where the `contract` does not say.
        delivery: The time of a future's last trade, or of the first day of delivery. By default that of the
            `contract`, or else the expiry.
        delivery_end: The time of the last day, for a contract that delivers over a period.
        valuation_date: Today's date.
        discount: The discount factor to payment. By default it comes from `rate`, or is 1.
        rate: The continuously compounded interest rate, as a fraction a year.
        quantity: The size of the position, in units of the underlying. By default `lots` times `contract_size`, or
            else 1. Only `risk` uses it.
        lots: The size in contracts.
        contract_size: The units in one of those. By default the listed product's.
        currency: That of the prices. By default the listed product's. `risk` refuses to add up two.
        curve: Gives every forward, in place of `forward` and `forward2`. A dictionary holds one for each commodity.
        product: `"vanilla"`, `"digital"`, `"spread"`, `"average"`, `"swap"`, `"swaption"`, `"barrier"`, `"future"`,
            or an `AbstractProduct`. A spread and an average are also told by their terms. A swaption is on the months
            of its `contract`, or else on the futures of the `curve` that last trade from `delivery` to `delivery_end`.
        contract2: The code of the second contract.
        forward2: Today's price of the second contract.
        delivery2: The delivery of the contract that a spread subtracts, or that an average rolls to after `delivery`.
            After that one, an average rolls through the futures of a `FuturesCurve`.
        delivery_end2: Its last day, if it delivers over a period.
        average_start: The time of an average's first fixing. Its last is at `expiry`.
        fixed_average: The mean of the fixings before today, in units of price.
        calendar: The exchange on whose business days an average fixes or a barrier is watched, such as `"NYMEX"`. By
            default that of the listed product, or else all weekdays.
        exercise: `"european"` or `"american"`. By default that of the listed option, or else European.
        premium_style: `"upfront"`, or `"margined"` like a future and so not discounted. By default as listed.
        payment_date: The time from which `rate` discounts. By default the expiry.
        side: `"buy"` or `"sell"`, or `"long"` or `"short"`: the sign of the size.
        commodity: By default that of the `symbol`. A `JointModel` has one of this name, and a model that was fitted
            to another refuses the book.
        commodity2: That of a spread's second leg. By default the first's.
        ratio: A spread's call pays `(ratio · forward − ratio2 · forward2 − strike)⁺`. By default 1.
        ratio2: By default 1. Neither can be traced.
        barrier: The level of a `"barrier"`, which is watched at each business day's settlement.
        barrier_type: `"up-and-out"`, `"up-and-in"`, `"down-and-out"` or `"down-and-in"`.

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
    terms: Terms = eqx.field(static=True)
    shifts: tuple[float, float] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        expiry: Times | None = None,
        strike: Numbers | None = None,
        forward: Numbers | None = None,
        type: Words | None = None,
        contract: Words | None = None,
        symbol: Words | None = None,
        delivery: Times | None = None,
        delivery_end: Times | None = None,
        valuation_date: Dates | None = None,
        discount: Numbers | None = None,
        rate: Numbers | None = None,
        quantity: Numbers | None = None,
        lots: Numbers | None = None,
        contract_size: Numbers | None = None,
        currency: Words | None = None,
        curve: AbstractCurve | Mapping[str, AbstractCurve] | None = None,
        product: Words | AbstractProduct | Sequence[str | AbstractProduct] | None = None,
        contract2: Words | None = None,
        forward2: Numbers | None = None,
        delivery2: Times | None = None,
        delivery_end2: Times | None = None,
        average_start: Times | None = None,
        fixed_average: Numbers | None = None,
        calendar: Words | None = None,
        exercise: Words | None = None,
        payment_date: Times | None = None,
        side: Words | None = None,
        premium_style: Words | None = None,
        commodity: Words | None = None,
        commodity2: Words | None = None,
        ratio: Numbers | None = None,
        ratio2: Numbers | None = None,
        barrier: Numbers | None = None,
        barrier_type: Words | None = None,
    ) -> None:
        stated = stated_in(locals() | ({} if curve is None else {"forward": None, "forward2": None}))
        for name, field in _fields(in_market(resolved(stated, read_listed), stated, curve)).items():
            setattr(self, name, field)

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
        headers, names = headers_of(frame), inspect.signature(cls).parameters
        required = () if {"product", "contract", "symbol"} & {*headers, *defaults} else ("expiry", "strike")
        arguments = arguments_in(frame, names, required, defaults)
        refuse_unread_terms(frame, names)
        count = columns.common_length({name: np.asarray(frame[name]) for name in headers})

        def numbers(name: str) -> np.ndarray | None:
            return np.broadcast_to(floats(frame[name], name), count) if name in headers else None

        def words(name: str) -> Labels[str] | None:
            return as_labels(np.asarray(frame[name]), count) if name in headers else None

        if "product" in arguments:
            own = np.asarray(arguments["product"])
            arguments["product"] = with_fields(as_labels(own, max(count, own.size)), numbers, words)
        # A column that names no contract holds mere labels.
        for name in {"contract", "symbol"}.intersection(headers):
            labels = as_labels(np.asarray(frame[name]), count).values
            arguments |= {} if any(is_name(each, read_listed()) for each in labels) else {name: None}
        options, sizes = cls(**arguments), [each for each in headers if vocabulary.could_be_size(str(each))]
        if not sizes or {"quantity", "lots"} & arguments.keys():
            return options
        unsized = Labels.same((str(sizes[0]), "could be the size; name it quantity or lots, or drop it"), len(options))
        return changed(options, options.terms.replace(unsized=unsized), quantity=np.nan)

    def to_frame(self) -> "pl.DataFrame":
        """The options as a table that `from_frame` reads again.

        Returns:
            A Polars frame with a row for each option. Times are dates if every one is a whole day, and else years.

        Examples:
            >>> jaxfwd.Options(expiry=0.5, forward=60.0, strike=[55, 65]).to_frame()["strike"].to_list()
            [55.0, 65.0]
        """
        terms, today, found = self.terms, self.valuation_date, _columns(self)
        for name in (
            "expiry",
            "payment_date",
            "average_start",
            *(each for each in found if each.startswith("delivery")),
        ):
            found |= {name: as_dates_if_whole(found[name], today)} if name in found else {}
        for name in dict.fromkeys(
            field.name for each in terms.payoff.product.values for field in dataclasses.fields(each)
        ):
            found[name] = field_column(terms.payoff.product, name)
        return as_frame({name: found.pop(name) for name in _FIRST_COLUMNS if name in found} | found)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def schedule(self) -> Schedule:
        """The book's distinct dates."""
        return self.terms.schedule

    @property
    def expiry(self) -> np.ndarray:
        """Years to each option's expiry."""
        return np.array(self.terms.payoff.expiry)

    @property
    def valuation_date(self) -> np.ndarray:
        """Each option's, as `datetime64[D]`. NaT is none."""
        return np.array(self.terms.today)

    @property
    def payment(self) -> np.ndarray:
        """Years to each option's payment."""
        return self.expiry + self.terms.payoff.delay

    @property
    def is_american(self) -> np.ndarray:
        """Whether each option may be exercised early."""
        return np.array(self.terms.payoff.is_american)

    @property
    def product(self) -> np.ndarray:
        """The name of each option's product."""
        return of_product(self, lambda product: product.name)

    @property
    def contracts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each leg, the years to each option's first and last delivery day. NaN is no second leg."""
        return [
            (np.array(leg.first), np.array(leg.last)) for leg in self.terms.legs[: 1 if self.terms.are_plain else 2]
        ]

    def underlyings(self) -> tuple[np.ndarray, np.ndarray]:
        """Options with the same dates on the same contracts: one row of each such group, and each row's group."""
        (first, second), start, calendar, _ = self.terms.underlying
        keys = (self.schedule.slice_of, first.commodity, second.commodity)
        if self.terms.are_plain:
            return distinct(keys)
        on = self.terms.payoff.product.mapped(underlying_of)
        strips = np.where(self.terms.is_on(SWAPTION), first.month, np.datetime64("NaT", "M"))
        return distinct((*keys, second.first, second.last, start, first.ratio, second.ratio, calendar, on, strips))

    def __getitem__(self, rows: int | slice | Sequence[int] | Series) -> "Options":
        """The options picked by a slice, a mask or row numbers."""
        rows, xp = np.atleast_1d(np.arange(len(self))[rows]), namespace(self)  # type: ignore[index]
        terms = Terms(*take(self.terms.columns, rows))
        numbers = (own if own is None else xp.asarray(own)[rows] for own in _numbers(self))
        return options_of(Book._make([*numbers, self.curve if _needs_curve(terms).any() else None, terms]), self.shifts)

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
        terms = self.terms.doubted(self.terms.underlying.doubt > 0, Status.OK)
        if isinstance(forward, AbstractCurve | Mapping):
            known = {"discount": self.discount} | (
                {} if self.fixed_average is None else {"fixed_average": self.fixed_average}
            )
            book = Resolved(terms, self.strike, self.is_call, self.quantity)  # type: ignore[arg-type]
            numbers = {name: namespace(self).asarray(own) for name, own in known.items()}
            return options_of(in_market(book, Stated(terms.today, numbers), forward), self.shifts)
        if needs_curve(self).any():
            raise InputError("an option here is on more than two futures, so give with_forward a curve")
        columns.common_length({"strike": self.strike, "forward": (given := floats(forward, "forward"))})
        columns.require_finite(given := columns.repeated(given, len(self)), "forward")
        return with_static(changed(self, terms, forward=given), curve=None)


def _numbers(options: Options) -> list[Array | None]:
    return [getattr(options, name) for name in Book._fields[:-2]]


def _fields(book: Book) -> dict[str, object]:
    """A book of plain calls and puts has no second leg."""
    fields = book._asdict() | (dict.fromkeys(("forward2", "fixed_average")) if book.terms.are_plain else {})
    arrays = {name: immutable(fields[name]) for name in Book._fields[:-2] if fields[name] is not None}
    return fields | arrays | {"shifts": (0.0, 0.0)}


def options_of(book: Book, shifts: tuple[float, float] = (0.0, 0.0)) -> Options:
    options = object.__new__(Options)
    vars(options).update(_fields(book), shifts=shifts)
    return options


def changed(options: Options, terms: Terms | None = None, **numbers: Numbers) -> Options:
    """With other `terms`, or other columns of numbers. Nothing is checked."""
    columns_ = {name: namespace(own).asarray(own) for name, own in numbers.items()}
    own = {name: immutable(columns.repeated(column, len(options))) for name, column in columns_.items()}
    return with_static(options, terms=options.terms if terms is None else terms, **own)


def part_of(options: Options, rows: np.ndarray) -> Options:
    """Those `rows`, still on the book's curve."""
    return with_static(options[rows], curve=options.curve)


def _columns(options: Options) -> dict[str, np.ndarray]:
    """The arguments that give the same book again, with times in years."""
    terms, legs = options.terms, dict(zip(LEGS, options.terms.legs[: len(options.contracts)]))
    found = {name: np.asarray(getattr(options, name)) for name in ("forward", "strike", "discount", "quantity")}
    found |= {"expiry": options.expiry, "type": np.where(options.is_call, "call", "put")}
    found |= {} if np.isnat(terms.today).all() else {"valuation_date": terms.today}
    is_named = any(terms.legs[0].commodity.values)
    if is_named or options.is_american.any() or terms.payoff.delay.any():
        found |= {"exercise": np.where(options.is_american, "american", "european"), "payment_date": options.payment}
    if is_named or terms.payoff.is_margined.any():
        found["premium_style"] = np.where(terms.payoff.is_margined, "margined", "upfront")
    found |= {"commodity": names_of(options)} if is_named else {}
    found |= {"commodity2": np.where(is_across(options), names_of(options, 1), "")} if is_across(options).any() else {}
    found |= {"currency": terms.position.currency.facts(str)} if any(terms.position.currency.values) else {}
    for suffix, leg in legs.items():
        found |= {f"delivery{suffix}": leg.first, f"delivery_end{suffix}": leg.last}
        found |= {f"ratio{suffix}": leg.ratio} if any((each.ratio != 1).any() for each in terms.legs) else {}
        if not np.isnat(leg.month).all():
            found[f"contract{suffix}"] = np.where(np.isnat(leg.month), "", leg.month.astype(str))
    if not terms.are_plain:
        found |= {"product": options.product, "average_start": terms.underlying.start}
        found |= {"fixed_average": np.asarray(options.fixed_average), "calendar": terms.underlying.calendar.facts(str)}
        found["forward2"] = np.where(np.isnan(terms.legs[1].first), np.nan, np.asarray(options.forward2))
    return found


def products_in(options: Options) -> list[tuple[AbstractProduct, Rows]]:
    """Each product in a book, with its rows. Those that differ only in their numbers count as one."""
    products = options.terms.payoff.product
    if len(products.values) == 1 or not len(options):
        return [(products.at(0) if len(options) else VANILLA, np.ones(len(options), bool))]
    return [(products.at(int(rows.argmax())), rows) for _, rows in products.mapped(jax.tree.structure).groups()]


def of_product(options: Options, fact: Callable[[AbstractProduct], object]) -> np.ndarray:
    """A fact about the product of each option."""
    return options.terms.payoff.product.facts(fact)


def of_underlying(options: Options, fact: Callable[[Underlying], object]) -> np.ndarray:
    return of_product(options, lambda product: fact(underlying_of(product)))


def quoted_in(options: Options, quotation: str) -> Bool[np.ndarray, " options"]:
    return of_product(options, lambda product: quotation_of(product) == quotation)


def is_plain(options: Options) -> Bool[np.ndarray, " options"]:
    """Whether each is a call or a put on one forward."""
    return of_product(options, lambda product: product.is_call_or_put and underlying_of(product) is ONE_FORWARD)


def names_of(options: Options, leg: int = 0) -> Shaped[np.ndarray, " options"]:
    """The commodity of each option's leg, or a blank."""
    return options.terms.legs[leg].commodity.facts(lambda each: each.name)


def has_several_commodities(options: Options) -> bool:
    return len(options.terms.commodities) > 1


def is_across(options: Options) -> Rows:
    """Whether each is on two commodities."""
    return options.terms.is_across


def leg_weights(options: Options) -> Float[np.ndarray, "2 options"]:
    """The strike is set against the sum of these times the two forwards."""
    first, second = options.terms.legs
    return np.stack([first.ratio, second.ratio * of_underlying(options, lambda each: each.second_weight)])


def own_forwards(options: Options) -> Float[Array | np.ndarray, "legs options"]:
    return namespace(options).stack([options.forward, options.forward2][: len(options.contracts)])


def _needs_curve(terms: Terms) -> Rows:
    return np.zeros(len(terms), bool) if terms.are_plain else outlasts_second(terms) | terms.is_on(SWAPTION)


def needs_curve(options: Options) -> Rows:
    """Whether each is on more futures than its own forwards tell of."""
    return _needs_curve(options.terms)


def payoff_of(options: Options) -> Payoff:
    """Of a book of one product. All calls and puts have the same, and so share their programs."""
    if (products := options.terms.payoff.product).values[0].is_call_or_put:
        return Payoff(VANILLA, options.is_call)
    stacked = jax.tree.map(lambda *numbers: np.array(numbers, float)[products.number], *products.values)
    in_strike = np.dot(options.shifts, leg_weights(options))
    return Payoff(stacked, options.is_call, in_strike if in_strike.any() else None)  # type: ignore[arg-type]


def with_product(options: Options, product: AbstractProduct) -> Options:
    """Another on the same underlying."""
    return changed(options, options.terms.replace(product=Labels.same(product, len(options))))


def as_european(options: Options) -> Options:
    if not options.is_american.any():
        return options
    return changed(options, options.terms.replace(is_american=np.zeros(len(options), bool)))


def joined_options(parts: list[Options]) -> Options:
    """One book after another."""
    blanks = (None,) * 5 + (1.0, 0.0)
    numbers = [
        np.concatenate([np.full(len(part), blank) if (own := _numbers(part)[at]) is None else own for part in parts])
        for at, blank in enumerate(blanks)
    ]
    curve = next((part.curve for part in parts if needs_curve(part).any()), None)
    return options_of(Book._make([*numbers, curve, Terms(*end_to_end([part.terms.columns for part in parts]))]))
