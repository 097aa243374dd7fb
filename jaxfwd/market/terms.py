"""The further terms of options that are not plain calls or puts."""

import copy
from collections.abc import Callable

import jax
import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import SAME_DAY, FuturesCurve
from jaxfwd.market.products.column import products_of
from jaxfwd.market.products.product import AbstractProduct, underlying_of
from jaxfwd.market.schedule import ByContent
from jaxfwd.market.underlyings import ONE_FORWARD, UNDERLYINGS
from jaxfwd.market.underlyings.underlying import Column, Given, Rows, Underlying
from jaxfwd.runtime.arrays import is_traced

_RATIOS = ("ratio", "ratio2")


class Terms(ByContent):
    """For each option: its product, its second contract and the start of its average, in years or NaN.

    `calendar` is that of the average, in lower case. `products` are the distinct ones, and `product` holds names.
    """

    def __init__(self, given: Given) -> None:
        blank = np.full(len(given["expiry"]), np.nan)
        self.first2 = given.get("delivery2", blank)
        self.last2 = columns.or_default(given.get("delivery_end2"), self.first2)
        self.start = given.get("average_start", blank)
        if is_traced(ratios := [given.get(name, blank) for name in _RATIOS]):
            raise InputError("ratio and ratio2 must be concrete, since they group the options")
        self.ratios = np.nan_to_num(np.array(ratios, float), nan=1, posinf=0)
        evident = {name: each.is_evident(self) | (each is ONE_FORWARD) for name, each in UNDERLYINGS.items()}
        self.products, self._codes = products_of(given.get("product", np.full(len(blank), "")), evident)
        self.product = self.of_product(lambda product: product.name)
        named = np.char.lower(np.char.strip(given.get("calendar", np.full(len(blank), "")).astype(str)))
        self.calendar = np.where(self.of_underlying(lambda each: each.has_calendar), named, "")

    def _content(self) -> tuple[np.ndarray, ...]:
        # A class that is defined again keeps its name.
        numbers, structure = jax.tree.flatten(self.products)
        classes = np.array(repr((structure, [id(type(each)) for each in self.products])))
        return (
            classes,
            np.array(numbers, float),
            self._codes,
            self.first2,
            self.last2,
            self.start,
            self.calendar,
            self.ratios,
        )

    def of_product(self, fact: Callable[[AbstractProduct], object]) -> np.ndarray:
        facts = [fact(product) for product in self.products]
        return np.array(facts, None if facts else bool)[self._codes]

    def of_underlying(self, fact: Callable[[Underlying], object]) -> np.ndarray:
        return self.of_product(lambda product: fact(underlying_of(product)))

    def underlying_in(self, row: int) -> Underlying:
        return underlying_of(self.products[self._codes[row]])

    def underlying_numbers(self) -> np.ndarray:
        return self.of_underlying(lambda each: [*UNDERLYINGS].index(each.name))

    def groups(self) -> list[tuple[AbstractProduct, Rows]]:
        """Products that differ only in their numbers: one of them, and the rows of them all."""
        structures: list[object] = [*map(jax.tree.structure, self.products)]
        examples = dict(zip(structures, self.products))
        return [(each, np.array([own == key for own in structures])[self._codes]) for key, each in examples.items()]

    def stacked_product(self) -> AbstractProduct:
        """The product of a book that is one of its `groups`, with each field as a column."""
        return jax.tree.map(lambda *numbers: np.array(numbers, float)[self._codes], *self.products)

    def with_second_delivery(self, years: Column) -> "Terms":
        """Wherever that is not NaN."""
        moved = copy.copy(self)
        vars(moved).pop("_digest", None)
        moved.first2, moved.last2 = (columns.or_default(years, days) for days in (self.first2, self.last2))
        return moved

    def underlyings(self) -> list[tuple[Underlying, Rows]]:
        names = self.underlying_numbers()
        return [(each, names == number) for number, each in enumerate(UNDERLYINGS.values())]

    def outlasts_second(self, expiry: Column) -> Rows:
        return self.of_underlying(lambda each: each.rolls) & (self.first2 < expiry - SAME_DAY)

    def with_defaults(self, given: Given) -> Given:
        for underlying, rows in self.underlyings():
            given = given | underlying.with_defaults(self, rows, given) if rows.any() else given
        return given

    def completed(self, given: Given, curve: FuturesCurve, served: Rows) -> Given:
        """With the contracts that a strip of futures supplies."""
        for underlying, rows in self.underlyings():
            given = given | underlying.complete(self, rows & served, given, curve)
            self.first2 = given.get("delivery2", self.first2)
        self.last2 = columns.or_default(self.last2, self.first2)
        return given

    def check(self, given: Given, contract: tuple[Column, Column], has_strip: Rows) -> None:
        nouns = " or ".join(each.noun for each in UNDERLYINGS.values() if each.has_second_contract)
        is_allowed = np.isnan(self.first2) | self.of_underlying(lambda each: each.has_second_contract)
        columns.require(is_allowed, "delivery2", f"applies only to {nouns}; clear it")
        is_spread = self.of_underlying(lambda each: bool(each.second_weight))
        for name, ratio in zip(_RATIOS, self.ratios):
            columns.require((ratio == 1) | is_spread, name, "applies only to a spread; clear it")
            columns.require(ratio > 0, name, "must be a positive number", given.get(name))
        for underlying, rows in self.underlyings():
            underlying.check(self, rows, given, contract, has_strip)
