"""The quotes smile by smile: each one's level and skew, and the quotes that its other strikes contradict."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfwd.contracts.options import Options
from jaxfwd.contracts.volatility import european_prices, flat_terms, implied_vol

Column = Float[np.ndarray, " quotes"]

_MIN_STRIKES = 5
# A wild quote is off by this many standard errors, by this much volatility, and by this share of its own.
_WILD_ERRORS, _WILD_VOL, _WILD_SHARE = 10.0, 0.02, 0.05
# No smile is taken to be smoother than this.
_MIN_SCATTER = 0.001


class Smiles(NamedTuple):
    """For each smile: its times, and its volatility and skew at the money."""

    expiry: Float[np.ndarray, " smiles"]
    lag: Float[np.ndarray, " smiles"]
    vol: Float[np.ndarray, " smiles"]
    skew: Float[np.ndarray, " smiles"]


def _by_smile(options: Options, vols: Column) -> list[tuple[np.ndarray, Column]]:
    """Each smile's rows, and their distances from the forward in standard deviations."""
    smile, (forward, strike, years, *_) = options.underlyings()[1], flat_terms(options)
    groups = np.split(np.argsort(smile, kind="stable"), np.cumsum(np.bincount(smile))[:-1])
    return [
        (rows, np.log(strike[rows] / forward[rows]) / (np.median(vols[rows]) * np.sqrt(years[rows]))) for rows in groups
    ]


def smiles_of(options: Options, vols: Column) -> Smiles:
    """`skew` is the relative change in volatility over one standard deviation of the strike."""
    found = []
    for rows, x in _by_smile(options, vols):
        level, slope = np.median(vols[rows]), 0
        if len(np.unique(x)) >= 4 and x.min() < 0 < x.max():
            level, slope, _ = np.polynomial.polynomial.polyfit(x, vols[rows], 2, w=np.exp(-np.minimum(x**2, 50) / 4))
        found.append((np.clip(level, vols[rows].min(), vols[rows].max()), slope / np.median(vols[rows])))
    expiry, first, last = (each[options.underlyings()[0]] for each in (options.expiry, *options.contracts[0]))
    return Smiles(expiry, np.maximum((first + last) / 2 - expiry, 0), *np.array(found).T)


class _Misses(NamedTuple):
    """Each quote is judged against a polynomial through the others, and against their scatter about it."""

    standard_errors: Column
    is_large: Bool[np.ndarray, " quotes"]

    def wildest(self) -> int | None:
        worst = int(self.standard_errors.argmax())
        return worst if self.is_large[worst] and self.standard_errors[worst] > _WILD_ERRORS else None


def _misses(x: Column, vols: Column) -> _Misses:
    if (strikes := len(np.unique(x))) < _MIN_STRIKES:
        return _Misses(np.zeros(len(x)), np.zeros(len(x), bool))
    terms = 3 if strikes < 7 else 4 if strikes < 10 else 5
    basis = np.linalg.qr(np.polynomial.polynomial.polyvander(np.arcsinh(x), terms - 1))[0]
    residual, freedom = vols - basis @ (basis.T @ vols), np.maximum(1 - np.sum(basis**2, axis=1), 1e-12)
    miss = residual / freedom
    scatter = np.sqrt(np.maximum(residual @ residual - residual * miss, 0) / (len(x) - terms - 1))
    errors = np.abs(miss) * np.sqrt(freedom) / np.maximum(scatter, _MIN_SCATTER)
    return _Misses(errors, abs(miss) > max(_WILD_VOL, _WILD_SHARE * np.median(vols)))


def wild_quotes(options: Options, vols: Column) -> Bool[np.ndarray, " quotes"]:
    """At most one in each smile. Under a shift only Bachelier's volatility is smooth, so both must show it."""
    wild, smiles = np.zeros(len(vols), dtype=bool), _by_smile(options, vols)
    if not (suspects := [(rows, at) for rows, x in smiles if (at := _misses(x, vols[rows]).wildest()) is not None]):
        return wild
    forward, strike, _, years, *_ = flat_terms(options)
    prices = european_prices(options, vols, np.zeros(len(vols), bool))
    normal = np.nan_to_num(implied_vol(options, prices, normal=True)) / forward
    for rows, suspect in suspects:
        distance = (strike[rows] / forward[rows] - 1) / (np.median(normal[rows]) * np.sqrt(years[rows]))
        if (place := (misses := _misses(distance, normal[rows])).wildest()) is not None:
            wild[rows[place]] = True
        else:
            wild[rows[suspect]] = misses.is_large[suspect]
    return wild
