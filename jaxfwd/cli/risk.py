"""`jaxfwd risk`."""

import argparse
import contextlib
import importlib
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxfwd.analytics.book_scenarios import on_grid
from jaxfwd.analytics.next_day import DEFAULT_LEVEL, checked_level, next_day, tail_of, too_few_days
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.risk import Risk, book_risk
from jaxfwd.cli.books import checked_book, files_of, fit_of, groups_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, model_of, names_in, options_of
from jaxfwd.cli.outputs import all_ok, check_writable, chunk_progress, first_reason, write_json, write_text
from jaxfwd.cli.quotes import histories_beside, quotes_files, quotes_in, same_commodity
from jaxfwd.contracts.options import Options, part_of
from jaxfwd.contracts.positions import currencies_in
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.errors import InputError
from jaxfwd.fitting.vega import risk
from jaxfwd.io.ladders import delta_rungs, vega_rungs
from jaxfwd.io.model_file import as_plain
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.tables.text import notes
from jaxfwd.market.commodities import commodity_named
from jaxfwd.market.listed_table import read_listed
from jaxfwd.models.calendar import dated, on_the_marks
from jaxfwd.models.joint import AnyModel, JointModel, commodities_of
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.packing import in_book_order
from jaxfwd.pricing.position_risk import without_closed
from jaxfwd.simulation.engine import sampling_of

Summary = dict[str, Any]

_LEAST_LISTED = 5
_WHAT_MOVES = "On each, a business day passes, the curve moves as it did, and the volatility and the skew follow."
_FORWARD_MOVES = np.array([-0.2, -0.15, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.15, 0.2])
_VOL_MOVES = np.array([-0.2, -0.1, 0, 0.1, 0.2])


def _read(model: AnyModel, arguments: argparse.Namespace) -> tuple[OptionsFile, list[OptionsFile]]:
    """Beside quotes, `--column` and `--sheet` are the book's, and `--symbol` drops none of its commodity."""
    given, files, fit = vars(arguments), [], fit_of(arguments.model)
    if arguments.quotes:
        files = quotes_files(arguments.quotes, argparse.Namespace(**given | {"column": [], "sheet": None}), model, fit)
        given = given | {"symbol": arguments.symbol and same_commodity(files, arguments)}
    return options_of(arguments.options, argparse.Namespace(**given), fit=fit, joint=names_in(model)), files


def _quotes(file: OptionsFile, files: list[OptionsFile], arguments: argparse.Namespace) -> Quotes:
    held, quoted = ({own.key for each in some for own in each.commodities if own.futures} for some in ([file], files))
    if quoted and held - quoted:
        raise InputError(
            f"{file.table.path}: holds {', '.join(held - quoted)}, but the quotes are of {', '.join(quoted)}; "
            "pick one with --symbol"
        )
    return quotes_in(files, True, arguments.symbol)[0]


def _as_gradient(slopes: Summary, model: Summary) -> Summary:
    """With the model's dates, and without what has no derivative."""
    return {
        name: model[name] if name == "dates" else _as_gradient(part, model[name]) if isinstance(part, dict) else part
        for name, part in slopes.items()
        if name not in ("fitted", "shift")
    }


def _gradients(model: AnyModel, found: Risk) -> Summary:
    def plain(gradient: AnyModel) -> Summary:
        return _as_gradient(as_plain(gradient), as_plain(model))

    errors = {} if found.gradient_error is None else {"gradient_error": plain(found.gradient_error)}
    return {"matrix_vega": as_plain(found.matrix_vega), "gradient": plain(found.gradient)} | errors


def _losses(changes: Float[np.ndarray, " days"], level: float) -> Summary:
    tail = tail_of(changes, level)
    return {"value_at_risk": tail.value_at_risk, "expected_shortfall": tail.expected_shortfall}


def _about_history(days: np.ndarray, changes: Float[np.ndarray, " days"], level: float) -> Summary:
    worst = np.argsort(changes, kind="stable")[: max(len(tail_of(changes, level).worst), _LEAST_LISTED)]
    return _losses(changes, level) | {
        "level": level,
        "history": {"days": len(days), "first": str(days[0]), "last": str(days[-1]), "note": _WHAT_MOVES},
        "worst_days": [{"date": str(days[at]), "change": float(changes[at])} for at in worst],
    }


