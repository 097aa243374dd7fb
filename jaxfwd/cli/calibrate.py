"""`jaxfwd calibrate`."""

import argparse
import contextlib
import importlib
from pathlib import Path

import jax
import numpy as np
import polars as pl

from jaxfwd.cli.inputs import agree_on_files, model_of
from jaxfwd.cli.outputs import all_ok, check_writable, is_writer, progress_bar
from jaxfwd.cli.quotes import QuotesSource, announce, histories_beside, quotes_files, quotes_in
from jaxfwd.contracts.quoted_prices import quoted_prices
from jaxfwd.contracts.shift import checked_shift, require_reachable
from jaxfwd.errors import InputError
from jaxfwd.fitting.calibrate import calibrate
from jaxfwd.fitting.fit import Fit, correlation_note
from jaxfwd.io.fit_folder import CURVE_FILE, QUOTED_FILE, RATES_FILE, market_frames, market_of
from jaxfwd.io.model_file import MODEL_FILE, model_text
from jaxfwd.io.normalised import vol_kinds
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.output import price_columns, result_frame, with_plain_types, write_frame
from jaxfwd.io.tables.text import notes
from jaxfwd.market.dates import as_dates
from jaxfwd.models.joint import AnyModel, JointModel
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.files import replacing_all
from jaxfwd.runtime.threads import in_background

_FILES = (MODEL_FILE, "fit.csv", "set_aside.csv", "report.html", RATES_FILE, QUOTED_FILE)


def _frames(fit: Fit, source: QuotesSource, is_named: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Its quotes that were used, and the others."""
    (table, rows), quotes = source, fit.quotes
    used, aside = np.flatnonzero(quotes.used[rows]), np.flatnonzero(~quotes.used[rows])
    found = ["forward"] * ("forward" not in table.places) + ["strike"] * ("delta" in table.places)
    columns = {name: np.asarray(getattr(quotes.options, name))[rows[used]] for name in found}
    columns |= vol_kinds(quotes, rows[used])
    columns["market_vol"] = quotes.market_vol[rows[used]]
    columns |= price_columns(take(jax.device_get(fit.prices), rows[used]), fit.model_vol[rows[used]])
    reasons = {"file": np.full(len(aside), table.path)} if is_named else {}
    reasons |= {"row": table.lines[aside], "reason": quotes.set_aside[rows[aside]].astype(str)}
    return result_frame(table, columns, used), result_frame(table, reasons, aside)


def _stacked(frames: tuple[pl.DataFrame, ...], results: int) -> pl.DataFrame:
    """With every file's columns, and then the last so many of the first, which are the `results`."""
    last = frames[0].columns[-results:]
    return pl.concat(map(with_plain_types, frames), how="diagonal_relaxed").select(pl.exclude(last), *last)


def _by_name(flags: list[str], flag: str, example: str, files: list[OptionsFile]) -> dict[str, float]:
    """From `NAME=NUMBER`. Any name of a listed commodity counts as the one that the quotes give it."""
    held, found = [each for file in files for each in file.commodities], {}
    for entry in (entry for each in flags for entry in each.split(",")):
        named, _, number = entry.rpartition("=")
        try:
            names = (next((own.name for own in held if own.name_among([each])), each) for each in named.split(":"))
            found[":".join(names)] = float(number)
        except ValueError:
            raise InputError(f"{flag} takes a number, as in {flag} {example}, not {entry!r}") from None
    return found


def _shift(
    arguments: argparse.Namespace, files: list[OptionsFile], model: AnyModel | None
) -> float | dict[str, float] | None:
    """Checked against the quotes of one commodity, so that an error names its file."""
    given = _by_name([arguments.shift] if arguments.shift else [], "--shift", "30", files)
    shift = given.get("", given or None)
    if not (isinstance(shift, dict) or isinstance(model, JointModel)):
        own = checked_shift(shift) if shift is not None else model.shift if model else 0.0
        for file in files:
            with file.table.located():
                require_reachable(file.options, own)
    return shift


def _tell(fit: Fit, folder: Path) -> None:
    notes.info("Start: %s.", fit.start)
    notes.info("Root-mean-square error: %.3f volatility points, with %d free parameters.", fit.rms, fit.free_parameters)
    for name, part in fit.commodities.items():
        notes.info("%s: %.3f points.", name, part.rms)
    if fit.spread_rms is not None:
        notes.info("Spreads: %.1f%% of their normal volatility.", 100 * fit.spread_rms)
    say = notes.info if fit.converged else notes.warning
    say("%s after %d iterations: %s.", "Converged" if fit.converged else "Not converged", fit.iterations, fit.reason)
    notes.info("%s", correlation_note(fit))
    if (found := fit.restarts) is not None:
        notes.warning(
            "%d other starts end at errors of %.3f to %.3f points. Their prices of unquoted months differ by up to "
            "%.1f%%, and those of spreads by up to %.1f%%.",
            *(len(found.rms), found.rms.min(), found.rms.max(), 100 * found.months.max(), 100 * found.spreads.max()),
        )
    for warning in fit.warnings:
        notes.warning("%s%s", "Implausible, so the fit is not ok: " * (warning in fit.implausible), warning)
    notes.info("Report: %s", folder / "report.html")


def _write(fit: Fit, sources: list[QuotesSource], files: list[OptionsFile], has_curve: bool, folder: Path) -> None:
    curve, interest = market_frames(market_of(fit, [file.futures for file in files]))
    several, names = len(sources) > 1, [Path(source.table.path).name for source in sources]
    used, aside = zip(*(_frames(fit, source, several) for source in sources))
    rows = [f"{name}: {line}" if several else line for name, each in zip(names, sources) for line in each.table.lines]
    paths = [folder / name for name in (_FILES if has_curve else (*_FILES, CURVE_FILE))]
    with replacing_all(paths) as (model, fitted, set_aside, report, rates, quoted, *prices):
        if not has_curve:
            write_frame(curve, prices[0])
        write_frame(interest, rates)
        pl.DataFrame(quoted_prices(fit.quotes)).write_parquet(quoted)
        model.write_text(model_text(fit.model), encoding="utf-8")
        write_frame(_stacked(used, 5), fitted)
        write_frame(_stacked(aside, 2 + several), set_aside)
        page = importlib.import_module("jaxfwd.report").report_html(fit, f"Calibration to {', '.join(names)}", rows)
        report.write_text(page, encoding="utf-8", errors="replace")


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror}); choose another --out") from None


