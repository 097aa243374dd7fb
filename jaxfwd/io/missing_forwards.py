"""Forwards for a file that lacks some: whether it needs a curve, and put-call parity where there is none."""

import numpy as np

from jaxfwd.contracts.arguments import Stated
from jaxfwd.contracts.averages import last_fixing
from jaxfwd.contracts.in_market import in_market
from jaxfwd.contracts.options import is_plain, options_of
from jaxfwd.contracts.resolution import Resolved
from jaxfwd.contracts.terms import Terms, distinct, end_to_end
from jaxfwd.contracts.underlyings import AVERAGE, SWAPTION
from jaxfwd.errors import InputError
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.parity import parity_forwards


def lacks_prices(stated: Stated, terms: Terms) -> bool:
    """Whether any row is on a contract whose price it does not give."""
    rolls_on = terms.is_on(AVERAGE) & ~(np.fmax(*map(last_fixing, terms.legs)) >= terms.payoff.expiry)
    is_blank = np.isnan(stated.numbers("forward")) | np.isnan(stated.numbers("forward2")) & (terms.legs[1].first >= 0)
    return bool(np.any(is_blank | rolls_on | terms.is_on(SWAPTION)))


def _by_parity(table: Table, cells: Cells, stated: Stated, book: Resolved) -> dict[str, np.ndarray]:
    """`forward`, and any `forward2`. Each is NaN where no call and put share a strike."""
    has_prices = "price" in table.places or {"bid", "ask"} <= table.places.keys()
    if not has_prices or "type" not in stated:
        raise InputError("has no forward column; add one, give --curve, or quote prices of both calls and puts")
    price = cells.quotes("price") if "price" in table.places else (cells.quotes("bid") + cells.quotes("ask")) / 2
    has_second = ~np.isnan(book.terms.legs[1].first)
    ones = {"forward": np.ones(len(price)), "forward2": np.where(has_second, 1, np.nan)}
    options = options_of(in_market(book, stated | ones, None))
    legs = end_to_end([(leg.first, leg.last, stated.today, leg.commodity) for leg in options.terms.legs])
    (members, contracts), strike = distinct(legs), np.asarray(options.strike)
    contract, second = contracts.reshape(2, -1)
    value = np.where(is_plain(options), price / np.asarray(options.discount), np.nan)
    notes.info("%s: has no forward column, so forwards come from put-call parity", table.path)
    smile = distinct((options.schedule.slice_of, options.terms.legs[0].commodity))[1]
    forward, by_contract = parity_forwards(contract, smile, strike, book.is_call, value), np.full(len(members), np.nan)
    # Noise can take a forward below zero, but only negative strikes show that it is there.
    forward = np.where((forward > 0) | (strike[is_plain(options)] < 0).any(), forward, np.nan)
    by_contract[contract[~np.isnan(forward)]] = forward[~np.isnan(forward)]
    return {"forward": forward} | (
        {"forward2": by_contract[second]} if has_second.any() and "forward2" not in stated else {}
    )


def without_curve(table: Table, cells: Cells, stated: Stated, book: Resolved) -> tuple[Stated, np.ndarray]:
    """With stand-ins for the forwards that are blank, or that parity fails to give; and which rows have theirs."""
    stated = stated if "forward" in stated else stated | _by_parity(table, cells, stated, book)
    lacks = {"forward": np.isnan(stated.numbers("forward"))}
    if "forward2" in stated:
        lacks["forward2"] = np.isnan(stated.numbers("forward2")) & (book.terms.legs[1].first >= 0)
    filled = {name: np.where(rows, 1, stated.numbers(name)) for name, rows in lacks.items() if rows.any()}
    return stated | filled, ~np.any([*lacks.values()], axis=0)
