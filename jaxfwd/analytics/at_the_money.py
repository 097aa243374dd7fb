"""The volatility at the money of the contracts that a book is on, and a model in which it is higher."""

import numpy as np
from jaxtyping import Float
from scipy.special import erfinv

from jaxfwd.contracts.options import Options, products_in
from jaxfwd.errors import InputError
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.models.bare import bare
from jaxfwd.models.joint import Commodities
from jaxfwd.models.legs import commodity_books
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.pricers import european_pricer
from jaxfwd.runtime.arrays import with_static

Vols = Float[np.ndarray, " options"]

# A volatility is all but proportional to the marks, so each round gains about two digits.
_ROUNDS = 4


def _vols(model: Model, options: Options, leg: int) -> Vols:
    """Up to each row's expiry, or the end of that leg's trading. It is NaN if that is past."""
    first, last = (np.nan_to_num(each).clip(0) for each in options.contracts[leg])
    expiry = np.minimum(options.expiry, first).clip(0)
    own = Options(
        expiry=expiry, delivery=first, delivery_end=last, valuation_date=options.valuation_date, forward=1.0, strike=1.0
    )
    prices = european_pricer(products_in(own)[0][0]).price(bare(model), own, accuracy_of()).value
    return np.sqrt(8) * erfinv(prices) / np.sqrt(np.where(expiry > 0, expiry, np.nan))


def first_contracts_vols(commodities: Commodities, options: Options) -> Vols:
    """Of a book that is `dated`."""
    found = np.empty(len(options))
    for book in commodity_books(commodities, options):
        found[book.rows] = _vols(next(iter(book.models.values())), book.options, 0)
    return found


def _remarked(model: Model, days: np.ndarray, factors: np.ndarray) -> Model:
    """With its marks times the `factors` on those `days`, which are linear between and flat beyond."""
    old = model.marks or Marks(days[:1].astype("datetime64[D]"))
    knots, order = np.union1d(old.days, days), np.argsort(days)

    def rows(given: np.ndarray | None, count: int) -> np.ndarray | None:
        own = np.ones((count, len(old.days))) if given is None else np.asarray(given)
        return (
            np.array([np.interp(knots, old.days, row) * np.interp(knots, days[order], factors[order]) for row in own])
            if count
            else None
        )

    counts = model.covariance.factors, len(model.covariance.streams)
    marks = with_static(old, days=knots, factors=rows(old.factors, counts[0]), jumps=rows(old.jumps, counts[1]))  # type: ignore[arg-type]
    return with_static(model, marks=marks)


def _factor(model: Model, row: Options, leg: int, rise: float) -> float:
    factor, vol = 1.0, _vols(model, row, leg)[0]
    if np.isnan(target := vol + rise):
        return np.nan
    if not 0 < vol > -rise:
        raise InputError(f"a volatility of {100 * vol:.1f}% cannot move by {100 * rise:g} points; give a smaller move")
    for _ in range(_ROUNDS):
        factor *= target / vol
        vol = _vols(_remarked(model, np.zeros(1), np.array([factor])), row, leg)[0]
    return factor * target / vol


def with_higher_vols(commodities: Commodities, row: Options, rise: float) -> Commodities:
    """For one `dated` option and all on its underlying: each of its contracts' volatilities is so much higher."""
    (book,), knots = commodity_books(commodities, row), dict[str, list]()
    for leg, ends in enumerate(row.contracts):
        name = [*book.models][min(leg, len(book.models) - 1)]
        if not np.isnan(factor := _factor(book.models[name], row, leg, rise)):
            today = float(day_numbers(row.valuation_date[0]))
            knots.setdefault(name, []).extend((np.rint(today + DAYS_A_YEAR * end[0]), factor) for end in ends)
    moved = {name: _remarked(book.models[name], *np.array(own).T) for name, own in knots.items()}
    return commodities._replace(models=commodities.models | moved)
