"""`risk`, which adds to a book's sensitivities what takes quotes or a history."""

import dataclasses
import logging
from typing import Any

import numpy as np

from jaxfwd.analytics.greeks import greeks as greeks_of
from jaxfwd.analytics.next_day import Histories, next_day, next_day_accuracy
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.risk import BOOK_GREEKS, Extras, Risk, book_risk
from jaxfwd.analytics.tail import DEFAULT_LEVEL, checked_level, tail_of, too_few_days
from jaxfwd.analytics.valuation import held_book
from jaxfwd.contracts.options import Options
from jaxfwd.contracts.quoted_prices import quoted_prices
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.fitting.calibrate import check_quotes
from jaxfwd.fitting.vega import vega_ladders
from jaxfwd.market import columns
from jaxfwd.models.calendar import quotes_on_the_marks
from jaxfwd.models.joint import AnyModel
from jaxfwd.runtime.annotations import Number, Numbers
from jaxfwd.runtime.arrays import floats
from jaxfwd.simulation.engine import DEFAULT_PATHS


def risk(
    model: AnyModel,
    options: Options,
    *,
    quotes: Quotes | None = None,
    greeks: bool = False,
    trade_price: Numbers | None = None,
    history: Histories | None = None,
    level: float = DEFAULT_LEVEL,
    tolerance: Number | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
) -> Risk:
    """A book's value, its delta ladder and its gradient to every model parameter, from one adjoint sweep.

    Args:
        model: The model.
        options: The book, with its quantities. If it was built on a `FuturesCurve`, the ladder is by that curve's
            contracts, and otherwise by its own.
        quotes: Those that the model was fitted to. With them there are a `vega_ladder` and a
            `market_value` too.
        greeks: Add the book's `vega` and `theta`, and each rung's `gamma` and `hedge_delta`.
        trade_price: The price at which each position was dealt, for its `profit`.
        history: Futures prices, or a dictionary of them by commodity. With it there is a `value_at_risk` and an
            `expected_shortfall`, over the days that `scenarios` gives.
        level: That of those two.
        tolerance: As for `price`.
        paths: How many paths the simulated products take.
        seed: That of their random numbers.

    Returns:
        The totals, which are NaN if any option has no price.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0, quantity=1000)
        >>> found = jaxfwd.risk(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options)
        >>> f"{found.value:.0f}", found.ladder.delta.round(-1).tolist()
        ('16845', [620.0])
    """
    settings: dict[str, Any] = {"tolerance": tolerance, "paths": paths, "seed": seed}
    (commodities, placed), level = held_book(model, options, "risk"), checked_level(level)
    extras = Extras(greeks_of(model, options, BOOK_GREEKS, **settings) if greeks else None)
    if quotes is not None:
        check_quotes(quotes)
        extras = extras._replace(quoted=quoted_prices(quotes := quotes_on_the_marks(model, quotes)))
    if trade_price is not None:
        columns.common_length({"options": options.expiry, "trade_price": (dealt := floats(trade_price, "trade_price"))})
        extras = extras._replace(trade_price=columns.repeated(dealt, len(options)))
    found, warnings = book_risk(model, options, extras, **settings), reach_warnings(commodities, options)
    if quotes is not None:
        ladder, doubts = vega_ladders(model, options, quotes, found, **settings)
        found, warnings = dataclasses.replace(found, vega_ladder=ladder), warnings + doubts
    if history is not None:
        days = next_day(commodities, placed, history, np.zeros(len(options), int), next_day_accuracy(**settings))
        tail = tail_of(days.book.changes()[:, 0], level)
        found = dataclasses.replace(found, value_at_risk=tail.value_at_risk, expected_shortfall=tail.expected_shortfall)
        warnings += days.warnings + too_few_days(len(days.dates), level)
        if (missed := (days.book.found.status > 0) & np.asarray(found.prices.ok)).any():
            warnings.append(
                f"{missed.sum():,} options are not ok on some day of the history; `scenarios` says on which."
            )
    for warning in warnings:
        logging.getLogger("jaxfwd").warning("%s", warning)
    return dataclasses.replace(found, warnings=tuple(warnings))
