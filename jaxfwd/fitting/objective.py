"""The calibration loss: half the sum of the squared residuals of the quotes and of every other term."""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from jaxfwd.book.accuracy import accuracy_of
from jaxfwd.book.vanillas import price_jacobian, price_vanillas
from jaxfwd.fitting.parameters import Coordinates, Parameters, is_admissible
from jaxfwd.fitting.probes import Measures, Months, measures_of
from jaxfwd.fitting.quote_errors import QuoteErrors
from jaxfwd.fitting.terms import TERMS, TIMING_TERMS, Prior, Trial
from jaxfwd.fitting.timing import TOLERANCE, Timing, timing_of, timing_options
from jaxfwd.models.model import Model
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.tables import flattened

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]

# The search's vector is padded to a multiple of this, so that freezing a parameter compiles nothing.
_ROOM = 256


class Point(NamedTuple):
    """One evaluation. `curvature` is the Gauss–Newton matrix, and `rms` the plain error of calls and puts.

    `quotes` holds, for each kind, the plain errors and the derivatives of the residuals.
    """

    vector: Vector
    model: Model
    measures: Measures
    timing: Timing
    loss: float
    gradient: Vector
    curvature: Matrix
    rms: float
    quotes: list[tuple[Float[np.ndarray, " quotes"], Float[np.ndarray, "quotes leaves"]]]


class Response(NamedTuple):
    """The `slopes` of a value to each quote's volatility, and the `move` in points that a further step would make."""

    slopes: Float[np.ndarray, " quotes"]
    move: float


def _trial(
    given: tuple[Coordinates, Prior], dynamics: Array, marks: Array, parameters: Parameters
) -> tuple[Trial, Array]:
    """With the residuals of every term but the quotes."""
    coordinates, prior = given
    model = parameters.decode(coordinates, dynamics, marks)
    trial = Trial(model, measures_of(model, prior.probes), dynamics - coordinates.start[: len(dynamics)])
    return trial, jnp.concatenate([term(trial, prior).ravel() for term in TERMS])


def _trial_and_slopes(given: tuple[Coordinates, Prior], vector: Array, parameters: Parameters) -> tuple:
    """The slopes are of the model's leaves, laid end to end, and of the residuals."""

    def moving(dynamics: Array, marks: Array) -> tuple[tuple[Array, Array], tuple[Trial, Array]]:
        trial, residuals = _trial(given, dynamics, marks, parameters)
        return (flattened(trial.model, 0)[0], residuals), (trial, residuals)

    # Taken apart, the many derivatives to the marks skip most of the work.
    parts = jnp.split(vector, [parameters.dynamics])
    slopes, found = zip(*(jax.jacfwd(moving, at, has_aux=True)(*parts) for at in range(1 + bool(len(parts[1])))))
    return jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), *slopes), found[0]


def _timing(prices: Array, prior: Prior) -> tuple[Array, tuple[Timing, Array]]:
    timing = timing_of(prices, prior.probes)
    residuals = jnp.concatenate([term(timing, prior) for term in TIMING_TERMS])
    return residuals, (timing, residuals)


def _timing_and_slopes(prices: Array, prior: Prior) -> tuple[Array, tuple[Timing, Array]]:
    return jax.jacfwd(_timing, has_aux=True)(prices, prior)


