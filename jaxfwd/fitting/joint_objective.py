"""The loss of several commodities: each one's own, on shared dynamics, and the terms that tie each pair."""

import copy
import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.fitting.co_movement import CoMovement, Pair, log_distances, probes_at, weights_and_targets
from jaxfwd.fitting.objective import PADDED_TO, Evaluation, Matrix, Objective, Vector
from jaxfwd.fitting.parameters import is_of_the_process
from jaxfwd.fitting.quote_errors import QuoteErrors
from jaxfwd.models.bare import as_members
from jaxfwd.runtime.chunks import in_parallel
from jaxfwd.runtime.tables import flat_size

# Some residuals, and for each of a pair their derivatives to its free parameters, or to the first of those.
_Block = tuple[Float[np.ndarray, " residuals"], list[Float[np.ndarray, "residuals free"]]]
Vectors = TypeVar("Vectors", np.ndarray, Array)


class JointEvaluation(NamedTuple):
    """As `Evaluation`, with that of each commodity, and the `log_distances` of each pair."""

    vector: Vector
    loss: float
    gradient: Vector
    curvature: Matrix
    rms: float
    parts: dict[str, Evaluation]
    distances: dict[Pair, Float[np.ndarray, "2 deliveries"]]


def _is_shared(label: str) -> bool:
    return label.startswith("clock.") or is_of_the_process(label)


class JointObjective:
    """It stands in for an `Objective`. The `spreads` are the quotes across two commodities."""

    def __init__(
        self,
        parts: Mapping[str, Objective],
        spreads: list[tuple[Pair, QuoteErrors]],
        aims: list[CoMovement],
        today: np.datetime64,
        regularisation: float,
    ) -> None:
        self._parts, self._spreads = dict(parts), spreads
        self._probes = {aim.names: probes_at(aim.delivery, aim.delivery2, today) for aim in aims}
        self._aims = {aim.names: weights_and_targets(aim, regularisation) for aim in aims}
        numbers: dict[tuple[str, str, int], int] = {}
        self._places: dict[str, Int[np.ndarray, " free"]] = {}
        for name, part in parts.items():
            seen, places = Counter[str](), []
            for label in np.array(part.parameters.labels)[part.parameters.free].tolist():
                places.append(numbers.setdefault(("" if _is_shared(label) else name, label, seen[label]), len(numbers)))
                seen[label] += 1
            self._places[name] = np.array(places)
        self.free_parameters, self.start = len(numbers), np.zeros(len(numbers) + -len(numbers) % PADDED_TO)
        for name, own in self._places.items():
            self.start[own] = parts[name].start[: len(own)]

    def first_stage(self) -> "JointObjective":
        reduced = copy.copy(self)
        reduced._parts, reduced._spreads = {name: part.first_stage() for name, part in self._parts.items()}, []
        return self if reduced._parts == self._parts and not self._spreads else reduced

    def _own(self, name: str, vector: Vectors) -> Vectors:
        return vector[np.resize(self._places[name], len(self._parts[name].start))]

    def at(self, vector: Vector, raise_limits: bool = False) -> JointEvaluation:
        evaluate = (
            functools.partial(part.at, self._own(name, vector), raise_limits) for name, part in self._parts.items()
        )
        parts, distances = dict(zip(self._parts, in_parallel(*evaluate))), {}
        loss, gradient, curvature = sum(part.loss for part in parts.values()), 0 * vector, np.zeros(2 * vector.shape)
        for name, own in self._places.items():
            gradient[own] += parts[name].gradient[: len(own)]
            curvature[np.ix_(own, own)] += parts[name].curvature[: len(own), : len(own)]

        @np.errstate(all="ignore")
        def of_aim(pair: Pair) -> _Block:
            first, second = (self._parts[name].varied(parts[name].model, parts[name].to_leaves) for name in pair)
            found, (weights, targets) = log_distances(first, second, self._probes[pair]), self._aims[pair]
            distances[pair], slopes = found.value, weights @ found.slopes.reshape(-1, len(targets)).T
            return weights @ (distances[pair].ravel() - targets), np.hsplit(slopes, [len(first.slopes)])

        @np.errstate(all="ignore")
        def of_spreads(pair: Pair, errors: QuoteErrors) -> _Block:
            first, second = (parts[name] for name in pair)
            _, residuals, slopes = errors.at(model := as_members(first.model, second.model), raise_limits)
            own, other, clock = np.hsplit(slopes, np.cumsum([flat_size(each) for each in model.members]))
            return residuals, [np.hstack([own, clock]) @ first.to_leaves, other @ second.to_leaves[: other.shape[1]]]

        tasks: list[tuple[Pair, Callable[[], _Block]]] = [
            (pair, functools.partial(of_aim, pair)) for pair in self._aims
        ]
        tasks += [(pair, functools.partial(of_spreads, pair, errors)) for pair, errors in self._spreads]
        with np.errstate(all="ignore"):
            for (pair, _), (residuals, slopes) in zip(tasks, in_parallel(*(task for _, task in tasks))):
                jacobian = np.zeros((len(residuals), len(vector)))
                for name, own in zip(pair, slopes):
                    jacobian[:, self._places[name][: own.shape[1]]] += own
                loss, gradient, curvature = (
                    loss + residuals @ residuals / 2,
                    gradient + residuals @ jacobian,
                    curvature + jacobian.T @ jacobian,
                )
            loss = float(loss) if np.isfinite(loss + np.trace(curvature)) else np.inf
            rms = float(np.sqrt(np.mean([part.rms**2 for part in parts.values()])))
        return JointEvaluation(vector, loss, gradient, curvature, rms, parts, distances)
