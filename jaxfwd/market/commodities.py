"""The commodity of each leg in a book, and a curve for each."""

from collections.abc import Iterable, Mapping
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.schedule import ByContent, distinct_rows

Names = Shaped[np.ndarray, " options"]
Rows = Bool[np.ndarray, " options"]

NAME_FIELDS = ("commodity", "commodity2")
_BLANKS = ("nan", "none")


def name_among(name: str, names: Iterable[str]) -> str | None:
    """Letter case counts only where it must."""
    alike = [each for each in names if each.casefold() == name.casefold()]
    return name if name in alike else next(iter(alike), None)


class Commodities(ByContent):
    """For each leg of each option, the `number` of one of the `names`. A blank second leg is of the first's."""

    def __init__(self, first: Names, second: Names | None) -> None:
        stated = [first.astype(str), *([] if second is None else [second.astype(str)])]
        members, group = distinct_rows(*stated)
        pairs = np.char.strip(np.array([stated[0][members], stated[-1][members]]))
        pairs = np.where(np.isin(np.char.lower(pairs), _BLANKS), "", pairs)
        self.names, number = np.unique([pairs[0], np.where(pairs[1] == "", pairs[0], pairs[1])], return_inverse=True)
        self.number: Int[np.ndarray, "2 options"] = number.reshape(2, -1)[:, group]
        columns.require(~self.is_across | (self.of_leg(0) != ""), "commodity", "is missing, beside a commodity2")

    def _content(self) -> tuple[np.ndarray, ...]:
        return self.names, self.number

    def of_leg(self, leg: int) -> Names:
        return self.names[self.number[leg]]

    @property
    def is_across(self) -> Rows:
        return self.number[0] != self.number[1]


def commodities_in(given: Mapping[str, np.ndarray]) -> Commodities | None:
    """`None` unless some row names one."""
    if not given.keys() & NAME_FIELDS:
        return None
    found = Commodities(given.get("commodity", np.full(len(given["expiry"]), "")), given.get("commodity2"))
    return found if (found.names != "").any() else None


@final
class CommodityCurves(AbstractCurve):
    names: tuple[str, ...] = eqx.field(static=True)
    curves: tuple[AbstractCurve, ...]

    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        raise InputError(f"there is a curve for each of {', '.join(self.names)}, so name the commodity")


def as_curve(curve: AbstractCurve | Mapping[str, AbstractCurve]) -> AbstractCurve:
    if not isinstance(curve, Mapping):
        return curve
    if not (curve and all(isinstance(each, AbstractCurve) for each in curve.values())):
        raise InputError("curve must be a curve, such as a FuturesCurve, or a dictionary of one for each commodity")
    return CommodityCurves(tuple(curve), tuple(curve.values()))


def curve_of(curve: AbstractCurve | None, name: str) -> AbstractCurve | None:
    if not isinstance(curve, CommodityCurves):
        return curve
    return None if (own := name_among(name, curve.names)) is None else curve.curves[curve.names.index(own)]


def curves_by_row(curve: AbstractCurve | None, names: Names | None, count: int) -> list[tuple[AbstractCurve, Rows]]:
    """Each curve with the rows that it serves."""
    if not isinstance(curve, CommodityCurves):
        return [] if curve is None else [(curve, np.ones(count, bool))]
    names = np.full(count, "") if names is None else names
    return [(own, names == name) for name in np.unique(names).tolist() if (own := curve_of(curve, name))]
