"""Loadings on one constant covariance, from the histories of several commodities."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from jaxfwd.errors import InputError
from jaxfwd.market.history import History, on_common_dates
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.joint import Commodity, JointModel
from jaxfwd.models.jump import JumpCovariance

Matrix = Float[np.ndarray, "contracts contracts"]

_POSITIONS, _MIN_DAYS, _DECAY_RANGE = 8, 20, (0.05, 10.0)
# An error of this much in a volatility, as a share of it, weighs like one of a tenth in `√(1 − ρ)`.
_VOL_PER_DISTANCE = 0.03
# Correlations nearer to 1 than this are mostly the rounding of prices.
_NEAREST = 1e-3


def _covariance(histories: list[History], columns: list[np.ndarray]) -> Matrix:
    returns = np.hstack([each.returns[:, own] for each, own in zip(histories, columns)])
    seen, returns = np.isfinite(returns).astype(float), np.nan_to_num(returns)
    if (seen.T @ seen).min() < _MIN_DAYS or not returns.any(axis=0).all():
        raise InputError(f"the commodities need at least {_MIN_DAYS} days in common, on which every price moves")
    squares = (returns**2).T @ seen
    vol = np.sqrt(histories[0].returns_a_year * np.diagonal(squares) / seen.sum(axis=0))
    return returns.T @ returns / np.sqrt(squares * squares.T) * vol * vol[:, None]


def _vols_and_correlations(covariance: Matrix) -> tuple[np.ndarray, np.ndarray]:
    vol = np.sqrt(np.diagonal(covariance) + 1e-30)
    return vol, (covariance / vol / vol[:, None])[np.triu_indices(len(vol), 1)]


def estimate_jointly(histories: Mapping[str, History], factors: int) -> tuple[JointModel, np.ndarray, float, float]:
    """With the fields of an `Estimate`. The covariance is the identity, so the loadings are volatilities."""
    histories = dict(zip(histories, on_common_dates(list(histories.values()))))
    columns = [
        (own := each.fitted_columns())[np.unique(np.geomspace(1, len(own), _POSITIONS).round().astype(int) - 1)]
        for each in histories.values()
    ]
    lags = np.concatenate([each.mean_lags()[own] for each, own in zip(histories.values(), columns)])
    commodity = np.repeat(np.arange(len(columns)), [*map(len, columns)])
    covariance = _covariance(list(histories.values()), columns)
    (vol, correlation), (variances, vectors) = _vols_and_correlations(covariance), np.linalg.eigh(covariance)
    if factors > len(lags):
        raise InputError(f"factors must be from 1 to {len(lags)} for these histories, not {factors}")

    def implied(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level, amplitude, log_decay = x.reshape(3, len(columns), factors)[:, commodity]
        loadings = level + amplitude * np.exp(-np.exp(log_decay) * lags[:, None])
        return _vols_and_correlations(loadings @ loadings.T)

    def residuals(x: np.ndarray) -> np.ndarray:
        own_vol, own = implied(x)
        distance = np.log((1 + _NEAREST - own) / (1 + _NEAREST - correlation)) / 2
        # The last term keeps a level and an amplitude from cancelling at great size.
        return np.concatenate(
            [distance / 0.1 / np.sqrt(len(lags) / 2), (own_vol / vol - 1) / _VOL_PER_DISTANCE, 0.3 * x]
        )

    components = (vectors * np.sqrt(np.maximum(variances, 0)))[:, : -factors - 1 : -1]
    shapes = np.column_stack([np.ones(len(lags)), np.exp(-lags)])
    start = np.stack(
        [np.linalg.pinv(shapes[commodity == at]) @ components[commodity == at] for at in range(len(columns))], 1
    )
    bounds = np.full((2, 3, start[0].size), np.inf) * [[[-1]], [[1]]]
    bounds[:, 2] = np.log(_DECAY_RANGE)[:, None]
    best = least_squares(residuals, np.append(start, 0 * start[0]), bounds=bounds.reshape(2, -1), max_nfev=150).x
    level, amplitude, log_decay = best.reshape(3, len(columns), factors)
    loadings = map(ExponentialLoadings, level, amplitude, np.exp(log_decay))
    model = JointModel(
        dict(zip(histories, map(Commodity, loadings))), JumpCovariance(np.eye(factors), np.zeros((factors, factors)))
    )
    (own_vol, own), variances = implied(best), np.maximum(variances[::-1], 0)
    return model, variances / variances.sum(), float(abs(own - correlation).max()), float(abs(own_vol / vol - 1).max())
