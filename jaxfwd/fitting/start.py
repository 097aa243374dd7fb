"""A starting model: a slow factor and faster ones, at the level and the skew of the quotes."""

from typing import Literal

import numpy as np

from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.contracts.smiles import smiles_of
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.laguerre import LaguerreLoadings
from jaxfwd.models.model import Model
from jaxfwd.models.stream import JumpStream
from jaxfwd.models.wishart import WishartCovariance

Kind = Literal["wishart", "jump"]
Family = Literal["exponential", "laguerre"]

_SLOW_AMPLITUDE, _SLOW_DECAY, _FAST_DECAY = 0.3, 0.5, 2.0
# Of the variance at delivery.
_FAST_SHARE, _JUMP_SHARE = 0.35, 0.25
_REVERSION, _INTENSITY, _PRICE_DECAY = 1.0, 0.25, 0.5
_LAGUERRE_TERMS = 8


def _streams(size: np.ndarray, variance: float) -> list[JumpStream]:
    jump = min(np.sqrt(_JUMP_SHARE * variance / (4 * _INTENSITY)), 0.3)
    return [JumpStream(size, _INTENSITY, None, "exponential", sign * jump, _PRICE_DECAY) for sign in (1.0, -1.0)]


def covariance_at(kind: Kind, diagonal: np.ndarray, variance: float, skew: float) -> WishartCovariance | JumpCovariance:
    """It starts at that `diagonal` and stays near it. Its price jumps take their share of the `variance`."""
    size, state = len(diagonal), np.diag(diagonal)
    reversion, inflow = _REVERSION * np.eye(size), 2 * _REVERSION * state
    if kind == "jump":
        return JumpCovariance(state, -reversion, _streams(0.3 * inflow / _INTENSITY, variance), 0.4 * inflow)
    degrees, leverage = size + 0.5, np.full(size, np.clip(4 * skew, -0.5, 0.5) / np.sqrt(size))
    streams = _streams(0 * state, variance)
    return WishartCovariance(state, -reversion, 0.9 * inflow / degrees, degrees, leverage, 0.1 * inflow, streams)


def starting_model(
    quotes: Quotes, kind: Kind = "wishart", factors: int = 2, family: Family = "exponential"
) -> tuple[Model, str]:
    """The model, without marks, and a sentence that says what was chosen."""
    smiles = smiles_of(quotes.options[used := smile_quotes(quotes)], quotes.market_vol[used])
    amplitude = np.append(_SLOW_AMPLITUDE, np.ones(factors - 1))
    decay = np.append(_SLOW_DECAY, np.geomspace(_FAST_DECAY, 3 * _FAST_DECAY, factors - 1))
    shares = np.append(1 - _FAST_SHARE, np.full(factors - 1, _FAST_SHARE / max(factors - 1, 1)))
    shares /= shares.sum()
    to_delivery = smiles.lag[:, None, None] + smiles.expiry[:, None, None] * (np.arange(16)[:, None] + 0.5) / 16
    shape = np.mean((1 - amplitude + amplitude * np.exp(-decay * to_delivery)) ** 2 @ shares, axis=1)
    variance, skew = float(np.median(smiles.vol**2 / shape)), float(np.median(smiles.skew))
    loadings: ExponentialLoadings | LaguerreLoadings = ExponentialLoadings(1 - amplitude, amplitude, decay)
    if laguerre := family == "laguerre":
        # With this alpha, the first two Laguerre functions make 1 − amplitude + amplitude · exp(−decay · x).
        terms = np.column_stack([np.ones(factors), -amplitude * _FAST_DECAY, np.zeros((factors, _LAGUERRE_TERMS - 2))])
        loadings = LaguerreLoadings(2 * _FAST_DECAY - 1, terms)
    description = (
        f"{factors}-factor {'Wishart' if kind == 'wishart' else 'jump'} model with "
        f"{'Laguerre' if laguerre else 'exponential'} loadings and price jumps up and down, volatility "
        f"{np.sqrt(variance):.0%} at delivery, {'rising' if skew > 0 else 'falling'} skew"
    )
    return Model(loadings, covariance_at(kind, (1 - _JUMP_SHARE) * variance * shares, variance, skew)), description
