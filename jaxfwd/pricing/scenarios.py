"""One book under many forwards, held contract by contract so that a large book takes little memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.forwards import seen_from
from jaxfwd.contracts.options import Options, changed, needs_curve
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import RowError
from jaxfwd.market.curves import AbstractCurve, CommodityCurves, curve_of
from jaxfwd.market.result import Result
from jaxfwd.runtime.arrays import active_namespace, with_static

Rows = Int[np.ndarray, " rows"]
Prices = Float[Array | np.ndarray, "scenarios contracts"]
# Some rows at a time, with results of shape scenarios × rows.
Blocks = Iterator[tuple[Rows, Result]]

# The most prices in one book.
_AT_ONCE = 1 << 19


class Scenarios(NamedTuple):
    """A leg's forward is its `column` of `prices`, times its `scale`. The `curves` serve the rows that need one."""

    prices: Prices
    column: Int[np.ndarray, "legs options"]
    scale: Float[Array | np.ndarray, "legs options"]
    curves: Sequence[AbstractCurve | None]

    @property
    def size(self) -> int:
        return len(self.prices)

    def forwards(self, rows: Rows, leg: int = 0) -> Float[Array | np.ndarray, "scenarios rows"]:
        return self.prices[:, self.column[leg, rows]] * self.scale[leg, rows]

    def only(self, number: int) -> "Scenarios":
        return self._replace(prices=self.prices[number : number + 1], curves=self.curves[number : number + 1])

    def of(self, rows: Rows) -> "Scenarios":
        return self._replace(column=self.column[:, rows], scale=self.scale[:, rows])


class MovedBook(NamedTuple):
    """Some `options` in many `scenarios`. Both are still without the model's `shifts`."""

    options: Options
    scenarios: Scenarios
    shifts: Sequence[float]

    def repeated(self, rows: Rows) -> Options:
        """Those `rows` once for each scenario, in the model's terms. If they need a curve, there must be just one."""
        scenarios, book = self.scenarios, self.options[np.tile(rows, self.scenarios.size)]
        legs = enumerate(("forward", "forward2")[: len(book.contracts)])
        moved = {name: scenarios.forwards(rows, leg).ravel() for leg, name in legs}
        if needs_curve(book).any() and (curve := scenarios.curves[0]):
            if isinstance(curve, CommodityCurves):
                curve = curve_of(curve, book.terms.legs[0].commodity.at(0))
            book = with_static(book, curve=seen_from(curve, book.valuation_date))
        return shifted(changed(book, None, **moved), *self.shifts)


def stacked(results: Sequence[Result]) -> Result:
    return jax.tree.map(lambda *each: active_namespace().concatenate(each), *results) if results[1:] else results[0]


def repriced(price: Callable[[Options], Result], book: MovedBook, rows: Rows) -> Blocks:
    """Every scenario of those `rows` as an option of its own."""

    def priced(rows: Rows, scenarios: Scenarios) -> Result:
        try:
            found = price(book._replace(scenarios=scenarios).repeated(rows))
        except RowError as error:
            raise RowError(int(rows[error.row % len(rows)]), error.field, f"in a scenario, {error.problem}") from None
        return jax.tree.map(lambda column: column.reshape(scenarios.size, -1), found)

    scenarios, on_curve = book.scenarios, needs_curve(book.options)[rows]
    if on_curve.any():
        yield rows[on_curve], stacked([priced(rows[on_curve], scenarios.only(each)) for each in range(scenarios.size)])
    rest, step = rows[~on_curve], max(_AT_ONCE // scenarios.size, 1)
    for start in range(0, len(rest), step):
        yield rest[start : start + step], priced(rest[start : start + step], scenarios)