def run(arguments: argparse.Namespace) -> bool:
    start = {name: chosen for name in ("kind", "loadings") if (chosen := getattr(arguments, name))}
    if arguments.model and start:
        raise InputError(f"--{min(start)} shapes the start that is read off the quotes; drop it or --model")
    if arguments.marks_only and not arguments.model:
        raise InputError("--marks-only keeps the dynamics of an earlier fit; name its folder with --model")
    events = as_dates([day.strip() for each in arguments.event for day in each.split(",") if day.strip()], "--event")
    model = model_of(arguments.model, arguments.factors) if arguments.model else None
    files, folder = quotes_files(arguments.quotes, arguments, model), Path(arguments.out)
    names = {name for file in files if file.is_joint for name in file.commodities}
    histories = histories_beside(files, arguments, len(names) > 1 or isinstance(model, JointModel))
    agree_on_files(arguments)
    shift, views = (
        _shift(arguments, files, model),
        _by_name(arguments.correlation, "--correlation", "CL:HO=0.95", files),
    )
    quotes, sources = quotes_in(files, not arguments.keep_all, arguments.symbol)
    if is_writer():
        _make(folder)
    # A --curve that already lies where the fit keeps its own is left as it is.
    has_curve = arguments.curve and Path(arguments.curve).resolve() == (folder / CURVE_FILE).resolve()
    for name in _FILES if has_curve else (*_FILES, CURVE_FILE):
        check_writable(folder / name, *arguments.quotes, arguments.history, arguments.curve, arguments.rates)
    # Matplotlib loads while the fit waits for its programs.
    in_background(lambda: importlib.import_module("jaxfwd.report"))
    announce("Fitting", quotes, sources)
    located = sources[0].table.located() if len(sources) == 1 else contextlib.nullcontext()
    with progress_bar(arguments.quiet, desc="Fitting", total=arguments.max_iterations) as bar, located:

        def advance(iteration: int, rms: float) -> None:
            bar.set_postfix_str(f"error {rms:.3f} points", refresh=False)
            bar.update()

        plain = ("optimiser", "freeze", "robust", "regularisation", "max_iterations", "marks_only", "factors")
        settings = {name: getattr(arguments, name) for name in plain}
        settings.update(events=events, shift=shift, correlation=views, restarts=arguments.restarts)
        history = histories.get("", histories or None)
        fit = calibrate(quotes, model, history=history, progress=advance, **start, **settings)
    if is_writer():
        _write(fit, sources, files, bool(has_curve), folder)
    _tell(fit, folder)
    for table, rows in sources:
        all_ok(np.asarray(fit.prices.status)[rows[fit.quotes.used[rows]]], table.lines[fit.quotes.used[rows]])
    return fit.ok
