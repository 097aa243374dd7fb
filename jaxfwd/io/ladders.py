"""A book's ladders as rows of JSON, in dates, contracts' codes and lots."""

from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxfwd.analytics.risk import Ladder, Risk, VegaLadder
from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options, leg_weights, names_of
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.dates import NO_DATE, SAME_DAY, date_after

Each = TypeVar("Each")
Rung = dict[str, str | float]


def _today(options: Options) -> np.datetime64:
    """NaT unless the whole book has one."""
    return days[0] if len(days := np.unique(options.schedule.today)) == 1 else NO_DATE


def _contract(today: np.datetime64, first: float, last: float, leg: str = "") -> Rung:
    ends = {f"delivery{leg}": first} | ({f"delivery_end{leg}": last} if last > first else {})
    return {name: _when(today, years) for name, years in ends.items() if not np.isnan(years)}


def _when(today: np.datetime64, years: float) -> str | float:
    return float(years) if np.isnat(today) else str(date_after(today, np.asarray(years)))


def _sole(sizes: Float[np.ndarray, " options"]) -> float:
    """0 unless those that are known agree."""
    return float(known[0]) if len(known := np.unique(sizes[~np.isnan(sizes)])) == 1 else 0.0


def _by_name(ladders: Each | dict[str, Each]) -> dict[str, Each]:
    return ladders if isinstance(ladders, dict) else {"": ladders}


def _delta_rung(
    today: np.datetime64,
    commodity: CommodityId,
    first: float,
    last: float,
    delta: float,
    lot: float = 0,
    usual_lot: float = 0,
) -> Rung:
    """In lots of the first size that is known: the `lot`, the listed one, or the `usual_lot`."""
    days = date_after(today, np.array([first, last]))
    listed = None if np.isnat(today) else commodity.contract_on(*days)
    rung: Rung = ({"contract": listed[0].code(listed[1])} if listed else {}) | _contract(today, first, last)
    rung["delta"] = float(delta)
    if size := lot or (listed and np.nan_to_num(listed[0].lot(*days))) or usual_lot:
        rung["lots"] = float(delta / size)
    return rung


def delta_rungs(found: Risk, options: Options, usual: CommodityId) -> list[Rung]:
    """For a `dated` book. A lot is that of its rows on the contract, or else the listed one, or else their only one."""
    today, rungs, (starts, ends) = _today(options), [], curve_dates(options)[0]
    for name, ladder in _by_name(found.ladder).items():
        own = [each for each in options.terms.commodities if not name or each.name == name]
        commodity = own[0] if len(own) == 1 else usual
        errors = None if found.ladder_error is None else _by_name(found.ladder_error)[name]
        is_own = (not name or names_of(options) == name) & (leg_weights(options)[0] == 1)
        lots = np.where(is_own, options.terms.position.lot, np.nan)
        for at, (first, last, delta) in enumerate(zip(*ladder[:3])):
            size = _sole(lots[(abs(starts - first) < SAME_DAY) & (abs(ends - last) < SAME_DAY)])
            rung: Rung = {"commodity": name} if name else {}
            rung |= _delta_rung(today, commodity, first, last, delta, size, _sole(lots))
            if ladder.hedge_delta is not None and ladder.gamma is not None:
                rung |= {"hedge_delta": float(ladder.hedge_delta[at]), "gamma": float(ladder.gamma[at])}
            rungs.append(rung | ({} if errors is None else {"error": float(errors[at])}))
    return rungs


def pillar_rungs(ladder: Ladder, errors: np.ndarray, today: np.datetime64, commodity: CommodityId) -> list[Rung]:
    """For a position that has no rows of its own."""
    return [
        _delta_rung(today, commodity, first, last, delta) | {"error": float(error)}
        for first, last, delta, error in zip(*ladder[:3], errors)
    ]


def vega_rungs(ladders: VegaLadder | dict[str, VegaLadder], quoted: Options) -> list[Rung]:
    today = _today(quoted)
    return [
        {
            **({"commodity": name} if name else {}),
            "expiry": _when(today, expiry),
            **_contract(today, first, last),
            **_contract(today, first2, last2, "2"),
            "vega": float(vega),
        }
        for name, ladder in _by_name(ladders).items()
        for expiry, first, last, first2, last2, vega in zip(*ladder)
    ]
