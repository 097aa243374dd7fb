"""The mean of many paths and its standard error, in memory that does not grow with them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Below this many paths' worth of payoff, a sample's own spread says little about its error.
FEWEST_PATHS = 30


class Estimate(NamedTuple):
    mean: Float[np.ndarray, "*shape"]
    error: Float[np.ndarray, "*shape"]


class Moments:
    """Of arrays whose last axis is the paths, a batch at a time."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, samples: Float[np.ndarray, "*shape paths"]) -> None:
        mean = samples.mean(axis=-1, dtype=np.float64)
        self.merge(samples.shape[-1], mean, ((samples - mean[..., None]) ** 2).sum(axis=-1))

    def merge(self, count: int, mean: Float[np.ndarray, "*shape"], squares: Float[np.ndarray, "*shape"]) -> None:
        """So many more paths, whose `squares` are those about their own `mean`."""
        gap, share = mean - self._mean, count / (self.count + count)
        self._squares = self._squares + squares + gap**2 * self.count * share
        self._mean, self.count = self._mean + gap * share, self.count + count

    def estimate(self) -> Estimate:
        return Estimate(self._mean, np.sqrt(self._squares / (self.count - 1) / self.count))


class Controlled:
    """Of a quantity beside some controls, a batch at a time. Its regression on them is taken off.

    `nonzero` counts the paths on which each is not 0.
    """

    def __init__(self) -> None:
        self.count, self._products, self.nonzero = 0, np.zeros(()), np.zeros(())

    def add(self, samples: Float[np.ndarray, "1+controls *shape paths"]) -> None:
        own = np.moveaxis(np.concatenate([np.ones_like(samples[:1]), samples], dtype=np.float64), 0, -2)
        self.count, self._products = self.count + samples.shape[-1], self._products + own @ own.mT
        self.nonzero = self.nonzero + np.count_nonzero(own[..., 1:, :], axis=-1)

    def estimate(self, known: Float[np.ndarray, "*shape controls"] | float = 0.0) -> Estimate:
        """The controls have these `known` means."""
        means = (products := self._products / self.count)[..., 0, 1:]
        covariance = np.nan_to_num(products[..., 1:, 1:] - means[..., None] * means[..., None, :])
        # A regression that rests on a few paths could be anything.
        is_usual = self.nonzero >= FEWEST_PATHS
        usable = covariance * is_usual[..., None] * is_usual[..., None, :]
        weights = (np.linalg.pinv(usable[..., 1:, 1:], 1e-10, hermitian=True) @ usable[..., 1:, :1])[..., 0]
        variance = np.maximum(covariance[..., 0, 0] - np.sum(weights * covariance[..., 1:, 0], axis=-1), 0)
        # Paths that none of these took may differ by about as much as the first control does.
        unseen = np.sqrt(np.maximum(covariance[..., 1, 1], 0)) / self.count
        mean = means[..., 0] - np.sum(weights * (means[..., 1:] - known), axis=-1)
        return Estimate(mean, np.sqrt(variance / (self.count - 1)) + unseen)
