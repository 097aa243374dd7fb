"""The peer for closeness to the quotes: QuantLib's SABR, fitted to each smile apart. It prices nothing else."""

import numpy as np
import QuantLib as ql

import jaxfwd


def _errors(expiry: float, strikes: np.ndarray, vols: np.ndarray) -> np.ndarray:
    """On a forward of 1, from the best of a few starts, with all four parameters free."""
    found = []
    for beta, correlation in [(0.9, -0.3), (0.9, 0.3), (0.5, 0.0)]:
        start, fixed = (float(np.median(vols)), beta, 0.8, correlation), [False] * 4
        smile = ql.SABRInterpolation(strikes.tolist(), vols.tolist(), expiry, 1.0, *start, *fixed, False)
        found.append(np.array([smile(strike, True) for strike in strikes.tolist()]) - vols)
    return min(found, key=np.linalg.norm)


def smile_by_smile_error(quotes: jaxfwd.Quotes) -> float:
    """The root-mean-square volatility error in points. A smile of under five strikes counts as met exactly."""
    options, vols = quotes.options[quotes.used], quotes.market_vol[quotes.used]
    strikes, squares = np.asarray(options.strike / options.forward), 0.0
    for index, expiry in enumerate(options.schedule.expiry.tolist()):
        rows = np.flatnonzero(options.schedule.slice_of == index)
        rows = rows[np.argsort(strikes[rows])]
        squares += np.sum(_errors(expiry, strikes[rows], vols[rows]) ** 2) if len(rows) > 4 else 0
    return float(100 * np.sqrt(squares / len(vols)))
