"""How far a commodity's months usually part, for a fit that has neither a history nor quotes of spreads."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.placement import commodities_in_record
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.contracts.smiles import smiles_of
from jaxfwd.fitting.probes import MONTH, Months, Pairs
from jaxfwd.market.dates import ONE_MONTH, date_after, month_of
from jaxfwd.market.listed import MONTH_CODES, Future


class UsualSpreads(NamedTuple):
    """The spread `ratio` of two adjacent months, over the last half year before delivery.

    It falls with that life to the power of `ageing`, and is multiplied by the `seasons` of its first month's code.
    Each further month between the legs adds less, the greater the `overlap`.
    """

    ratio: float
    overlap: float = 0.1
    ageing: float = 0.15
    seasons: Mapping[str, float] = {}


# By a word of the listed commodity's name. docs/calibration.md has the method and the sources.
_MEASURED = {
    "crude": UsualSpreads(0.047, 0.07),
    "heating": UsualSpreads(0.04, 0.11, 0.2),
    "gasoline": UsualSpreads(0.062, 0.19, 0.25, {"H": 2.9, "U": 1.9}),
    "gas": UsualSpreads(0.073, 0.1, 0.1, {"G": 1.8, "H": 3.6, "J": 1.7, "V": 1.8, "X": 2.8, "Z": 1.6}),
    "power": UsualSpreads(0.5, 0.6, 0.25),
    "corn": UsualSpreads(0.042, 0),
    "gold": UsualSpreads(0.01, 0, 0),
}
# Options on spreads trade at about this multiple of what histories show.
_IMPLIED_OVER_PAST = 1.25
_MOST_STEP, _SHORT, _YEARS_OF_STEPS = 0.25, 0.2, 1.3


def _from_term_structure(quotes: Quotes) -> UsualSpreads:
    """Months whose volatilities differ are driven by different things. A short option says more of the present."""
    smiles = smiles_of(quotes.options[used := smile_quotes(quotes)], quotes.market_vol[used])
    rows = np.flatnonzero((smiles.expiry > _SHORT) & (smiles.expiry + smiles.lag < _YEARS_OF_STEPS))
    rows = rows[np.argsort(smiles.lag[rows])]
    months, last = np.unique(np.round((smiles.expiry + smiles.lag)[rows] / MONTH), return_index=True)
    steps = abs(np.diff(np.log(smiles.vol[rows[last]]))) / np.diff(months)
    return UsualSpreads(np.hypot(_MEASURED["crude"].ratio, min(steps.mean(), _MOST_STEP) if len(steps) else 0))


def _month_codes(future: Future, months: Months) -> list[str]:
    listed = month_of(months.today) + np.arange(len(months.first) + 4) * ONE_MONTH
    apart = np.array([*map(future.delivery, listed)]) - date_after(months.today, months.first)[:, None]
    return [MONTH_CODES[month.item().month - 1] for month in listed[abs(apart).argmin(axis=1)]]


def usual_ratios(quotes: Quotes, months: Months, pairs: Pairs) -> Float[np.ndarray, " pairs"]:
    commodity = next((each for each in commodities_in_record(quotes.commodity) if each.futures), None)
    words = commodity.key.split() if commodity else []
    usual = next((_MEASURED[word] for word in words if word in _MEASURED), None) or _from_term_structure(quotes)
    steps = np.full(len(months.first), np.mean([usual.seasons.get(code, 1) for code in MONTH_CODES]))
    if usual.seasons and commodity and commodity.future and not np.isnat(months.today):
        steps = np.array([usual.seasons.get(code, 1) for code in _month_codes(commodity.future, months)])
    passed = np.append(0, steps.cumsum())
    apart = (passed[pairs.near + pairs.gap] - passed[pairs.near]) / (1 + usual.overlap * (pairs.gap - 1))
    return _IMPLIED_OVER_PAST * usual.ratio * apart * (2 * months.first[pairs.near].clip(2 * MONTH)) ** -usual.ageing
