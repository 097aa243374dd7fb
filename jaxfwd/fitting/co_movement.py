"""How two commodities move together along the curve: what a fit aims at, and what a model gives.

Correlations near 1 all look alike, so both are compared in the logarithm of `√(1 − ρ)`.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.options import leg_weights, own_forwards, quoted_in
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.contracts.smiles import smiles_of
from jaxfwd.contracts.volatility import underlying
from jaxfwd.errors import InputError
from jaxfwd.fitting.linear import Linear
from jaxfwd.fitting.mean_covariance import Varied, covariance_from_one_side, moves_of, variance
from jaxfwd.fitting.probes import EARLY, MONTH, last_expiry, months_of, thinned
from jaxfwd.market.commodities import name_among
from jaxfwd.market.history import History, on_common_dates
from jaxfwd.market.schedule import Delivery, delivery_days
from jaxfwd.models.fitted import GUESS

Pair = tuple[str, str]
Along = Float[np.ndarray, " deliveries"]

_MONTHLY = 18
DELIVERIES = np.append(np.arange(1, _MONTHLY + 1), np.arange(21, 37, 3)) / 12
VIEW, QUOTES, HISTORY, GIVEN = "the view given", "spread quotes", "history", "the model given"
# Quotes are in the loss themselves, so what they roughly imply only has to reach the months between them.
_WEIGHTS = {VIEW: 3.0, QUOTES: 0.2, HISTORY: 1.0, GIVEN: 1.0, GUESS: 0.2}
_STEP_WEIGHT, _USUAL, _HIGHEST, _MIN_DAYS = 2.0, 0.8, 0.999, 20
_LEAST_DISTANCE = 1e-9


class CoMovement(NamedTuple):
    """The correlation of two commodities' contracts of one month, over the next three months or up to delivery.

    The `source` set the `target`, and the fit reached the `model`'s.
    """

    names: Pair
    source: str
    delivery: Along
    delivery2: Along
    target: Along
    model: Along | None = None


class Probes(NamedTuple):
    """Pairs of contracts, up to one `expiry` each."""

    expiry: Along
    first: Delivery
    second: Delivery


def probes_at(first: Along, second: Along, today: np.datetime64) -> Probes:
    """Padded to one size."""
    first, second = (np.resize(each, len(DELIVERIES)) for each in (first, second))
    expiry, days = (
        np.minimum(last_expiry(np.minimum(first, second)), EARLY),
        np.full(len(first), today),
    )
    return Probes(expiry, *(delivery_days(expiry, each, each, days) for each in (first, second)))


def _paired_months(first: Quotes, second: Quotes) -> tuple[Along, Along]:
    """Each month of one curve with the nearest of the other. Between those, marks that zigzag would go unseen."""
    months = (months_of(each.options[smile_quotes(each)].schedule) for each in (first, second))
    own, other = ((each.first + each.last) / 2 for each in months)
    own = own[own < other[-1] + MONTH / 2]
    own = np.append(own[:_MONTHLY], thinned(own[_MONTHLY:], len(DELIVERIES) - _MONTHLY))
    return own, other[abs(other - own[:, None]).argmin(axis=1)]


def log_distances(first: Varied, second: Varied, probes: Probes) -> Linear:
    """`log √(1 − ρ)`, with price jumps and then without: a rare jump shows little in any price.

    Its directions are those of the `first`, and then those of the `second`.
    """
    legs = [moves_of(each, probes.expiry, own) for each, own in zip((first, second), probes[1:])]
    scales = [variance(leg) ** -0.5 for leg in legs]
    sides = [side * scale for side, scale in zip(map(covariance_from_one_side, legs, legs[::-1]), scales)]
    correlation, slopes = (
        sides[0].value * scales[1].value,
        [sides[0].slopes * scales[1].value, sides[1].slopes * scales[0].value],
    )
    distance = Linear(1 - correlation, -np.concatenate(slopes)).at_least(_LEAST_DISTANCE)
    return Linear(np.log(distance.value) / 2, distance.slopes / (2 * distance.value))


def correlation_from(log_distance: Float[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows"]:
    return 1 - np.exp(2 * log_distance)


def weights_and_targets(aim: CoMovement, regularisation: float) -> tuple[Float[np.ndarray, "terms probes"], Along]:
    """The residuals are the product of the first with the `log_distances`, laid end to end, less the second."""
    count, weight = len(aim.delivery), _WEIGHTS[aim.source] * (regularisation if aim.source == GUESS else 1)
    units = np.eye(count, len(DELIVERIES)) / np.sqrt(2 * count)
    rows = np.vstack([weight * units, _STEP_WEIGHT * regularisation * np.diff(units, axis=0)])
    return np.kron(np.eye(2), rows), np.tile(np.resize(np.log(1 - aim.target) / 2, len(DELIVERIES)), 2)


def _mean_returns(history: History, delivery: float) -> Float[np.ndarray, " days"]:
    """Of the contracts that are as far from delivery as this one will be in the next three months."""
    counts = np.isfinite(history.returns) & (delivery - EARLY < history.lags) & (history.lags <= delivery)
    with np.errstate(invalid="ignore"):
        return np.where(counts, history.returns, 0).sum(axis=1) / counts.sum(axis=1)


def _in_history(first: History, second: History) -> Along | None:
    if len(np.intersect1d(first.dates, second.dates)) <= 2 * _MIN_DAYS:
        return None
    histories, found = on_common_dates([first, second]), {}
    for delivery in DELIVERIES:
        returns = np.array([_mean_returns(each, delivery) for each in histories])
        returns = returns[:, np.isfinite(returns).all(axis=0)]
        if returns.shape[1] >= max(_MIN_DAYS, len(histories[0].moves) / 4) and returns.std(axis=1).all():
            found[delivery] = np.corrcoef(returns)[0, 1]
    return np.interp(DELIVERIES, list(found), list(found.values())) if found else None


def _in_quotes(spreads: Quotes, legs: tuple[Quotes, Quotes]) -> Along | None:
    """Roughly, from the normal volatility nearest the money and those of the two legs."""
    if not (has_vol := quoted_in(options := spreads.options, "normal")).any():
        return None
    deviations = []
    for own, forward, (first, _) in zip(legs, abs(leg_weights(options)) * own_forwards(options), options.contracts):
        smiles = smiles_of(own.options[used := smile_quotes(own)], own.market_vol[used])
        order = np.argsort(delivery := smiles.expiry + smiles.lag)
        deviations.append(forward * np.interp(first, delivery[order], smiles.vol[order]))
    implied = (np.sum(np.square(deviations), axis=0) - spreads.market_vol**2) / (2 * np.prod(deviations, axis=0))
    distance, delivery = abs(underlying(options) - options.strike) / spreads.market_vol, options.contracts[0][0]
    quoted = np.unique(delivery[has_vol])
    return np.interp(
        DELIVERIES,
        quoted,
        [implied[np.where(has_vol & (delivery == each), distance, np.inf).argmin()] for each in quoted],
    )


def checked_views(views: Mapping[str, float], names: list[str]) -> dict[frozenset[str | None], float]:
    found = {}
    for pair, value in views.items():
        if len(own := frozenset(name_among(name.strip(), names) for name in str(pair).split(":"))) != 2 or None in own:
            raise InputError(f"the correlation {pair!r} must name two of {', '.join(names)}, as {':'.join(names[:2])}")
        if not abs(value) < 1:
            raise InputError(f"the correlation {pair} must be between -1 and 1, such as 0.95, not {value:g}")
        found[own] = float(value)
    return found


def co_movements(
    quotes: Mapping[str, Quotes],
    spreads: Mapping[Pair, Quotes],
    histories: Mapping[str, History],
    views: Mapping[frozenset[str | None], float],
    given: Mapping[Pair, Along],
) -> list[CoMovement]:
    """For each pair, from the best source that there is. A guess goes by way of a third commodity if it can."""
    known: dict[frozenset[str], tuple[str, Along]] = {}
    for pair in itertools.combinations(quotes, 2):
        legs = next((each for each in (pair, pair[::-1]) if each in spreads), None)
        sources = {
            VIEW: np.full(len(DELIVERIES), views[frozenset(pair)]) if frozenset(pair) in views else None,
            QUOTES: legs and _in_quotes(spreads[legs], (quotes[legs[0]], quotes[legs[1]])),
            HISTORY: _in_history(*map(histories.__getitem__, pair)) if histories.keys() >= {*pair} else None,
            GIVEN: given.get(pair),
        }
        known |= {frozenset(pair): found for found in [*sources.items()][::-1] if found[1] is not None}  # type: ignore[misc]
    found = []
    for pair in itertools.combinations(quotes, 2):
        ways = ([known.get(frozenset((name, third))) for name in pair] for third in quotes)
        guess = next((near[1] * far[1] for near, far in ways if near and far), np.full(len(DELIVERIES), _USUAL))
        source, target = known.get(frozenset(pair), (GUESS, guess))
        delivery, delivery2 = _paired_months(*map(quotes.__getitem__, pair))
        target = np.interp(delivery, DELIVERIES, target).clip(-_HIGHEST, _HIGHEST)
        found.append(CoMovement(pair, source, delivery, delivery2, target))
    return found


def doubts_about(found: list[CoMovement]) -> list[str]:
    warnings = []
    if guessed := [":".join(each.names) for each in found if each.source == GUESS]:
        warnings.append(
            f"THE CORRELATION OF {' AND '.join(guessed)} IS A GUESS, and so is the price of any spread between them. "
            f"Give a --history, quotes of such spreads, or a view such as --correlation {guessed[0]}=0.95."
        )
    for each in (each for each in found if each.source in (VIEW, HISTORY) and each.model is not None):
        if abs(np.log(np.median((1 - each.model) / (1 - each.target)))) > 2 * np.log(1.35):  # type: ignore[operator]
            warnings.append(
                f"The correlation of {':'.join(each.names)} is {np.median(each.model):.3f}, against "  # type: ignore[arg-type]
                f"{np.median(each.target):.3f} in {each.source}. Check that against the others, or give more --factors."
            )
    return warnings
