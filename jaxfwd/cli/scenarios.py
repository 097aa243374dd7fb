"""`jaxfwd scenarios`."""

import argparse
import math
from typing import Any

import numpy as np

from jaxfwd.analytics.book_scenarios import Moves, scenarios
from jaxfwd.cli.books import book_of, checked_book, files_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, model_of
from jaxfwd.cli.outputs import all_ok, check_writable, write_table
from jaxfwd.cli.quotes import histories_beside
from jaxfwd.errors import InputError
from jaxfwd.models.joint import JointModel


def _moves(text: str | None, flag: str) -> Moves | None:
    if text is None:
        return None
    in_points = flag == "--vol-points"
    try:
        moves = [
            float(cell.strip().removesuffix("%")) / (100 if "%" in cell and not in_points else 1)
            for cell in text.split(",")
        ]
    except ValueError:
        moves = [math.nan]
    if in_points and not all(map(math.isfinite, moves)):
        raise InputError(f"{flag} takes points of volatility, such as {flag}=-5,0,5, not {text!r}")
    if not (in_points or all(-1 < move < math.inf for move in moves)):
        raise InputError(f"{flag} takes relative moves above -1, such as {flag}=-0.1,0,0.1 for 10%, not {text!r}")
    return np.array(moves)


def run(arguments: argparse.Namespace) -> bool:
    if bool(arguments.history) == bool(arguments.forwards or arguments.vols or arguments.vol_points):
        raise InputError("give either a grid, such as --forwards=-0.1,0,0.1 --vols=-0.2,0,0.2, or --history FILE")
    grid = {
        name: _moves(vars(arguments)[name], "--" + name.replace("_", "-"))
        for name in ("forwards", "vols", "vol_points")
    }
    check_writable(
        arguments.output,
        *files_of(arguments.model),
        arguments.options,
        arguments.curve,
        arguments.rates,
        arguments.history,
    )
    file = book_of(model := model_of(arguments.model, arguments.factors, arguments.drift), arguments)
    history = histories_beside([file], arguments, isinstance(model, JointModel))
    agree_on_files(arguments)
    checked_book(model, file)
    given: dict[str, Any] = {"history": history} if history else grid
    with file.table.located():
        found = scenarios(model, file.options, **given, **settings_of(arguments))
    write_table(found.to_frame(), arguments.output)
    return all_ok(found.option_status, file.table.lines)
