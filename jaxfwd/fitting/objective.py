"""The calibration loss: half the sum of the squared residuals of the quotes and of every other term."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Shaped

from jaxfwd.fitting.linear import Linear, through, with_slopes
from jaxfwd.fitting.loss_term import READS, AbstractLossTerm, Prior, Trial
from jaxfwd.fitting.mean_covariance import Reach, Varied, held, moves_of
from jaxfwd.fitting.parameters import Parameters
from jaxfwd.fitting.probes import Months, Pairs, legs_of
from jaxfwd.fitting.quote_errors import QuoteErrors
from jaxfwd.fitting.statistics import CurveStatistics, along_the_curve, early_correlation
from jaxfwd.fitting.timing import OPTIONS_A_MONTH, PRICER, TOLERANCE, VarianceTiming, timing_of, timing_options
from jaxfwd.models.bare import BareModel, as_members, is_admissible
from jaxfwd.models.calendar import with_even_clock
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.runtime.chunks import in_parallel

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]
Terms = tuple[AbstractLossTerm, ...]
SourcedTerms = list[tuple[str, AbstractLossTerm]]

# The search's vector is padded to a multiple of this, so that freezing a parameter compiles nothing.
PADDED_TO = 256
_STATISTICS_AT_ONCE = 48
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


def _residuals(terms: Terms, trial: Trial, seen: PyTree = None) -> tuple[Array, tuple[list[Array], PyTree]]:
    """All together; then by term, and what of the trial is to be `seen`."""
    by_term = [jnp.ravel(term.residuals(trial)) for term in terms]
    return jnp.concatenate(by_term), (by_term, seen)


def _of_model(terms: Terms, prior: Prior, given: tuple[Model, Array]) -> tuple:
    return _residuals(terms, Trial(prior, *given))


def _of_correlation(terms: Terms, prior: Prior, others: list[Array], correlation: Array) -> tuple:
    return _residuals(terms, Trial(prior, statistics=CurveStatistics(correlation, *others)))[0], None


def _of_statistics(terms: Terms, prior: Prior, correlation: Array, others: list[Array]) -> tuple:
    """To be seen is whether any residual responds to the correlations, whose many slopes are mostly not needed."""
    # No two entries change alike, so that no term is blind to the change.
    change = jnp.sqrt(jnp.arange(1.0, correlation.size + 1)).reshape(correlation.shape)
    response = jax.jvp(lambda at: _of_correlation(terms, prior, others, at)[0], (correlation,), (change,))[1]
    return _residuals(terms, Trial(prior, statistics=CurveStatistics(correlation, *others)), response.any())


def _of_timing(terms: Terms, prior: Prior, prices: Array) -> tuple:
    timing = timing_of(prices, prior.probes)
    return _residuals(terms, Trial(prior, timing=timing), timing)


class Objective:
    """A function of the free parameters. It runs on programs of fixed size, so new quotes compile nothing."""

    def __init__(
        self,
        quotes: list[QuoteErrors],
        terms: SourcedTerms,
        parameters: Parameters,
        prior: Prior,
        months: Months,
        pairs: Pairs,
    ) -> None:
        self.quotes, self.parameters, self.prior = quotes, parameters, prior
        self.linear_term: LinearTerm | None = None
        named = {reads: [(source, term) for source, term in terms if term.reads == reads] for reads in READS}
        self._sources = {reads: [source for source, _ in own] for reads, own in named.items()}
        self._terms = {reads: tuple(term for _, term in own) for reads, own in named.items()}
        self._unquoted, self._accuracy = timing_options(months), accuracy_of(TOLERANCE)
        self._unquoted_padding = (0, OPTIONS_A_MONTH * len(prior.probes.active) - len(self._unquoted))
        self._free, self._legs = parameters.free, legs_of(months, pairs)
        self._reach = Reach(*parameters.reach())
        self._padding = (0, -len(self._free) % PADDED_TO)
        self.start = np.pad(parameters.start[self._free], self._padding)

    @property
    def quotes_fix_correlation(self) -> bool:
        return any(errors.convention.fixes_correlation for errors in self.quotes)

    def first_stage(self) -> "Objective":
        """With the quotes of the first product alone, unless the start is an optimum of them all."""
        if len(self.quotes) == 1 or self.linear_term is not None:
            return self
        reduced = copy.copy(self)
        ceilings = self.prior.ceilings._replace(is_quoted=np.zeros_like(self.prior.ceilings.is_quoted))
        reduced.quotes, reduced.prior = self.quotes[:1], self.prior._replace(ceilings=ceilings)
        return reduced

    def _whole(self, vector: Vector) -> Float[np.ndarray, " parameters"]:
        whole = self.parameters.start.copy()
        whole[self._free] = vector[: len(self._free)]
        return whole

    def _model_block(self, model: Model, to_leaves: np.ndarray, vector: Vector) -> _ResidualBlock:
        move = (self._whole(vector) - self.parameters.start)[: self.parameters.dynamics]
        given = with_slopes((model, move), np.hstack([to_leaves.T, self._free[:, None] == np.arange(len(move))]))
        found, (residuals, _) = through(_of_model, (self._terms["model"], self.prior), given, PADDED_TO)
        return _block(self._sources["model"], residuals, found.slopes.T)

    def statistics_of(self, model: Model) -> CurveStatistics:
        given = moves_of(held(model), self._legs.expiry, self._legs.contracts), self._legs, self.prior.probes
        return CurveStatistics(*(each.value for each in (early_correlation(*given), *along_the_curve(*given))))

    def varied(self, model: Model, to_leaves: Float[np.ndarray, "leaves free"]) -> Varied:
        """With all days alike, so that the clock answers to the quotes and is not bent to meet a history."""
        return Varied(with_even_clock(model), to_leaves.T[: len(self._reach.rates)], self._reach)

    def _statistics_block(self, model: Model, to_leaves: np.ndarray) -> _ResidualBlock:
        moves = moves_of(self.varied(model, to_leaves), self._legs.expiry, self._legs.contracts)
        where, fixed = (self._legs, self.prior.probes), (self._terms["statistics"], self.prior)
        parts, correlation = along_the_curve(moves, *where), early_correlation(moves.held(), *where).value
        others = Linear([each.value for each in parts], [each.slopes for each in parts])
        found, (residuals, responds) = through(_of_statistics, (*fixed, correlation), others, _STATISTICS_AT_ONCE)
        if responds:
            found += through(
                _of_correlation, (*fixed, others.value), early_correlation(moves, *where), _STATISTICS_AT_ONCE
            )[0]
        block = _block(self._sources["statistics"], residuals, found.slopes.T)
        return block._replace(slopes=np.pad(block.slopes, ((0, 0), (0, len(self._free) - len(found.slopes)))))

    def _timing_at(
        self, model: BareModel, to_leaves: np.ndarray, raise_limits: bool
    ) -> tuple[VarianceTiming, _ResidualBlock]:
        """Only the prices that a term depends on are differentiated."""
        accuracy, count = self._accuracy._replace(raises_limits=raise_limits), len(self._unquoted)
        prices = np.pad(PRICER.price(model, self._unquoted, accuracy).value, self._unquoted_padding, "edge")
        given = Linear(prices, np.eye(count, len(prices)))
        found, (residuals, timing) = through(_of_timing, (self._terms["timing"], self.prior), given, len(prices))
        differentiated, slopes = np.flatnonzero(found.slopes.any(axis=1)), np.zeros((len(found.value), 0))
        if len(differentiated):
            jacobian = PRICER.jacobian(model, self._unquoted[differentiated], accuracy).to_model
            slopes = found.slopes[differentiated].T @ (jacobian @ to_leaves)
        return timing, _block(self._sources["timing"], residuals, slopes)

    def at(self, vector: Vector, raise_limits: bool = False) -> Evaluation:
        """The loss is infinite where the model cannot be priced."""
        model, to_leaves = self.parameters.decode(self._whole(vector))

        @np.errstate(all="ignore")
        def of_quotes() -> list[tuple[np.ndarray, ...]]:
            return [kind.at(as_members(model), raise_limits) for kind in self.quotes]

        @np.errstate(all="ignore")
        def of_priors() -> list[_ResidualBlock]:
            return [self._model_block(model, to_leaves, vector), self._statistics_block(model, to_leaves)]

        of_timing = np.errstate(all="ignore")(lambda: self._timing_at(as_members(model), to_leaves, raise_limits))
        tasks: list[Callable] = [of_priors, of_quotes, of_timing]
        priors, quoted, (timing, timed) = in_parallel(*tasks)
        with np.errstate(all="ignore"):
            pairs = zip(self.quotes, quoted)
            parts = [_block([kind.source], [misses], slopes @ to_leaves) for kind, (_, misses, slopes) in pairs]
            parts += [*priors, timed]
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
