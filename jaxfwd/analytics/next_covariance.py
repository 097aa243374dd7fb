"""The covariance on the next business day, by a model's own law, given how the curve moved."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy import special

from jaxfwd.analytics.historical_moves import HistoricalMoves
from jaxfwd.market.dates import DAYS_A_YEAR, calendar_month, date_after, day_numbers
from jaxfwd.models.bare import BareModel, bare
from jaxfwd.models.clock import elapsed
from jaxfwd.models.curve_statistics import todays_moves
from jaxfwd.models.joint import Commodities
from jaxfwd.models.standard_form import standard_form
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.programs import unoptimised_on_cpu

Matrices = Float[np.ndarray, "days factors factors"]
Uniforms = Float[np.ndarray, "days draws"]

# The contracts whose returns tell the factors' moves, in years to delivery.
_LAGS = np.arange(1, 13) / 12
# A factor that moves the curve by less than this share of the largest one's move cannot be read off real returns.
_NOISE = 0.1
_PERIOD = 4096


@functools.cache
def _sequence(draws: int) -> Uniforms:
    from scipy.stats import qmc

    return qmc.Halton(draws, seed=0).random(_PERIOD)


def uniforms_of(dates: np.ndarray, draws: int) -> Uniforms:
    """A date always has the same, and those of any run of weekdays are spread evenly."""
    return _sequence(draws)[np.busday_count(np.datetime64(0, "D"), dates) % _PERIOD]


@unoptimised_on_cpu
def _loadings_and_years(model: BareModel, contracts: tuple[Array, Array, Array], years: Array) -> tuple[Array, Array]:
    return todays_moves(model, *contracts)[0], elapsed(model.clock, contracts[2], years)


class CurveMoves(NamedTuple):
    """The `returns` of some contracts on each day, their `loadings`, and the `years` on the model's clock."""

    returns: Float[np.ndarray, "days contracts"]
    loadings: Float[np.ndarray, "contracts factors"]
    years: float


def curve_moves(commodities: Commodities, moves: HistoricalMoves, today: np.datetime64, days: int) -> CurveMoves:
    months = np.zeros(len(_LAGS), int) if np.isnat(today) else calendar_month(date_after(today, _LAGS))
    returns, loadings = [], []
    for name in moves.names:
        given = bare(commodities.models[name]), (_LAGS, months, day_numbers(today)), np.float64(days / DAYS_A_YEAR)
        (own, years), contracts = call(_loadings_and_years, *given), (_LAGS, _LAGS, np.full(len(_LAGS), name))
        is_used = moves.covers(*contracts) | (np.arange(len(_LAGS)) == 0)
        returns.append(moves(*contracts)[:, is_used] - 1)
        loadings.append(own[is_used])
    return CurveMoves(np.hstack(returns), np.vstack(loadings).astype(float), float(years))


def _power(matrices: np.ndarray, power: float) -> np.ndarray:
    """Of the nearest that are semidefinite."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(0)[..., None, :] ** power) @ vectors.mT


def _price_noise(root: np.ndarray, curve: CurveMoves, normals: Float[np.ndarray, "days rows"]) -> np.ndarray:
    """`dW` by least squares, with a ridge. As much of it as that leaves open is drawn."""
    effects = curve.loadings @ root.T
    ridge = (_NOISE * np.linalg.norm(effects, 2)) ** 2 + 1e-300
    still_open = np.linalg.inv(effects.T @ effects / ridge + np.eye(len(root)))
    return curve.returns @ effects @ still_open / ridge + np.sqrt(curve.years) * normals @ _power(still_open, 0.5)


def _diffused(process: WishartCovariance, flow: np.ndarray, curve: CurveMoves, normals: np.ndarray) -> Matrices:
    """As the square of a root that moves, which keeps it semidefinite and of no higher rank than the degrees allow."""
    (values, vectors), size = np.linalg.eigh(process.initial), len(flow)
    rows = size if process.degrees >= size - 1 else int(process.degrees)
    root, leverage = (vectors * np.sqrt(values.clip(0))).T[size - rows :], np.asarray(process.leverage)
    own = np.sqrt(curve.years) * normals[:, size : size + rows * size].reshape(-1, rows, size)
    noise = _price_noise(root, curve, normals[:, :rows])[..., None] * leverage
    noise += own @ _power(np.eye(size) - np.outer(leverage, leverage), 0.5)
    root = root @ flow + noise @ _power(np.asarray(process.diffusion), 0.5)
    return root.mT @ root + (process.degrees - rows) * process.diffusion * curve.years


def draws_needed(commodities: Commodities) -> int:
    process = next(iter(commodities.models.values())).covariance
    return process.factors * (1 + process.factors) + 2 * len(process.streams)


def next_covariances(commodities: Commodities, curve: CurveMoves, uniforms: Uniforms) -> Matrices:
    process = standard_form(next(iter(commodities.models.values())).covariance)
    process = jax.tree.map(lambda leaf: np.asarray(leaf, float), process)
    flow = scipy.linalg.expm(curve.years * process.linear_drift)
    of_jumps, of_noise = np.hsplit(uniforms, [2 * len(process.streams)])
    if isinstance(process, WishartCovariance):
        found = _diffused(process, flow, curve, special.ndtri(of_noise))
    else:
        found = np.tile(flow.T @ process.initial @ flow, (len(uniforms), 1, 1))
    found += curve.years * process.constant_drift
    for stream, (for_count, for_size) in zip(process.streams, of_jumps.T.reshape(-1, 2, len(uniforms))):
        rate = stream.intensity + (0 if stream.feedback is None else np.vdot(stream.feedback, process.initial))
        count = np.ceil(np.nan_to_num(special.pdtrik(for_count, rate * curve.years)))
        size = count if stream.law == "fixed" else np.where(count > 0, special.gammaincinv(count.clip(1), for_size), 0)
        found += size[:, None, None] * stream.size
    return _power(found, 1)
