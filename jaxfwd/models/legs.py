"""Which of a model's commodities each leg of a book is on."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxfwd.contracts.options import Options, is_across, names_of, part_of
from jaxfwd.contracts.shift import require_reachable
from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.curves import CommodityCurves, curve_of
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.joint import AnyModel, Commodity, JointModel
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static


def leg_numbers(model: JointModel, options: Options) -> Int[np.ndarray, "2 options"]:
    """The place of each leg's commodity among the model's. A model of just one needs no names."""
    own = list(model.commodities)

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


def of_legs(
    model: AnyModel, options: Options, fact: Callable[[Model | Commodity], object]
) -> Shaped[np.ndarray, "2 options"]:
    if isinstance(model, JointModel):
        return np.array([*map(fact, model.commodities.values())])[leg_numbers(model, options)]
    return np.broadcast_to([[fact(model)], [fact((model.others or [model])[0])]], (2, len(options)))


def stacked(model: JointModel, names: Sequence[str]) -> Model:
    """The first, with the rest as its `others`."""
    first, *others = (model.of(name) for name in names)
    return with_static(first, others=tuple(with_static(each, fitted=None) for each in others))


class CommodityBook(NamedTuple):
    """The `rows` of a book that are on one commodity, or on one pair, with the model of those `names`."""

    names: tuple[str, ...]
    model: Model
    rows: Int[np.ndarray, " rows"]
    options: Options

    def located(self) -> contextlib.AbstractContextManager:
        return columns.among(self.rows)


def commodity_books(model: AnyModel, options: Options) -> list[CommodityBook]:
    if isinstance(model, Model):
        if not (model.others or options.forward2 is None):
            fix = "is not that of the first leg, but the model has one commodity; fit them together with --joint"
            columns.require(~is_across(options), "commodity2", fix)
        if isinstance(options.curve, CommodityCurves) and not model.others:
            raise InputError("the book is on the curves of several commodities, but the model has one; use --symbol")
        return [CommodityBook(("",), model, np.arange(len(options)), options)]
    own, numbers, found = list(model.commodities), leg_numbers(model, options), []
    if options.curve and not isinstance(options.curve, CommodityCurves) and len(np.unique(numbers)) > 1:
        raise InputError("the book has several commodities but one curve; give a curve for each")
    members, group = distinct_rows(*numbers)
    for number, member in enumerate(members):
        names, rows = tuple(dict.fromkeys(own[at] for at in numbers[:, member])), np.flatnonzero(group == number)
        part = part_of(options, rows)
        part = part if names[1:] else with_static(part, curve=curve_of(part.curve, part.terms.legs[0].commodity.at(0)))
        found.append(CommodityBook(names, stacked(model, names), rows, part))
    return found


def require_priceable(model: AnyModel, options: Options) -> None:
    """The model must have each row's commodity, and let its prices be so low."""
    for book in commodity_books(model, options):
        with book.located():
            require_reachable(book.options, book.model.shift, *(each.shift for each in book.model.others))


def on_contracts(model: AnyModel, contracts: Options) -> tuple[Model, Int[np.ndarray, " contracts"] | None]:
    """One model for contracts of any commodities, and the `commodity` of each one's `Delivery`."""
    if isinstance(model, Model):
        return model, None
    used, number = np.unique(leg_numbers(model, contracts)[0], return_inverse=True)
    return stacked(model, [list(model.commodities)[at] for at in used]), number
