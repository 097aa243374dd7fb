"""A starting model read off the quotes: level, Samuelson decay, skew, and seasonality if they call for it."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from jaxfwd.market.dates import calendar_month, date_after
from jaxfwd.market.quotes import Quotes
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.jump import JumpCovariance, JumpStream
from jaxfwd.models.model import Model
from jaxfwd.models.wishart import WishartCovariance

Kind = Literal["wishart", "jump"]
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


def _term_structure(smiles: Smiles, harmonics: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Level, amplitude and decay of a one-factor Black model, its monthly factors, and its error."""
    to_delivery = smiles.lag[:, None] + smiles.expiry[:, None] * (np.arange(16) + 0.5) / 16
    waves = _harmonics(2) * (np.arange(4) < 2 * harmonics)
    guess = np.concatenate([np.log([0.7 * smiles.vol[-1], 0.5 * smiles.vol[0], 1.0]), np.zeros(4)])

    def errors(x: np.ndarray) -> np.ndarray:
        level, amplitude, decay = np.exp(x[:3])
        vol = np.sqrt(np.mean((level + amplitude * np.exp(-decay * to_delivery)) ** 2, axis=1))
        return np.concatenate([np.log(vol / smiles.vol) + smiles.months @ waves @ x[3:], 0.02 * (x - guess)])

    fit = least_squares(errors, guess)
    return np.exp(fit.x[:3]), np.exp(waves @ fit.x[3:]), float(np.sqrt(np.mean(fit.fun[: len(smiles.vol)] ** 2)))


def _seasonal_skew(smiles: Smiles) -> np.ndarray:
    design = np.column_stack([np.ones(len(smiles.skew)), smiles.months @ _harmonics(1)])
    coefficients = np.linalg.solve(design.T @ design + np.diag([0, 0.5, 0.5]), design.T @ smiles.skew)
    return coefficients[0] + _harmonics(1) @ coefficients[1:]


def starting_model(quotes: Quotes, kind: Kind = "wishart", factors: int | None = None) -> tuple[Model, str]:
    """The model, and a sentence that says what was chosen."""
    smiles = smiles_of(quotes)
    (level, amplitude, decay), monthly, plain_error = _term_structure(smiles, 0)
    seasonal = False
    if len(smiles.vol) >= 8 and (smiles.months.max(axis=0) > 0.3).sum() >= 5:
        shape, by_month, seasonal_error = _term_structure(smiles, 2)
        if seasonal := bool(plain_error > 0.015 and seasonal_error < 0.85 * plain_error):
            (level, amplitude, decay), monthly = shape, by_month
    size = factors or (2 if seasonal or len(smiles.vol) < 6 else 3)

    # The factors alternate between a falling and a rising smile. Their shares of the variance set the skew.
    signs = (-1.0) ** np.arange(1, size + 1) if size > 1 else np.sign([smiles.skew.mean()])
    skew = _seasonal_skew(smiles) if seasonal else np.full(12, smiles.skew.mean())
    shares = np.clip(1 + 6 * signs[:, None] * skew, 0.2, 1.8)
    shares /= shares.sum(axis=0)
    variance = (level + amplitude) ** 2 * shares.mean(axis=1)
    spread = 2.0 ** np.linspace(-1, 1, size) if size > 1 else np.ones(1)
    weight = np.full(size, amplitude / (level + amplitude))
    loadings = ExponentialLoadings(1 - weight, weight, np.clip(decay, 0.1, 8) * spread)
    seasonality = monthly * np.sqrt(shares / shares.mean(axis=1, keepdims=True)) if seasonal else None

    state, reversion = np.diag(variance), np.diag(spread)
    covariance: WishartCovariance | JumpCovariance
    if kind == "wishart":
        degrees = size + 0.5
        noise = 1.8 * reversion @ state / degrees
        covariance = WishartCovariance(state, -reversion, noise, degrees, 0.8 * signs / np.sqrt(size), 0.2 * reversion @ state)
    else:
        sides = [(sign, np.diag(np.where(signs == sign, 1.0, 0.1))) for sign in (-1.0, 1.0)]
        streams = [JumpStream(side @ reversion @ state, 1.0, None, "exponential", 0.15 * sign * (level + amplitude), 1.0) for sign, side in sides]
        covariance = JumpCovariance(0.9 * state, -reversion, streams, 0.7 * reversion @ state)
    description = (
        f"{size}-factor {'Wishart' if kind == 'wishart' else 'jump'} model with exponential loadings: volatility "
        f"{level + amplitude:.0%} at delivery and {level:.0%} far from it, decay {decay:.2g} a year, "
        f"{'rising' if skew.mean() > 0 else 'falling'} skew, {'with' if seasonal else 'no'} seasonality"
    )
    return Model(loadings, covariance, seasonality), description
