"""Derivatives of vanilla prices, by automatic differentiation of the same two programs that price them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import blocks_of
from jaxfwd.models.model import Model, scaled
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.inversion import capped_share, sum_over_segments
from jaxfwd.pricing.refinement import MAX_STEPS, Solved, segments_a_chunk
from jaxfwd.pricing.spectrum import Segment, Spectrum, solve_segments
from jaxfwd.pricing.vanilla import Book, book_of, settle, slice_targets, solve_book
from jaxfwd.runtime.arrays import active_namespace, is_transforming, sum_by
from jaxfwd.runtime.chunks import chunk_rows, map_rows, stream_chunks, sum_rows, take

# What in a spectrum moves with the model: the panels' coefficients and the log of the mean.
_Moving = tuple[Array, Array]
# Derivatives to the model converge more slowly than the price, whose error alone is controlled.
_TIGHTENING = 30
_MOST_REVERSE_STEPS = 2048


class Derivatives(NamedTuple):
    """Raw derivatives of prices: to the forward, to a relative `scale` of the loadings, and to the years to expiry.

    The discount factor is held fixed. `typical_deviation` stands in for `σ √T` where no price implies one.
    """

    result: Result
    forward: Any
    forward_forward: Any
    forward2: Any
    scale: Any = None
    scale_scale: Any = None
    forward_scale: Any = None
    expiry: Any = None
    typical_deviation: Any = None


def _moving(spectrum: Spectrum) -> _Moving:
    return spectrum.panels.legendre, spectrum.log_mean


def _moved(spectrum: Spectrum, moving: _Moving) -> Spectrum:
    return spectrum._replace(panels=spectrum.panels._replace(legendre=moving[0]), log_mean=moving[1])


def taylor(function: Callable[[Array], PyTree], at: Array) -> tuple[PyTree, PyTree, PyTree]:
    """A value and its first two derivatives along the direction of all ones, in forward mode."""
    ones = jnp.ones_like(at)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (at,), (ones,))
    return value, first, second


def _spectral_derivatives(shared: tuple[Model, Array], segments: Segment, max_steps: int) -> tuple[_Moving, _Moving]:
    """Two derivatives along a direction in (scale, expiry). One program serves vega, volga and theta."""
    model, direction = shared

    def along(distance: Array) -> _Moving:
        moved = segments._replace(expiry=segments.expiry + distance * direction[1])
        return _moving(solve_segments(scaled(model, 1 + distance * direction[0]), moved, max_steps, "forward")[0])

    return taylor(along, jnp.zeros(()))[1:]


def _forward_blocks(_: None, rows: tuple[Spectrum, tuple[Array, Array]], unroll: bool) -> Array:
    def block(spectrum: Spectrum, market: tuple[Array, Array]) -> Array:
        return jnp.stack(taylor(lambda forward: capped_share(spectrum, forward, market[1], unroll), market[0]), axis=-1)

    return jax.vmap(block)(*rows)


def _direction_blocks(_: None, rows: tuple[PyTree, tuple[Array, Array]], unroll: bool) -> Array:
    def block(spectra: tuple[Spectrum, _Moving, _Moving], market: tuple[Array, Array]) -> Array:
        spectrum, first, second = spectra

        def share(distance: Array, forward: Array) -> Array:
            moving = jax.tree.map(
                lambda x, a, b: x + distance * (a + distance * b / 2), _moving(spectrum), first, second
            )
            return capped_share(_moved(spectrum, moving), forward, market[1], False)

        def with_delta(distance: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda forward: share(distance, forward), (market[0],), (jnp.ones_like(market[0]),))

        _, (slope, cross), (curvature, _) = taylor(with_delta, jnp.zeros(()))
        return jnp.stack([slope, curvature, cross], axis=-1)

    return jax.vmap(block)(*rows)


def _along(model: Model, options: Options, book: Book, solved: Solved, direction: list[float], steps: int) -> list[Any]:
    """The prices' first and second derivatives along a direction, and the first derivative of their deltas."""
    xp, of = active_namespace(), options.schedule.slice_of
    shared = (model, np.array(direction))
    first, second = map_rows(_spectral_derivatives, shared, solved.segments, segments_a_chunk(model), (steps,))
    spectra, market = (solved.spectra, first, second), (book.forward, book.strike)
    capped = sum_over_segments(_direction_blocks, options.schedule, solved.owner, spectra, market)
    growth, bend = (
        sum_by(solved.owner, x[1] / solved.segments.count, len(options.schedule))[of] for x in (first, second)
    )
    mean = book.is_call * xp.exp(solved.log_mean)[of]
    caps = [book.forward * mean * growth, book.forward * mean * (bend + growth**2), mean * growth]
    return [xp.where(options.expiry > 0, book.discount * (cap - part), 0) for cap, part in zip(caps, capped.T)]


