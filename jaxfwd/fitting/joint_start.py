"""A start for several commodities: each one's own, turned so that they have about the correlations wanted."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.quotes import Quotes
from jaxfwd.fitting.co_movement import CoMovement
from jaxfwd.fitting.start import Kind, covariance_at, starting_model
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.model import Model
from jaxfwd.models.wishart import WishartCovariance

# The fast factor and the jumps are common to all, so the slow one must part them this much further.
_WIDER = 1.4
_MARGIN_SHARE = 0.3


def usual_factors(commodities: int) -> int:
    """Enough for any correlations among the commodities, and for each curve to bend apart from the others."""
    return max(commodities, 3)


def _directions(names: list[str], aims: list[CoMovement], factors: int) -> Float[np.ndarray, "commodities factors"]:
    """Unit vectors. The first commodity's is the slow factor, and the fast one is the last to be used."""
    matrix = np.eye(len(names))
    for aim in aims:
        first, second = map(names.index, aim.names)
        matrix[first, second] = matrix[second, first] = max(1 - _WIDER * (1 - np.median(aim.target)), -0.9)
    values, vectors = np.linalg.eigh(matrix)
    root = np.linalg.cholesky((vectors * np.maximum(values, 1e-3)) @ vectors.T)
    found, order = np.zeros((len(names), factors)), [0, *range(2, factors), 1][: min(factors, len(names))]
    found[:, order] = root[:, : len(order)]
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def starting_models(
    quotes: Mapping[str, Quotes], aims: list[CoMovement], kind: Kind, factors: int
) -> dict[str, tuple[Model, str]]:
    """They share a slow factor, a fast one, and as many for the margins between them as are left."""
    alone = {name: starting_model(own, kind, min(factors, 2))[0] for name, own in quotes.items()}
    first = next(iter(alone.values()))
    shape = first.loadings
    assert isinstance(shape, ExponentialLoadings)
    variances = np.diagonal(first.covariance.initial)
    variances = np.append(variances, np.full(factors - len(variances), _MARGIN_SHARE * variances[0]))
    covariance, is_fast = covariance_at(kind, variances, 1.0, 0.0), np.arange(factors) == 1
    if isinstance(first.covariance, WishartCovariance):
        leverage = np.pad(first.covariance.leverage, (0, factors - first.covariance.factors))
        covariance = eqx.tree_at(lambda each: each.leverage, covariance, leverage)
    (level, *_), (amplitude, *_), decay = np.asarray(shape.level), np.asarray(shape.amplitude), np.asarray(shape.decay)
    description = f"{factors}-factor {'Wishart' if kind == 'wishart' else 'jump'} model of {', '.join(quotes)}"
    found = {}
    for (name, own), direction in zip(alone.items(), _directions(list(quotes), aims, factors)):
        scale, slow = (
            np.sqrt(own.covariance.initial[0, 0] / variances[0]),
            direction * np.sqrt(variances[0] / variances),
        )
        loadings = ExponentialLoadings(
            scale * slow * np.where(is_fast, 1 - amplitude / 2, level),
            scale * np.where(is_fast, 1, slow * amplitude),
            np.where(is_fast, decay[-1], decay[0]),
        )
        jumps = [stream.price_jump for stream in own.covariance.streams]
        moved = eqx.tree_at(lambda each: [stream.price_jump for stream in each.streams], covariance, jumps)
        found[name] = Model(loadings, moved), description
    return found
