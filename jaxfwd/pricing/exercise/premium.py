"""The early-exercise premium of calls and puts: the lattice's, or Black's where that serves.

It starts from their European prices, and like those it is divided by the discount factor.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.contracts.options import Options
from jaxfwd.contracts.volatility import carry, on_rows
from jaxfwd.market import american, black
from jaxfwd.market.schedule import Members, Schedule, distinct_rows, members_of
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.exercise.blocks import Block, Column, Found, Move, Terms, gradient_of_blocks, of_blocks
from jaxfwd.pricing.exercise.lattice import Resolution
from jaxfwd.pricing.packing import in_book_order
from jaxfwd.pricing.position_risk import zero_gradient
from jaxfwd.runtime.arrays import active_namespace, is_traced, is_transforming, working_dtype
from jaxfwd.runtime.chunks import run_each, take
from jaxfwd.runtime.devices import chunk_rows
from jaxfwd.runtime.programs import program

Rows = Int[np.ndarray, " rows"]

_COARSE, _FINE = Resolution(96, 7, 16), Resolution(192, 9, 64)
# The coarse lattice serves up to so many years, and so much carry.
_LONGEST, _MOST_CARRY = 3.0, 0.06
_BLOCKS_AT_ONCE = 4
# That of Black's premium under his own model, as a share of the forward.
_METHOD_ERROR = 2e-6
_STILL = Move()


class Exercisable(NamedTuple):
    """Some `rows` of a book, of which any may come several times with other terms but the same `carry`."""

    rows: Rows
    schedule: Schedule
    is_fine: np.ndarray
    carry: Column
    terms: Terms

    def at(self, places: Rows) -> "Exercisable":
        return Exercisable(self.rows[places], self.schedule, *take(self[2:], places))

    def moved(self, forwards: Sequence[Column | float], europeans: Sequence[Column | float]) -> "Exercisable":
        """Once for each of these changes."""
        xp, (forward, _, _, european) = active_namespace(), self.terms
        copies = self.at(np.tile(np.arange(len(self.rows)), len(forwards)))
        terms = copies.terms._replace(
            forward=xp.concatenate([forward + each for each in forwards]),
            european=xp.concatenate([european + each for each in europeans]),
        )
        return copies._replace(terms=terms)


class Premium(NamedTuple):
    """The `error` is a share of the forward. The lattice has a `weight` in it, beside the premium of `black`."""

    value: Column
    error: Column
    weight: Column
    black: Column


def exercisable(model: BareModel, options: Options, european: Column) -> Exercisable:
    """Those that may gain from early exercise. The `european` prices are discounted."""
    xp, interest = active_namespace(), carry(options)
    may_gain, is_fine = options.is_american & (options.expiry > 0), options.expiry > _LONGEST
    if not is_traced(options.discount):
        with jax.ensure_compile_time_eval():
            interest = np.asarray(carry(options))
        may_gain &= (interest > 0) | (model.drift != "martingale")
        is_fine |= interest > _MOST_CARRY
    rows = np.flatnonzero(may_gain)
    columns = options.forward, options.strike, options.is_call, options.discount, european
    forward, strike, is_call, discount, european = (xp.asarray(each)[rows] for each in columns)
    terms = Terms(forward, strike, is_call, european / discount)
    return Exercisable(rows, options.schedule, is_fine[rows], interest[rows], terms)


def _off_the_kinks(terms: Terms) -> Terms:
    """Time value has one at the money, where derivatives would be lost. A strike of 0 has no logarithm."""
    xp, eps = active_namespace(), np.finfo(working_dtype()).eps
    strike = xp.where(terms.strike == terms.forward, terms.strike * (1 + 4 * eps), terms.strike)
    return terms._replace(strike=xp.maximum(strike, eps * terms.forward))


def _by_black(forward: Array, strike: Array, is_call: Array, value: Array, interest: Array) -> Array:
    """At the European price's own volatility."""
    pays, costs = jnp.where(is_call, forward, strike), jnp.where(is_call, strike, forward)
    time_value, at_once = value - jnp.maximum(pays - costs, 0), american.floor(pays, costs, interest)
    least, most = jnp.finfo(value.dtype).eps ** 0.7 * forward, (1 - 1e-5) * jnp.minimum(pays, costs)
    is_open = (least < time_value) & (time_value < most)
    pays, costs = jnp.where(is_open, pays, 1), jnp.where(is_open, costs, 2)
    deviation = black.implied_deviation(jnp.where(is_open, time_value, 0.1), costs, pays)
    worth = jnp.where(is_open, american.excess(pays, costs, deviation, interest), jnp.maximum(at_once, time_value))
    return worth - time_value


