"""The next day as a model itself draws it: the curve and the covariance together, with their jumps."""

import numpy as np
from scipy.special import ndtri

from jaxfwd.analytics.moved_forwards import Years
from jaxfwd.analytics.next_covariance import NextCovariance, evenly_spread, moves_on
from jaxfwd.market.commodities import name_among
from jaxfwd.models.joint import Commodities
from jaxfwd.pricing.scenarios import Prices

_DAYS = 1024
# Jumps are rare and large, so about this share of the days has one, and each such day weighs less.
_WITH_JUMPS = 0.25
_POINTS_A_PERIOD = 6


class ModelDays:
    """A `Growth`, with the `covariances` and the `weights` of its scenarios."""

    def __init__(self, commodities: Commodities, today: np.datetime64, days: int) -> None:
        self._models, self._today = commodities.models, today
        self._law = law = NextCovariance(commodities, today, days)
        for_jumps, for_noise = np.hsplit(evenly_spread(law.draws)[:_DAYS], [2 * len(law.rates)])
        drawn_at = np.where(law.rates > 0, np.maximum(law.rates, _WITH_JUMPS / max(len(law.rates), 1)), 1e-300)
        counts, self._sizes = law.jumps(for_jumps, drawn_at)
        weights = np.prod((law.rates / drawn_at) ** counts, axis=1)
        normals = ndtri(for_noise)
        self._noise = np.sqrt(law.years) * normals[:, : len(law.root)]
        self.weights, self.covariances = weights / weights.sum(), law.after(self._noise, normals, self._sizes)

    def __call__(self, first: Years, last: Years, names: np.ndarray) -> Prices:
        own = np.array([name_among(name, self._models) or next(iter(self._models)) for name in names.tolist()])
        lags, logs = np.linspace(first, last, _POINTS_A_PERIOD).clip(0), np.empty((_DAYS, len(first)))
        for name in np.unique(own).tolist():
            parts = moves_on(self._models[name], self._today, lags[:, own == name].ravel())
            loadings, jumps = (
                each.reshape(_POINTS_A_PERIOD, (own == name).sum(), each.shape[1]).mean(axis=0) for each in parts
            )
            logs[:, own == name] = self._noise @ self._law.root @ loadings.T + self._sizes @ jumps.T
        growth = np.exp(logs)
        return growth / (self.weights @ growth)
