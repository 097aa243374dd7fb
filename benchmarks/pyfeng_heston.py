"""A second peer: PyFENG's cosine method for Heston, in Le Floc'h's form, which is its quickest."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyfeng
from quantlib_heston import SURFACE_HESTON

import jaxfwd


def _smile_pricer(columns: tuple[np.ndarray, ...], tolerance: float) -> tuple[int, Callable[[], np.ndarray]]:
    (expiry, strike, sign, exact), (start, reversion, level, noise, correlation) = columns, SURFACE_HESTON
    model = pyfeng.HestonCos(start, vov=noise, rho=correlation, mr=reversion, theta=level, is_fwd=True)
    model.pricing_formula, prices = "lefloch", partial(model.price, strike, 1.0, expiry[0], cp=sign)
    for model.n_cos in range(32, 1024, 8):
        for model.L in (4, 5, 6, 7, 8, 10, 12):
            if np.abs(prices() - exact).max() <= tolerance:
                return model.n_cos, prices
    raise ValueError(f"PyFENG does not reach {tolerance}")


def cosine_pricer(options: jaxfwd.Options, exact: np.ndarray, tolerance: float) -> tuple[str, Callable[[], np.ndarray]]:
    """Each expiry has the fewest terms that meet `tolerance`. All have as many strikes."""
    columns = options.expiry, options.strike, np.where(options.is_call, 1, -1), exact
    smiles = zip(*(np.reshape(np.asarray(column), (len(options.schedule), -1)) for column in columns))
    terms, pricers = zip(*(_smile_pricer(each, tolerance) for each in smiles))
    return f"HestonCos({min(terms)} to {max(terms)})", lambda: np.concatenate([each() for each in pricers])
