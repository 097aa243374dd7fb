"""`scenarios`: a whole book's value on a grid of moves, or on the next day."""

import dataclasses
import logging
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.at_the_money import with_higher_vols
from jaxfwd.analytics.moved_forwards import grown
from jaxfwd.analytics.next_day import Histories, next_day, next_day_accuracy
from jaxfwd.analytics.reach import warn_of_reach
from jaxfwd.analytics.scenarios import Revaluation, revalued
from jaxfwd.analytics.valuation import held_book
from jaxfwd.contracts.options import Options
from jaxfwd.contracts.positions import require_one_currency
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.frames import ShownAsTable, as_frame
from jaxfwd.market.result import status_names
from jaxfwd.models.joint import AnyModel, Commodities
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.scenarios import Scenarios
from jaxfwd.runtime.annotations import Number, Numbers
from jaxfwd.runtime.arrays import floats
from jaxfwd.simulation.engine import DEFAULT_PATHS, sampling_of

if TYPE_CHECKING:
    import polars as pl

Moves = Float[np.ndarray, " moves"]


@dataclasses.dataclass(frozen=True)
class BookScenarios(ShownAsTable):
    """A book's value in each scenario, in currency.

    Attributes:
        scenarios: What names each: a `forward_move` with a `vol_move` or `vol_points`, or a `date`.
        value: The book's value.
        change: That less today's.
        error: The sum of its options' errors.
        status: The worst `Status` of its options.
        option_status: For each option, its worst in any scenario.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)
        >>> jaxfwd.scenarios(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options, forwards=[0.1]).to_frame().columns
        ['forward_move', 'vol_move', 'value', 'change', 'error', 'status']
    """

    scenarios: dict[str, np.ndarray]
    value: Float[np.ndarray, " scenarios"]
    change: Float[np.ndarray, " scenarios"]
    error: Float[np.ndarray, " scenarios"]
    status: Int[np.ndarray, " scenarios"]
    option_status: Int[np.ndarray, " options"]

    def to_frame(self) -> "pl.DataFrame":
        """The scenarios as a table.

        Returns:
            A Polars frame with a row for each.
        """
        figures = {"value": self.value, "change": self.change, "error": self.error, "status": status_names(self.status)}
        return as_frame(self.scenarios | figures)


def _table(names: dict[str, np.ndarray], found: Revaluation, today: float) -> BookScenarios:
    value = found.value[:, 0]
    return BookScenarios(names, value, value - today, found.error[:, 0], found.scenario_status, found.status)


def _checked(moves: Numbers | None, name: str, least: float = -1) -> Moves:
    found = np.ravel(floats(0 if moves is None else moves, name))
    if not (len(found) and ((found > least) & (found < np.inf)).all()):
        raise InputError(f"{name} must be one or more numbers above {least:g}")
    return found


def _with_points(
    commodities: Commodities, options: Options, moved: Scenarios, accuracy: Accuracy, points: float
) -> Revaluation:
    """Each underlying has a model of its own."""
    (members, number), (value, error) = options.underlyings(), np.zeros((2, moved.size, 1))
    status, worst = np.zeros(len(options), np.int32), np.zeros(moved.size, np.int32)
    for member, rows in ((member, np.flatnonzero(number == at)) for at, member in enumerate(members)):
        # A future needs no volatility, and its own may be too low to fall so far.
        is_moved = not options.terms.is_on(FUTURE)[rows].all()
        own = with_higher_vols(commodities, options[member], points / 100) if is_moved else commodities
        with columns.among(rows):
            found = revalued(own, options[rows], moved.of(rows), np.zeros(len(rows), int), 1, accuracy)
        value, error, worst = value + found.value, error + found.error, np.maximum(worst, found.scenario_status)
        status[rows] = found.status
    return Revaluation(value, error, status, worst)


def on_grid(
    commodities: Commodities,
    options: Options,
    forwards: Moves,
    vols: Moves,
    accuracy: Accuracy,
    in_points: bool = False,
) -> BookScenarios:
    """Of a book that is `dated`."""

    def under(vol: float, moves: Moves) -> Revaluation:
        moved = grown(commodities, options, lambda first, *_: np.outer(1 + moves, np.ones(len(first))))
        if in_points and vol:
            return _with_points(commodities, options, moved, accuracy, vol)
        return revalued(commodities, options, moved, np.zeros(len(options), int), 1, accuracy, 1 + vol)

    # Today's value is taken in the same way, so that no move makes no change.
    found = {vol: under(vol, np.append(forwards, 0)) for vol in vols.tolist()}
    today, parts = (found.get(0.0) or under(0.0, np.zeros(1))).value[-1, 0], [found[vol] for vol in vols.tolist()]
    value, error, worst = (
        np.stack([getattr(each, name)[:-1] for each in parts], axis=1).reshape(-1, 1)
        for name in ("value", "error", "scenario_status")
    )
    names = {
        "forward_move": forwards.repeat(len(vols)),
        "vol_points" if in_points else "vol_move": np.tile(vols, len(forwards)),
    }
    return _table(names, Revaluation(value, error, np.max([each.status for each in parts], axis=0), worst[:, 0]), today)


def scenarios(
    model: AnyModel,
    options: Options,
    *,
    forwards: Numbers | None = None,
    vols: Numbers | None = None,
    vol_points: Numbers | None = None,
    history: Histories | None = None,
    tolerance: Number | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
) -> BookScenarios:
    """A book's value, revalued in full, for each pair of `forwards` and `vols`, or for each day of a `history`.

    Args:
        model: The model.
        options: The book, with its quantities.
        forwards: Relative moves of every forward, plus the model's shift.
        vols: Relative moves of every loading and price jump.
        vol_points: In place of `vols`: so many points on the volatility at the money of each option's contracts.
        history: In place of a grid: the next business day, as `risk` takes it. Several commodities need a dictionary.
        tolerance: As for `price`.
        paths: How many paths the simulated products take.
        seed: That of their random numbers.

    Returns:
        An entry for each scenario.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0, quantity=10)
        >>> found = jaxfwd.scenarios(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options, forwards=[-0.1, 0, 0.1])
        >>> print(found.change.round())
        [-57.   0.  66.]
    """
    if (history is None) == (forwards is None and vols is None and vol_points is None):
        raise InputError("give either a grid of forwards and vols, or a history")
    if (in_points := vol_points is not None) and vols is not None:
        raise InputError("give either vols or vol_points (--vols or --vol-points on the command line)")
    grid = (
        _checked(forwards, "forwards"),
        _checked(vol_points, "vol_points", -1000) if in_points else _checked(vols, "vols"),
    )
    commodities, options = held_book(model, options, "scenarios", *grid, tolerance, paths, seed)
    require_one_currency(options.terms)
    warn_of_reach(commodities, options)
    if history is None:
        return on_grid(commodities, options, *grid, accuracy_of(tolerance, None, sampling_of(paths, seed)), in_points)
    days = next_day(
        commodities, options, history, np.zeros(len(options), int), next_day_accuracy(tolerance, paths, seed)
    )
    for warning in days.warnings:
        logging.getLogger("jaxfwd").warning("%s", warning)
    return _table({"date": days.dates}, days.book.found, days.book.today[0])