def _forward_derivatives(options: Options, book: Book, solved: Solved, tolerance: Any) -> Derivatives:
    xp, market = active_namespace(), (book.forward, book.strike)
    capped, slope, bend = sum_over_segments(_forward_blocks, options.schedule, solved.owner, solved.spectra, market).T
    running = options.expiry > 0
    slope = xp.where(running, slope, (1 + xp.sign(book.strike - book.forward)) / 2)
    delta = book.discount * (book.is_call * xp.exp(solved.log_mean)[options.schedule.slice_of] - slope)
    return Derivatives(
        settle(options, book, capped, solved, tolerance),
        delta,
        xp.where(running, -book.discount * bend, 0),
        xp.zeros_like(delta),
    )


def _solved_for_derivatives(
    model: Model, options: Options, book: Book, accuracy: Accuracy, tightening: float
) -> Solved:
    return solve_book(model, options, slice_targets(options, book, accuracy.tolerance / tightening), accuracy)


def vanilla_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    """The forward enters only the inversion, so without `to_model` no derivative of the ODE is taken."""
    book = book_of(options)
    solved = _solved_for_derivatives(model, options, book, accuracy, _TIGHTENING if to_model else 1)
    derivatives = _forward_derivatives(options, book, solved, accuracy.tolerance)
    if not to_model:
        return derivatives
    steps = accuracy.budget.steps if is_transforming() else MAX_STEPS
    scale, scale_scale, forward_scale = _along(model, options, book, solved, [1.0, 0.0], steps)
    deviation = sum_by(solved.owner, solved.spectra.deviation / solved.segments.count, len(options.schedule))
    return derivatives._replace(
        scale=scale,
        scale_scale=scale_scale,
        forward_scale=forward_scale,
        expiry=_along(model, options, book, solved, [0.0, 1.0], steps)[0],
        typical_deviation=deviation[options.schedule.slice_of],
    )


def _block_cotangents(_: None, rows: tuple[Spectrum, Array, Array, Array, Array]) -> _Moving:
    def block(spectrum: Spectrum, forward: Array, strike: Array, is_call: Array, weight: Array) -> _Moving:
        def value(moving: _Moving) -> Array:
            mean = jnp.where(is_call & spectrum.opens, forward * jnp.exp(moving[1]), 0)
            return weight @ (mean - capped_share(_moved(spectrum, moving), forward, strike, False))

        return jax.grad(value)(_moving(spectrum))

    return jax.vmap(block)(*rows)


def _segment_gradient(model: Model, rows: tuple[tuple[Segment, _Moving], Array]) -> Model:
    (segments, cotangent), used = rows

    def value(model: Model) -> Array:
        spectra, errors = solve_segments(model, segments, _MOST_REVERSE_STEPS, "reverse")
        legendre, log_mean = (
            part * jnp.where(jnp.isfinite(errors.solver).all(), 1, jnp.nan) for part in _moving(spectra)
        )
        return used @ (jnp.sum(legendre * cotangent[0], axis=(1, 2)) + log_mean * cotangent[1])

    return jax.grad(value)(model)


def pull_back(model: Model, options: Options, book: Book, solved: Solved, weight: np.ndarray) -> Model:
    """The gradient of `Σ weight · undiscounted price` to the model, in chunks like the prices themselves."""
    blocks = blocks_of(options.schedule, solved.owner)

    def rows_at(rows: np.ndarray) -> PyTree:
        segment, members, used = take(blocks, rows)
        columns = take((book.forward, book.strike, book.is_call), members)
        return take(solved.spectra, segment), *columns, weight[members] * used

    cotangent = jax.tree.map(np.zeros_like, _moving(solved.spectra))
    for rows, parts in stream_chunks(_block_cotangents, None, rows_at, len(blocks.segment), chunk_rows(16)):
        for whole, part in zip(cotangent, parts):
            np.add.at(whole, blocks.segment[rows], part)
    return sum_rows(_segment_gradient, model, (solved.segments, cotangent), segments_a_chunk(model))


def vanilla_gradient(model: Model, options: Options, accuracy: Accuracy) -> tuple[Derivatives, Model]:
    """Deltas, and the gradient of `Σ quantity · price` to the model."""
    book = book_of(options)
    solved = _solved_for_derivatives(model, options, book, accuracy, 1)
    weight = np.asarray(options.quantity) * book.discount * (options.expiry > 0)
    return _forward_derivatives(options, book, solved, accuracy.tolerance), pull_back(
        model, options, book, solved, weight
    )
