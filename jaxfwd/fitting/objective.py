"""The calibration loss: half the sum of the squared residuals of the quotes and of every other term."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxfwd.fitting.loss_term import READS, AbstractLossTerm, Prior, Trial
from jaxfwd.fitting.parameters import Coordinates, Parameters, is_admissible
from jaxfwd.fitting.probes import CurveStatistics, Months, statistics_of
from jaxfwd.fitting.quote_errors import QuoteErrors
from jaxfwd.fitting.timing import OPTIONS_A_MONTH, PRICER, TOLERANCE, VarianceTiming, timing_of, timing_options
from jaxfwd.models.calendar import with_even_clock, without_clock
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.runtime.chunks import call, in_parallel
from jaxfwd.runtime.programs import unoptimised_on_cpu
from jaxfwd.runtime.tables import flattened

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]
Terms = tuple[AbstractLossTerm, ...]
SourcedTerms = list[tuple[str, AbstractLossTerm]]

# The search's vector is padded to a multiple of this, so that freezing a parameter compiles nothing.
PADDED_TO = 256
# The sources of the terms beside the quotes: the history's, a user's, and all other built-in ones.
HISTORY, LOSS_TERMS, PRIORS = "history", "loss_terms", "priors"


class Evaluation(NamedTuple):
    """One evaluation. `curvature` is the Gauss–Newton matrix, and `rms` the plain error of calls and puts.

    `quotes` holds, for each kind, the plain errors and the derivatives of the residuals. `blocks` make up the loss.
    """

    vector: Vector
    model: Model
    timing: VarianceTiming
    loss: float
    gradient: Vector
    curvature: Matrix
    rms: float
    quotes: list[tuple[Float[np.ndarray, " quotes"], Float[np.ndarray, "quotes leaves"]]]
    blocks: list["_ResidualBlock"]
    to_leaves: Float[np.ndarray, "leaves free"]


class LinearTerm(NamedTuple):
    """The loss loses this `slope` along the move from the start, and gains a `constant`."""

    slope: Vector
    constant: float


class Derivatives(NamedTuple):
    """Of a part of the loss."""

    gradient: Vector
    curvature: Matrix


class _ResidualBlock(NamedTuple):
    """Some residuals, and the derivatives to the free parameters of those that have any."""

    sources: Shaped[np.ndarray, " residuals"]
    residuals: Float[np.ndarray, " residuals"]
    has_derivative: Bool[np.ndarray, " residuals"]
    slopes: Float[np.ndarray, "moving free"]


def _block(sources: list[str], residuals: Sequence[np.ndarray], slopes: np.ndarray) -> _ResidualBlock:
    """From the `residuals` of each source. Most are padding, or of a limit that is not reached."""
    has_derivative, rows = np.asarray(slopes.any(axis=1)), np.repeat(sources, [len(each) for each in residuals])
    return _ResidualBlock(rows, np.concatenate(residuals), has_derivative, slopes[has_derivative])


def _residuals(terms: Terms, trial: Trial) -> tuple[Array, list[Array]]:
    """All together, and by term."""
    by_term = [jnp.ravel(term.residuals(trial)) for term in terms]
    return jnp.concatenate(by_term), by_term


def _model_trial(coordinates: Coordinates, prior: Prior, vector: Array, parameters: Parameters) -> Trial:
    parts = parameters.split(vector)
    return Trial(prior, parameters.decode(coordinates, parts), parts[0] - coordinates.start[: parameters.dynamics])


def _model_terms(
    terms: Terms, prior: Prior, coordinates: Coordinates, vector: Array, *, parameters: Parameters
) -> tuple:
    """The Jacobians of the model's leaves, laid end to end, and of the residuals; then the model and the residuals."""

    def outputs(vector: Array) -> tuple[tuple[Array, Array], tuple[Model, list[Array]]]:
        trial = _model_trial(coordinates, prior, vector, parameters)
        residuals, by_term = _residuals(terms, trial)
        return (flattened(trial.model, 0)[0], residuals), (trial.model, by_term)

    return jax.jacfwd(outputs, has_aux=True)(vector)


def _statistics_terms(terms: Terms, prior: Prior, model: Model) -> tuple[CurveStatistics, list[Array], Array]:
    """With the residuals, and whether any responds to a small change in the statistics."""
    statistics = statistics_of(model, prior.probes)
    # No two entries change alike, so that no term is blind to the change.
    change = jax.tree.map(lambda each: jnp.sqrt(jnp.arange(1.0, each.size + 1)).reshape(each.shape), statistics)
    found, slopes = jax.jvp(lambda at: _residuals(terms, Trial(prior, statistics=at)), (statistics,), (change,))
    return statistics, found[1], jnp.any(slopes[0] != 0)


