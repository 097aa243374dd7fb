"""`jaxfwd risk`."""

import argparse
import contextlib
from typing import Any

import numpy as np

from jaxfwd.book.risk import VegaLadder
from jaxfwd.cli.inputs import agree_on_files, commodity_warnings, model_of, options_of
from jaxfwd.cli.outputs import all_ok, check_writable, chunk_progress, write_text
from jaxfwd.cli.quotes import quotes_files, quotes_in, same_commodity
from jaxfwd.errors import InputError
from jaxfwd.fitting.vega import risk
from jaxfwd.io.listed_file import read_listed
from jaxfwd.io.model_file import as_plain, json_text
from jaxfwd.io.options_file import OptionsFile, priceable
from jaxfwd.io.symbols import known_names
from jaxfwd.io.tables.text import notes
from jaxfwd.market.dates import date_after
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.shift import require_reachable
from jaxfwd.models.model import Model


def _when(options: Options, years: np.ndarray) -> str | float:
    days = np.unique(options.schedule.today)
    return str(date_after(days[0], years)) if len(days) == 1 and options.schedule.is_dated else float(years)


def _contract(options: Options, first: np.ndarray, last: np.ndarray, leg: str = "") -> dict[str, Any]:
    ends = {f"delivery{leg}": first} | ({f"delivery_end{leg}": last} if last > first else {})
    return {name: _when(options, years) for name, years in ends.items() if not np.isnan(years)}


def _vega_rungs(options: Options, ladder: VegaLadder) -> list[dict[str, Any]]:
    return [
        {
            "expiry": _when(options, expiry),
            **_contract(options, first, last),
            **_contract(options, first2, last2, "2"),
            "vega": float(vega),
        }
        for expiry, first, last, first2, last2, vega in zip(*ladder)
    ]


def _read(arguments: argparse.Namespace) -> tuple[OptionsFile, Quotes | None]:
    """Beside quotes, `--column` and `--sheet` are the book's, and `--symbol` drops none of its commodity."""
    given, files = vars(arguments), []
    if arguments.quotes:
        files = quotes_files(argparse.Namespace(**given | {"column": [], "sheet": None}))
        given = given | {"symbol": arguments.symbol and same_commodity(files, arguments)}
    file = options_of(arguments.options, argparse.Namespace(**given))
    agree_on_files(arguments)
    if not files:
        return file, None
    listed = read_listed(arguments.products)
    held, quoted = (
        set(known_names([name for each in some for name in each.commodities], listed)) for some in ([file], files)
    )
    if quoted and held - quoted:
        raise InputError(
            f"{file.table.path}: holds {', '.join(held - quoted)}, but the quotes are of {', '.join(quoted)}; "
            "pick one with --symbol"
        )
    return file, quotes_in(files, True, arguments.symbol)[0]


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.model, arguments.options, arguments.curve, *arguments.quotes or ())
    model = model_of(arguments.model, arguments.factors, arguments.drift)
    file, quotes = _read(arguments)
    options, settings = priceable(file), {name: getattr(arguments, name) for name in ("tolerance", "paths", "seed")}
    with file.table.located():
        require_reachable(options, model.shift)
    for warning in (warnings := commodity_warnings(model, file, arguments.products)):
        notes.warning("%s", warning)
    with chunk_progress(arguments.quiet), contextlib.nullcontext() if quotes else file.table.located():
        found = risk(model, options, quotes=quotes, **settings)
    ladder = [_contract(options, first, last) | {"delta": float(delta)} for first, last, delta in zip(*found.ladder)]

    def plain(gradient: Model) -> dict[str, Any]:
        fields = as_plain(gradient)
        fields = {name: part for name, part in fields.items() if name not in ("fitted", "shift")}
        for name, part in (("marks", model.marks), ("clock", model.clock)):
            if part is not None:
                fields[name]["dates"] = as_plain(part.dates)
        return fields

    summary = {
        "value": found.value,
        "error": found.error,
        "status": next((reason for reason in found.prices.reasons if reason != "ok"), "ok"),
        "delta_ladder": ladder,
        **({"vega_ladder": _vega_rungs(quotes.options, found.vega_ladder)} if quotes and found.vega_ladder else {}),
        **({"warnings": [*warnings, *found.warnings]} if warnings or found.warnings else {}),
        "matrix_vega": as_plain(found.matrix_vega),
        "gradient": plain(found.gradient),
    }
    if found.ladder_error is not None and found.gradient_error is not None:
        summary["delta_ladder"] = [rung | {"error": float(error)} for rung, error in zip(ladder, found.ladder_error)]
        summary["gradient_error"] = plain(found.gradient_error)
    write_text(json_text(summary).replace("NaN", "null").replace("Infinity", "null"), arguments.output)
    return all_ok(found.prices, file.table.lines)