class Objective:
    """A function of the free parameters. It runs on programs of fixed size, so new quotes compile nothing."""

    def __init__(self, quotes: list[QuoteErrors], parameters: Parameters, prior: Prior, months: Months) -> None:
        self.quotes, self.parameters, self.prior = quotes, parameters, prior
        self._unquoted, self._accuracy = timing_options(months), accuracy_of(TOLERANCE)
        self._unquoted_padding = (0, 2 * len(prior.probes.live) - len(self._unquoted))
        self._free = np.flatnonzero(parameters.coordinates.free)
        self._padding = (0, -len(self._free) % _ROOM)
        self.start = np.pad(parameters.coordinates.start[self._free], self._padding)

    def without_spreads(self) -> "Objective":
        if len(self.quotes) == 1:
            return self
        reduced = copy.copy(self)
        reduced.quotes = self.quotes[:1]
        return reduced

    def terms_at(self, vector: Vector) -> tuple:
        whole = self.parameters.coordinates.start.copy()
        whole[self._free] = vector[: len(self._free)]
        return call(_trial_and_slopes, (self.parameters.coordinates, self.prior), whole, (self.parameters,))

    def _timing_at(self, model: Model, thorough: bool) -> tuple[Timing, np.ndarray, np.ndarray]:
        """With the residuals of its terms, and their derivatives to the model."""
        prices, jacobian = price_jacobian(model, self._unquoted, self._accuracy, thorough)
        slopes, (timing, residuals) = call(
            _timing_and_slopes, np.pad(prices.value, self._unquoted_padding, "edge"), self.prior
        )
        return timing, residuals, slopes[:, : len(jacobian)] @ jacobian

    def at(self, vector: Vector, thorough: bool = False) -> Point:
        """The loss is infinite where the model cannot be priced."""
        (to_leaves, of_terms), (trial, penalties) = self.terms_at(vector)
        with np.errstate(all="ignore"):
            errors, misses, of_quotes = zip(*(kind.at(trial.model, thorough) for kind in self.quotes))
            timing, lapses, of_timing = self._timing_at(trial.model, thorough)
            # Most parameters are marks, which move one leaf each, and most terms are padding or at rest.
            of_prices = np.concatenate([*of_quotes, of_timing]) @ csr_array(to_leaves)[:, self._free]
            moves = of_terms.any(axis=1) | (penalties != 0)
            jacobian = np.concatenate([of_prices, of_terms[moves][:, self._free]])
            residuals = np.concatenate([*misses, lapses, penalties[moves]])
            gradient, curvature = (np.pad(each.T @ jacobian, self._padding) for each in (residuals, jacobian))
            loss = residuals @ residuals / 2
            priced = np.isfinite(loss + np.trace(curvature)) and is_admissible(trial.model)
            rms = float(np.sqrt(np.mean(errors[0] ** 2)))
        return Point(
            vector,
            trial.model,
            trial.measures,
            timing,
            float(loss) if priced else np.inf,
            gradient,
            curvature,
            rms,
            list(zip(errors, of_quotes)),
        )

    def response(self, point: Point, gradient: Float[np.ndarray, " leaves"]) -> Response:
        """Of a value with this `gradient` to the model, when the optimum at `point` follows the quotes."""
        count, to_leaves = len(self._free), self.terms_at(point.vector)[0][0][:, self._free]
        curvature, kinds = point.curvature[:count, :count], []
        for kind, (errors, jacobian) in zip(self.quotes, point.quotes):
            residuals, (slope, bend, to_quote) = jacobian @ to_leaves, kind.bends(errors)
            # Gauss–Newton takes the square of a residual's slope for the bend of its loss, which is less in the tails.
            moves = residuals / slope[:, None]
            curvature = curvature + moves.T @ ((bend - slope**2)[:, None] * moves)
            kinds.append((moves, bend * to_quote))
        adjoint, step = np.linalg.solve(curvature, np.stack([gradient @ to_leaves, point.gradient[:count]], 1)).T
        slopes = np.concatenate([-(moves @ adjoint) * pull for moves, pull in kinds])
        return Response(slopes, float(np.sqrt(np.mean((kinds[0][0] @ step) ** 2))))

    def traced_loss(self, vector: Array) -> Array:
        """The same loss as a pure JAX function, for optimisers that evaluate it themselves."""
        coordinates = self.parameters.coordinates
        whole = jnp.asarray(coordinates.start).at[self._free].set(vector[: len(self._free)])
        dynamics, marks = jnp.split(whole, [self.parameters.dynamics])
        trial, penalties = _trial((coordinates, self.prior), dynamics, marks, self.parameters)
        prices = jnp.pad(
            price_vanillas(trial.model, self._unquoted, self._accuracy).value, self._unquoted_padding, "edge"
        )
        misses = [kind.traced(trial.model) for kind in self.quotes]
        residuals = jnp.concatenate([*misses, _timing(prices, self.prior)[0], penalties])
        return residuals @ residuals / 2
