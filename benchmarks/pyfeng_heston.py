"""A second peer: PyFENG's cosine method for Heston, which is the quicker one on many strikes."""

from collections.abc import Callable

import numpy as np
import pyfeng
from quantlib_heston import SURFACE_HESTON

import jaxfwd


def cosine_pricer(options: jaxfwd.Options, exact: np.ndarray, tolerance: float) -> tuple[str, Callable[[], np.ndarray]]:
    """With the fewest terms that meet `tolerance`, for a surface with as many strikes at each expiry."""
    start, reversion, level, noise, correlation = SURFACE_HESTON
    model = pyfeng.HestonCos(start, vov=noise, rho=correlation, mr=reversion, theta=level, is_fwd=True)
    columns = options.expiry, options.strike, np.where(options.is_call, 1, -1)
    smiles = [*zip(*(np.reshape(np.asarray(column), (len(options.schedule), -1)) for column in columns))]

    def prices() -> np.ndarray:
        return np.concatenate([model.price(strike, 1.0, expiry[0], cp=sign) for expiry, strike, sign in smiles])

    for model.n_cos in range(32, 1024, 8):
        for model.L in (6, 8, 10, 12, 14, 16):
            if np.abs(prices() - exact).max() <= tolerance:
                return f"HestonCos({model.n_cos})", prices
    raise ValueError(f"PyFENG does not reach {tolerance}")
