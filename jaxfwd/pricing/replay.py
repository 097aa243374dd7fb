"""Many scenarios from today's solves. No transform depends on a forward, and its logarithm is linear in `Y(0)`.

Each scenario is inverted on today's nodes, with an error of its own. One that then misses the tolerance is priced anew.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import distinct_rows, members_of
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.batch import Batch
from jaxfwd.pricing.packing import PricingJob
from jaxfwd.pricing.scenarios import AT_ONCE, Blocks, MovedBook, Rows, repriced, stacked
from jaxfwd.runtime.arrays import is_transforming, working_dtype
from jaxfwd.runtime.chunks import take

# A program takes so many scenarios, and spends no time on those that are padding.
SCENARIOS = 512
# Fewer are priced sooner than those programs compile.
_FEWEST = 32


class Moves(NamedTuple):
    """So many scenarios are `used`. Each may have an `initial` covariance."""

    used: Int[Array, ""]
    initial: Float[Array, "scenarios factors factors"] | None


class Moved(NamedTuple):
    """A part of a job as it is `today`, and its `moves`. Those have a last axis for the scenarios."""

    today: PyTree
    moves: PyTree

    @property
    def expiry(self) -> Float[Array, " groups"]:
        return self.today.expiry


def _padded(moves: np.ndarray) -> np.ndarray:
    return moves[..., np.minimum(np.arange(SCENARIOS), moves.shape[-1] - 1)].astype(working_dtype())


def moved_job(
    job: PricingJob,
    book: MovedBook,
    columns: PyTree,
    keys: Float[np.ndarray, "legs options scenarios"] | None = None,
    moves_of: Callable[[Rows], np.ndarray] | None = None,
) -> PricingJob:
    """With the moves of its `columns`. Groups are split by their `keys`, and have the `moves_of` their first rows."""
    groups, members, initial, of_groups = job.groups, job.members, book.scenarios.initial, None
    if keys is not None and moves_of:
        before = members.group[members.places() // members.options.shape[1]]
        firsts, group = distinct_rows(before, *np.concatenate(keys, axis=1).T)
        groups, members, of_groups = take(groups, before[firsts]), members_of(group, len(firsts)), moves_of(firsts)
    moves = Moves(np.int32(book.scenarios.size), None if initial is None else _padded(initial.T).T)  # type: ignore[arg-type]
    return job._replace(
        shared=Moved(job.shared, moves),
        groups=Moved(groups, jax.tree.map(_padded, of_groups)),
        columns=Moved(job.columns, jax.tree.map(_padded, columns)),
        members=members,
        weight=job.weight + book.scenarios.size,
        schedule=None,
    )


def todays(batch: Batch) -> Batch:
    return batch._replace(groups=batch.groups.today, columns=batch.columns.today)  # type: ignore[attr-defined]


def unpriced(book: MovedBook) -> Result:
    shape, kind = (book.scenarios.size, len(book.options)), working_dtype()
    status = np.full(shape, Status.SOLVER_FAILED.value, np.int32)
    return Result(np.full(shape, np.nan, kind), np.full(shape, np.inf, kind), status)


def store(found: Result, rows: Rows, part: Result) -> None:
    """The `part` has a row for each option, and a column for each scenario of a program."""
    for column, own in zip(jax.tree.leaves(found), jax.tree.leaves(part)):
        column[:, rows] = own.T[: len(column)]


def is_missed(result: Result) -> Bool[np.ndarray, "*prices"]:
    return np.isin(result.status, (Status.TOLERANCE_NOT_MET.value, Status.SOLVER_FAILED.value))


def replayed_or_repriced(
    replayed: Callable[[BareModel, MovedBook, Accuracy], Result],
    price: Callable[[BareModel, Options, Accuracy], Result],
    model: BareModel,
    book: MovedBook,
    accuracy: Accuracy,
) -> Blocks:
    anew = functools.partial(repriced, lambda model, options: price(model, options, accuracy), model)
    count, size = len(book.options), book.scenarios.size
    if is_transforming() or size < _FEWEST:
        yield from anew(book, np.arange(count))
        return

    def of_some(rows: Rows, first: int) -> Result:
        some = book._replace(scenarios=book.scenarios.only(np.s_[first : first + SCENARIOS]))
        found = replayed(model, some.of(rows), accuracy)
        # Pricing it anew is what names a forward that the model cannot reach.
        missed = is_missed(found) | ~(some.of(rows).legs() > 0).all(axis=0).T
        for number in np.flatnonzero(missed.any(axis=1)):
            one = some._replace(scenarios=some.scenarios.only(np.s_[number : number + 1]))
            for own, again in anew(one, rows[missed[number]]):
                for column, part in zip(jax.tree.leaves(found), jax.tree.leaves(again)):
                    column[number, np.searchsorted(rows, own)] = part[0]
        return found

    order, step = np.argsort(book.options.underlyings()[1]), 4 * AT_ONCE // max(size, SCENARIOS) + 1
    for rows in (np.sort(order[start : start + step]) for start in range(0, count, step)):
        yield rows, stacked([of_some(rows, first) for first in range(0, size, SCENARIOS)])
