"""Which of a model's commodities each leg of a book is on."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfwd.contracts.options import Options, is_across, names_of, part_of
from jaxfwd.contracts.shift import require_reachable, shifted
from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.curves import CommodityCurves, curve_of
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.bare import BareModel, bare
from jaxfwd.models.joint import Commodities
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static


def leg_numbers(commodities: Commodities, options: Options) -> Int[np.ndarray, "2 options"]:
    """The place of each leg's commodity among the model's. A model of just one needs no names."""
    if not commodities.are_named:
        return np.zeros((2, len(options)), int)
    own = list(commodities.models)

    def number(commodity: CommodityId) -> int:
        name = commodity.name_among(own) if commodity or len(own) > 1 else own[0]
        return -1 if name is None else own.index(name)

    found = np.array([leg.commodity.facts(number) for leg in options.terms.legs])
    for leg, field in enumerate(("commodity", "commodity2")):
        if (is_unknown := found[leg] < 0).any():
            name = str(names_of(options, leg)[row := int(is_unknown.argmax())])
            problem = f"is {name!r}, which the model lacks" if name else "is missing, and the model has several"
            raise RowError(row, field, f"{problem}; choose from {', '.join(own)}")
    return found


class CommodityBook(NamedTuple):
    """The `rows` of a book that are on one commodity, or on one pair, with the `models` of those by name."""

    models: dict[str, Model]
    rows: Int[np.ndarray, " rows"]
    options: Options

    def located(self) -> contextlib.AbstractContextManager:
        return columns.among(self.rows)

    def shifts(self) -> list[float]:
        return [each.shift for each in self.models.values()]

    def bare(self) -> BareModel:
        return bare(*self.models.values())

    def in_model_terms(self) -> tuple[BareModel, Options]:
        """With any shift moved from the model into the book."""
        return self.bare(), shifted(self.options, *self.shifts())


def commodity_books(commodities: Commodities, options: Options) -> list[CommodityBook]:
    """Of a book that is `dated`."""
    if not commodities.are_named:
        if options.forward2 is not None:
            fix = "is not that of the first leg, but the model has one commodity; fit them together with --joint"
            columns.require(~is_across(options), "commodity2", fix)
        if isinstance(options.curve, CommodityCurves):
            raise InputError("the book is on the curves of several commodities, but the model has one; use --symbol")
        return [CommodityBook(commodities.models, np.arange(len(options)), options)]
    own, numbers, found = list(commodities.models.items()), leg_numbers(commodities, options), []
    if options.curve and not isinstance(options.curve, CommodityCurves) and len(np.unique(numbers)) > 1:
        raise InputError("the book has several commodities but one curve; give a curve for each")
    members, group = distinct_rows(*numbers)
    for number, member in enumerate(members):
        models, rows = dict(own[at] for at in numbers[:, member]), np.flatnonzero(group == number)
        found.append(
            CommodityBook(models, rows, part_of(options, rows) if len(models) > 1 else on_own_curve(options, rows))
        )
    return found


def on_own_curve(options: Options, rows: Int[np.ndarray, " rows"]) -> Options:
    """Some `rows` that are all of one commodity."""
    return with_static(options[rows], curve=curve_of(options.curve, options.terms.legs[0].commodity.at(rows[0])))


def require_priceable(commodities: Commodities, options: Options) -> None:
    """The model must have each row's commodity, and let its prices be so low."""
    for book in commodity_books(commodities, options):
        with book.located():
            require_reachable(book.options, *book.shifts())


def on_contracts(commodities: Commodities, contracts: Options) -> tuple[list[Model], Int[np.ndarray, " contracts"]]:
    """The models that some contracts are of, and the number of each one's among those."""
    used, number = np.unique(leg_numbers(commodities, contracts)[0], return_inverse=True)
    return [[*commodities.models.values()][at] for at in used], number
