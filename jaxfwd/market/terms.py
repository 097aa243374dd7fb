"""The further terms of options that are not plain calls or puts."""

from collections.abc import Callable

import numpy as np

from jaxfwd.market import columns
from jaxfwd.market.curves import SAME_DAY, FuturesCurve
from jaxfwd.market.kinds import KINDS
from jaxfwd.market.kinds.kind import Column, Given, Kind, Rows
from jaxfwd.market.schedule import ByContent


class Terms(ByContent):
    """For each option: its product, its second contract and the start of its average, in years or NaN.

    `calendar` is that of the average, in lower case.
    """

    def __init__(self, given: Given) -> None:
        blank = np.full(len(given["expiry"]), np.nan)
        self.first2 = given.get("delivery2", blank)
        self.last2 = columns.or_default(given.get("delivery_end2"), self.first2)
        self.start = given.get("average_start", blank)
        evident = np.zeros(len(blank), int)
        for code, kind in enumerate(KINDS.values()):
            evident[kind.is_evident(self)] = code
        codes = {name: code for code, name in enumerate(KINDS)} | dict.fromkeys(("", "nan", "none"), len(KINDS))
        stated = columns.coded(
            given.get("product", np.full(len(blank), "")), "product", codes, f"one of {', '.join(KINDS)}"
        )
        self._codes = np.where(stated == len(KINDS), evident, stated)
        self.product = self.of_kind(lambda kind: kind.name)
        named = np.char.lower(np.char.strip(given.get("calendar", np.full(len(blank), "")).astype(str)))
        self.calendar = np.where(self.of_kind(lambda kind: kind.has_calendar), named, "")

    def _content(self) -> tuple[np.ndarray, ...]:
        return self.product, self.first2, self.last2, self.start, self.calendar

    def of_kind(self, fact: Callable[[Kind], object]) -> np.ndarray:
        return np.array([fact(kind) for kind in KINDS.values()])[self._codes]

    def kinds(self) -> list[tuple[Kind, Rows]]:
        """Every kind, with its options."""
        return [(kind, self._codes == code) for code, kind in enumerate(KINDS.values())]

    def outlasts_second(self, expiry: Column) -> Rows:
        return self.of_kind(lambda kind: kind.rolls) & (self.first2 < expiry - SAME_DAY)

    def completed(self, given: Given, curve: FuturesCurve) -> Given:
        """With the contracts that a strip of futures supplies."""
        for kind, rows in self.kinds():
            given = given | kind.complete(self, rows, given, curve)
            self.first2 = given.get("delivery2", self.first2)
        self.last2 = columns.or_default(self.last2, self.first2)
        return given

    def check(self, given: Given, contract: tuple[Column, Column], has_strip: bool) -> None:
        nouns = " or ".join(kind.noun for kind in KINDS.values() if kind.has_second_contract)
        is_allowed = np.isnan(self.first2) | self.of_kind(lambda kind: kind.has_second_contract)
        columns.require(is_allowed, "delivery2", f"applies only to {nouns}; clear it")
        for kind, rows in self.kinds():
            kind.check(self, rows, given, contract, has_strip)
