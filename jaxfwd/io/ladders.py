"""A book's ladders as rows of JSON, in dates, contracts' codes and lots."""

import numpy as np
from jaxtyping import Float

from jaxfwd.book.risk import Risk, VegaLadder
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.market.curves import SAME_DAY
from jaxfwd.market.dates import NO_DATE, date_after
from jaxfwd.market.listed import Listed, contract_on
from jaxfwd.market.options import Options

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


def delta_rungs(found: Risk, file: OptionsFile, commodity: str, listed: Listed) -> list[Rung]:
    """A lot is that of the book's rows on the contract, or else the listed one, or else the book's only one."""
    today, (starts, ends), sizes, rungs = _today(file.options), file.options.contracts[0], file.lots.size, []
    for at, (first, last, delta) in enumerate(zip(*found.ladder)):
        contract = (
            None if np.isnat(today) else contract_on(listed, commodity, *date_after(today, np.array([first, last])))
        )
        rung = (
            ({"contract": contract.code} if contract else {}) | _contract(today, first, last) | {"delta": float(delta)}
        )
        own = _sole(sizes[(abs(starts - first) < SAME_DAY) & (abs(ends - last) < SAME_DAY)])
        if size := own or (np.nan_to_num(contract.size) if contract else 0.0) or _sole(sizes):
            rung["lots"] = float(delta / size)
        rungs.append(rung | ({} if found.ladder_error is None else {"error": float(found.ladder_error[at])}))
    return rungs


def vega_rungs(ladder: VegaLadder, quoted: Options) -> list[Rung]:
    today = _today(quoted)
    return [
        {
            "expiry": _when(today, expiry),
            **_contract(today, first, last),
            **_contract(today, first2, last2, "2"),
            "vega": float(vega),
        }
        for expiry, first, last, first2, last2, vega in zip(*ladder)
    ]
