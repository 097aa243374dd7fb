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
from jaxfwd.models.bare import BareModel
from jaxfwd.runtime.arrays import active_namespace, with_static, working_dtype

Rows = Int[np.ndarray, " rows"]
Prices = Float[Array | np.ndarray, "scenarios contracts"]
# Some rows at a time, with results of shape scenarios × rows.
Blocks = Iterator[tuple[Rows, Result]]

# The most prices in one book.
AT_ONCE = 1 << 19


class Scenarios(NamedTuple):
    """A leg's forward is its `column` of `prices`, times its `scale`, less its `floor`.

    The `curves` serve the rows that need one. Each scenario may have an `initial` covariance of its own.
    """

    prices: Prices
    column: Int[np.ndarray, "legs options"]
    scale: Float[Array | np.ndarray, "legs options"]
    curves: Sequence[AbstractCurve | None]
    floor: Float[np.ndarray, "legs options"] | None = None
    initial: Float[np.ndarray, "scenarios factors factors"] | None = None

    @property
    def size(self) -> int:
        return len(self.prices)

    def forwards(self, rows: Rows, leg: int = 0) -> Float[Array | np.ndarray, "scenarios rows"]:
        found = self.prices[:, self.column[leg, rows]] * self.scale[leg, rows]
        return found if self.floor is None else found - self.floor[leg, rows]

    def only(self, numbers: slice) -> "Scenarios":
        initial = None if self.initial is None else self.initial[numbers]
        return self._replace(prices=self.prices[numbers], curves=self.curves[numbers], initial=initial)

    def of(self, rows: Rows) -> "Scenarios":
        floor = None if self.floor is None else self.floor[:, rows]
        return self._replace(column=self.column[:, rows], scale=self.scale[:, rows], floor=floor)


class MovedBook(NamedTuple):
    """Some `options` in many `scenarios`. Both are still without the model's `shifts`."""

    options: Options
    scenarios: Scenarios
    shifts: Sequence[float]

    def of(self, rows: Rows) -> "MovedBook":
        return MovedBook(self.options[rows], self.scenarios.of(rows), self.shifts)

    def legs(self) -> Float[np.ndarray, "legs options scenarios"]:
        """Their forwards, in the model's terms."""
        rows, shifts = np.arange(len(self.options)), np.resize(self.shifts, len(self.scenarios.column))
        return np.stack([np.asarray(self.scenarios.forwards(rows, leg)).T + own for leg, own in enumerate(shifts)])

    def curve_in(self, scenario: int) -> AbstractCurve | None:
        """That of the first row's commodity, as the book sees it."""
        if isinstance(curve := self.scenarios.curves[scenario], CommodityCurves):
            curve = curve_of(curve, self.options.terms.legs[0].commodity.at(0))
        return seen_from(curve, self.options.valuation_date)

    def repeated(self, rows: Rows) -> Options:
        """Those `rows` once for each scenario, in the model's terms. If they need a curve, there must be just one."""
        scenarios, book = self.scenarios, self.options[np.tile(rows, self.scenarios.size)]
        legs = enumerate(("forward", "forward2")[: len(book.contracts)])
        moved = {name: scenarios.forwards(rows, leg).ravel() for leg, name in legs}
        if needs_curve(book).any() and scenarios.curves[0]:
            book = with_static(book, curve=self.of(rows).curve_in(0))
        return shifted(changed(book, None, **moved), *self.shifts)


def stacked(results: Sequence[Result]) -> Result:
    return jax.tree.map(lambda *each: active_namespace().concatenate(each), *results) if results[1:] else results[0]


def whole(blocks: Blocks, scenarios: int, options: int) -> Result:
    """In NumPy."""
    columns = [np.empty((scenarios, options), kind) for kind in (working_dtype(), working_dtype(), np.int32)]
    for rows, found in blocks:
        place = np.s_[rows[0] : rows[-1] + 1] if (np.diff(rows) == 1).all() else rows
        for column, part in zip(columns, (found.value, found.error, found.status)):
            column[:, place] = part
    return Result(*columns)


def repriced(price: Callable[[BareModel, Options], Result], model: BareModel, book: MovedBook, rows: Rows) -> Blocks:
    """Every scenario of those `rows` as an option of its own."""

    def priced(rows: Rows, scenarios: Scenarios) -> Result:
        own = model if scenarios.initial is None else model.with_initial(scenarios.initial[0].astype(working_dtype()))
        try:
            found = price(own, book._replace(scenarios=scenarios).repeated(rows))
        except RowError as error:
            raise RowError(int(rows[error.row % len(rows)]), error.field, f"in a scenario, {error.problem}") from None
        return jax.tree.map(lambda column: column.reshape(scenarios.size, -1), found)

    scenarios = book.scenarios
    in_turn = needs_curve(book.options)[rows] | (scenarios.initial is not None)
    if in_turn.any():
        each = (scenarios.only(np.s_[number : number + 1]) for number in range(scenarios.size))
        yield rows[in_turn], stacked([priced(rows[in_turn], one) for one in each])
    rest, step = rows[~in_turn], max(AT_ONCE // scenarios.size, 1)
    for start in range(0, len(rest), step):
        yield rest[start : start + step], priced(rest[start : start + step], scenarios)
