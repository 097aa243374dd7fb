"""`jaxfwd calibrate`."""

import argparse
import contextlib
from collections import Counter
from pathlib import Path

import jax
import numpy as np

from jaxfwd.cli.inputs import model_of, options_of, side_dialect
from jaxfwd.cli.outputs import all_ok, check_writable, is_writer, progress_bar
from jaxfwd.errors import InputError
from jaxfwd.fitting.calibrate import calibrate
from jaxfwd.fitting.fit import Fit, correlation_note
from jaxfwd.io.history_file import read_history
from jaxfwd.io.model_file import model_text
from jaxfwd.io.options_file import quotes_of
from jaxfwd.io.output import price_columns, result_frame, write_frame
from jaxfwd.io.table import Table
from jaxfwd.io.text import notes
from jaxfwd.market.quotes import WILD
from jaxfwd.report import report_html
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.files import replacing

_FILES = ("model.json", "fit.csv", "set_aside.csv", "report.html")


def _write(fit: Fit, table: Table, folder: Path) -> None:
    used, aside = np.flatnonzero(fit.quotes.used), np.flatnonzero(~fit.quotes.used)
    implied = {} if "forward" in table.places else {"forward": np.asarray(fit.quotes.options.forward)[used]}
    columns = (
        implied
        | {"market_vol": fit.quotes.market_vol[used]}
        | price_columns(take(jax.device_get(fit.prices), used), fit.model_vol[used])
    )
    reasons = {"row": table.lines[aside], "reason": fit.quotes.set_aside[aside].astype(str)}
    # All four are written before any replaces an older one, so the folder never mixes two fits.
    with contextlib.ExitStack() as stack:
        model, fitted, set_aside, report = (stack.enter_context(replacing(folder / name)) for name in _FILES)
        model.write_text(model_text(fit.model), encoding="utf-8")
        write_frame(result_frame(table, columns, used), fitted)
        write_frame(result_frame(table, reasons, aside), set_aside)
        page = report_html(fit, f"Calibration to {Path(table.path).name}", table.lines.tolist())
        report.write_text(page, encoding="utf-8", errors="replace")


def run(arguments: argparse.Namespace) -> bool:
    if arguments.model and arguments.kind:
        raise InputError("--kind shapes the start that is read off the quotes; drop it or --model")
    if arguments.marks_only and not arguments.model:
        raise InputError("--marks-only keeps the dynamics of an earlier fit; name its model.json with --model")
    model = model_of(arguments.model, arguments.factors) if arguments.model else None
    file = options_of(arguments.quotes, arguments)
    quotes = quotes_of(file, screen=not arguments.keep_all)
    history = read_history(arguments.history, dialect=side_dialect(arguments)) if arguments.history else None
    folder = Path(arguments.out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror}); choose another --out") from None
    for name in _FILES:
        check_writable(folder / name, arguments.quotes, arguments.history, arguments.curve)
    notes.info("Fitting %d of %d quotes.", quotes.used.sum(), len(quotes))
    for reason, count in Counter(quotes.set_aside[~quotes.used]).most_common():
        notes.info("Set aside %d: %s.", count, reason)
    for row in np.flatnonzero(quotes.set_aside == WILD):
        notes.warning(
            "%s, row %d: the quote at strike %g, a volatility of %.1f%%, is wild: far off the rest of its smile. "
            "It is not fitted; correct it, or give --keep-all.",
            *(
                file.table.path,
                file.table.lines[row],
                np.asarray(quotes.options.strike)[row],
                100 * quotes.market_vol[row],
            ),
        )

    with progress_bar(arguments.quiet, desc="Fitting", total=arguments.max_iterations) as bar, file.table.located():

        def advance(iteration: int, rms: float) -> None:
            bar.set_postfix_str(f"error {rms:.3f} points", refresh=False)
            bar.update()

        settings = {
            name: getattr(arguments, name)
            for name in ("optimiser", "freeze", "robust", "regularisation", "max_iterations", "marks_only")
        }
        settings["factors"] = 2 if arguments.factors is None else arguments.factors
        fit = calibrate(quotes, model, kind=arguments.kind or "wishart", history=history, progress=advance, **settings)
    if is_writer():
        _write(fit, file.table, folder)
    notes.info("Start: %s.", fit.start)
    notes.info("Root-mean-square error: %.3f volatility points, with %d free parameters.", fit.rms, fit.free_parameters)
    say = notes.info if fit.converged else notes.warning
    say("%s after %d iterations: %s.", "Converged" if fit.converged else "Not converged", fit.iterations, fit.reason)
    notes.info("%s", correlation_note(fit))
    for warning in fit.warnings:
        notes.warning("%s%s", "Implausible, so the fit is not ok: " * (warning in fit.implausible), warning)
    notes.info("Report: %s", folder / "report.html")
    return all_ok(take(jax.device_get(fit.prices), quotes.used), file.table.lines[quotes.used]) and fit.ok
