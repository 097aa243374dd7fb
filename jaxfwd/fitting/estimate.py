"""`estimate`: loadings and a mean covariance from the history of futures prices."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.optimize import least_squares

from jaxfwd.errors import InputError
from jaxfwd.fitting.joint_estimate import estimate_jointly
from jaxfwd.market.history import History
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.joint import AnyModel
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.model import Model

MAX_FACTORS = 6
# An error of this much in a volatility, as a share of it, weighs like one of 0.01 in a correlation.
_VOL_PER_CORRELATION = 0.03
_DECAY_RANGE = (0.02, 20.0)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `estimate` returns.

    Attributes:
        model: Its covariance is constant at the mean, since returns alone say little about its dynamics.
        explained: The share of the returns' variance in each principal component.
        correlation_error: The largest error in a correlation, over the positions on the curve that were fitted.
        volatility_error: The largest error in a volatility, as a share of it.

    Examples:
        >>> found = jaxfwd.estimate(jaxfwd.read_history("calibration/oil/history.csv"), factors=2)
        >>> bool(found.explained[0] > 0.9), found.correlation_error < 0.05
        (True, True)
    """

    model: AnyModel
    explained: np.ndarray
    correlation_error: float
    volatility_error: float


def _unpacked(x: np.ndarray, factors: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Amplitudes, decays and the covariance. Each loading is 1 at delivery, and only the first has a level."""
    root = np.zeros((factors, factors))
    root[np.tril_indices(factors)] = x[factors + 1 :]
    return np.append(x[0], np.ones(factors - 1)), np.exp(x[1 : factors + 1]), root @ root.T


def _loadings(amplitude: np.ndarray, decay: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return 1 - amplitude + amplitude * np.exp(-decay * lags[..., None])


def estimate(history: History | Mapping[str, History], factors: int | None = None) -> Estimate:
    """Fit exponential loadings and a covariance to the correlations and volatilities of daily returns.

    Args:
        history: The futures prices, or a dictionary of them by commodity, which gives a `JointModel`.
        factors: N, from 1 to 6. By default 3, or 2 more than the commodities.

    Returns:
        A model with no smile, and how well it fits.

    Examples:
        >>> jaxfwd.estimate(jaxfwd.read_history("calibration/oil/history.csv"), factors=2).model.loadings.factors
        2
    """
    if isinstance(history, Mapping):
        if not history or (factors is not None and factors not in range(1, MAX_FACTORS + 1)):
            raise InputError(f"give at least one history, and from 1 to {MAX_FACTORS} factors")
        return Estimate(*estimate_jointly(history, factors or min(len(history) + 2, MAX_FACTORS)))
    columns, factors = history.fitted_columns(), 3 if factors is None else factors
    if factors not in range(1, min(MAX_FACTORS, len(columns)) + 1):
        raise InputError(f"factors must be from 1 to {min(MAX_FACTORS, len(columns))} for this history, not {factors}")
    pairs = np.ix_(columns, columns)
    covariance, correlation = history.covariance()[pairs], history.correlation()[pairs]
    vol = np.sqrt(np.diagonal(covariance))
    if not (vol > 0).all():
        raise InputError(
            f"the price of contract {history.positions[columns[vol.argmin()]] + 1} on the curve never moves"
        )
    # Each position's lag runs down between rolls, so the model is averaged over a sample of days.
    days = np.argsort(history.lags[:, columns[0]])[np.linspace(0, len(history.lags) - 1, 33).astype(int)[1::2]]
    lags = np.where(np.isfinite(history.returns), history.lags, history.mean_lags())[np.ix_(days, columns)]
    above = np.triu_indices(len(columns), 1)

    def gaps(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amplitude, decay, state = _unpacked(x, factors)
        loadings = _loadings(amplitude, decay, lags)
        implied = np.mean(loadings @ state @ loadings.transpose(0, 2, 1), axis=0)
        size = np.sqrt(np.maximum(np.diagonal(implied), 1e-30))
        return (implied / size / size[:, None] - correlation)[above], size / vol - 1

    def residuals(x: np.ndarray) -> np.ndarray:
        in_correlation, in_vol = gaps(x)
        # The last term keeps two nearly equal loadings from cancelling at great size.
        size = 0.05 * x[factors + 1 :] / vol.mean()
        return np.concatenate([in_correlation / 0.01 / np.sqrt(len(columns) / 2), in_vol / _VOL_PER_CORRELATION, size])

    def fitted_from(slowest: float, fastest: float) -> tuple[float, np.ndarray]:
        decay, amplitude = np.geomspace(slowest, fastest, factors), np.append(0.3, np.ones(factors - 1))
        inverse = np.linalg.pinv(_loadings(amplitude, decay, lags).mean(axis=0))
        values, vectors = np.linalg.eigh(inverse @ covariance @ inverse.T)
        root = np.linalg.cholesky((vectors * np.maximum(values, 1e-4 * values[-1])) @ vectors.T)
        start = np.concatenate([amplitude[:1], np.log(decay), root[np.tril_indices(factors)]])
        bounds = np.full((2, len(start)), np.inf) * [[-1], [1]]
        bounds[:, 1 : factors + 1] = np.log(_DECAY_RANGE)[:, None]
        fit = least_squares(residuals, start, bounds=bounds, max_nfev=150)
        return fit.cost, fit.x

    _, best = min((fitted_from(*decays) for decays in [(0.2, 3.0), (0.5, 8.0), (1.5, 0.7)]), key=lambda fit: fit[0])
    amplitude, decay, state = _unpacked(best, factors)
    model = Model(
        ExponentialLoadings(1 - amplitude, amplitude, decay), JumpCovariance((state + state.T) / 2, 0 * state)
    )
    variances = np.maximum(np.linalg.eigvalsh(covariance)[::-1], 0)
    in_correlation, in_vol = (float(np.abs(gap).max()) for gap in gaps(best))
    return Estimate(model, variances / variances.sum(), in_correlation, in_vol)
