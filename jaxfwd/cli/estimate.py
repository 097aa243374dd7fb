"""`jaxfwd estimate`."""

import argparse
import itertools

import numpy as np

from jaxfwd.analytics.curve import correlation
from jaxfwd.cli.inputs import agree_on_files, dialect_of
from jaxfwd.cli.outputs import check_writable, write_text
from jaxfwd.errors import InputError
from jaxfwd.fitting.estimate import MAX_FACTORS, estimate
from jaxfwd.io.history_file import lists_commodities, read_histories, read_history
from jaxfwd.io.model_file import model_text
from jaxfwd.io.symbols import names_several, wanted_of
from jaxfwd.io.tables.text import notes
from jaxfwd.market.commodities import commodity_named
from jaxfwd.market.history import History
from jaxfwd.market.listed_table import read_listed
from jaxfwd.models.joint import AnyModel

_MONTHS = (2, 6, 12)


def _read(arguments: argparse.Namespace) -> History | dict[str, History]:
    dialect, wanted, listed = dialect_of(arguments), wanted_of(arguments.symbol), read_listed(arguments.products)
    if not (
        arguments.joint
        or names_several(wanted, listed)
        or (not wanted and lists_commodities(arguments.history, dialect))
    ):
        return read_history(arguments.history, dialect=dialect, symbol=wanted)
    found = read_histories(arguments.history, dialect, keys := [commodity_named(name, listed).key for name in wanted])
    if lacking := [name for name, key in zip(wanted, keys) if key not in found] or ["any commodity"] * ("" in found):
        raise InputError(f"{arguments.history}: has rows that name no commodity, or none of {lacking[0]}; correct it")
    return dict(found.values())


def _tell_correlations(model: AnyModel, names: list[str]) -> None:
    notes.info("Correlation at %s months to delivery:", ", ".join(map(str, _MONTHS)))
    for pair in itertools.combinations(names, 2):
        matrix = correlation(model, np.tile(_MONTHS, 2) / 12, commodity=np.repeat(pair, len(_MONTHS)))
        notes.info("%s: %s", ":".join(pair), "  ".join(f"{each:.3f}" for each in np.diagonal(matrix, len(_MONTHS))))


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.history)
    history = _read(arguments)
    agree_on_files(arguments)
    found = estimate(history, arguments.factors)
    for name, each in history.items() if isinstance(history, dict) else [("the curve", history)]:
        positions = each.positions[each.fitted_columns()] + 1
        notes.info(
            "Fitted contracts %d to %d of %s over %d days.", positions[0], positions[-1], name, len(each.returns)
        )
    notes.info("factor  variance explained  in all")
    for count, share in enumerate(found.explained[:MAX_FACTORS], 1):
        notes.info("%6d  %17.3f%%  %6.3f%%", count, 100 * share, 100 * found.explained[:count].sum())
    notes.info(
        "With %d factors, correlations are within %.4f and volatilities within %.1f%% of the history's.",
        *(found.model.covariance.factors, found.correlation_error, 100 * found.volatility_error),
    )
    if isinstance(history, dict):
        _tell_correlations(found.model, list(history))
    write_text(model_text(found.model), arguments.output)
    return True
