"""`jaxfwd risk`."""

import argparse
import importlib
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxfwd.analytics.book_scenarios import on_grid
from jaxfwd.analytics.greeks import greeks
from jaxfwd.analytics.hedging import hedge
from jaxfwd.analytics.next_day import NextDay, next_day, next_day_accuracy
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.risk import BOOK_GREEKS, TOTALS, Extras, Risk, book_risk
from jaxfwd.analytics.tail import DEFAULT_LEVEL, checked_level, tail_of, too_few_days
from jaxfwd.cli.books import checked_book, files_of, fit_of, groups_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, model_of, names_in, options_of
from jaxfwd.cli.outputs import (
    all_ok,
    check_both_writable,
    chunk_progress,
    first_reason,
    is_terminal,
    write_json,
    write_text,
)
from jaxfwd.cli.quotes import histories_beside, quotes_files, quotes_in, same_commodity
from jaxfwd.cli.risk_table import risk_table
from jaxfwd.contracts.options import Options, part_of
from jaxfwd.contracts.positions import currencies_in
from jaxfwd.contracts.quoted_prices import quoted_prices
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.errors import InputError
from jaxfwd.fitting.calibrate import check_quotes
from jaxfwd.fitting.vega import vega_ladders
from jaxfwd.io.fit_folder import quoted_in_folder
from jaxfwd.io.ladders import delta_rungs, vega_rungs
from jaxfwd.io.model_file import as_plain
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.commodities import commodity_named
from jaxfwd.market.listed_table import read_listed
from jaxfwd.market.result import status_names
from jaxfwd.models.calendar import dated, on_the_marks, quotes_on_the_marks, with_record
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


def _about_history(days: NextDay, level: float) -> Summary:
    changes, dates = days.book.changes().sum(axis=1), days.dates.astype(str).tolist()
    worst = np.argsort(changes, kind="stable")[: max(len(tail_of(changes, level).worst), _LEAST_LISTED)]
    columns = {"change": changes} | days.moves
    return _losses(changes, level) | {
        "level": level,
        "history": {"days": len(dates), "first": dates[0], "last": dates[-1], "note": _WHAT_MOVES},
        "worst_days": [{"date": dates[at]} | {name: float(each[at]) for name, each in columns.items()} for at in worst],
    }


def _trade_prices(file: OptionsFile) -> np.ndarray | None:
    if "trade_price" not in file.table.places:
        return None
    with file.table.located():
        prices = Cells(file.table).numbers("trade_price")
        columns.require(
            np.isfinite(prices) | (np.asarray(file.options.quantity) == 0),
            "trade_price",
            "is missing; fill it in, or take the column out",
        )
    return prices


def _instruments(model: AnyModel, file: OptionsFile, arguments: argparse.Namespace) -> OptionsFile:
    """In the book's market. `--column` and `--sheet` are the book's own."""
    today = file.options.valuation_date[0]
    given: Summary = vars(arguments) | {"column": [], "sheet": None, "date": None if np.isnat(today) else str(today)}
    return options_of(
        arguments.hedge_with, argparse.Namespace(**given), fit=fit_of(arguments.model), joint=names_in(model)
    )


def _hedge(model: AnyModel, options: Options, instruments: OptionsFile, arguments: argparse.Namespace) -> Summary:
    """Each instrument has its own cells, and a label made of them."""
    with (table := instruments.table).located():
        found = hedge(model, options, instruments.options, **settings_of(arguments))
    sizes, rows = {table.places.get(field) for field in ("quantity", "lots")}, []
    cells = {header: table.column(place) for place, header in enumerate(table.headers) if place not in sizes}
    for at, status in enumerate(status_names(found.status).tolist()):
        own = {header: column[at] for header, column in cells.items() if column[at]}
        figures = {"quantity": float(found.quantity[at]), "lots": float(found.lots[at]), "status": status}
        rows.append({"instrument": " ".join(own.values())} | own | figures)
    return {"hedge": rows, "variance_left": found.variance_left}


def _check_flags(arguments: argparse.Namespace) -> float:
    """Returns the level of the value at risk."""
    if arguments.level is not None and not arguments.history:
        raise InputError("--level is that of the value at risk, which needs --history FILE")
    inputs = [
        *files_of(arguments.model),
        arguments.options,
        arguments.curve,
        arguments.rates,
        arguments.history,
        arguments.hedge_with,
    ]
    check_both_writable(arguments.output, arguments.report, *inputs, *arguments.quotes or ())
    return checked_level(DEFAULT_LEVEL if arguments.level is None else arguments.level)