def _check_flags(arguments: argparse.Namespace) -> float:
    """Returns the level of the value at risk."""
    if arguments.level is not None and not arguments.history:
        raise InputError("--level is that of the value at risk, which needs --history FILE")
    inputs = [*files_of(arguments.model), arguments.options, arguments.curve, arguments.history]
    check_writable(arguments.output, *inputs, *arguments.quotes or ())
    if arguments.report:
        check_writable(arguments.report, *inputs, *arguments.quotes or ())
        if arguments.output and Path(arguments.output).resolve() == Path(arguments.report).resolve():
            raise InputError(f"{arguments.report}: is also the file of -o; name another for --report")
    return checked_level(DEFAULT_LEVEL if arguments.level is None else arguments.level)


def _page(file: OptionsFile, summary: Summary, grid: pl.DataFrame, changes: np.ndarray | None) -> str:
    title, today = f"Risk of {Path(file.table.path).name}", file.options.valuation_date[0]
    title += "" if np.isnat(today) else f" on {today}"
    return importlib.import_module("jaxfwd.report.risk_page").risk_html(title, summary, grid, changes)


def run(arguments: argparse.Namespace) -> bool:
    level, settings = _check_flags(arguments), settings_of(arguments)
    file, files = _read(model := model_of(arguments.model, arguments.factors, arguments.drift), arguments)
    history, groups = histories_beside([file], arguments, isinstance(model, JointModel)), groups_of(file, arguments.by)
    agree_on_files(arguments)
    quotes, options = _quotes(file, files, arguments) if files else None, file.options
    checked_book(model, file, by=groups)
    has_total = len(currencies_in(options.terms)) < 2
    if not has_total and (quotes or arguments.report):
        raise InputError(
            f"{file.table.path}: is in several currencies, which --quotes and --report would add up; split it"
        )
    usual = commodity_named((model.fitted and model.fitted.commodity) or "", read_listed(arguments.products))

    def about(found: Risk, book: Options) -> Summary:
        rungs = delta_rungs(found, on_the_marks(commodities_of(model), book), usual)
        return {"value": found.value, "error": found.error, "delta_ladder": rungs}

    with chunk_progress(arguments.quiet), contextlib.nullcontext() if quotes else file.table.located():
        found = risk(model, options, quotes=quotes, **settings) if has_total else None
    # Each group keeps the curve, so that its rungs are those of the whole.
    rows = [np.flatnonzero(groups.number == at) for at in range(len(groups.labels))]
    parts = [(book_risk(model, book := part_of(options, own), **settings), book) for own in rows]
    subtotals, losses, changes = [about(*part) for part in parts], {}, None
    prices = found.prices if found else in_book_order([(own, part.prices) for own, (part, _) in zip(rows, parts)])
    status = np.asarray(without_closed(prices, np.asarray(options.quantity)).status)
    warnings = [*found.warnings] if found else reach_warnings(commodities_of(model), options)
    accuracy = accuracy_of(arguments.tolerance, None, sampling_of(settings["paths"], settings["seed"]))
    placed = dated(commodities := commodities_of(model), options)
    if history:
        with file.table.located():
            days = next_day(commodities, placed, history, groups.number, accuracy)
        by_group, status = days.changes(), np.maximum(status, days.found.status)
        losses = _about_history(days.dates, changes := by_group.sum(axis=1), level) if has_total else {}
        subtotals = [own | _losses(column, level) for own, column in zip(subtotals, by_group.T)]
        for warning in days.warnings + too_few_days(len(days.dates), level):
            notes.warning("%s", warning)
            warnings.append(warning)
    if arguments.report:
        grid = on_grid(commodities, placed, _FORWARD_MOVES, _VOL_MOVES, accuracy)
        status = np.maximum(status, grid.option_status)
    whole = about(found, options) if found else {}
    summary = {name: whole.pop(name) for name in ("value", "error") if found} | {"status": first_reason(status)}
    summary |= losses | whole
    if quotes and found and found.vega_ladder:
        summary["vega_ladder"] = vega_rungs(found.vega_ladder, quotes.options)
    summary |= {} if arguments.by is None else {"by": arguments.by, "subtotals": dict(zip(groups.labels, subtotals))}
    summary |= {"warnings": warnings} if warnings else {}
    if arguments.report:
        write_text(_page(file, summary, grid.to_frame(), changes), arguments.report)
    write_json(summary | (_gradients(model, found) if found else {}), arguments.output)
    return all_ok(status, file.table.lines)
