"""`jaxfwd estimate`."""

import argparse

from jaxfwd.cli.inputs import agree_on_files, dialect_of
from jaxfwd.cli.outputs import check_writable, write_text
from jaxfwd.fitting.estimate import MAX_FACTORS, estimate
from jaxfwd.io.history_file import read_history
from jaxfwd.io.model_file import model_text
from jaxfwd.io.tables.text import notes


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.history)
    history = read_history(arguments.history, dialect=dialect_of(arguments), symbol=arguments.symbol)
    agree_on_files(arguments)
    found = estimate(history, arguments.factors)
    positions = history.positions[history.fitted_columns()] + 1
    notes.info(
        "Fitted contracts %d to %d of the curve over %d days.", positions[0], positions[-1], len(history.returns)
    )
    notes.info("factor  variance explained  in all")
    for count, share in enumerate(found.explained[:MAX_FACTORS], 1):
        notes.info("%6d  %17.3f%%  %6.3f%%", count, 100 * share, 100 * found.explained[:count].sum())
    notes.info(
        "With %d factors, correlations are within %.4f and volatilities within %.1f%% of the history's.",
        *(arguments.factors, found.correlation_error, 100 * found.volatility_error),
    )
    write_text(model_text(found.model), arguments.output)
    return True