def _page(file: OptionsFile, summary: Summary, grid: pl.DataFrame, changes: np.ndarray | None) -> str:
    title, today = f"Risk of {Path(file.table.path).name}", file.options.valuation_date[0]
    title += "" if np.isnat(today) else f" on {today}"
    return importlib.import_module("jaxfwd.report.risk_page").risk_html(title, summary, grid, changes)


def run(arguments: argparse.Namespace) -> bool:
    level, settings = _check_flags(arguments), settings_of(arguments)
    file, files = _read(model := model_of(arguments.model, arguments.factors, arguments.drift), arguments)
    history, groups = histories_beside([file], arguments, isinstance(model, JointModel)), groups_of(file, arguments.by)
    instruments = _instruments(model, file, arguments) if arguments.hedge_with else None
    quoted = quoted_in_folder(arguments.model) if fit_of(arguments.model) else None
    agree_on_files(arguments)
    quotes, options = quotes_on_the_marks(model, _quotes(file, files, arguments)) if files else None, file.options
    checked_book(model, file, by=groups)
    if instruments:
        checked_book(model, instruments, is_held=False)
    has_total = len(currencies_in(options.terms)) < 2
    if not has_total and (quotes or arguments.report or instruments):
        raise InputError(
            f"{file.table.path}: is in several currencies, which --quotes, --hedge-with and --report would add up; "
            "split it"
        )
    if quotes:
        check_quotes(quotes)
    usual = commodity_named((model.fitted and model.fitted.commodity) or "", read_listed(arguments.products))
    commodities, dealt = commodities_of(model), _trade_prices(file)

    def about(found: Risk, book: Options) -> Summary:
        figures = {name: each for name in TOTALS if (each := getattr(found, name)) is not None}
        return figures | {"delta_ladder": delta_rungs(found, on_the_marks(commodities, book), usual)}

    with chunk_progress(arguments.quiet), file.table.located():
        placed, warnings = dated(commodities, options), reach_warnings(commodities, options)
        of_rows = greeks(with_record(model, None), placed, BOOK_GREEKS, **settings)
        extras = Extras(of_rows, dealt, quoted_prices(quotes) if quotes else quoted)
        found = book_risk(model, options, extras, **settings) if has_total else None
    # Each group keeps the curve, so that its rungs are those of the whole.
    rows = [np.flatnonzero(groups.number == at) for at in range(len(groups.labels))]
    parts = [(book_risk(model, book := part_of(options, own), extras.of(own), **settings), book) for own in rows]
    subtotals, whole = [about(*part) for part in parts], about(found, options) if found else {}
    prices = found.prices if found else in_book_order([(own, part.prices) for own, (part, _) in zip(rows, parts)])
    status, losses, changes = np.asarray(without_closed(prices, np.asarray(options.quantity)).status), {}, None
    if quotes and found:
        ladder, doubts = vega_ladders(model, options, quotes, found, **settings)
        whole["vega_ladder"], warnings = vega_rungs(ladder, quotes.options), warnings + doubts
    if history:
        with file.table.located():
            days = next_day(commodities, placed, history, groups.number, next_day_accuracy(**settings))
        by_group, status = days.book.changes(), np.maximum(status, days.book.found.status)
        losses, changes = _about_history(days, level) if has_total else {}, by_group.sum(axis=1)
        subtotals = [own | _losses(column, level) for own, column in zip(subtotals, by_group.T)]
        warnings += days.warnings + too_few_days(len(days.dates), level)
    for warning in warnings:
        notes.warning("%s", warning)
    whole |= _hedge(model, options, instruments, arguments) if instruments else {}
    if arguments.report:
        accuracy = accuracy_of(arguments.tolerance, None, sampling_of(arguments.paths, arguments.seed))
        grid = on_grid(commodities, placed, _FORWARD_MOVES, _VOL_MOVES, accuracy)
        status = np.maximum(status, grid.option_status)
    summary: Summary = {name: whole.pop(name) for name in TOTALS if name in whole} | {"status": first_reason(status)}
    summary |= losses | whole
    summary |= {} if arguments.by is None else {"by": arguments.by, "subtotals": dict(zip(groups.labels, subtotals))}
    summary |= {"warnings": warnings} if warnings else {}
    if arguments.report:
        write_text(_page(file, summary, grid.to_frame(), changes), arguments.report)
    if is_terminal(arguments.output):
        write_text(risk_table(summary, "the gradient to the model"), None)
    else:
        write_json(summary | (_gradients(model, found) if found else {}), arguments.output)
    return all_ok(status, file.table.lines) and all(each["status"] == "ok" for each in summary.get("hedge", ()))