def _in_blocks(book: Exercisable) -> Iterator[tuple[Resolution, Rows, Members, Block]]:
    """For each resolution, its places in the book. Rows whose rates are traced cannot be known to share a lattice."""
    slices, xp = book.schedule.slice_of[book.rows], active_namespace()
    rates = book.rows if is_traced(book.carry) else np.asarray(book.carry, np.float64).round(12)
    # A price that failed must not spoil the gradient of the others.
    terms = _off_the_kinks(book.terms._replace(european=xp.nan_to_num(book.terms.european)))
    for size, own in ((_COARSE, np.flatnonzero(~book.is_fine)), (_FINE, np.flatnonzero(book.is_fine))):
        if len(own):
            firsts, group = distinct_rows(slices[own], rates[own])
            members = members_of(group, len(firsts))
            first = (places := own[members.options])[:, 0]
            expiry, delivery = take((book.schedule.expiry, book.schedule.delivery), slices[first])
            yield size, own, members, Block(expiry, delivery, book.carry[first], take(terms, places))


def _in_chunks(function: Callable, shared: tuple, blocks: tuple, size: Resolution) -> Iterator[PyTree]:
    """Blocks that pad the last chunk earn no interest, and so need no lattice."""
    pipeline, count = functools.partial(program(function), size=size), len(blocks[0].expiry)
    width = chunk_rows(_BLOCKS_AT_ONCE)
    if is_transforming():
        return iter([pipeline(*shared, *blocks)])

    def arguments_of(numbers: np.ndarray) -> tuple:
        first, *rest = take(blocks, np.minimum(numbers, count - 1))
        return *shared, first._replace(carry=first.carry * (numbers < count)), *rest

    return run_each(pipeline, arguments_of, [*np.arange(count + -count % width).reshape(-1, width)])


def _bounds(book: Exercisable) -> tuple[Column, Column]:
    """In any model the premium makes the price up to its intrinsic value, and is at most the interest on the price."""
    xp, (forward, strike, is_call, european) = active_namespace(), book.terms
    least = xp.maximum(xp.exp(book.carry) * xp.where(is_call, forward - strike, strike - forward) - european, 0)
    return least, xp.maximum(european * xp.expm1(book.carry), least)


def premium_of(model: BareModel, book: Exercisable, move: Move = _STILL) -> Premium:
    xp, parts = active_namespace(), []
    move = jax.tree.map(lambda amount: xp.asarray(amount, working_dtype()), move)
    for size, own, members, blocks in _in_blocks(book):
        found = xp.concatenate([xp.stack(each) for each in _in_chunks(of_blocks, (model, move), (blocks,), size)], 1)
        parts.append((own, Found(*found.reshape(len(found), -1)[:, members.places()])))
    premium, weight, error, drifted = in_book_order(parts)
    wanted, black = np.ones(len(book.rows), bool) if is_transforming() else np.asarray(weight < 1), 0 * weight
    if wanted.any():
        black = on_rows(_by_black, wanted, *_off_the_kinks(book.terms), book.carry)
    least, most = _bounds(book)
    # If a lattice fails, the bounds still hold, and are the error.
    value = xp.fmin(xp.fmax(black + weight * (premium - black), least), most)
    error = xp.fmin(error, xp.maximum(most - value, value - least) / book.terms.forward)
    return Premium(value, error + drifted + _METHOD_ERROR, weight, black)


def gradient_of(model: BareModel, book: Exercisable, held: Float[np.ndarray, " rows"]) -> BareModel:
    """Of the premiums that are `held`, at fixed European prices."""
    (value, _, weight, black), (least, most) = premium_of(model, book), _bounds(book)
    moves, parts = np.flatnonzero((least < value) & (value < most) & (weight > 0) & (held != 0)), [zero_gradient(model)]
    book, held, black = book.at(moves), held[moves], black[moves]
    for size, own, members, blocks in _in_blocks(book):
        weights = held[own[members.options]] * members.used, np.nan_to_num(black[own[members.options]])
        parts += _in_chunks(gradient_of_blocks, (model,), (blocks, *weights), size)
    return jax.tree.map(lambda *each: sum(each), *parts)
