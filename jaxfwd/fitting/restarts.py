"""How much a fit's prices of what is not quoted depend on where its search began."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfwd.analytics.valuation import price
from jaxfwd.contracts.options import Options
from jaxfwd.fitting.probes import Months, last_expiry
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

# The standard deviation of each parameter's logarithm. Twice this still leaves the start admissible.
_SCATTER = 0.3


class Restarts(NamedTuple):
    """For each other start: its `rms` in points, and how far its prices at the money are from the fit's own.

    Those are root mean squares of relative differences, over the curve's `months` at half their life, which no
    listed option has, and over the `spreads` of adjacent ones.
    """

    rms: Float[np.ndarray, " starts"]
    months: Float[np.ndarray, " starts"]
    spreads: Float[np.ndarray, " starts"]


def perturbed(start: Model, seed: int) -> Model:
    """A matrix is scaled whole, so that it stays semidefinite."""
    rng = np.random.default_rng(seed)

    def scaled(path: tuple, leaf: np.ndarray) -> np.ndarray:
        moves = rng.normal(size=np.shape(leaf) if np.ndim(leaf) == 1 else ()).clip(-2, 2)
        return leaf if path[-1].name == "degrees" else leaf * np.exp(_SCATTER * moves)

    return jax.tree.map_with_path(scaled, start)


def compared(model: Model, others: Sequence[tuple[Model, float]], months: Months) -> Restarts:
    first, last, book = months.first, months.last, functools.partial(Options, valuation_date=months.today, forward=1.0)
    calls = book(expiry=first / 2, delivery=first, delivery_end=last, strike=1.0)
    near = functools.partial(book, expiry=last_expiry(first[:-1]), delivery=first[:-1], delivery_end=last[:-1])
    spreads = near(delivery2=first[1:], delivery_end2=last[1:], forward2=1.0, strike=0.0)

    def misses(options: Options) -> np.ndarray:
        every = (with_static(each, fitted=None, shift=0.0) for each in (model, *(own for own, _ in others)))
        own, *rest = (np.asarray(price(each, options).value) for each in every)
        return np.sqrt(np.mean((np.array(rest) / own - 1) ** 2, axis=1))

    return Restarts(np.array([rms for _, rms in others]), misses(calls), misses(spreads))
