"""The one Optax loop of every fit."""

import functools
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import outside_transformations
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.programs import precompile

if TYPE_CHECKING:
    import optax


class _Point(Protocol):
    @property
    def vector(self) -> np.ndarray: ...
    @property
    def loss(self) -> float: ...
    @property
    def gradient(self) -> np.ndarray: ...
    @property
    def curvature(self) -> np.ndarray: ...
    @property
    def rms(self) -> float: ...


Point = TypeVar("Point", bound=_Point, covariant=True)


class Loss(Protocol[Point]):
    """What a search needs of an `Objective`."""

    start: np.ndarray

    def at(self, vector: np.ndarray, raise_limits: bool = False) -> Point: ...
    def first_stage(self) -> "Loss[Point]": ...


Name = Literal["lm", "lbfgs"]
Choice: TypeAlias = "Name | optax.GradientTransformation"
# It yields the best point after each iteration, and returns whether it converged and why it stopped.
Search = Generator[Point, None, tuple[bool, str]]

# A search has converged once so many iterations gain less than both of these, in points and as a share.
PATIENCE = {"lm": 6, "lbfgs": 24}
_OTHERS_PATIENCE = 40
_MIN_GAIN, _MIN_SHARE = 1e-4, 0.015
_STATIONARY_SHARE, _REFIT_SHARE, _NO_GAIN = 2e-5, 1e-4, 1e-14
_MAX_BACKTRACKS = 8
_INTERRUPTED = "interrupted"


class SearchSettings(NamedTuple):
    optimiser: Choice
    limit: int
    progress: Callable[[int, float], object] | None


class Ending(NamedTuple):
    iterations: int
    converged: bool
    reason: str


class Optimiser(NamedTuple):
    """An Optax transformation, compiled. `update` takes its state and the gradient, vector, loss and curvature."""

    init: Callable[[np.ndarray], PyTree]
    update: Callable[[PyTree, tuple[np.ndarray, ...]], tuple[np.ndarray, PyTree]]
    patience: int


def _transformation(name: Name) -> "optax.GradientTransformationExtraArgs":
    from jaxfwd.fitting import optimisers

    return optimisers.levenberg_marquardt() if name == "lm" else optimisers.preconditioned_lbfgs()


def _init(vector: Array, *, name: Name) -> PyTree:
    return _transformation(name).init(vector)


def _step(
    transformation: "optax.GradientTransformationExtraArgs", state: PyTree, local: tuple, **more: object
) -> tuple:
    gradient, vector, loss, curvature = local
    return transformation.update(gradient, state, vector, value=loss, grad=gradient, curvature=curvature, **more)


def _update(state: PyTree, local: tuple[Array, ...], *, name: Name) -> tuple[Array, PyTree]:
    return _step(_transformation(name), state, local)


def _as_jax_function(objective: Loss) -> Callable[..., Array]:
    """The loss for a line search, at concrete points. Its second derivative is the Gauss–Newton matrix."""

    @functools.lru_cache(1)
    def evaluated(vector: bytes) -> _Point:
        return outside_transformations(lambda: objective.at(np.frombuffer(vector)))

    def at(vector: Array) -> _Point:
        return evaluated(np.asarray(vector).tobytes())

    loss = jax.custom_jvp(lambda x: jnp.asarray(at(x).loss))
    gradient = jax.custom_jvp(lambda x: jnp.asarray(at(x).gradient))
    loss.defjvp(lambda x, move: (loss(*x), jnp.dot(gradient(*x), *move)))
    gradient.defjvp(lambda x, move: (gradient(*x), jnp.dot(at(*x).curvature, *move)))
    # Optax hands on every further argument that `update` was given.
    return lambda vector, curvature=None: loss(vector)


def compiled_optimiser(optimiser: Choice, objective: Loss) -> Optimiser:
    """A user's own runs step by step, so that its line search can call the same programs as the loop."""
    if isinstance(optimiser, str):
        init, update = (functools.partial(call, function, name=optimiser) for function in (_init, _update))
        return Optimiser(init, update, PATIENCE[optimiser])
    import optax

    step = functools.partial(_step, optax.with_extra_args_support(optimiser), value_fn=_as_jax_function(objective))
    return Optimiser(optimiser.init, jax.disable_jit()(step), _OTHERS_PATIENCE)