def _statistics_jacobian(
    terms: Terms, prior: Prior, coordinates: Coordinates, vector: Array, *, parameters: Parameters, part: int
) -> Array:
    """To the dynamics or to the marks. Taken apart, the many derivatives to the marks skip most of the work.

    So do those to the covariance, which moves no exposure, and those to the loadings, which move no mean covariance.
    """
    dynamics, marks, clock = parameters.split(vector)

    def residuals(for_rates: Array, for_exposures: Array, marks: Array) -> Array:
        first, second = (
            without_clock(parameters.decode(coordinates, (each, marks, clock))) for each in (for_exposures, for_rates)
        )
        return _residuals(terms, Trial(prior, statistics=statistics_of(first, prior.probes, second)))[0]

    if part:
        return jax.jacfwd(residuals, 2)(dynamics, dynamics, marks)
    of_rates, of_exposures = (np.eye(len(dynamics))[own] for own in parameters.reach())
    to_rates = jax.jacfwd(lambda move: residuals(dynamics + move @ of_rates, dynamics, marks))
    to_exposures = jax.jacfwd(lambda move: residuals(dynamics, dynamics + move @ of_exposures, marks))
    return to_rates(jnp.zeros(len(of_rates))) @ of_rates + to_exposures(jnp.zeros(len(of_exposures))) @ of_exposures


def _timing_residuals(terms: Terms, prior: Prior, prices: Array) -> tuple[Array, tuple[VarianceTiming, list[Array]]]:
    timing = timing_of(prices, prior.probes)
    residuals, by_term = _residuals(terms, Trial(prior, timing=timing))
    return residuals, (timing, by_term)


@unoptimised_on_cpu
def _timing_terms(terms: Terms, prior: Prior, prices: Array) -> tuple[Array, tuple[VarianceTiming, list[Array]]]:
    return jax.jacfwd(_timing_residuals, 2, has_aux=True)(terms, prior, prices)


