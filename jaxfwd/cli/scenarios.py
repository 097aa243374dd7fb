"""`jaxfwd scenarios`, and the scenarios of `risk`."""

import argparse
import math

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxfwd.analytics.moved_forwards import Growth, grown
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.scenarios import Revaluation, revalued
from jaxfwd.cli.books import book_of, checked_book, files_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, model_of
from jaxfwd.cli.outputs import all_ok, check_writable, write_table
from jaxfwd.cli.quotes import histories_beside
from jaxfwd.errors import InputError
from jaxfwd.fitting.historical_moves import HistoricalMoves
from jaxfwd.fitting.history import History
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.output import status_names
from jaxfwd.io.tables.text import notes
from jaxfwd.models.calendar import dated
from jaxfwd.models.joint import AnyModel, JointModel, commodities_of, with_scaled_loadings

Moves = Float[np.ndarray, " moves"]

HELD_STILL = "Volatilities were held still: each day of the history moves only the forwards."


def _moves(text: str | None, flag: str) -> Moves:
    try:
        moves = [
            float(cell.strip().removesuffix("%")) / (100 if "%" in cell else 1) for cell in (text or "0").split(",")
        ]
    except ValueError:
        moves = [math.nan]
    if not all(-1 < move < math.inf for move in moves):
        raise InputError(f"{flag} takes relative moves above -1, such as {flag}=-0.1,0,0.1 for 10%, not {text!r}")
    return np.array(moves)


def _from_today(
    model: AnyModel,
    file: OptionsFile,
    growth: Growth,
    group: Int[np.ndarray, " options"],
    arguments: argparse.Namespace,
) -> Revaluation:
    """A first scenario in which nothing moves comes before those of `growth`."""
    with file.table.located():
        scenarios = grown(file.options, lambda first, *rest: np.vstack([np.ones(len(first)), growth(first, *rest)]))
        return revalued(model, file.options, scenarios, group, **settings_of(arguments))


def _columns(found: Revaluation, base: float) -> dict[str, np.ndarray | pl.Series]:
    value = found.value[1:].sum(axis=1)
    return {
        "value": value,
        "change": value - base,
        "error": found.error[1:].sum(axis=1),
        "status": status_names(found.scenario_status[1:]),
    }


def on_grid(
    model: AnyModel, file: OptionsFile, forwards: Moves, vols: Moves, arguments: argparse.Namespace
) -> tuple[pl.DataFrame, Int[np.ndarray, " options"]]:
    """A row for each pair of moves, and the worst status of each option."""

    def under(vol: float, moves: Moves) -> Revaluation:
        scaled, whole = with_scaled_loadings(model, 1 + vol), np.zeros(len(file.options), int)
        return _from_today(scaled, file, lambda first, *_: np.outer(1 + moves, np.ones(len(first))), whole, arguments)

    found = {vol: under(vol, forwards) for vol in vols.tolist()}
    base = (found.get(0.0) or under(0.0, np.zeros(0))).value[0, 0]
    frames = [
        pl.DataFrame({"forward_move": forwards, "vol_move": np.full(len(forwards), vol)} | _columns(found[vol], base))
        for vol in vols.tolist()
    ]
    order = np.arange(len(vols) * len(forwards)).reshape(len(vols), -1).T.ravel()
    return pl.concat(frames)[order].fill_nan(None), np.max([each.status for each in found.values()], axis=0)


def on_history(
    model: AnyModel,
    file: OptionsFile,
    history: dict[str, History],
    group: Int[np.ndarray, " options"],
    arguments: argparse.Namespace,
) -> tuple[np.ndarray, Revaluation, list[str]]:
    """The days, the values today and then on each of them, and the warnings that it gave."""
    moves = HistoricalMoves(history, dated(commodities_of(model), file.options).valuation_date[0])
    found, warnings = _from_today(model, file, moves, group, arguments), []
    if (furthest := np.nanmax(file.options.contracts)) >= moves.first_beyond:
        warnings.append(
            f"The book reaches {furthest:.1f} years out, past the history's last contract. "
            "Those beyond it move as that one did."
        )
        notes.warning("%s", *warnings)
    return moves.dates, found, warnings


def run(arguments: argparse.Namespace) -> bool:
    if bool(arguments.history) == bool(arguments.forwards or arguments.vols):
        raise InputError("give either a grid, such as --forwards=-0.1,0,0.1 --vols=-0.2,0,0.2, or --history FILE")
    forwards, vols = _moves(arguments.forwards, "--forwards"), _moves(arguments.vols, "--vols")
    check_writable(arguments.output, *files_of(arguments.model), arguments.options, arguments.curve, arguments.history)
    file = book_of(model := model_of(arguments.model, arguments.factors, arguments.drift), arguments)
    history = histories_beside([file], arguments, isinstance(model, JointModel))
    agree_on_files(arguments)
    checked_book(model, file)
    for warning in reach_warnings(commodities_of(model), file.options):
        notes.warning("%s", warning)
    if not history:
        frame, status = on_grid(model, file, forwards, vols, arguments)
    else:
        days, found, _ = on_history(model, file, history, np.zeros(len(file.options), int), arguments)
        frame, status = pl.DataFrame({"date": days} | _columns(found, found.value[0, 0])).fill_nan(None), found.status
        notes.info("%s", HELD_STILL)
    write_table(frame, arguments.output)
    return all_ok(status, file.table.lines)
