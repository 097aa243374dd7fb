"""The arguments of `Options` as columns, and the checks that need more than one of them."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns, vocabulary
from jaxfwd.market.commodities import (
    NAME_FIELDS,
    Commodities,
    CommodityCurves,
)
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.dates import as_dates, as_years, by_time_of_day
from jaxfwd.market.frames import headers_of
from jaxfwd.market.products.calls_and_puts import VANILLA
from jaxfwd.market.products.product import PRODUCTS
from jaxfwd.market.terms import Terms
from jaxfwd.runtime.annotations import Frame
from jaxfwd.runtime.arrays import floats, namespace

MAX_YEARS = 200
MAX_DELIVERY_YEARS = 10
_MAX_DISCOUNT = 2
OPTION_TYPES = {"call": 1, "put": 0, "c": 1, "p": 0}
TIME_FIELDS = (
    "expiry",
    "delivery",
    "delivery_end",
    "delivery2",
    "delivery_end2",
    "average_start",
    "payment_date",
    "last_trade",
    "last_trade2",
)
NUMBER_FIELDS = ("strike", "forward", "discount", "rate", "quantity", "forward2", "fixed_average", "ratio", "ratio2")
WORD_FIELDS = ("type", "side", "product", "calendar", "exercise")
_UNREAD_TERMS = {"side", "buy sell", "long short", "b s", "direction", "contract2", "style", "product", "exercise"}
FURTHER_TERMS = {"product", "forward2", "delivery2", "average_start", "ratio", "ratio2"}


def check_contract(expiry: np.ndarray, first: np.ndarray, last: np.ndarray, leg: str = "") -> None:
    """NaN stands for no contract."""
    columns.require(~(first < expiry), f"delivery{leg}", "is before expiry; an option cannot outlive its contract")
    columns.require(~(first > MAX_YEARS), f"delivery{leg}", f"must be at most {MAX_YEARS} years away", first)
    columns.require(~(last < first), f"delivery_end{leg}", f"is before delivery{leg}; swap them")
    longest = f"must be within {MAX_DELIVERY_YEARS} years of delivery{leg}"
    columns.require(~(last - first > MAX_DELIVERY_YEARS + 0.01), f"delivery_end{leg}", longest)


def check_second_commodity(
    named: Commodities, terms: Terms | None, curve: AbstractCurve | None, stated: Mapping[str, np.ndarray]
) -> None:
    is_spread = terms is not None and terms.of_underlying(lambda each: bool(each.second_weight))
    columns.require(~named.is_across | is_spread, "commodity2", "is for a spread's second leg; give its delivery2 too")
    is_served = curve is None or isinstance(curve, CommodityCurves) or "forward2" in stated
    columns.require(~named.is_across | is_served, "commodity2", "needs a curve of its own; give one for each commodity")


def as_columns(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that were given, as arrays of one length, with times in years."""
    today = as_dates(arguments["valuation_date"], "valuation_date")
    given = {"valuation_date": today}
    stated = {name: value for name, value in arguments.items() if value is not None}
    # Whether a product needs them is seen row by row.
    stated = {"expiry": np.nan, "strike": np.nan} | stated if "product" in stated else stated
    for name in sorted({"expiry", "strike", "type", "quantity"}.difference(stated)):
        raise InputError(f"{name} is needed, and must not be None")
    given |= {name: np.asarray(stated[name]) for name in (*WORD_FIELDS, *NAME_FIELDS) if name in stated}
    given |= {name: floats(stated[name], name) for name in NUMBER_FIELDS if name in stated}
    times = {name: stated[name] for name in TIME_FIELDS if name in stated}
    shaped = {
        name: value if hasattr(value, "shape") else np.asarray(value, dtype=object) for name, value in times.items()
    }
    count = columns.common_length(given | shaped)
    given |= {name: as_years(value, today, name) for name, value in times.items()}
    given = {name: columns.repeated(column, count) for name, column in given.items()}
    return given | by_time_of_day(given, arguments["valuation_date"], stated["expiry"])


def refuse_unread_terms(frame: Frame, read: Collection[str]) -> None:
    fields = {field.name for product in PRODUCTS.values() for field in dataclasses.fields(product)}
    for header in (each for each in headers_of(frame) if each not in read and each not in fields):
        column, words = np.asarray(frame[header]).ravel(), vocabulary.words_of(str(header))
        if not (vocabulary.is_further_term(words) or words in _UNREAD_TERMS):
            continue
        for row, cell in enumerate(map(str, column)):
            is_plain = words == "style" and vocabulary.words_of(cell) in ("european", VANILLA.name)
            if vocabulary.is_filled(words, cell) and not is_plain:
                fix = "would change the contract, but is no argument; use read_options, which reads or explains it"
                raise RowError(row, str(header), fix)


def discounts(discount: Any, rate: Any, years: np.ndarray) -> Any:
    if rate is not None:
        xp = namespace(rate, discount)
        is_stated = np.zeros(len(years), bool) if discount is None else ~xp.isnan(discount)
        columns.require(
            xp.isnan(rate) | (abs(rate) <= 1), "rate", "must be a fraction a year, such as 0.03 for 3%", rate
        )
        columns.require(~xp.isnan(rate) | (discount is not None), "rate", "is missing")
        limit = f"gives a discount factor above the limit of {_MAX_DISCOUNT} over so many years"
        columns.require(is_stated | ~(-rate * years > np.log(_MAX_DISCOUNT)), "rate", limit)
        discount = columns.or_default(discount, xp.exp(-rate * years))
    discount = np.ones(len(years)) if discount is None else discount
    rule = f"must be a factor such as 0.98, and at most {_MAX_DISCOUNT}"
    columns.require((discount > 0) & (discount <= _MAX_DISCOUNT), "discount", rule, discount)
    return discount
