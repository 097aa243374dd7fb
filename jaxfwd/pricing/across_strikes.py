"""Many strikes of one smile in each scenario, from its prices at Chebyshev nodes in the log of the strike."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxfwd.contracts.options import changed
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import BLOCK_WIDTH, distinct_rows
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.scenarios import Blocks, MovedBook, Rows, whole

_NODES = chebyshev.chebpts1(BLOCK_WIDTH)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, BLOCK_WIDTH - 1))
# Fewer options are as quickly priced one by one.
_LEAST = 2 * BLOCK_WIDTH


def _smiles(book: MovedBook, logs: Float[np.ndarray, " options"]) -> list[Rows]:
    """The rows that differ only in their strike, in its order."""
    options, scenarios, _ = book
    keys = options.schedule.slice_of, options.is_call, options.discount, scenarios.column[0], scenarios.scale[0]
    rows = np.flatnonzero((options.expiry > 0) & np.isfinite(logs))
    rows = rows[np.argsort(logs[rows])]
    smile = distinct_rows(*(np.asarray(key)[rows] for key in keys))[1]
    return np.split(rows[np.argsort(smile, kind="stable")], np.cumsum(np.bincount(smile))[:-1])


def across_strikes(
    in_scenarios: Callable[[MovedBook, Accuracy], Blocks], book: MovedBook, accuracy: Accuracy
) -> Blocks:
    """For European calls and puts. A smile that misses the tolerance is tried again in two halves."""
    (options, scenarios, (shift,)), tolerance = book, float(np.asarray(accuracy.tolerance))
    with np.errstate(all="ignore"):
        logs = np.log(np.asarray(options.strike, float) + shift)
    smiles, is_open = _smiles(book, logs), np.ones(len(options), bool)
    while smiles := [rows for rows in smiles if len(rows) >= _LEAST and logs[rows[0]] < logs[rows[-1]]]:
        ends = logs[[[rows[0], rows[-1]] for rows in smiles]]
        middle, half, nodes = (
            ends.mean(axis=1),
            np.diff(ends)[:, 0] / 2,
            book.of(np.repeat([rows[0] for rows in smiles], BLOCK_WIDTH)),
        )
        strike = np.exp(middle[:, None] + half[:, None] * _NODES).ravel() - shift
        blocks = in_scenarios(nodes._replace(options=changed(nodes.options, strike=strike)), accuracy_of(tolerance / 2))
        found, halves = whole(blocks, scenarios.size, len(strike)), []
        for number, rows in enumerate(smiles):
            own = np.s_[:, number * BLOCK_WIDTH : (number + 1) * BLOCK_WIDTH]
            coefficients = found.value[own] @ _TO_CHEBYSHEV.T
            miss = 2 * abs(coefficients[:, -2:]).sum(axis=1, keepdims=True)
            if found.status[own].any() or not (miss <= tolerance / 2 * (scenarios.forwards(rows[:1]) + shift)).all():
                halves += np.array_split(rows, 2)
                continue
            value = coefficients @ chebyshev.chebvander((logs[rows] - middle[number]) / half[number], BLOCK_WIDTH - 1).T
            error, is_open[rows] = found.error[own].max(axis=1, keepdims=True) + miss, False
            yield rows, Result(*np.broadcast_arrays(value.clip(0), error, np.int32(0)))
        smiles = halves
    if len(rest := np.flatnonzero(is_open)):
        yield from ((rest[rows], found) for rows, found in in_scenarios(book.of(rest), accuracy))