class Objective:
    """A function of the free parameters. It runs on programs of fixed size, so new quotes compile nothing."""

    def __init__(
        self, quotes: list[QuoteErrors], terms: SourcedTerms, parameters: Parameters, prior: Prior, months: Months
    ) -> None:
        self.quotes, self.parameters, self.prior = quotes, parameters, prior
        self.linear_term: LinearTerm | None = None
        named = {reads: [(source, term) for source, term in terms if term.reads == reads] for reads in READS}
        self._sources = {reads: [source for source, _ in own] for reads, own in named.items()}
        self._terms = {reads: tuple(term for _, term in own) for reads, own in named.items()}
        self._unquoted, self._accuracy = timing_options(months), accuracy_of(TOLERANCE)
        self._unquoted_padding = (0, OPTIONS_A_MONTH * len(prior.probes.active) - len(self._unquoted))
        self._free = np.flatnonzero(parameters.coordinates.free)
        self._padding = (0, -len(self._free) % PADDED_TO)
        self.start = np.pad(parameters.coordinates.start[self._free], self._padding)

    @property
    def quotes_fix_correlation(self) -> bool:
        return any(errors.convention.fixes_correlation for errors in self.quotes)

    def first_stage(self) -> "Objective":
        """With the quotes of the first product alone, unless the start is an optimum of them all."""
        if len(self.quotes) == 1 or self.linear_term is not None:
            return self
        reduced = copy.copy(self)
        front = self.prior.front._replace(is_quoted=np.zeros_like(self.prior.front.is_quoted))
        reduced.quotes, reduced.prior = self.quotes[:1], self.prior._replace(front=front)
        return reduced

    def _whole(self, vector: Vector) -> Float[np.ndarray, " parameters"]:
        whole = self.parameters.coordinates.start.copy()
        whole[self._free] = vector[: len(self._free)]
        return whole

    def _model_at(self, vector: Vector) -> tuple[Model, Float[np.ndarray, "leaves free"], _ResidualBlock]:
        given = self._terms["model"], self.prior, self.parameters.coordinates, self._whole(vector)
        (to_leaves, slopes), (model, residuals) = call(_model_terms, *given, parameters=self.parameters)
        return model, to_leaves[:, self._free], _block(self._sources["model"], residuals, slopes[:, self._free])

    def to_leaves(self, vector: Vector) -> Float[np.ndarray, "leaves free"]:
        """The Jacobian of the model's leaves, laid end to end."""
        return self._model_at(vector)[1]

    def statistics_of(self, model: Model) -> CurveStatistics:
        return call(_statistics_terms, self._terms["statistics"], self.prior, model)[0]

    def _statistics_at(self, model: Model, vector: Vector) -> _ResidualBlock:
        """With all days alike, so that the clock answers to the quotes and is not bent to meet a history."""
        even = with_even_clock(model)
        _, residuals, any_is_active = call(_statistics_terms, self._terms["statistics"], self.prior, even)
        slopes = np.zeros((sum(map(len, residuals)), len(self._free)))
        any_is_active = any_is_active or self.prior.ratio_weights.any() or self.prior.ratio_step_weights.any()
        starts = np.cumsum([0, self.parameters.dynamics, self.parameters.marks])
        for part, start in enumerate(starts[:2]):
            if any_is_active and (own := np.searchsorted(starts, self._free, side="right") == part + 1).any():
                given = self._terms["statistics"], self.prior, self.parameters.coordinates, self._whole(vector)
                found = call(_statistics_jacobian, *given, parameters=self.parameters, part=part)
                slopes[:, own] = found[:, self._free[own] - start]
        return _block(self._sources["statistics"], residuals, slopes)

    def _timing_at(
        self, model: Model, to_leaves: np.ndarray, raise_limits: bool
    ) -> tuple[VarianceTiming, _ResidualBlock]:
        """Only the prices that a term depends on are differentiated."""
        accuracy = self._accuracy._replace(raises_limits=raise_limits)
        prices = PRICER.price(model, self._unquoted, accuracy).value
        to_prices, (timing, residuals) = call(
            _timing_terms, self._terms["timing"], self.prior, np.pad(prices, self._unquoted_padding, "edge")
        )
        differentiated, slopes = np.flatnonzero(to_prices[:, : len(prices)].any(axis=0)), np.zeros((len(to_prices), 0))
        if len(differentiated):
            jacobian = PRICER.jacobian(model, self._unquoted[differentiated], accuracy).to_model
            slopes = to_prices[:, differentiated] @ (jacobian @ to_leaves)
        return timing, _block(self._sources["timing"], residuals, slopes)

    def at(self, vector: Vector, raise_limits: bool = False) -> Evaluation:
        """The loss is infinite where the model cannot be priced."""
        model, to_leaves, own = self._model_at(vector)

        @np.errstate(all="ignore")
        def of_quotes() -> list[tuple[np.ndarray, ...]]:
            return [kind.at(model, raise_limits) for kind in self.quotes]

        of_statistics = np.errstate(all="ignore")(lambda: self._statistics_at(model, vector))
        of_timing = np.errstate(all="ignore")(lambda: self._timing_at(model, to_leaves, raise_limits))
        tasks: list[Callable] = [of_statistics, of_quotes, of_timing]
        measured, quoted, (timing, timed) = in_parallel(*tasks)
        with np.errstate(all="ignore"):
            pairs = zip(self.quotes, quoted)
            parts = [_block([kind.source], [misses], slopes @ to_leaves) for kind, (_, misses, slopes) in pairs]
            parts += [own, measured, timed]
            (gradient, curvature), (offset, slope) = self._derivatives(parts), self._linear_term_at(vector)
            loss = sum(part.residuals @ part.residuals for part in parts) / 2 + offset
            loss = max(float(loss), 0) if np.isfinite(loss + np.trace(curvature)) and is_admissible(model) else np.inf
            rms = float(np.sqrt(np.mean(quoted[0][0] ** 2)))
        errors = [(plain, slopes) for plain, _, slopes in quoted]
        return Evaluation(vector, model, timing, loss, gradient - slope, curvature, rms, errors, parts, to_leaves)

    def _linear_term_at(self, vector: Vector | Array) -> tuple[Array | float, Vector | float]:
        if self.linear_term is None:
            return 0.0, 0.0
        return self.linear_term.constant - (vector - self.start) @ self.linear_term.slope, self.linear_term.slope

    def _derivatives(self, parts: list[_ResidualBlock], source: str | None = None) -> Derivatives:
        jacobian = np.concatenate([part.slopes.reshape(-1, len(self._free)) for part in parts])
        residuals = np.concatenate([part.residuals[part.has_derivative] for part in parts])
        if source is not None:
            chosen = np.concatenate([part.sources[part.has_derivative] == source for part in parts])
            jacobian, residuals = jacobian[chosen], residuals[chosen]
        return Derivatives(*(np.pad(each.T @ jacobian, self._padding) for each in (residuals, jacobian)))

    def by_source(self, point: Evaluation) -> dict[str, Derivatives]:
        """Without the linear term."""
        sources = np.unique(np.concatenate([part.sources for part in point.blocks])).tolist()
        return {source: self._derivatives(point.blocks, source) for source in sources}
