"""A book's ladders as rows of JSON, in dates, contracts' codes and lots."""

from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxfwd.book.risk import Risk, VegaLadder
from jaxfwd.io.commodities import key_of
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.market.curves import SAME_DAY
from jaxfwd.market.dates import NO_DATE, date_after
from jaxfwd.market.listed import Contract, Listed, contract_on
from jaxfwd.market.options import Options, leg_weights, names_of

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


def _size(file: OptionsFile, name: str, first: float, last: float, listed: Contract | None) -> float:
    """That of the book's rows on the contract, or else the listed one, or else the commodity's only one. Or 0."""
    options, (starts, ends) = file.options, file.options.contracts[0]
    sizes = np.where((not name or names_of(options) == name) & (leg_weights(options)[0] == 1), file.lots.size, np.nan)
    own = _sole(sizes[(abs(starts - first) < SAME_DAY) & (abs(ends - last) < SAME_DAY)])
    return own or (np.nan_to_num(listed.size) if listed else 0.0) or _sole(sizes)


def delta_rungs(found: Risk, file: OptionsFile, commodity: str, listed: Listed) -> list[Rung]:
    """Under a model of one, all are of that `commodity`."""
    today, rungs = _today(file.options), []
    for name, ladder in _by_name(found.ladder).items():
        key = key_of(name, listed) if name else commodity
        errors = None if found.ladder_error is None else _by_name(found.ladder_error)[name]
        for at, (first, last, delta) in enumerate(zip(*ladder)):
            days = date_after(today, np.array([first, last]))
            contract = None if np.isnat(today) else contract_on(listed, key, *days)
            rung: Rung = {"commodity": name} if name else {}
            rung |= ({"contract": contract.code} if contract else {}) | _contract(today, first, last)
            rung["delta"] = float(delta)
            if size := _size(file, name, first, last, contract):
                rung["lots"] = float(delta / size)
            rungs.append(rung | ({} if errors is None else {"error": float(errors[at])}))
    return rungs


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
