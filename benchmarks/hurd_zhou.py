"""What Hurd and Zhou's two-dimensional inversion would cost on calendar spreads, in values of the transform.

Each value would be one Riccati solve. The count is taken in the Gaussian model, which is its best case: no
transform decays faster.
"""

from collections.abc import Iterator

import numpy as np
from common import show
from scipy.special import loggamma

import jaxfwd
from jaxfwd.fourier.nodes import NODES

STRIKES = np.linspace(0.005, 0.06, 12)
SECOND, LAG, DECAY, TOLERANCE = 0.99, 0.5, 1.5, 1e-5


def inverted(covariance: np.ndarray, spacing: float) -> tuple[np.ndarray, int]:
    """Calls by the trapezoid rule, and the points that count, of which symmetry saves half."""
    reach = np.sqrt(24 * np.diagonal(np.linalg.inv(covariance))).max()
    axis = spacing * np.arange(-np.ceil(reach / spacing), np.ceil(reach / spacing) + 1)
    u, v = axis[:, None] - 7j, axis + 3j
    exponent = -0.5j * (u * covariance[0, 0] + v * covariance[1, 1])
    exponent = exponent - (covariance[0, 0] * u**2 + 2 * covariance[0, 1] * u * v + covariance[1, 1] * v**2) / 2
    payoff = loggamma(1j * (u + v) - 1) + loggamma(-1j * v) - loggamma(1j * u + 1)
    terms = np.exp(exponent + payoff) * (spacing / (2 * np.pi)) ** 2
    sizes = np.sort(np.abs(terms).ravel())
    needed = int((np.cumsum(sizes) * STRIKES[0] ** -3 > TOLERANCE / 2).sum())
    calls = [k * np.exp(-1j * u[:, 0] * np.log(k)) @ terms @ np.exp(1j * v * np.log(SECOND / k)) for k in STRIKES]
    return np.real(calls), needed // 2


def costs() -> Iterator[tuple]:
    loadings = jaxfwd.ExponentialLoadings([1, 0], [0, 1], [1, DECAY])
    model = jaxfwd.Model(loadings, jaxfwd.JumpCovariance(np.diag([0.06, 0.12]), np.zeros((2, 2))))
    for expiry in (0.25, 1.0):
        legs = np.exp(-DECAY * np.array([0, LAG]))
        covariance = 0.06 * expiry - 0.12 * np.outer(legs, legs) * np.expm1(-2 * DECAY * expiry) / (2 * DECAY)
        exact = inverted(covariance, 0.3)[0]
        tried = (inverted(covariance, spacing) for spacing in np.arange(1.5, 0.3, -0.05))
        points = next(count for calls, count in tried if np.abs(calls - exact).max() < TOLERANCE / 2)
        options = jaxfwd.Options(expiry=expiry, delivery2=expiry + LAG, forward=1.0, forward2=SECOND, strike=STRIKES)
        miss = float(np.abs(jaxfwd.price(model, options).value - exact).max())
        yield expiry, f"{points:,}", 3 * NODES * len(STRIKES), miss


if __name__ == "__main__":
    headers = ["Expiry", "Hurd–Zhou, values to 1e-5", "Ours, values", "Our miss"]
    show("One spread at 12 strikes, constant covariance", headers, costs())
