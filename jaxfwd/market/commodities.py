"""A commodity's identity, whichever of its names a row, a curve or a model gives it."""

import dataclasses
import functools
import re
from collections.abc import Iterable

import numpy as np

from jaxfwd.market.dates import NO_MONTH, Day, Month, last_day, month_of
from jaxfwd.market.listed import Future, Listed, future_of

# Each word that names a commodity, with the one that the table of listed products would use.
_NAMES = """wti, brent, dubai, oman, crude, oil, gasoil, gas natgas, heating diesel ulsd, gasoline rbob, jet, naphtha,
    propane, lng, henry, ttf, nbp, jkm, power electricity phelix baseload, coal, carbon eua, gold, silver, platinum,
    palladium, copper, aluminium aluminum, zinc, nickel, corn, wheat, soybeans soybean soy soya soymeal soyoil, sugar,
    coffee, cocoa, cotton, cattle, hogs hog, peak peakload offpeak"""
_WORDS = {word: group.split()[0] for group in _NAMES.split(",") for word in group.split()}


def commodity_words(label: str) -> set[str]:
    return {_WORDS[word] for word in re.findall("[a-z]+", label.lower()) if word in _WORDS}


def name_among(name: str, names: Iterable[str]) -> str | None:
    """Letter case counts only where it must."""
    alike = [each for each in names if each.casefold() == name.casefold()]
    return name if name in alike else next(iter(alike), None)


@dataclasses.dataclass(frozen=True)
class CommodityId:
    """The `key` is the name of a listed commodity, or else a label in capitals. The `name` is the user's own.

    A listed one has `futures`, and goes by any of its `aliases`.
    """

    key: str
    name: str = dataclasses.field(compare=False)
    futures: tuple[Future, ...] = dataclasses.field(default=(), repr=False)
    aliases: frozenset[str] = dataclasses.field(default=frozenset(), compare=False, repr=False)

    def __bool__(self) -> bool:
        return bool(self.key)

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def future(self) -> Future | None:
        """The one that a month names."""
        return self.future_for(1) or next(iter(self.futures), None)

    def future_for(self, months: int) -> Future | None:
        return next((each for each in self.futures if (each.period or 1) == months), None)

    def contract_on(self, first: Day, last: Day) -> tuple[Future, Month] | None:
        """The one that delivers on these days, or whose last trade or first of the month the day is."""
        for future in self.futures:
            month = month_of(first) if future.period else future.month_on(first) if first == last else NO_MONTH
            if (first, last) == (month, last_day(month, future.period)) if future.period else not np.isnat(month):
                return future, month
        return None

    def called(self, name: str) -> "CommodityId":
        return dataclasses.replace(self, name=name)

    def name_among(self, names: Iterable[str]) -> str | None:
        return name_among(self.name, names := [*names]) or next((n for n in names if n.upper() in self.aliases), None)

    def differs_from(self, other: "CommodityId") -> bool:
        """Whether it surely does. A label that is not listed may be another name for a listed commodity."""
        if not (self and other) or self.key == other.key:
            return False
        if bool(self.futures) == bool(other.futures):
            own, others = commodity_words(self.key), commodity_words(other.key)
            return bool(self.futures or (own and others and not (own <= others or others <= own)))
        label, listed = (commodity_words(each.key) for each in sorted((self, other), key=lambda c: len(c.futures)))
        return not label <= listed


NO_COMMODITY = CommodityId("", "")


@functools.lru_cache(8192)
def commodity_named(name: str, listed: Listed) -> CommodityId:
    """By a symbol, the root of a family of periods, or its name in the table. A symbol gives way to that root."""
    text, futures = " ".join(name.upper().split()), dict.fromkeys(map(future_of, listed.values()))
    own = future_of(listed[text]) if text in listed else None
    if not (own := own or next((each for each in futures if text in (each.root, each.commodity.upper())), None)):
        return CommodityId(text, name)
    family = tuple(each for each in futures if each.commodity == own.commodity and (each.period or not each.like))
    aliases = {symbol for symbol, each in listed.items() if future_of(each).commodity == own.commodity}
    return CommodityId(own.commodity, own.root, family, frozenset({*aliases, own.root, own.commodity.upper()}))
