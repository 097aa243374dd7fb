"""`hedge`: the amounts of some instruments that leave a book the least variance over the next day."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.model_days import ModelDays
from jaxfwd.analytics.next_day import after_a_day, days_to_next, next_day_accuracy
from jaxfwd.analytics.reach import warn_of_reach
from jaxfwd.analytics.valuation import check_types, held_book
from jaxfwd.contracts.options import Options, changed
from jaxfwd.contracts.positions import currencies_in, require_one_currency
from jaxfwd.errors import InputError, RowError
from jaxfwd.market.frames import ShownAsTable, as_frame
from jaxfwd.market.result import Status, status_names
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.joint import AnyModel
from jaxfwd.runtime.annotations import Number
from jaxfwd.simulation.engine import DEFAULT_PATHS

if TYPE_CHECKING:
    import polars as pl

# A model has few factors, so huge opposite positions in instruments that move alike can pass for a hedge of anything.
# A mix that keeps less than this share of its parts' moves is held only up to so many times the book's gross size.
_ALIKE, _MOST_SIZE = 0.02, 2


@dataclasses.dataclass(frozen=True)
class Hedge(ShownAsTable):
    """What to add to a book.

    Attributes:
        quantity: Of each instrument, in units of the underlying. A negative one is sold.
        lots: The same in contracts, or NaN if their size is not known.
        variance_left: The hedged book's variance, as a share of the book's own.
        status: The worst `Status` of each instrument in any scenario.

    Examples:
        >>> future = jaxfwd.Options(product="future", delivery=1.0, forward=100.0)
        >>> jaxfwd.hedge(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), future, future).to_frame().columns
        ['quantity', 'lots', 'status']
    """

    quantity: Float[np.ndarray, " instruments"]
    lots: Float[np.ndarray, " instruments"]
    variance_left: float
    status: Int[np.ndarray, " instruments"]

    def to_frame(self) -> "pl.DataFrame":
        """The hedge as a table.

        Returns:
            A Polars frame with a row for each instrument.
        """
        return as_frame({"quantity": self.quantity, "lots": self.lots, "status": status_names(self.status)})


def _least_squares(moves: Float[np.ndarray, "days instruments"], held: Float[np.ndarray, "days parts"]) -> np.ndarray:
    sizes = np.linalg.norm(moves, axis=0).clip(1e-12 * abs(moves).max() + 1e-300)
    days, values, mixes = np.linalg.svd(moves / sizes, full_matrices=False)
    amounts = held.sum(axis=1) @ days / np.where(values > 1e-9, values, np.inf)
    is_absurd = (values < _ALIKE) & (abs(amounts) > _MOST_SIZE * np.linalg.norm(held))
    return -np.where(is_absurd, 0, amounts) @ mixes / sizes


def hedge(
    model: AnyModel,
    options: Options,
    instruments: Options,
    *,
    tolerance: Number | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
) -> Hedge:
    """The hedge of least variance, as the model moves the curve and the covariance over the next business day.

    The book and the instruments are revalued in full on days of the model's own, with its jumps.

    Args:
        model: The model.
        options: The book, with its quantities.
        instruments: A few liquid futures and options. Their own quantities play no part.
        tolerance: As for `price`.
        paths: How many paths the simulated products take.
        seed: That of their random numbers.

    Returns:
        An amount of each instrument. All are NaN if an option of the book has no price.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0, quantity=1000)
        >>> future = jaxfwd.Options(product="future", delivery=1.0, forward=100.0)
        >>> print(jaxfwd.hedge(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options, future).quantity.round(-2))
        [-600.]
    """
    check_types(model, instruments)
    if not len(instruments):
        raise InputError("there is no instrument to hedge with")
    commodities, options = held_book(model, options, "hedge", tolerance, paths, seed)
    instruments = held_book(model, changed(instruments, quantity=1.0), "hedge")[1]
    require_one_currency(options.terms)
    if len({*currencies_in(options.terms), *currencies_in(instruments.terms)}) > 1:
        raise InputError("the book and the instruments are in several currencies; hedge each apart")
    if len({*options.valuation_date.tolist(), *instruments.valuation_date.tolist()}) > 1:
        raise InputError("the book and the instruments must have one valuation date")
    warn_of_reach(commodities, instruments)
    today, accuracy = options.valuation_date[0], next_day_accuracy(tolerance, paths, seed)
    days = ModelDays(commodities, today, ahead := days_to_next(commodities, today))
    parts = distinct_rows(options.underlyings()[1], np.asarray(options.quantity) > 0, np.asarray(options.is_call))[1]
    book, each = (
        after_a_day(commodities, own, days, days.covariances, ahead, group, accuracy).found
        for own, group in ((options, parts), (instruments, np.arange(len(instruments))))
    )
    if (has_none := np.isnan(each.value).any(axis=0)).any():
        reason = Status(each.status[row := int(has_none.argmax())]).name.lower()
        raise RowError(row, "expiry", f"leaves this instrument no price ({reason}); take the row out")
    held, moves = (np.sqrt(days.weights)[:, None] * (own - days.weights @ own) for own in (book.value, each.value))
    quantity, total = _least_squares(moves, held), held.sum(axis=1)
    left = np.sum((total + moves @ quantity) ** 2) / max(total @ total, 1e-300)
    return Hedge(quantity, quantity / instruments.terms.position.lot, float(left), each.status)
