"""`jaxfwd value`."""

import argparse
import importlib
from pathlib import Path

from jaxfwd.analytics.flexible_value import FIGURES
from jaxfwd.cli.books import files_of, fit_of
from jaxfwd.cli.inputs import agree_on_files, check_market_flags, curve_in, dialect_of, model_of
from jaxfwd.cli.outputs import check_both_writable, is_terminal, progress_bar, write_json, write_text
from jaxfwd.cli.risk_table import risk_table
from jaxfwd.io.flexible_value import Given, job_of
from jaxfwd.io.ladders import pillar_rungs
from jaxfwd.io.options_file import interest_of
from jaxfwd.io.tables.text import notes
from jaxfwd.market.result import Status


def run(arguments: argparse.Namespace) -> bool:
    check_market_flags(arguments)
    inputs = *files_of(arguments.model), arguments.contract, arguments.curve, arguments.rates
    check_both_writable(arguments.output, arguments.report, *inputs)
    model, dialect = model_of(arguments.model, arguments.factors, arguments.drift), dialect_of(arguments)
    interest = interest_of(arguments.rate, arguments.rates, dialect)
    given = Given(fit_of(arguments.model), curve_in(arguments), arguments.date, interest, dialect, arguments.symbol)
    job = job_of(model, arguments.contract, given)
    agree_on_files(arguments)
    with progress_bar(arguments.quiet, total=1, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def show(stage: str, share: float) -> None:
            bar.set_description(stage, refresh=False)
            bar.n = share
            bar.update(0)

        found = job.valued(arguments.paths, arguments.seed, show)

    summary = {name: getattr(found, name) for name in FIGURES} | {
        "status": found.status.name.lower(),
        "paths": found.paths,
    }
    summary["delta_ladder"] = pillar_rungs(found.ladder, found.ladder_error, job.setting.today, job.setting.commodity)
    summary |= {"warnings": found.warnings} if found.warnings else {}
    for warning in (*found.warnings, *[f"The value has the status {summary['status']}"] * bool(found.status)):
        notes.warning("%s", warning)
    if arguments.report:
        title, page = f"Value of {Path(arguments.contract).name} on {job.setting.today}", "jaxfwd.report.value_page"
        write_text(importlib.import_module(page).value_html(title, summary, job.contract, found.plan), arguments.report)
    if is_terminal(arguments.output):
        write_text(risk_table(summary, "the standard errors"), None)
    else:
        write_json(summary, arguments.output)
    return found.status == Status.OK