def first_step(optimiser: Optimiser, vector: np.ndarray) -> np.ndarray:
    """On a flat loss."""
    return optimiser.update(optimiser.init(vector), (0 * vector, vector, np.zeros(()), np.outer(0 * vector, vector)))[0]


def _has_stalled(losses: list[float]) -> bool:
    worst, best = np.sqrt(2 * max(losses)), np.sqrt(2 * min(losses))
    return bool(worst - best < max(_MIN_GAIN, _MIN_SHARE * best))


def _gain(point: _Point) -> float:
    """Twice what a whole Gauss–Newton step would gain."""
    ridge = 1e-12 * (1 + np.trace(point.curvature)) * np.eye(len(point.vector))
    return float(point.gradient @ np.linalg.solve(point.curvature + ridge, point.gradient))


def search(objective: Loss[Point], point: Point, optimiser: Optimiser) -> Search[Point]:  # type: ignore[misc]
    state, best, bests, blocked = optimiser.init(point.vector), point, [point.loss], [False]
    if (first_gain := _gain(point)) < _NO_GAIN:
        return True, "no step can lower the error"
    while True:
        step, state = optimiser.update(state, (point.gradient, point.vector, np.array(point.loss), point.curvature))
        start, vector = point, point.vector + np.asarray(step)
        for backtrack in range(_MAX_BACKTRACKS):
            # A model that cannot be priced is just a step that was too long.
            if np.isfinite((point := objective.at(best.vector + (vector - best.vector) / 4**backtrack)).loss):
                break
        else:
            return False, "every further step led to a model that cannot be priced"
        best = min(best, point, key=lambda tried: tried.loss)
        yield best
        # A refit has little to gain from the start, and must gain nearly all of it.
        if best is point and _gain(point) < min(_STATIONARY_SHARE * point.loss, _REFIT_SHARE * first_gain):
            return True, "no step can lower the error"
        bests.append(best.loss)
        blocked.append(backtrack > 0)
        # The second test keeps an optimiser going that is passing through worse points.
        if len(bests) > optimiser.patience and _has_stalled(
            [*bests[-1 - optimiser.patience :], min(start.loss, point.loss)]
        ):
            if np.mean(blocked[-optimiser.patience :]) > 0.5:
                return False, "every further step led to a model that is too hard to price"
            return True, "the error stopped falling"


def _stage(
    objective: Loss[Point], vector: np.ndarray, done: int, settings: SearchSettings, is_last: bool
) -> tuple[Point, Ending]:
    if not np.isfinite((best := objective.at(vector, raise_limits=True)).loss):
        raise InputError(
            "the starting model cannot price these quotes; see `jaxfwd price` for why, or start without it"
        )
    optimiser = compiled_optimiser(settings.optimiser, objective)
    # A stage that another follows need only come near.
    steps = search(objective, best, optimiser if is_last else optimiser._replace(patience=optimiser.patience // 2))
    try:
        while done < settings.limit:
            best, done = next(steps), done + 1
            if settings.progress:
                settings.progress(done, best.rms)
    except StopIteration as stop:
        return best, Ending(done, *stop.value)
    except KeyboardInterrupt:
        return best, Ending(done, False, _INTERRUPTED)
    return best, Ending(done, False, f"it reached the limit of {settings.limit} iterations")


def minimised(objective: Loss[Point], settings: SearchSettings) -> tuple[Point, Ending]:
    """Calls and puts are fitted first, as they cost a tenth of what spreads do."""
    first = objective.first_stage()
    best, ending = _stage(first, objective.start, 0, settings, first is objective)
    if first is objective or ending.reason == _INTERRUPTED:
        return best, ending
    return _stage(objective, best.vector, ending.iterations, settings, True)


def start_compiling(objective: Loss, settings: SearchSettings, *later: Callable[[], object]) -> None:
    """A first fit is mostly compilation, which then goes on while the next program is traced."""
    precompile(lambda: objective.at(objective.start))
    if isinstance(settings.optimiser, str):
        precompile(lambda: first_step(compiled_optimiser(settings.optimiser, objective), objective.start))
    for work in later:
        precompile(work)
