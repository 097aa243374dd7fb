"""`jaxfwd explain`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxfwd.analytics.explain import Explanation, explained
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.rolling import fixes_unseen, with_lost_contracts
from jaxfwd.cli.books import checked_book, files_of, groups_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, dialect_of
from jaxfwd.cli.outputs import all_ok, check_writable, first_reason, write_json
from jaxfwd.contracts.positions import currencies_in
from jaxfwd.contracts.volatility import underlying
from jaxfwd.errors import InputError
from jaxfwd.io.curve_file import read_curves
from jaxfwd.io.fit_folder import CURVE_FILE, FitMarket, as_written, read_fit_folder
from jaxfwd.io.model_file import load_model
from jaxfwd.io.options_file import OptionsFile, read_options_file
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.text import notes, without_repeated_notes
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, NO_DATE, ONE_DAY
from jaxfwd.models.joint import commodities_of

_ESTIMATED = "forward_estimated"


def _folder(path: str) -> FitMarket:
    if (fit := read_fit_folder(path)).curve is None or np.isnat(fit.date):
        raise InputError(f"{path}: has no {CURVE_FILE} or no date; calibrate again, to quotes with a valuation_date")
    return fit


def _books(
    arguments: argparse.Namespace, first: FitMarket, later: FitMarket, days: int
) -> tuple[OptionsFile, OptionsFile, Bool[np.ndarray, " options"]]:
    """On each day's curve and rates, both as of the first day. With the rows on contracts that the later one lacks."""
    dialect = dialect_of(arguments)

    def read(curves: dict[str, FuturesCurve], fit: FitMarket) -> OptionsFile:
        curve, names = curves.get("", curves), first.commodities
        return read_options_file(arguments.options, None, None, curve, dialect, arguments.symbol, fit=fit, joint=names)

    def curves_in(fit: FitMarket) -> dict[str, FuturesCurve]:
        assert isinstance(fit.curve, Path)
        found = read_curves(Source(fit.curve, as_written(dialect)), NO_DATE, ())
        return {key if fit.commodities else "": each.seen_from(first.date) for key, each in found.items()}

    def merged(factor: float) -> dict[str, FuturesCurve]:
        return {key: with_lost_contracts(old.get(key, each), each, factor) for key, each in new.items()}

    old, new = curves_in(first), curves_in(later)
    rates = {name: each._replace(years=each.years + days / DAYS_A_YEAR) for name, each in later.rates.items()}
    before, after = read(old, first), read(merged(1.0), first._replace(rates=rates))
    if (before.options.valuation_date != first.date).any():
        raise InputError(
            f"{arguments.options}: its valuation_date is not the first fit's, {first.date}; drop that column"
        )
    return before, after, underlying(read(merged(1.01), first).options) != underlying(after.options)


def _summary(found: Explanation, rows: Bool[np.ndarray, " options"]) -> dict[str, Any]:
    value, time, curve, volatility, by_time, by_curve, error = (float(column[rows].sum()) for column in found[:-1])
    return {
        "total": (total := time + curve + volatility),
        "time": time,
        "curve": curve,
        "volatility": volatility,
        "predicted": {"time": by_time, "curve": by_curve},
        "value": value,
        "later_value": value + total,
        "error": error,
    }


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, *files_of(arguments.fit), *files_of(arguments.later_fit), arguments.options)
    first, later = _folder(arguments.fit), _folder(arguments.later_fit)
    if (days := int((later.date - first.date) / ONE_DAY)) < 0:
        raise InputError(
            f"{arguments.later_fit}: is of {later.date}, before {arguments.fit}, of {first.date}; swap them"
        )
    if bool(first.commodities) != bool(later.commodities):
        raise InputError(f"only one of {arguments.fit} and {arguments.later_fit} is a joint fit; fit both days alike")
    models = load_model(arguments.fit), load_model(arguments.later_fit)
    with without_repeated_notes():
        before, after, is_estimated = _books(arguments, first, later, days)
        agree_on_files(arguments)
        groups = groups_of(before, arguments.by)
        checked_book(models[0], before, by=groups)
        checked_book(models[1], after, by=groups)
    lines, warnings = before.table.lines, reach_warnings(commodities_of(models[0]), before.options)
    if "forward" in before.table.places:
        warnings.append("The book's own forwards are not used: each day's come from its fit.")
    if (is_estimated := is_estimated | fixes_unseen(before.options, days)).any():
        warnings.append(
            f"{is_estimated.sum():,} rows, first row {lines[is_estimated][0]}, need a price that neither fit has: "
            "that of a contract which the later one lacks, or a fixing between their dates. It is estimated. To avoid "
            "that, explain one day at a time, and calibrate with a --curve that has every contract."
        )
    for warning in warnings:
        notes.warning("%s", warning)
    with before.table.located():
        found = explained(models, (before.options, after.options), days, **settings_of(arguments))
    summary = _summary(found, np.ones(len(lines), bool)) if len(currencies_in(before.options.terms)) < 2 else {}
    summary |= {"date": str(first.date), "later_date": str(later.date)}
    summary["status"] = _ESTIMATED if is_estimated.any() and not found.status.any() else first_reason(found.status)
    if arguments.by is not None:
        subtotals = {label: _summary(found, groups.number == at) for at, label in enumerate(groups.labels)}
        summary |= {"by": arguments.by, "subtotals": subtotals}
    write_json(summary | ({"warnings": warnings} if warnings else {}), arguments.output)
    return all_ok(found.status, lines) and not is_estimated.any()
