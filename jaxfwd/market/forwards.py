"""Today's prices of a book's contracts: as they are given, or from a curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.commodities import CommodityCurves
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.dates import as_years
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.market.underlyings.underlying import Underlying
from jaxfwd.runtime.arrays import namespace

Years = Float[np.ndarray, " options"]
Rows = Bool[np.ndarray, " options"]
Prices = Float[Array | np.ndarray, " options"]
Curves = Sequence[tuple[AbstractCurve, Rows]]


class ForBlanks(NamedTuple):
    """A `curve` that leaves the forwards that are given as they are."""

    curve: AbstractCurve


def seen_from(curve: AbstractCurve | None, today: np.ndarray) -> tuple[AbstractCurve | None, Years | float]:
    """A dated contract keeps its price on another day. With several days, also each one's years from the curve's."""
    if isinstance(curve, CommodityCurves):
        seen, distances = zip(*(seen_from(each, today) for each in curve.curves))
        if any(map(np.any, distances)):
            raise InputError("a book on the curves of several commodities must have one valuation date")
        return CommodityCurves(curve.names, seen), 0.0
    if not (isinstance(curve, FuturesCurve) and curve.valuation_date and len(today)):
        return curve, 0.0
    years = np.nan_to_num(as_years(today, np.array(curve.valuation_date, "datetime64[D]"), "valuation_date"))
    if not years.any():
        return curve, 0.0
    return (curve.seen_from(today[0]), 0.0) if (years == years[0]).all() else (curve, years)


def _read_off(
    curve: AbstractCurve, first: Years, last: Years, underlyings: Sequence[tuple[Underlying, Rows]] = ()
) -> Prices:
    first, last = np.nan_to_num(first), np.nan_to_num(last)
    members, contract = distinct_rows(first, last)
    found = curve.forward(first[members], last[members])[contract]
    for underlying, rows in underlyings:
        if underlying.reads_curve and rows.any() and isinstance(curve, FuturesCurve):
            own = underlying.forward_on(curve, first[members], last[members])[contract]
            found = namespace(own).where(rows, own.T, found.T).T
    return found


def read_off(curves: Curves, first: Years, last: Years, underlyings: Sequence[tuple[Underlying, Rows]]) -> Prices:
    """NaN where no curve has a price. A curve's prices may have a further axis, which comes last."""
    found: Prices = np.full(len(first), np.nan)
    for curve, rows in curves:
        own = _read_off(curve, first, last, underlyings)
        found = own if rows.all() else namespace(own, found).where(rows, own.T, found.T).T
    return found


def forwards_of(
    given: Prices | None,
    curves: Curves | None,
    contract: tuple[Years, Years],
    needed: Rows,
    leg: str,
    underlyings: Sequence[tuple[Underlying, Rows]] = (),
) -> Prices:
    """The `curves` fill in what is not `given`. A forward that is not `needed` gets a stand-in."""
    if curves is not None:
        given = columns.or_default(
            given, read_off(curves, *contract, [(on, rows & needed) for on, rows in underlyings])
        )
        uncovered = "is not covered by the curve, which never extrapolates; add a futures price for it"
        columns.require((given == given) | ~needed, f"delivery{leg}", uncovered)
    elif given is None:
        if needed.any():
            raise InputError(f"forward{leg} is missing; give it for each option, or give a curve")
        given = np.ones(len(needed))
    forward = given if needed.all() else namespace(given).where(needed | (given == given), given, 1.0)
    columns.require_finite(forward, f"forward{leg}")
    return forward
