"""A starting model read off the quotes: level, Samuelson decay, skew, and seasonality if they call for it."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from jaxfwd.market.dates import calendar_month, date_after
from jaxfwd.market.quotes import Quotes
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.laguerre import LaguerreLoadings
from jaxfwd.models.model import Model
from jaxfwd.models.stream import JumpStream
from jaxfwd.models.wishart import WishartCovariance

Kind = Literal["wishart", "jump"]
_TERMS = 8
_REVERSION = 3.0
# Seasonality is fitted if a smooth term structure misses the at-the-money volatilities by more than this share.
_UNEXPLAINED = 0.025
_ANGLES = 2 * np.pi * np.arange(12) / 12


class Smiles(NamedTuple):
    """For each quoted slice: its times, its share of days in each month, its volatility and skew at the money."""

    expiry: np.ndarray
    lag: np.ndarray
    months: np.ndarray
    vol: np.ndarray
    skew: np.ndarray


def smiles_of(quotes: Quotes, vols: np.ndarray | None = None) -> Smiles:
    """`skew` is the relative change in volatility over one standard deviation of the strike."""
    options, vols = quotes.options[quotes.used], (quotes.market_vol if vols is None else vols)[quotes.used]
    schedule = options.schedule
    moneyness = np.log(np.asarray(options.strike) / np.asarray(options.forward))
    level, skew, months = np.zeros(len(schedule)), np.zeros(len(schedule)), np.zeros((len(schedule), 12))
    for index, expiry in enumerate(schedule.expiry):
        rows = schedule.slice_of == index
        level[index] = typical = np.median(vols[rows])
        x = moneyness[rows] / (typical * np.sqrt(expiry))
        if len(np.unique(x)) >= 4 and x.min() < 0 < x.max():
            level[index], slope, _ = np.polynomial.polynomial.polyfit(x, vols[rows], 2, w=np.exp(-(x**2) / 4))
            skew[index] = slope / typical
        if schedule.is_dated:
            days = date_after(schedule.today[index], np.linspace(schedule.first[index], schedule.last[index], 60))
            months[index] = np.bincount(calendar_month(days), minlength=12) / len(days)
    return Smiles(schedule.expiry, (schedule.first + schedule.last) / 2 - schedule.expiry, months, level, skew)


def _harmonics(count: int) -> np.ndarray:
    return np.stack([wave(order * _ANGLES) for order in range(1, count + 1) for wave in (np.cos, np.sin)], axis=1)


def _mean_square_loading(smiles: Smiles, weight: float, decay: float) -> np.ndarray:
    to_delivery = smiles.lag[:, None] + smiles.expiry[:, None] * (np.arange(16) + 0.5) / 16
    return np.mean((1 - weight + weight * np.exp(-decay * to_delivery)) ** 2, axis=1)


def _term_structure(smiles: Smiles, harmonics: int) -> tuple[float, float, np.ndarray, float]:
    """A one-factor Black model: the share of its volatility that decays, the rate, monthly factors, and its error."""
    waves = _harmonics(2) * (np.arange(4) < 2 * harmonics)
    guess = np.concatenate([[np.log(smiles.vol[0]), 0, 0], np.zeros(4)])

    def errors(x: np.ndarray) -> np.ndarray:
        shape = np.log(_mean_square_loading(smiles, expit(x[1]), np.exp(x[2]))) / 2
        return np.concatenate([x[0] + shape + smiles.months @ waves @ x[3:] - np.log(smiles.vol), 0.02 * (x - guess)])

    fit = least_squares(errors, guess)
    error = float(np.sqrt(np.mean(fit.fun[: len(smiles.vol)] ** 2)))
    return float(expit(fit.x[1])), float(np.exp(fit.x[2])), np.exp(waves @ fit.x[3:]), error


def _seasonal_skew(smiles: Smiles) -> np.ndarray:
    design = np.column_stack([np.ones(len(smiles.skew)), smiles.months @ _harmonics(1)])
    coefficients = np.linalg.solve(design.T @ design + np.diag([0, 0.5, 0.5]), design.T @ smiles.skew)
    return coefficients[0] + _harmonics(1) @ coefficients[1:]


def _covariance(
    kind: Kind, today: np.ndarray, later: np.ndarray, signs: np.ndarray
) -> WishartCovariance | JumpCovariance:
    """Factors with these variances today and in the long run, and a smile that leans by `signs`."""
    size = len(signs)
    reversion = np.diag(_REVERSION / (1 + np.arange(size) // 2))
    inflow = 2 * reversion @ np.diag(later)
    if kind == "wishart":
        degrees = max(size - 0.8, 1)
        leverage = (0.9 if size > 1 else 0.4) * signs / np.sqrt(size)
        return WishartCovariance(np.diag(today), -reversion, 0.9 * inflow / degrees, degrees, leverage, 0.1 * inflow)
    jump = min(0.2 * np.sqrt(today.sum()), 0.3)
    streams = [
        JumpStream(
            0.25 * np.diag(np.where(signs == sign, 1.0, 0.1)) @ inflow, 2.0, None, "exponential", sign * jump, 1.0
        )
        for sign in (-1.0, 1.0)
    ]
    return JumpCovariance(0.9 * np.diag(today), -reversion, streams, 0.4 * inflow)


def starting_model(quotes: Quotes, kind: Kind = "wishart", factors: int = 2) -> tuple[Model, str]:
    """The model, and a sentence that says what was chosen."""
    smiles = smiles_of(quotes)
    weight, decay, monthly, error = _term_structure(smiles, 0)
    seasonal = bool(len(smiles.vol) >= 8 and (smiles.months.max(axis=0) > 0.3).sum() >= 5 and error > _UNEXPLAINED)
    if seasonal:
        weight, decay, monthly, _ = _term_structure(smiles, 2)
    # A steep term structure may be the Samuelson effect or a high variance today. Starting with some of each
    # leaves the search free to go either way.
    weight, decay = min(weight, 0.4), float(np.clip(decay, 1, 2))
    variance = (
        smiles.vol**2 / _mean_square_loading(smiles, weight, decay) / (smiles.months @ monthly if seasonal else 1) ** 2
    )

    # The factors alternate between a falling and a rising smile. Their shares of the variance set the skew.
    signs = (-1.0) ** np.arange(1, factors + 1) if factors > 1 else np.sign([smiles.skew.mean()])
    skew = _seasonal_skew(smiles) if seasonal else np.full(12, smiles.skew.mean())
    shares = np.clip(1 + 6 * signs[:, None] * skew, 0.1, 1.9)
    shares /= shares.sum(axis=0)
    share = shares.mean(axis=1)
    covariance = _covariance(kind, variance[:3].mean() * share, variance[-8:].mean() * share, signs)

    # With this alpha, the first two Laguerre functions make 1 − weight + weight · exp(−decay · x).
    terms = np.pad([1, -weight * decay], (0, _TERMS - 2 if len(smiles.vol) >= 6 else 0))
    loadings = LaguerreLoadings(2 * decay - 1, np.tile(terms, (factors, 1)))
    description = (
        f"{factors}-factor {'Wishart' if kind == 'wishart' else 'jump'} model with Laguerre loadings, volatility "
        f"{np.sqrt(variance[:3].mean()):.0%} at delivery of which {weight:.0%} decays at {decay:.2g} a year, "
        f"{'rising' if skew.mean() > 0 else 'falling'} skew, {'with' if seasonal else 'no'} seasonality"
    )
    return Model(loadings, covariance, monthly * np.sqrt(shares / share[:, None]) if seasonal else None), description
