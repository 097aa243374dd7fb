"""The covariance on the next business day, by a model's own law, given how the curve moved."""

import functools

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy import special

from jaxfwd.market.dates import DAYS_A_YEAR, calendar_month, date_after, day_numbers
from jaxfwd.models.bare import bare
from jaxfwd.models.clock import elapsed
from jaxfwd.models.curve_statistics import todays_moves
from jaxfwd.models.joint import Commodities
from jaxfwd.models.model import Model
from jaxfwd.models.standard_form import standard_form
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime.chunks import call

Matrices = Float[np.ndarray, "days factors factors"]
Draws = Float[np.ndarray, "days draws"]

# A factor that moves the curve by less than this share of the largest one's move cannot be read off real returns.
_NOISE = 0.1
_PERIOD, _LAGS_AT_ONCE = 4096, 48


@functools.cache
def evenly_spread(draws: int) -> Draws:
    """Uniform numbers, of which any run of rows is spread evenly."""
    from scipy.stats import qmc

    return qmc.Halton(draws, seed=0).random(_PERIOD)


def uniforms_of(dates: np.ndarray, draws: int) -> Draws:
    """A date always has the same."""
    return evenly_spread(draws)[np.busday_count(np.datetime64(0, "D"), dates) % _PERIOD]


def moves_on(model: Model, today: np.datetime64, lags: Float[np.ndarray, " lags"]) -> list[Float[np.ndarray, "lags _"]]:
    """The loadings and the price jumps of deliveries so many years from `today`."""
    padded, own = np.resize(lags, (-(-len(lags) // _LAGS_AT_ONCE), _LAGS_AT_ONCE)), bare(model)
    months = np.zeros(padded.shape, int) if np.isnat(today) else calendar_month(date_after(today, padded))
    found = (call(todays_moves, own, *each, day_numbers(today)) for each in zip(padded, months))
    return [np.concatenate(parts, dtype=float)[: len(lags)] for parts in zip(*found)]


def _power(matrices: np.ndarray, power: float) -> np.ndarray:
    """Of the nearest that are semidefinite."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(0)[..., None, :] ** power) @ vectors.mT


class NextCovariance:
    """Over so many `years` on the clock, in which the streams jump so often as their `rates`.

    `Y(0)` is the square of the `root`. A day takes so many `draws`: two for each stream, and then those of the noise.
    """

    def __init__(self, commodities: Commodities, today: np.datetime64, days: int) -> None:
        model, years = bare(next(iter(commodities.models.values()))), np.float64(days / DAYS_A_YEAR)
        self.years = float(years if model.clock is None else call(elapsed, model.clock, day_numbers(today), years))
        self._process = process = jax.tree.map(lambda leaf: np.asarray(leaf, float), standard_form(model.covariance))
        excited = [0 if each.feedback is None else np.vdot(each.feedback, process.initial) for each in process.streams]
        self.rates = self.years * np.add([each.intensity for each in process.streams], excited)
        (values, vectors), size = np.linalg.eigh(process.initial), process.factors
        # So few degrees keep the covariance of that rank.
        rows = int(process.degrees) if isinstance(process, WishartCovariance) and process.degrees < size - 1 else size
        self.root = (vectors * np.sqrt(values.clip(0))).T[size - rows :]
        self.draws = 2 * len(excited) + size * (1 + size)

    def jumps(self, uniforms: Draws, rates: Float[np.ndarray, " streams"]) -> tuple[Draws, Draws]:
        """How often each stream jumps at these `rates`, and the sum of its sizes."""
        counts = np.ceil(np.nan_to_num(special.pdtrik(uniforms[:, ::2], rates)))
        is_fixed = np.array([each.law == "fixed" for each in self._process.streams], bool)
        return counts, np.where(
            is_fixed | (counts == 0), counts, special.gammaincinv(counts.clip(1), uniforms[:, 1::2])
        )

    def after(self, price_noise: Float[np.ndarray, "days rows"], normals: Draws, jumps: Draws) -> Matrices:
        """The root moves, so its square stays semidefinite. The first `normals` are left for the `price_noise`."""
        process, (rows, size) = self._process, self.root.shape
        root = np.tile(self.root @ scipy.linalg.expm(self.years * process.linear_drift), (len(normals), 1, 1))
        inflow = process.constant_drift
        if isinstance(process, WishartCovariance):
            own, leverage = normals[:, size : size + rows * size].reshape(root.shape), np.asarray(process.leverage)
            own = np.sqrt(self.years) * own @ _power(np.eye(size) - np.outer(leverage, leverage), 0.5)
            root += (price_noise[..., None] * leverage + own) @ _power(np.asarray(process.diffusion), 0.5)
            inflow = inflow + (process.degrees - rows) * process.diffusion
        sizes = np.reshape([each.size for each in process.streams], (len(process.streams), size, size))
        return _power(root.mT @ root + self.years * inflow + np.tensordot(jumps, sizes, 1), 1)

    def given(self, returns: Float[np.ndarray, "days contracts"], loadings: np.ndarray, uniforms: Draws) -> Matrices:
        """The `returns` give `dW` by least squares, with a ridge. What that leaves open is drawn, and so are jumps."""
        for_jumps, for_noise = np.hsplit(uniforms, [2 * len(self.rates)])
        effects, normals = loadings @ self.root.T, special.ndtri(for_noise)
        ridge = (_NOISE * np.linalg.norm(effects, 2)) ** 2 + 1e-300
        still_open = np.linalg.inv(effects.T @ effects / ridge + np.eye(len(self.root)))
        drawn = np.sqrt(self.years) * normals[:, : len(self.root)] @ _power(still_open, 0.5)
        return self.after(returns @ effects @ still_open / ridge + drawn, normals, self.jumps(for_jumps, self.rates)[1])
